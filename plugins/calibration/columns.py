"""The columns that the gain and the energy scale write."""

from chainrun.core import Column

SLOW_BASELINE = {"baseline_slow": Column("Level of the quiet samples round the event", "input units")}
RAW_AMPLITUDE = {"amplitude_raw": Column("Amplitude before the gain was corrected", "input units")}
STABILISED = RAW_AMPLITUDE | {
    "amplitude": Column("Height of the pulse, corrected for the drift of the gain", "input units"),
    "energy_kev": Column("Energy, or NaN without a scale", "keV"),
}
ENERGY = {
    "energy_kev": Column("Energy on the scale of the calibration lines", "keV"),
    "scale_error_kev": Column(
        "Standard error of the scale at this energy, or NaN far above the lines", "keV"
    ),
    "extrapolated": Column("Whether the energy lies below the lowest calibration line or above the highest"),
}
SCALE = {
    "scale_linear": Column("Slope of the energy scale at zero", "keV / input unit"),
    "scale_quadratic": Column(
        "Quadratic term that takes that slope to the highest line", "keV / input unit^2"
    ),
    "lines_fitted": Column("Number of lines in the fit of the scale"),
}
LINES = {
    "line_kev": Column("True energy of the line", "keV"),
    "amplitude": Column("Position of its peak", "input units"),
    "counts": Column("Number of events in the peak"),
    "residual_kev": Column("Fitted minus true energy", "keV"),
    "error_kev": Column("Statistical error of the peak's position", "keV"),
    "fwhm_kev": Column("FWHM of the peak, with any drift that is left", "keV"),
    "fwhm_error_kev": Column("Statistical error of that", "keV"),
}
