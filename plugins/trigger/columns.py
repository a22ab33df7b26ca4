"""The columns that the triggers and their vetoes write."""

from chainrun.core import Column
from chainrun.plugins.detector import columns as common

EVENTS = common.EVENTS | {"slipped": Column("Whether the baseline slipped during the pulse")}
TRIGGER = {
    "threshold": Column("Threshold", "input units"),
    "noise_trigger_rate_hz": Column("Rate of triggers expected from Gaussian noise", "Hz"),
    "sigma_measured": Column("RMS of the filtered stream away from pulses", "input units"),
}
VETOED = {
    "events": {"in_veto": Column("Whether the event lies in dead time")},
    "vetoes": {"reason": Column("Why the time is dead, as a VetoReason")},
}
NOISE = {
    "loud_noise": {"sigma": Column("Filtered noise while it is louder than usual", "input units")},
    "noise_trace": {
        "sigma": Column("RMS of the filtered stream away from pulses", "input units"),
        "samples": Column("Number of samples behind that RMS"),
    },
}
LOCAL_SIGMA = {"sigma_local": Column("Filtered noise at the time of the event", "input units")}
FIRINGS = {
    "sample": Column("Sample at which the standard trigger fired"),
    "amplitude": Column("Filtered height near the firing", "input units"),
}
