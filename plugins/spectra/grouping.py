"""Groups of events that are close in time and space, and the time in which a neighbour was dead.

Channels are counted from 0 here, as `crystals`. `adjacent[i, j]` says whether two of them are neighbours.
No crystal is its own neighbour.
"""

import numpy as np

from chainrun.core import Array
from chainrun.core.compiled.loops import compiled, readable

# Events are left after three only in a burst, and each round widens the reach.
_ROUNDS = 3
REACH_IN_WINDOWS = 4 * _ROUNDS + 8
"""A round looks two windows away. The rest covers the events that join last, and the extent of a group."""


def leaders(times: Array, sizes: Array, crystals: Array, adjacent: Array, window: int) -> Array:
    """For each of the sorted `times`, return the index of the event that leads its group.

    Two events are close if they are within `window`, in the same crystal or in neighbours. An event leads if
    no close free event is larger, and the others join the largest close leader. So a group cannot grow by
    chaining. Events that joined no group are grouped again among themselves. Last, an event whose group
    holds one crystal joins the largest close event in a group of several, so that it is not a single hit.
    Of two equal sizes, the first counts as larger.
    """
    fixed = readable(times, np.int64), readable(crystals, np.int64), readable(adjacent), int(window)
    own, rank = np.arange(len(times)), np.empty(len(times), np.int64)
    rank[np.argsort(-sizes, kind="stable")] = np.arange(len(times), 0, -1)

    def largest_close(asking: Array, among: Array) -> Array:
        found = np.full(len(times), -1)
        _fill_largest_close(*fixed, readable(asking), readable(rank * among), found)
        return found

    leader, is_free = own.copy(), np.ones(len(times), bool)
    for _ in range(_ROUNDS):
        joined = largest_close(is_free, among=largest_close(is_free, among=is_free) == own)
        leader[joined >= 0] = joined[joined >= 0]
        is_free &= joined < 0
    is_single = distinct_per_group(leader, crystals) == 1
    joined = largest_close(is_single, among=~is_single)
    return np.where(joined >= 0, leader[joined], leader)


@compiled
def _fill_largest_close(
    times: Array, crystals: Array, adjacent: Array, window: int, asking: Array, ranks: Array, found: Array
) -> None:
    first = 0
    for own in range(len(times)):
        while times[first] < times[own] - window:
            first += 1
        other, best = first, 0
        while asking[own] and other < len(times) and times[other] <= times[own] + window:
            if ranks[other] > best and (
                crystals[other] == crystals[own] or adjacent[crystals[own], crystals[other]]
            ):
                best, found[own] = ranks[other], other
            other += 1


def distinct_per_group(leader: Array, crystals: Array) -> Array:
    """For each event, return how many different crystals its group holds."""
    count = crystals.max(initial=0) + 1
    keys = np.sort(leader * count + crystals)
    return np.asarray(
        np.bincount(keys[np.diff(keys, prepend=-1) > 0] // count, minlength=len(leader))[leader]
    )


def unwatched(starts: Array, stops: Array, crystals: Array, adjacent: Array) -> Array:
    """Take the dead intervals, and return rows of (crystal, start, stop) in which a neighbour is dead."""
    times = np.concatenate([starts, stops])
    order = np.argsort(times, kind="stable")
    changes = np.repeat([1, -1], len(starts))
    times, crystals, changes = (
        readable(each[order], np.int64) for each in (times, np.tile(crystals, 2), changes)
    )
    given = times, crystals, changes, readable(adjacent)
    depth, since = np.zeros((2, len(adjacent)), np.int64)
    rows = np.empty((_fill_unwatched(*given, depth, since, np.empty((0, 3), np.int64)), 3), np.int64)
    _fill_unwatched(*given, depth, since, rows)
    return rows


@compiled
def _fill_unwatched(
    times: Array, crystals: Array, changes: Array, adjacent: Array, depth: Array, since: Array, rows: Array
) -> int:
    """Fill as many rows as there is room for, and return how many there are. `depth` starts and ends at 0."""
    count = 0
    for edge in range(len(times)):
        for crystal in range(len(adjacent)):
            if adjacent[crystals[edge], crystal]:
                if depth[crystal] == 0:
                    since[crystal] = times[edge]
                depth[crystal] += changes[edge]
                if depth[crystal] == 0:
                    if count < len(rows):
                        rows[count, 0], rows[count, 1], rows[count, 2] = crystal, since[crystal], times[edge]
                    count += 1
    return count
