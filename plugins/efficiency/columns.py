"""The columns that the heater scan and the injection write."""

from chainrun.core import Column

INTERVAL = {
    "low": Column("Lower end of the efficiency's 68.3% Clopper-Pearson interval"),
    "high": Column("Upper end of the efficiency's 68.3% Clopper-Pearson interval"),
}
_COUNTED = {
    "fired": Column("Number of pulses of this size"),
    "detected": Column("Number of them that were found"),
    "efficiency": Column("Fraction of them that were found"),
} | INTERVAL
_NOMINAL = {"energy_kev": Column("Nominal energy of the heater pulse", "keV")}
HITS = _NOMINAL | {
    "amplitude": Column("Height of the largest event near the flag, or NaN", "input units"),
    "noise_ratio": Column("Filtered noise at that event over the usual one"),
}
HEATER_TABLES = dict.fromkeys(("efficiency", "standard_efficiency"), _NOMINAL | _COUNTED)
INJECTION = (
    {
        "amplitude": Column("Height of the injected pulses", "input units"),
        "energy_kev": Column("Their energy, or NaN without a scale", "keV"),
        "snr": Column("Their height over the filtered noise"),
    }
    | _COUNTED
    | {
        "live_fired": Column("Number of pulses that were injected in live time"),
        "live_detected": Column("Number of those that were found"),
        "bias": Column("Mean of the found minus the injected height", "input units"),
        "bias_error": Column("Error of the bias", "input units"),
    }
)


def _of_curve(prefix: str, pulses: str) -> dict[str, Column]:
    columns = {
        f"{prefix}plateau_efficiency": Column(f"Efficiency on the plateau, for {pulses}"),
        f"{prefix}plateau_error": Column(f"Error of the efficiency on the plateau, for {pulses}"),
    }
    for ending, unit in (("kev", "keV"), ("amplitude", "input units")):
        columns[f"{prefix}plateau_{ending}"] = Column(f"Start of the plateau, for {pulses}", unit)
        columns[f"{prefix}half_efficiency_{ending}"] = Column(f"Point of 50% efficiency, for {pulses}", unit)
    return columns


HEATER_SUMMARY = _of_curve("", "heater pulses") | _of_curve("standard_", "the standard trigger")
INJECTION_SUMMARY = {
    **_of_curve("injection_", "injected pulses"),
    **_of_curve("injection_live_", "pulses injected in live time"),
    "injection_relative_bias": Column("Bias over the height, for the largest injected pulses"),
}
