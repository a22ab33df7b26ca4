"""The columns that the gain and the energy scale write."""

from chainrun.core import Column

SLOW_BASELINE = {"baseline_slow": Column("Level of the quiet samples round the event", "input units")}
RAW_AMPLITUDE = {"amplitude_raw": Column("Amplitude before the gain was corrected", "input units")}
STABILISED = RAW_AMPLITUDE | {
    "amplitude": Column("Height of the pulse, corrected for the drift of the gain", "input units")
}
GAIN = {
    "gain_drift": Column("RMS of the fitted gain over the reference pulses"),
    "gain_steps": Column("Number of steps in the gain"),
}
ENERGY = {"energy_kev": Column("Energy on the scale of the calibration lines", "keV")}
SCALE = {
    "scale_linear": Column("Linear term of the energy scale", "keV / input unit"),
    "scale_quadratic": Column("Quadratic term of the energy scale", "keV / input unit^2"),
    "lines_fitted": Column("Number of lines in the fit of the scale"),
}
LINES = {
    "line_kev": Column("True energy of the line", "keV"),
    "amplitude": Column("Position of its peak", "input units"),
    "counts": Column("Number of events in the peak"),
    "residual_kev": Column("Fitted minus true energy", "keV"),
    "error_kev": Column("Statistical error of the peak's position", "keV"),
    "fwhm_kev": Column("FWHM of the peak, with any drift that is left", "keV"),
}
