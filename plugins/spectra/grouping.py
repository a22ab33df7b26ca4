"""Groups of events that are close in time, each gathered round its largest."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.intervals import is_largest_within, largest_within

# Events are left after three only in a burst, and each round widens the reach.
_ROUNDS = 3
REACH_IN_WINDOWS = 4 * _ROUNDS
"""A round looks two windows away, and a group's members lie up to two windows apart."""


def leaders(samples: Array, sizes: Array, window: int) -> Array:
    """For each of the sorted `samples`, the index of the event that leads its group.

    An event leads if no free event within `window` is larger, and the others join the largest leader within
    `window`. So a group cannot grow by chaining. Those left over try again; in the end they stay alone.
    Of two equal sizes, the first counts as larger.
    """
    rank = np.empty(len(samples))
    rank[np.argsort(-sizes, kind="stable")] = np.arange(len(samples), 0, -1)
    leader, free = np.arange(len(samples)), np.arange(len(samples))
    for _ in range(_ROUNDS):
        heads = free[is_largest_within(samples[free], rank[free], window)]
        joined = largest_within(samples[free], samples[heads], rank[heads], window, window)
        leader[free[joined >= 0]] = heads[joined[joined >= 0]]
        free = free[joined < 0]
    return leader


def distinct_per_group(leader: Array, channels: Array) -> Array:
    """For each event, how many different channels its group holds."""
    pairs = np.unique(np.column_stack([leader, channels]), axis=0)
    return np.asarray(np.bincount(pairs[:, 0], minlength=len(leader))[leader])
