"""Says which events belong in a spectrum. A list of events may lack any of the flags."""

import numpy as np

from chainrun.core import Array, Table

# Enough to show the strongest lines of a source.
_ENOUGH_EVENTS = 300


def flagged(events: Table, *names: str) -> Array:
    """Return which events have any of these flags."""
    return np.asarray(np.any([np.zeros(len(events)), *(events[n] for n in names if n in events)], axis=0))


def is_measurable(events: Table, column: str = "amplitude") -> Array:
    """Return which events have a size that can be trusted."""
    spoiled = flagged(events, "empty") | (flagged(events, "saturated") & ~flagged(events, "restored"))
    usable = np.isfinite(events[column]) & ~spoiled
    # A pulse on another's lobe reads low. At a rate where nearly all do, they are better than none.
    alone = usable & ~flagged(events, "in_veto", "pile_up")
    return np.asarray(alone if alone.sum() > min(usable.sum() / 4, _ENOUGH_EVENTS) else usable)
