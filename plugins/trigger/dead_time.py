"""The dead time that edges, gaps and faults cause, whatever the pulses do."""

import numpy as np

from chainrun.core import Channel, Span, Table
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.quality.reasons import OF_FLAGGED_PULSES, VetoReason, intervals


def fault_reach(filter: Filter) -> int:
    return 2 * filter.window + abs(filter.shift)


def fault_vetoes(channel: Channel, span: Span, faults: Table, filter: Filter) -> Table:
    """Where a trigger would rest on samples that are missing or wrong."""
    half = (filter.window + 1) // 2
    before = half + max(filter.shift, 0)
    # How high a clipped, slipped or wrapped pulse was is not known, so all of its tail is dead.
    after = np.where(
        np.isin(faults["reason"], (*OF_FLAGGED_PULSES, VetoReason.WRAPPED)), 2 * filter.window, half
    )
    first, last = span.segment_start, span.segment_stop
    following = channel.segments[np.searchsorted(channel.segments[:, 0], last) :][:1, 0]
    inside = Table.concat(
        [
            intervals(faults["start"] - before, faults["stop"] + after, faults["reason"]),
            intervals([first, last - before], [first + half, last], VetoReason.EDGE),
        ]
    )
    gap = intervals(np.full(len(following), last), following, VetoReason.GAP)
    return Table.concat([inside.between(first, last), gap])
