"""Sets of samples, as arrays of starts and stops."""

import numpy as np

from chainrun.core import Array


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
    if len(samples) == 0:
        return np.zeros(0, bool)
    # Most lose to a direct neighbour, which is cheaper to see.
    close = np.diff(samples) <= distance
    largest = np.append(~close | (sizes[:-1] >= sizes[1:]), True)
    largest &= np.append(True, ~close | (sizes[1:] >= sizes[:-1]))
    left = np.flatnonzero(largest)
    first = np.searchsorted(samples, samples[left] - distance)
    last = np.searchsorted(samples, samples[left] + distance, side="right")
    bounds = np.column_stack([first, last]).ravel()
    largest[left] = sizes[left] >= np.maximum.reduceat(np.append(sizes, 0), bounds)[::2]
    return largest
