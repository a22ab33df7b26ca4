"""Sets of samples, as arrays of starts and stops."""

import numpy as np

from chainrun.core import Array
from chainrun.core.compiled.loops import compiled, readable


def runs(mask: Array) -> tuple[Array, Array]:
    """The [start, stop) of each run of True."""
    padded = np.concatenate([[False], mask, [False]])
    edges = (padded[1:] != padded[:-1]).nonzero()[0]
    return edges[::2], edges[1::2]


def union(starts: Array, stops: Array) -> tuple[Array, Array]:
    """The same samples as intervals that are in order and do not touch."""
    if len(starts) == 0:
        return starts, stops
    order = np.argsort(starts, kind="stable")
    starts, furthest = starts[order], np.maximum.accumulate(stops[order])
    opens = np.append(True, starts[1:] > furthest[:-1])
    return starts[opens], furthest[np.append(opens[1:], True)]


def covered(samples: Array, starts: Array, stops: Array) -> Array:
    """Whether each sample lies in any of the intervals, which may overlap."""
    opened = np.searchsorted(np.sort(starts), samples, side="right")
    return opened > np.searchsorted(np.sort(stops), samples, side="right")


def total_length(starts: Array, stops: Array) -> int:
    starts, stops = union(starts, stops)
    return int((stops - starts).sum())


def ragged_ranges(firsts: Array, counts: Array) -> tuple[Array, Array]:
    """All pairs (i, j) with j from `firsts[i]`, `counts[i]` of them."""
    owner = np.repeat(np.arange(len(firsts)), counts)
    return owner, np.arange(len(owner)) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)


def pairs_within(centres: Array, samples: Array, before: int, after: int) -> tuple[Array, Array]:
    """Indices (i, j) of all `samples[j]` from `centres[i] - before` to `+ after`. `samples` is sorted."""
    firsts = np.searchsorted(samples, centres - before)
    return ragged_ranges(firsts, np.searchsorted(samples, centres + after, side="right") - firsts)


def largest_within(centres: Array, samples: Array, sizes: Array, before: int, after: int) -> Array:
    """For each centre, the index of the largest of the sorted `samples` near it, or -1."""
    centre, near = pairs_within(centres, samples, before, after)
    order = np.lexsort([sizes[near], centre])
    last = order[np.flatnonzero(np.diff(centre[order], append=-1))]
    found = np.full(len(centres), -1)
    found[centre[last]] = near[last]
    return found


def is_largest_within(samples: Array, sizes: Array, distance: int) -> Array:
    """Whether no other of the sorted `samples` within `distance` has a larger size."""
    largest = np.empty(len(samples), bool)
    _fill_largest(readable(samples, np.int64), readable(sizes, float), int(distance), largest)
    return largest


@compiled
def _fill_largest(samples: Array, sizes: Array, distance: int, largest: Array) -> None:
    for own in range(len(samples)):
        # Both sides in turn, since most lose to a near neighbour.
        before, after, is_largest, goes_on = own - 1, own + 1, sizes[own] == sizes[own], True
        while is_largest and goes_on:
            has_before = before >= 0 and samples[own] - samples[before] <= distance
            has_after = after < len(samples) and samples[after] - samples[own] <= distance
            is_largest = not (has_before and sizes[before] > sizes[own]) and not (
                has_after and sizes[after] > sizes[own]
            )
            before, after, goes_on = before - 1, after + 1, has_before or has_after
        largest[own] = is_largest
