"""Detection efficiency from pulses of known size: section 5 of the paper."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.core.model.result import ONE_SIGMA

FWHM_IN_SIGMAS = 2 * math.sqrt(2 * math.log(2))

# A point this close to the level above it counts as on the plateau.
_PLATEAU_SHARE = 0.98
# Beyond this factor in size, a peak is wider than the amplitude window.
_PLATEAU_SPAN = 100.0
# A flat curve under this is accidental triggers.
_LOWEST_PLATEAU = 0.1


def clopper_pearson(passed: Array, total: Array, confidence: float = ONE_SIGMA) -> tuple[Array, Array]:
    """The exact central interval of a binomial fraction."""
    from scipy.special import betaincinv

    outside = (1 - confidence) / 2
    low = np.where(passed > 0, betaincinv(np.maximum(passed, 1), total - passed + 1, outside), 0.0)
    high = np.where(passed < total, betaincinv(passed + 1, np.maximum(total - passed, 1), 1 - outside), 1.0)
    return low, high


def peak_centre(amplitudes: Array, half_width: float) -> float:
    """The mean of the fullest peak, within `half_width` of that mean."""
    ordered = np.sort(amplitudes)
    ends = np.searchsorted(ordered, ordered + 2 * half_width, side="right")
    first = int((ends - np.arange(len(ordered))).argmax())
    centre = float(ordered[first : ends[first]].mean())
    for _ in range(10):
        centre = float(ordered[np.abs(ordered - centre) <= half_width].mean())
    return centre


@dataclass(frozen=True)
class Plateau:
    efficiency: float
    error: float
    reached_at: float


def plateau(sizes: Array, passed: Array, total: Array) -> Plateau:
    """The level that an efficiency curve settles at, and the first of the sorted `sizes` that is on it.

    A point is on it if it is within two standard errors of 98% of the mean of the points above. Points
    over 100 times larger are left out: there the response's own spread outgrows the amplitude window.
    The fields are NaN if the curve is still rising at its last point, or stays under 10%.
    """
    _, high = clopper_pearson(passed, total, confidence=0.9545)
    best = float(np.max(clopper_pearson(passed, total, confidence=0.9545)[0], initial=0))
    for first in range(len(sizes) - 1):
        level = slice(
            first, max(np.searchsorted(sizes, _PLATEAU_SPAN * sizes[first], side="right"), first + 2)
        )
        above = passed[level][1:].sum() / total[level][1:].sum()
        if high[first] >= _PLATEAU_SHARE * max(above, best) and best > _LOWEST_PLATEAU:
            mean = float(above)
            return Plateau(mean, math.sqrt(mean * (1 - mean) / total[level][1:].sum()), float(sizes[first]))
    return Plateau(math.nan, math.nan, math.nan)


def half_point(sizes: Array, efficiency: Array) -> float:
    """Where the curve first rises through 50%, by linear interpolation, or NaN."""
    rising = np.flatnonzero((efficiency[:-1] < 0.5) & (efficiency[1:] >= 0.5))
    if len(rising) == 0:
        return math.nan
    pair = slice(rising[0], rising[0] + 2)
    return float(np.interp(0.5, efficiency[pair], sizes[pair]))


def centred_bins(centres: Array) -> tuple[Array, Array]:
    """Return edges that put each point in the middle of a bin, and the index of each point's bin.

    ROOT draws a bin at its middle. Between points that are not evenly spaced, this leaves bins with no point.
    """
    points = np.unique(centres)
    gaps = np.diff(points, prepend=-np.inf, append=np.inf)
    halves = np.minimum.reduce([gaps[:-1], gaps[1:], np.where(points == 0, 1, np.abs(points))]) / 2
    edges = np.column_stack([points - halves, points + halves]).ravel()
    # Two bins that touch, but for rounding, share an edge.
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-9 * np.repeat(halves, 2)]
    return edges, np.searchsorted(edges, centres) - 1
