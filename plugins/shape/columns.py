"""The columns that the measures of shape and their cuts write."""

from chainrun.core import Column
from chainrun.plugins.efficiency.columns import INTERVAL

INDICATOR = {"shape_indicator": Column("Misfit of the filtered pulse, near 1 for small true pulses")}
PULSE_LIKE = {"pulse_like": Column("Whether the shape indicator is within the fixed limit")}
CUT = {
    "shape_limit": Column("Largest shape indicator that passes at this height"),
    "shape_ok": Column("Whether the shape indicator is within that limit"),
}
ARRIVAL = {"arrival_s": Column("Middle of the rise, between samples", "s")}
PARAMETERS = ARRIVAL | {
    "rise_time_s": Column("Time from 10% to 90% of the height", "s"),
    "decay_time_s": Column("Time from 90% down to 30% of the height", "s"),
    "raw_height": Column("Raw peak over the mean of the baseline", "input units"),
    "baseline_slope": Column("Slope of the baseline before the pulse", "input units / s"),
    "baseline_rms": Column("Scatter of the baseline about its slope", "input units"),
    "chi2_left": Column("Reduced chi-square of the raw pulse from its foot to its peak"),
    "chi2_right": Column("Reduced chi-square of the raw pulse from its peak down to 30%"),
}
WAIT = {"time_since_last_s": Column("Time since the channel's last event, or NaN", "s")}
ACCEPTANCE = {
    f"shape_cut_{origin}_{name}": Column(f"{meaning} of {origin} pulses that pass the shape cut")
    for origin in ("injected", "particle", "heater")
    for name, meaning in (("efficiency", "Fraction"), ("error", "Error of the fraction"))
}
GROUPS = {
    "origin": Column("Kind of pulses, 0 for injected, 1 for particle and 2 for heater"),
    "snr": Column("Median height of the group over the filtered noise"),
    "amplitude": Column("Median height of the group", "input units"),
    "energy_kev": Column("Median energy of the group", "keV"),
    "limit": Column("Largest shape indicator that passes there"),
    "tested": Column("Number of pulses in the group"),
    "kept": Column("Number of them that pass"),
    "efficiency": Column("Fraction of them that pass"),
} | INTERVAL
