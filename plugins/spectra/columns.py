"""The columns that the live time, the history, the coincidences and the tallies write."""

from chainrun.core import Column

EXPOSURE = {
    "live_time_s": Column("Recorded time less all vetoes", "s"),
    "triggers": Column("Number of events"),
    "sigma_raw_kev": Column("Raw noise, RMS", "keV"),
    "sigma_filtered_kev": Column("Filtered noise, RMS", "keV"),
    "threshold_kev": Column("Threshold", "keV"),
}
GROUPS = {
    "multiplicity": Column("Number of channels in the event's group, and 1 for a heater event"),
    "total_energy_kev": Column("Sum of the energies in the event's group", "keV"),
    "group": Column("Sample of the group's largest event, or -1 for a heater event"),
    "group_channel": Column("Channel of the group's largest event"),
}
WATCHED = {"neighbour_dead": Column("Whether a neighbour was dead, so that a hit in it could be missed")}
HITS = {"energy_kev": Column("Energy", "keV"), "amplitude": Column("Height of the pulse", "input units")}
TIMING = {
    "delay_s": Column("Measured delay against the median channel, or NaN", "s"),
    "delay_error_s": Column("Error of the delay against the neighbours", "s"),
    "delay_corrected_s": Column("Delay that is taken off before times are compared", "s"),
    "coincidence_window_s": Column("Coincidence window, to each side", "s"),
    "neighbours": Column("Number of channels whose events count towards the multiplicity"),
    "accidental_fraction": Column("Fraction of the events that have an accidental coincidence"),
}
READINGS = {"level": Column("One raw sample, as a reading of the baseline", "input units")}
NOISE_READINGS = {"value": Column("Filtered noise before the pulse, over the learned sigma")}
HISTORY = {
    "time_s": Column("Middle of this part of the run", "s"),
    "recorded_time_s": Column("Recorded time in this part", "s"),
    "sigma": Column("RMS of the filtered noise away from pulses", "input units"),
    "threshold": Column("Mean threshold", "input units"),
    "baseline": Column("Median raw level", "input units"),
    "trigger_rate_hz": Column("Number of events over the recorded time", "Hz"),
    "reference_amplitude": Column(
        "Median height of the reference pulses, before the gain is corrected", "input units"
    ),
    "live_share": Column("Fraction of the recorded time that is live"),
}
TALLY = {
    "slot": Column("Index of what is counted"),
    "count": Column("Number of rows of one span in that slot"),
}
BINNED = {
    "{name}_entries": Column("Number of rows within the range of {name}"),
    "live_time_s": EXPOSURE["live_time_s"],
}


def of_cut_flow(table: str, cut_columns: list[str]) -> dict[str, Column]:
    return {
        f"{table}_before_cuts": Column(f"Number of rows of {table} before the cuts"),
        **{f"{table}_after_{name}": Column(f"Number left after the cut on {name}") for name in cut_columns},
        f"{table}_selected": Column(f"Number of rows of {table} that pass every cut"),
    }
