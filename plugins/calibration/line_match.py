"""Says which peak is which line with no starting guess, and how likely that match is to be an accident."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Table

TH_232_KEV = (238.63, 338.32, 510.77, 583.19, 727.33, 794.95, 860.56, 911.2, 968.97, 1588.2, 2103.51, 2614.51)
"""The strong gamma rays of the chain, and the single-escape peak of the highest."""
# A quadratic through zero puts any two peaks on any two lines.
FEWEST_LINES = 3
TOLERANCE = 0.003
"""How far a peak may lie from its line, as a fraction of the energy, beyond its own error."""
MOST_BEND = 0.15
"""The largest share of the quadratic term at the highest listed line."""

# Allows about one accidental match in an array of a thousand channels.
_MOST_CHANCE = 1e-3
# A second match that is this unlikely to be an accident makes the first doubtful, however good.
_SURE_CHANCE = 1e-5
# The best match must be this many times less likely an accident than any other.
_RIVAL_ODDS = 1e3
# Peaks closer than this share of their amplitude give the same scale.
_DISTINCT_PEAK_SHARE = 0.005
# A neighbour with less than this share of a peak's counts is a side peak, and no rival.
_RIVAL_PEAK_COUNTS = 0.3
# A peak is not known better than this, so a closer hit is luck and earns nothing.
_LEAST_MISS = 1e-4
# Real scales bend by this much, so a straighter one earns nothing.
_USUAL_BEND = 0.003
# How well a quadratic follows a real scale, as a share of the highest line.
_MODEL_ERROR = 1e-4


class NoMatchError(Exception):
    """The peaks do not say, beyond doubt, which lines they are."""


@dataclass(frozen=True)
class Match:
    """Indices into the peaks and the lines, pair by pair."""

    peaks: Array
    lines: Array
    chance: float
    """About how often peaks that have nothing to do with the lines would match as well."""


def match_lines(peaks: Table, lines_kev: Array) -> Match:
    """Tries every scale through zero that puts two peaks on two lines. Both must be sorted."""
    if len(peaks) < FEWEST_LINES:
        raise NoMatchError(f"a scale needs {FEWEST_LINES} clear peaks, and it has {len(peaks)}")
    amplitudes = peaks["amplitude"]
    nearest, misses, bends = _trials(amplitudes, lines_kev)
    is_near = misses < TOLERANCE + 2 * (peaks["error"] / amplitudes)[nearest]
    enough = is_near.sum(axis=1) >= FEWEST_LINES
    if not enough.any():
        raise NoMatchError(f"no scale puts {FEWEST_LINES} of its {len(peaks)} peaks on the lines")
    nearest, misses, bends, is_near = nearest[enough], misses[enough], bends[enough], is_near[enough]
    chances = _chances(peaks, nearest, np.where(is_near, misses, np.inf), bends)
    best = int(chances.argmin())
    if chances[best] > _MOST_CHANCE:
        raise NoMatchError(
            f"the best scale puts {is_near[best].sum()} of its {len(peaks)} peaks on the lines, "
            "which could be an accident"
        )
    # The surest match may leave out a line that the quadratic follows less closely.
    agrees = ((nearest == nearest[best]) & is_near)[:, is_near[best]].all(axis=1)
    chosen = int(np.lexsort([chances, -is_near.sum(axis=1), ~agrees])[0])
    is_other, is_variant = _rivals(peaks, nearest, is_near, chosen)
    is_close = chances < _RIVAL_ODDS * chances[best]
    if np.any((is_other | is_variant) & is_close) or np.any(is_other & (chances < _SURE_CHANCE)):
        raise NoMatchError("its peaks match the lines in two different ways")
    return Match(nearest[chosen, is_near[chosen]], np.flatnonzero(is_near[chosen]), float(chances[best]))


def _rivals(peaks: Table, nearest: Array, is_near: Array, chosen: int) -> tuple[Array, Array]:
    """Trials that mostly pair other peaks and lines, and those that move a line to another strong peak."""
    both = is_near & is_near[chosen]
    amplitudes, counts = peaks["amplitude"][nearest], peaks["counts"][nearest]
    moved = (np.abs(amplitudes / amplitudes[chosen] - 1) > _DISTINCT_PEAK_SHARE) & (
        counts > _RIVAL_PEAK_COUNTS * counts[chosen]
    )
    same = both & (nearest == nearest[chosen])
    return 2 * same.sum(axis=1) < is_near.sum(axis=1), (both & moved).any(axis=1)


def _trials(amplitudes: Array, lines_kev: Array) -> tuple[Array, Array, Array]:
    """For each trial scale and line, the nearest peak and its relative distance; and each scale's bend."""
    low, high = (amplitudes[index] for index in np.triu_indices(len(amplitudes), 1))
    low_kev, high_kev = (lines_kev[index, None] for index in np.triu_indices(len(lines_kev), 1))
    quadratic = (high_kev / high - low_kev / low) / (high - low)
    linear = low_kev / low - quadratic * low
    keep = (linear > 0) & (np.abs(quadratic) * lines_kev[-1] <= MOST_BEND * linear**2)
    linear, quadratic = linear[keep, None], quadratic[keep, None]
    expected = np.log(2 * lines_kev / (linear + np.sqrt(linear**2 + 4 * quadratic * lines_kev)))
    logs = np.log(amplitudes)
    nearest = np.searchsorted((logs[1:] + logs[:-1]) / 2, expected)
    misses = np.abs(logs[nearest] - expected)
    # A peak stands for one line only: the closest.
    closest = np.full((len(nearest), len(logs)), np.inf)
    trials = np.arange(len(nearest))[:, None]
    np.minimum.at(closest, (trials, nearest), misses)
    misses[misses > closest[trials, nearest]] = np.inf
    return nearest, misses, np.abs(quadratic / linear**2)[:, 0] * lines_kev[-1]


def _chances(peaks: Table, nearest: Array, misses: Array, bends: Array) -> Array:
    """For each trial, the expected number of matches as good among peaks that are scattered at random.

    Of L lines, m are on peaks that are among the K strongest. One line may take any of the K; a second must
    find a peak within the bend; each of the others must find one within the worst distance.
    """
    lines = misses.shape[1]
    by_strength = np.argsort(-peaks["significance"], kind="stable")
    logs = np.log(peaks["amplitude"][by_strength])
    # The density of the K strongest in log amplitude, where they crowd.
    densities = np.array([k / max(3.5 * logs[:k].std(), 1) for k in range(1, len(logs) + 1)])
    order = np.argsort(misses, axis=1, kind="stable")
    worst = np.maximum(np.take_along_axis(misses, order, axis=1), _LEAST_MISS)
    ranks = np.argsort(by_strength)[np.take_along_axis(nearest, order, axis=1)]
    weakest = np.maximum.accumulate(ranks, axis=1)
    matched = np.arange(1, lines + 1)
    ways = np.array([float(math.comb(lines, m)) for m in matched]) * (weakest + 1) * (lines - 2)
    room = 2 * densities[weakest]
    chances = ways * room * (bends[:, None] + _USUAL_BEND) * (room * worst) ** (matched - 2.0)
    return np.asarray(chances[:, FEWEST_LINES - 1 :].min(axis=1))


def fit_scale(amplitudes: Array, errors: Array, lines_kev: Array, quadratic: bool) -> tuple[Array, Array]:
    """(a, b) of energy = a * amplitude + b * amplitude**2, and their covariance.

    Each line's error has a floor, so that a strong low line cannot bend the scale away from a weak high one.
    """
    unit = amplitudes.max() ** np.array([1.0, 2.0])
    sigmas = np.hypot(errors * lines_kev / amplitudes, _MODEL_ERROR * lines_kev.max())
    design = np.column_stack([amplitudes, quadratic * amplitudes**2]) / unit / sigmas[:, None]
    covariance = np.linalg.pinv(design.T @ design)
    terms = covariance @ design.T @ (lines_kev / sigmas)
    scatter = np.sum((design @ terms - lines_kev / sigmas) ** 2) / (len(lines_kev) - 1 - quadratic)
    return terms / unit, covariance * max(scatter, 1) / np.outer(unit, unit)
