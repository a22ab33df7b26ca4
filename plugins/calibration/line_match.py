"""Says which peak is which line with no starting guess, and how likely that match is to be an accident."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Table

# A curve with one bend puts any two peaks on any two lines.
FEWEST_LINES = 3

# How far a peak may lie from its line, as a fraction of the energy, beyond its own error.
_TOLERANCE = 0.003
# A gain that bends does not follow a simple law more closely than this fraction of its bend.
_LAW_ERROR = 0.06
# The log of the largest ratio of the gains at zero and at the highest listed line, for a rise and for a fall.
_MOST_RISE, _MOST_FALL = 0.7, 2.0
# Allows about one accidental match in an array of a thousand channels.
_MOST_CHANCE = 1e-3
# A match is complete if it has this many lines and this fraction of the list, and they are the main peaks.
# Few accidents are, so its chance is lower by this factor. benchmarks/calibration.py checks that on wrong
# lists.
_COMPLETE_LINES, _COMPLETE_FRACTION, _COMPLETE_ODDS = 5, 0.8, 150.0
# Main peaks hold over half of the counts of all peaks, and none has a stronger one within this fraction of
# it.
_NEIGHBOURHOOD = 0.04
# A second match that is this unlikely to be an accident makes the first doubtful, however good.
_SURE_CHANCE = 1e-5
# The best match must be this many times less likely an accident than any other: the first factor if the
# other would be refused by itself, and the second if it would pass.
_RIVAL_ODDS = (10.0, 100.0)
# Peaks closer than this fraction of their amplitude give the same scale.
_DISTINCT_PEAKS = 0.005
# A neighbour with less than this fraction of a peak's counts is a side peak, and no rival.
_RIVAL_PEAK_COUNTS = 0.3
# A peak is not known better than this, so a closer hit is luck and earns nothing.
_LEAST_MISS = 1e-4
# Real scales bend by this much, so a straighter one earns nothing.
_USUAL_BEND = 0.003
_BEND_DECADES = 3
# These bound the time: the strongest peaks and the pairs of lines that trials start from, and the trials
# bent.
_MOST_ANCHORS, _MOST_PAIRS, _MOST_BENT = 30, 100, 300
# With one or two lines nothing confirms a peak, so it must be this significant by itself.
_CLEAR_PEAK = 6.0


class NoMatchError(Exception):
    """The peaks do not say, beyond doubt, which lines they are."""


@dataclass(frozen=True)
class Match:
    """Indices into the peaks and the lines, pair by pair."""

    peaks: Array
    lines: Array
    chance: float = math.nan
    """About how often peaks that have nothing to do with the lines would match as well, or NaN."""
    is_doubtful: bool = False
    """Whether other peaks would suit the assumption nearly as well."""


def match_lines(peaks: Table, lines_kev: Array, pinned: Mapping[int, int] | None = None) -> Match:
    """Pair peaks with lines, which must both be sorted. `pinned` gives the peaks of lines that are known."""
    pinned = pinned or {}
    if len(pinned) == len(lines_kev):
        return Match(np.array([pinned[line] for line in sorted(pinned)]), np.array(sorted(pinned)))
    if len(lines_kev) < FEWEST_LINES:
        return _by_strength(peaks, lines_kev, pinned)
    if len(peaks) < FEWEST_LINES:
        raise NoMatchError(
            f"it has {len(peaks)} clear peaks, and a list of {len(lines_kev)} lines needs three"
        )
    nearest, misses, windows = _trials(peaks, lines_kev)
    is_near = np.isfinite(misses)
    enough = is_near.sum(axis=1) >= FEWEST_LINES
    for line, peak in pinned.items():
        enough &= is_near[:, line] & (nearest[:, line] == peak)
    if not enough.any():
        raise NoMatchError(f"no smooth scale puts three of its {len(peaks)} peaks on the lines")
    nearest, misses, windows, is_near = nearest[enough], misses[enough], windows[enough], is_near[enough]
    # A known line rules out the accidents that would put another peak there.
    chances = _chances(peaks, nearest, misses, windows) / len(peaks) ** min(len(pinned), 2)
    best = int(chances.argmin())
    if chances[best] > _MOST_CHANCE:
        raise NoMatchError(
            f"the best scale puts {is_near[best].sum()} of its {len(peaks)} peaks on the lines, "
            "which could be an accident"
        )
    # The surest match may leave out a line that its curve follows less closely.
    agrees = ((nearest == nearest[best]) & is_near)[:, is_near[best]].all(axis=1)
    chosen = int(np.lexsort([chances, -is_near.sum(axis=1), ~agrees])[0])
    is_other, is_variant = _rivals(peaks, nearest, is_near, chosen)
    is_close = chances < np.clip(_MOST_CHANCE, *(odds * chances[best] for odds in _RIVAL_ODDS))
    if np.any((is_other | is_variant) & is_close) or np.any(is_other & (chances < _SURE_CHANCE)):
        raise NoMatchError("its peaks match the lines in two different ways")
    return Match(nearest[chosen, is_near[chosen]], np.flatnonzero(is_near[chosen]), float(chances[best]))


def _by_strength(peaks: Table, lines_kev: Array, pinned: Mapping[int, int]) -> Match:
    """Take the strongest peak for one line. For two, take the strongest pair that needs the least bend."""
    rows = np.flatnonzero(peaks["significance"] >= _CLEAR_PEAK)
    if len(rows) < len(lines_kev):
        raise NoMatchError(f"it has {len(rows)} clear peaks for {len(lines_kev)} lines")
    logs, strengths = np.log(peaks["amplitude"]), np.log(peaks["counts"])
    choices, scores = rows[:, None], strengths[rows]
    if len(lines_kev) == 2:
        choices = rows[np.column_stack(np.triu_indices(len(rows), 1))]
        # The amplitude goes as this power of the energy between the two lines.
        powers = np.diff(logs[choices])[:, 0] / math.log(lines_kev[1] / lines_kev[0])
        scores = strengths[choices].sum(axis=1) - np.log(np.abs(powers - 1) + 0.03)
        is_possible = (powers > 0.3) & (powers < 1.3)
        for line, peak in pinned.items():
            is_possible &= choices[:, line] == peak
        if not is_possible.any():
            raise NoMatchError(f"no two of its {len(rows)} peaks have about the ratio of the two lines")
        choices, scores = choices[is_possible], scores[is_possible]
    best = choices[scores.argmax()]
    is_other = np.abs(logs[choices] - logs[best]).max(axis=1) > _DISTINCT_PEAKS
    is_outshone = not pinned and strengths[best].max() < strengths.max() - math.log(2)
    is_doubtful = is_outshone or np.any(scores[is_other] > scores.max() - math.log(2))
    return Match(best, np.arange(len(lines_kev)), is_doubtful=bool(is_doubtful))


def _rivals(peaks: Table, nearest: Array, is_near: Array, chosen: int) -> tuple[Array, Array]:
    """Return the trials that mostly pair other peaks and lines, and those that move one line."""
    both = is_near & is_near[chosen]
    amplitudes, counts = peaks["amplitude"][nearest], peaks["counts"][nearest]
    is_distinct = np.abs(amplitudes / amplitudes[chosen] - 1) > _DISTINCT_PEAKS
    moved, same = is_distinct & (counts > _RIVAL_PEAK_COUNTS * counts[chosen]), both & ~is_distinct
    return 2 * same.sum(axis=1) < is_near.sum(axis=1), (both & moved).any(axis=1)


def _trials(peaks: Table, lines_kev: Array) -> tuple[Array, Array, Array]:
    """Try the scales that put two peaks on two lines, and bend the best of them through a third.

    Returns
    -------
    nearest, misses : array, trials x lines
        The nearest peak, and its distance in log amplitude, which is infinite if it is too far.
    windows : array, trials x 2
        How far the second anchor, and any third, lie from where a simpler scale would put them.
    """
    amplitudes = peaks["amplitude"]
    strongest = np.sort(np.argsort(-peaks["significance"], kind="stable")[:_MOST_ANCHORS])
    low, high = (amplitudes[strongest[index], None] for index in np.triu_indices(len(strongest), 1))
    pairs = np.column_stack(np.triu_indices(len(lines_kev), 1))
    low_kev, high_kev = lines_kev[pairs[:: len(pairs) // _MOST_PAIRS + 1].T]
    found = []
    # Either the gain or its inverse is linear in the energy. The two laws differ only where the bend is
    # large.
    for power, least in ((1, 0.0), (-1, 0.05)):
        slopes = ((high / high_kev) ** power - (low / low_kev) ** power) / (high_kev - low_kev)
        at_zero = (low / low_kev) ** power - slopes * low_kev
        with np.errstate(invalid="ignore", divide="ignore"):
            bends = power * np.log1p(slopes / at_zero * lines_kev[-1])
        # A gain that falls in a straight line to a half would make the amplitude turn back.
        keep = (
            (at_zero > 0)
            & (bends < _MOST_RISE)
            & (-bends < (_MOST_FALL if least else 0.6))
            & (np.abs(bends) >= least)
        )
        expected = np.log(lines_kev) + power * np.log(at_zero[keep, None] + slopes[keep, None] * lines_kev)
        anchors = (np.broadcast_to(each, keep.shape)[keep, None] for each in (low_kev, high_kev))
        found.append((expected, np.abs(bends[keep, None]), *anchors))
    expected, bends, first, second = (np.concatenate(each) for each in zip(*found, strict=True))
    tolerances = _TOLERANCE + 2 * peaks["error"] / amplitudes
    nearest, offsets = _nearest(np.log(amplitudes), expected)
    windows = np.column_stack([bends + _USUAL_BEND, np.full(len(bends), np.nan)])

    loose = np.where(np.abs(offsets) < tolerances[nearest] + _LAW_ERROR * bends, np.abs(offsets), np.inf)
    best = np.flatnonzero(np.isfinite(loose).sum(axis=1) > FEWEST_LINES)
    best = best[np.argsort(_chances(peaks, nearest[best], loose[best], windows[best]))[:_MOST_BENT]]
    curves = (lines_kev - first[best]) * (lines_kev - second[best])
    trial, third = np.nonzero(np.isfinite(loose[best]) & (curves != 0))
    moves = curves[trial] * (offsets[best[trial], third] / curves[trial, third])[:, None]
    sizes = np.abs(moves).max(axis=1, initial=0)
    keep = sizes < _TOLERANCE + 3 * _LAW_ERROR * bends[best[trial], 0]
    bent = _nearest(np.log(amplitudes), (expected[best[trial]] + moves)[keep])
    nearest, offsets = np.concatenate([nearest, bent[0]]), np.concatenate([offsets, bent[1]])
    windows = np.concatenate([windows, np.column_stack([windows[best[trial], 0], sizes + _USUAL_BEND])[keep]])
    is_near = np.abs(offsets) < tolerances[nearest] + _LAW_ERROR / 6 * windows[:, :1]
    return nearest, np.where(is_near, np.abs(offsets), np.inf), windows


def _nearest(logs: Array, expected: Array) -> tuple[Array, Array]:
    """Return the nearest peak to each line of each trial, and its offset. A peak serves one line only."""
    nearest = np.searchsorted((logs[1:] + logs[:-1]) / 2, expected)
    offsets = logs[nearest] - expected
    is_shared, sizes = nearest[:, 1:] == nearest[:, :-1], np.abs(offsets)
    offsets[:, 1:][is_shared & (sizes[:, 1:] >= sizes[:, :-1])] = np.inf
    offsets[:, :-1][is_shared & (sizes[:, :-1] > sizes[:, 1:])] = np.inf
    return nearest, offsets


def _chances(peaks: Table, nearest: Array, misses: Array, windows: Array) -> Array:
    """Return, for each trial, the expected number of matches as good among randomly scattered peaks.

    Of L lines, m are on peaks that are among the K strongest. One line may take any of the K. Each other
    anchor must find one of the rest within its window, and each remaining line one within the worst distance.
    """
    lines = misses.shape[1]
    by_strength = np.argsort(-peaks["significance"], kind="stable")
    logs = np.log(peaks["amplitude"][by_strength])
    # Half of the range in log amplitude over which the K strongest lie.
    halves = np.array([max(3.5 * logs[:k].std(), 1) / 2 for k in range(1, len(logs) + 1)])
    order = np.argsort(misses, axis=1, kind="stable")
    worst = np.maximum(np.take_along_axis(misses, order, axis=1), _LEAST_MISS)
    ranks = np.argsort(by_strength)[np.take_along_axis(nearest, order, axis=1)]
    weakest, matched = np.maximum.accumulate(ranks, axis=1), np.arange(1, lines + 1)
    factorials = np.append(0, np.cumsum(np.log(np.arange(1, len(logs) + 1))))
    ways = factorials[weakest + 1] - factorials[(weakest + 1 - matched).clip(0)]
    # Each pair of a match's lines, and each size of a match, is one more try. So is each decade of the bend.
    ways += np.log(
        [_BEND_DECADES * math.comb(lines, m) * m * max(min(lines, len(logs)) - 2.0, 1) for m in matched]
    )
    anchors = 1 + np.isfinite(windows).sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        chances = (
            ways + np.nansum(np.log(windows), axis=1, keepdims=True) + (matched - anchors) * np.log(worst)
        )
    chances -= (matched - 1) * np.log(halves[weakest])
    counts = peaks["counts"][by_strength]
    is_shaded = np.any((np.abs(logs - logs[:, None]) < _NEIGHBOURHOOD) & (counts > counts[:, None]), axis=1)
    is_complete = (np.cumsum(counts[ranks], axis=1) > counts.sum() / 2) & (
        np.cumsum(is_shaded[ranks], axis=1) == 0
    )
    is_complete &= matched >= max(_COMPLETE_LINES, _COMPLETE_FRACTION * lines)
    chances -= is_complete * math.log(_COMPLETE_ODDS)
    return np.asarray(np.exp(np.where(matched > anchors, chances, np.inf).min(axis=1, initial=np.inf)))


def twin_ratio(peaks: Table, matched: Array) -> float | None:
    """Return the ratio at which every matched peak has a strong twin, as far as that can be seen."""
    logs, widths = np.log(peaks["amplitude"]), peaks["sigma"] / peaks["amplitude"]
    offsets, counts = logs - logs[matched, None], peaks["counts"][matched]
    is_twin = (peaks["counts"] > 0.1 * counts[:, None]) & (np.abs(offsets) < 0.1)
    is_twin[:, matched] = False
    for offset in offsets[is_twin]:
        is_resolved = abs(offset) > 3 * widths[matched]
        has_twin = (is_twin & (np.abs(offsets - offset) < widths[matched, None] + abs(offset) / 100)).any(
            axis=1
        )
        is_missed = ~has_twin & (abs(offset) > 4 * widths[matched]) & (counts > counts[has_twin].min())
        if (has_twin & is_resolved).sum() >= max(2, 0.6 * is_resolved.sum()) and not is_missed.any():
            return math.exp(offset)
    return None
