"""What real clocks do: they wrap, restart and jitter.

Each function takes the blocks of one channel: the `marks` at which they start, and their `spans`.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chainrun.core import Array

# No counter has fewer bits, so a fall among smaller numbers is disorder.
_FEWEST_BITS = 8
# Of random triggers, one wait in a million is this many times the median. Steadier ones are held to 3 times
# the longest.
_LONGEST_WAIT = 20
# Buffers put blocks out of order by a few places. A restart falls further.
_MOST_DISORDER = 4
# Fewer steps do not show how a clock scatters.
_FEWEST_STEPS = 4
# Two quartz clocks agree this well. A larger steady excess is dead time between blocks.
_MOST_DRIFT = 2e-4
# In samples. Less scatter than this is the rounding of floats.
_LEAST_JITTER = 0.01
# The median of this many stamps ignores two in a row that came late.
_STAMPS_SMOOTHED = 5
_SIGMA_PER_MAD = 1.4826


def are_shuffled(marks: Array, spans: Array) -> bool:
    """Whether sorting alone makes the blocks one unbroken stream."""
    order = np.argsort(marks, kind="stable")
    return bool(np.all(np.abs(np.diff(marks[order]) / spans[order][:-1] - 1) < 0.1))


def find_wraps(marks: Array, spans: Array, opens_file: Array) -> tuple[Array, int]:
    """The steps at which a counter wraps, and its bits. Marks and spans are in counts."""
    falls, waits = np.diff(marks) < 0, np.diff(marks) - spans[:-1]
    if not falls.any():
        return falls, 0
    reach = marks.max() - min(0, marks.min()) + 1
    bits = max(math.ceil(math.log2(reach)), round(math.log2(-waits.min())))
    others = np.abs(waits[~falls]) if not falls.all() else np.zeros(1)
    wrapped = np.abs(waits + 2.0**bits)
    wraps = falls & (wrapped <= min(_LONGEST_WAIT * np.median(others), 3 * others.max()) + 1)
    # A file that starts as the first did may have restarted after a round number of samples.
    clear = wraps & (wrapped < 2.0**bits / 4) & ~(opens_file & (marks[1:] == marks[0]))
    return wraps & (bits >= _FEWEST_BITS and clear.any()), bits


def find_restarts(marks: Array) -> Array:
    """The steps at which a counter goes back most of the way to zero."""
    steps = np.diff(marks)
    usual = np.median(steps[steps > 0]) if np.any(steps > 0) else 0
    restarts: Array = (steps < -_MOST_DISORDER * usual) & (marks[1:] < marks[:-1] / 2)
    return restarts


def jitter_of(waits: Array, spans: Array) -> float | None:
    """The sigma of the waits between blocks, in samples, if they only scatter about zero."""
    near = waits[np.abs(waits) < spans / 2]
    if len(near) < max(_FEWEST_STEPS, len(waits) / 2):
        return None
    centre, drift = np.median(near), _MOST_DRIFT * np.median(spans)
    sigma = float(_SIGMA_PER_MAD * np.median(np.abs(near - centre)))
    is_centred = abs(centre) <= drift + 4 * sigma / math.sqrt(len(near))
    # Short gaps scatter too, but only jitter makes blocks seem to come early.
    come_early = np.mean(near < drift - sigma / 4) >= 0.25
    return sigma if is_centred and come_early and sigma > _LEAST_JITTER else None


def lasting(waits: Array) -> Array:
    """What stays of each wait: the next stamps make up for one that came late, but not for lost samples."""
    delays = np.pad(np.cumsum(np.append(0, waits)), _STAMPS_SMOOTHED // 2, mode="edge")
    return np.diff(np.median(sliding_window_view(delays, _STAMPS_SMOOTHED), axis=1))


def keep_pace(times_s: Array, sampled_s: float, error_s: float = 0) -> bool:
    """Tell the times of recording from those at which a program rewrote the data, which pass far faster.

    `sampled_s` is the time that the samples between the first and the last stamp stand for.
    """
    return bool(times_s[-1] - times_s[0] + error_s >= sampled_s / 2)


def kept_apart(starts: Array, lengths: Array) -> Array:
    """Sorted records, each moved just so far that one number lies between it and the one before."""
    packed = np.cumsum(lengths + 1) - (lengths + 1)
    moved: Array = np.maximum.accumulate(starts - packed) + packed
    return moved
