"""The standard trigger of section 2 of the paper: a slope that stays over a threshold for a time."""

from __future__ import annotations

import math

import numpy as np

from chainrun.core import Array
from chainrun.plugins.maths.peaks import count_crossings


def rises(samples: Array, average: int) -> Array:
    """Element i is the change from sample i to sample i + `average`."""
    exact = samples.dtype if samples.dtype.kind == "f" or samples.dtype == np.int32 else np.int64
    with np.errstate(invalid="ignore"):
        return np.asarray(np.subtract(samples[average:], samples[:-average], dtype=exact))


def firings(rise: Array, threshold: float, hold: int) -> Array:
    """Where each run of at least `hold` values over the threshold begins."""
    # A whole-number limit keeps the comparison of integers in integers.
    over = np.flatnonzero(rise > (threshold if rise.dtype.kind == "f" else math.floor(threshold)))
    opens = np.flatnonzero(np.diff(over, prepend=-1) > 1)
    opens = opens[opens + hold <= len(over)]
    return np.asarray(over[opens[over[opens + hold - 1] - over[opens] == hold - 1]])


def threshold_for_chance(rise: Array, hold: int, chance: float) -> float:
    """The threshold at which the noise in `rise` fires with this chance per sample. NaNs are skipped.

    The rate is counted at two levels that the data reach, and carried on as a Gaussian tail. Falling
    slopes are counted, because small pulses hide among the rising ones.
    """
    held = -rise[: len(rise) - hold + 1]
    for later in range(1, hold):
        held = np.minimum(held, -rise[later:][: len(held)])
    known = held[np.isfinite(held)]
    levels = np.linspace(0, known.max(), 40)[1:]
    counts = np.array([count_crossings(held, level) for level in levels])
    far = int(np.flatnonzero(counts >= min(20, counts.max()))[-1])
    near = np.flatnonzero(counts >= min(20 * counts[far], counts.max()))[-1]
    if near >= far or counts[far] == 0:
        return float(1.5 * known.max())
    steepness = np.log(counts[near] / counts[far]) / (levels[far] ** 2 - levels[near] ** 2)
    return float(np.sqrt(max(levels[far] ** 2 + np.log(counts[far] / (chance * len(known))) / steepness, 0)))
