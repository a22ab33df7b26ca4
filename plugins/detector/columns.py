"""The columns that mean the same for streams and for records."""

from chainrun.core import Column

EVENTS = {
    "sample": Column("Middle of the pulse's rise, in the input's numbering"),
    "time_s": Column("Middle of the pulse's rise", "s"),
    "amplitude": Column("Filtered height, positive for either polarity", "input units"),
    "energy_kev": Column("Energy, or NaN without a scale", "keV"),
    "snr": Column("Filtered height over the filtered noise"),
    "baseline": Column("Mean raw level just before the rise", "input units"),
    "heater": Column("Whether a heater flag is near"),
    "heater_kev": Column("Nominal energy of the heater pulse, or NaN", "keV"),
    "saturated": Column("Whether the top of the raw pulse is flattened"),
}
PULSE = {
    "polarity": Column("Sign of the pulses in the input, 1 or -1"),
    "window": Column("Length of the window, or of a record", "samples"),
    "pulses_averaged": Column("Number of pulses in the template"),
}
NOISE = {
    "sigma_raw": Column("Raw noise, RMS", "input units"),
    "noise_windows": Column("Number of quiet windows in the noise spectrum"),
}
FILTER = {"sigma_filtered": Column("Filtered noise, RMS", "input units")}
FIT_AMPLITUDE = {"fit_amplitude": Column("Height by the first channel's least-squares fit", "input units")}
