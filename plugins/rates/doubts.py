"""Says what casts doubt on a rate spectrum."""

import numpy as np

from chainrun.core import Channel, ChannelError, Table
from chainrun.plugins.spectra.select import CutFlow
from chainrun.plugins.spectra.timing import Timing

# Aliasing and a corrected gain move energies by a smaller share.
_SIZE_SHARE = 0.05
# From here on the noise is under that share.
_LARGE_SIGMAS = 20.0
# The columns of built-in steps in which a real pulse may differ from the average one.
_OF_SHAPE = ("shape_indicator", "rise_time_s", "decay_time_s")


def check_energies(channel: Channel, pulses: Table, found: Table) -> None:
    large = pulses.where(found["pulse"][found["snr"] > _LARGE_SIGMAS])
    ratio = np.median(large["measured_kev"] / large["true_kev"]) if len(large) else 1
    if not abs(ratio - 1) < _SIZE_SHARE:
        channel.warn(
            f"Injected pulses come back at {ratio:.3g} of their energy, so the spectrum is stretched by as "
            "much. A step that sets `energy_kev` must also make the result `scale`."
        )


def check_neighbours(channel: Channel, timing: Timing) -> None:
    if timing.missing_neighbours:
        channel.warn(
            f"{timing.missing_neighbours} of its neighbours failed or are not in this run, so particles that "
            "also hit those pass for single hits. Take a crystal that is never read out of `positions`."
        )
    elif not timing.neighbours:
        channel.warn("It has no neighbour, so the cut on `multiplicity` takes every event for a single hit.")


def check_cuts(channel: Channel, flow: CutFlow, selected: Table) -> None:
    for cut in flow.cuts:
        if cut.column == "multiplicity" and len(selected) and selected["multiplicity"].min() > 1:
            raise ChannelError(
                f"injected pulses are single hits, so the efficiency of the cut {cut.text} is not known. Use "
                "Histogram for the counts of such events"
            )
        if cut.column in _OF_SHAPE:
            channel.warn(
                f"Injected pulses have exactly the average shape. If real ones differ, the cut {cut.text} "
                "loses more of them than the efficiency shows. Prefer `pulse_like` or `shape_ok`."
            )
