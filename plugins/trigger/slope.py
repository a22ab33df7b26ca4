"""The standard trigger of section 2 of the paper: a slope that stays over a threshold for a time."""

import math

import numpy as np

from chainrun.core import Array
from chainrun.plugins.trigger.differences import CACHED_SAMPLES, differences, exceeds


def firings(samples: Array, polarity: int, average: int, threshold: float, hold: int) -> Array:
    """The samples at which the change over `average` passes the threshold, to stay over it for `hold`."""
    found = [np.empty(0, int)]
    for first in range(0, len(samples) - average, CACHED_SAMPLES):
        values = samples[first : first + CACHED_SAMPLES + average]
        rise = differences(values, average, float(values.max()) - float(values.min()))
        found.append(exceeds(rise if polarity > 0 else -rise, threshold).nonzero()[0] + first)
    over = np.concatenate(found)
    opens = np.flatnonzero(np.diff(over, prepend=-1) > 1)
    opens = opens[opens + hold <= len(over)]
    return np.asarray(over[opens[over[opens + hold - 1] - over[opens] == hold - 1]] + average)


def threshold_for_chance(rise: Array, hold: int, chance: float) -> float:
    """The threshold at which the noise in `rise` fires with this chance per sample. NaNs are skipped.

    The rate is counted at two levels that the data reach, and carried on as a Gaussian tail. Falling
    slopes are counted, because small pulses hide among the rising ones. The result is NaN if the noise
    never keeps falling for `hold` samples, or has no stretch that long.
    """
    held, spanned = -rise, 1
    while spanned < hold:
        lag = min(spanned, hold - spanned)
        held, spanned = np.minimum(held[:-lag], held[lag:]), spanned + lag
    known = held[np.isfinite(held)]
    if known.max(initial=0) <= 0:
        return math.nan
    levels = np.linspace(0, known.max(), 40)[1:]
    # A rising step crosses the levels from its lower end up to its upper end.
    rising = np.flatnonzero((held[1:] > held[:-1]) & (held[1:] > levels[0]))
    counts = np.searchsorted(np.sort(held[rising]), levels, side="right")
    counts -= np.searchsorted(np.sort(held[rising + 1]), levels, side="right")
    far = int(np.flatnonzero(counts >= min(20, counts.max()))[-1])
    near = np.flatnonzero(counts >= min(20 * counts[far], counts.max()))[-1]
    if near >= far or counts[far] == 0:
        return float(1.5 * known.max())
    steepness = np.log(counts[near] / counts[far]) / (levels[far] ** 2 - levels[near] ** 2)
    return float(np.sqrt(max(levels[far] ** 2 + np.log(counts[far] / (chance * len(known))) / steepness, 0)))
