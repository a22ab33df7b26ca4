"""The columns that the rate spectrum and its sum over runs write."""

from chainrun.core import Column


def _of_rates(per_kg: bool) -> dict[str, Column]:
    mass = "kg" if per_kg else "detector"
    return {
        "exposure_kg_day": Column("Exposure", f"{mass} day"),
        "rate": Column("Rate, corrected for the efficiency", f"counts / (keV {mass} day)"),
        "rate_error": Column("Error of the rate, with that of the efficiency", f"counts / (keV {mass} day)"),
        "sigma_kev": Column("Filtered noise as measured in the run, RMS", "keV"),
        "threshold_kev": Column("Threshold", "keV"),
    }


def of_summary(per_kg: bool) -> dict[str, Column]:
    return {
        "exposure_kg_day": _of_rates(per_kg)["exposure_kg_day"],
        "spectrum_from_kev": Column("Lower edge of the first unspoiled bin", "keV"),
        "runs": Column("Number of runs in the sum"),
    }


def of_bins(per_kg: bool) -> dict[str, Column]:
    return {
        "low_kev": Column("Lower edge of the bin, in measured energy", "keV"),
        "high_kev": Column("Upper edge of the bin, in measured energy", "keV"),
        "counts": Column("Number of events that pass the cuts, without heater events"),
        "efficiency": Column("Efficiency of the trigger, the vetoes and the cuts"),
        "efficiency_error": Column("Error of the efficiency"),
        "noise_counts": Column("Number of triggers expected from Gaussian noise"),
        "spoiled": Column("0 for a good bin, 1 for noise triggers, 2 for the turn-on, 3 for no efficiency"),
        "counts_left_out": Column(
            "Number of events of the channels and runs that a sum leaves out of this bin"
        ),
        "per_kg": Column("Whether the exposure is in kg days rather than detector days"),
    } | _of_rates(per_kg)


def of_runs(per_kg: bool) -> dict[str, Column]:
    return {
        "run": Column("Index of the run among the input's files"),
        "counts": Column("Number of events in the run's unspoiled bins"),
    } | _of_rates(per_kg)
