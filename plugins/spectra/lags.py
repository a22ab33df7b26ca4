"""The times between events in neighbouring crystals, and the delays, spreads and drifts that they show.

Accidental pairs have a flat distribution of lags. Particles that hit both crystals make a peak in it.
All times are in samples. `crystals` and `adjacent` are as in `grouping`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chainrun.core import Array, Table
from chainrun.core.compiled.loops import compiled, readable

# Bounds the memory. It leaves a thousand pairs for each of CUORE's crystals.
_MOST_PAIRS = 2**19
# The chance that a sound run shows a false peak, or a false drift, in any of its crystals.
_FALSE_ALARM = 1e-4
# In standard errors, for a test that is made once.
_SIGNIFICANCE = 3.0
# The run is cut into this many parts, whose delays are compared.
_PARTS = 8
# A chosen window may leave out this fraction of the true coincidences.
_NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Pairs:
    """Pairs of events in neighbouring crystals, in order of time. `first` is the lower crystal."""

    first: Array
    second: Array
    lag: Array
    """The time in `second`, less that in `first`."""
    crystals: int
    reach: int
    """No lag is larger."""

    def where(self, rows: Array | slice) -> Pairs:
        return replace(self, **{name: getattr(self, name)[rows] for name in ("first", "second", "lag")})

    @cached_property
    def link(self) -> Array:
        """A number for each pair of crystals."""
        return np.asarray(self.first * self.crystals + self.second)

    def left_by(self, delays: Array) -> Array:
        """Return the lags that are left once the crystals' delays are taken off."""
        return np.asarray(self.lag - (delays[self.second] - delays[self.first]))

    def from_both_sides(self, lags: Array) -> tuple[Array, Array]:
        """Return each pair twice: the crystal, and how much later than its neighbour it is."""
        return np.concatenate([self.second, self.first]), np.concatenate([lags, -lags])


def collect_pairs(
    pieces: Callable[[], Iterable[tuple[Array, Array]]], adjacent: Array, reach: int
) -> tuple[Pairs, Array]:
    """Return the pairs within `reach`, and for each crystal the number of events that they stand for.

    `pieces` goes through the run's (times, crystals). Of too many pairs, a sample from all over the run is
    taken. It does not depend on how the run is cut.
    """

    def search(fraction: float, rows: Array) -> tuple[int, Array]:
        times, crystals = np.empty((2, 0), np.int64)
        count, events = 0, np.zeros(len(adjacent))
        for new_times, new_crystals in pieces():
            carried = times >= times.max(initial=-(2**62)) - reach
            times, crystals = np.append(times[carried], new_times), np.append(crystals[carried], new_crystals)
            # Multiplying by 2**32 over the golden ratio scatters any regular times.
            is_taken = times * 2654435769 % 2**32 < fraction * 2**32
            is_taken[: carried.sum()] = False
            given = readable(times), readable(crystals), readable(is_taken), readable(adjacent)
            count += _fill_pairs(*given, reach, rows[count:])
            events += fraction * np.bincount(new_crystals, minlength=len(adjacent))
        return count, events

    total, _ = search(1, np.empty((0, 3), np.int64))
    rows = np.empty((min(total, _MOST_PAIRS), 3), np.int64)
    count, events = search(len(rows) / total if total else 1, rows)
    first, second, lag = rows[:count].T
    return Pairs(first, second, lag, len(adjacent), reach), events


@compiled
def _fill_pairs(
    times: Array, crystals: Array, is_taken: Array, adjacent: Array, reach: int, rows: Array
) -> int:
    """Fill as many rows as there is room for, and return how many there are."""
    count = 0
    for later in range(len(times)):
        earlier = later - 1
        while is_taken[later] and earlier >= 0 and times[later] - times[earlier] <= reach:
            if adjacent[crystals[later], crystals[earlier]]:
                if count < len(rows):
                    a, b = (earlier, later) if crystals[earlier] < crystals[later] else (later, earlier)
                    rows[count, 0], rows[count, 1] = crystals[a], crystals[b]
                    rows[count, 2] = times[b] - times[a]
                count += 1
            earlier -= 1
    return count


@dataclass(frozen=True)
class Peaks:
    """The most significant peak of each link that has one."""

    first: Array
    second: Array
    lag: Array
    error: Array
    excess: Array
    """The number of pairs over the accidental ones."""
    accidentals: Array
    """The number of accidental pairs for each sample of lag."""
    of_pair: Array
    """For each pair, the peak of its link, or -1."""
    is_inside: Array
    """Whether each pair lies in its link's peak."""


def find_peaks(pairs: Pairs, left_out: int = 0) -> Peaks:
    """Search each link with boxes of all widths. `left_out` lags were cut from the range of `pairs`."""
    length = 2 * pairs.reach + 1 - left_out
    links, which, totals = np.unique(pairs.link, return_inverse=True, return_counts=True)
    middle, width, score = _best_boxes(which, pairs.lag, pairs.reach, length)
    # The chance of a score is under exp(-score), and each link has about 2 x length independent boxes.
    is_found = score > math.log(2 * length * max(len(links), 1) / _FALSE_ALARM)
    # The best box cuts into the peak, so twice its width is used.
    offsets = pairs.lag - middle[which]
    is_inside = is_found[which] & (np.abs(offsets) <= width[which])
    count, moment, squares = (np.bincount(which, is_inside * offsets**n, len(links)) for n in range(3))
    lags_inside = 2 * width + width % 2
    accidentals = (totals - count) / np.maximum(length - lags_inside, 1)
    excess = np.maximum(count - accidentals * lags_inside, np.sqrt(count + 1))
    lag, error = middle + moment / excess, np.sqrt(squares + count / 12) / excess
    columns = (each[is_found] for each in (*divmod(links, pairs.crystals), lag, error, excess, accidentals))
    first, second, lag, error, excess, accidentals = columns
    of_pair = np.where(is_found, np.cumsum(is_found) - 1, -1)[which]
    return Peaks(first, second, lag, error, excess, accidentals, of_pair, is_inside)


def _best_boxes(links: Array, lags: Array, reach: int, length: int) -> tuple[Array, Array, Array]:
    """For each link, return the middle, width and binomial log-likelihood ratio of the fullest box."""
    from scipy.special import rel_entr

    stride = 4 * reach
    keys, counts = np.unique(links * stride + lags + reach, return_counts=True)
    link, before = keys // stride, np.append(0, np.cumsum(counts))
    total, scores, widths = np.bincount(links)[link], np.zeros(len(keys)), np.ones(len(keys), np.int64)
    for width in 2 ** np.arange((reach // 2).bit_length()):
        inside, expected = before[np.searchsorted(keys, keys + width)] - before[:-1], total * width / length
        score = (rel_entr(inside, expected) + rel_entr(total - inside, total - expected)) * (
            inside > expected
        )
        widths[score > scores] = width
        np.maximum(scores, score, out=scores)
    best = np.lexsort([scores, link])[np.flatnonzero(np.diff(link, append=-1))]
    return keys[best] % stride - reach + (widths[best] - 1) / 2, widths[best], scores[best]


def fit_delays(peaks: Peaks, crystals: int) -> tuple[Array, Array]:
    """Return the delays that fit the peaks best, and their errors. Both are NaN for a crystal with no peak.

    Among crystals that peaks connect, the median delay is 0. An error is that against a crystal's neighbours.
    """
    from scipy.sparse import coo_array, csgraph, diags_array, linalg

    ends, weights = (peaks.first, peaks.second), peaks.error**-2.0
    both_ways = np.concatenate(ends), np.concatenate(ends[::-1])
    graph = coo_array((np.tile(weights, 2), both_ways), (crystals, crystals)).tocsr()
    own, labels = (
        np.bincount(both_ways[0], np.tile(weights, 2), crystals),
        csgraph.connected_components(graph)[1],
    )
    pulls = np.bincount(ends[1], weights * peaks.lag, crystals) - np.bincount(
        ends[0], weights * peaks.lag, crystals
    )
    # Only differences are measured, so the first crystal of each connected set is tied to zero.
    ties = np.zeros(crystals)
    ties[np.unique(labels, return_index=True)[1]] = weights.max(initial=1)
    delays = np.atleast_1d(linalg.spsolve((diags_array(own + ties) - graph).tocsc(), pulls))
    for label in np.unique(labels[own > 0]):
        delays[labels == label] -= np.quantile(delays[labels == label], 0.5, method="lower")
    return np.where(own > 0, delays, np.nan), np.where(own > 0, own, np.nan) ** -0.5


def whole_shifts(delays: Array, errors: Array) -> Array:
    """Return the significant delays in whole samples, and 0 for the others."""
    return np.where(np.abs(delays) > _SIGNIFICANCE * errors, np.rint(delays), 0).astype(np.int64)


def shifts_help(pairs: Pairs) -> bool:
    """Test whether shifts that are fitted to one half of the pairs bring the other half closer to zero lag.

    A pair votes only if it is nearer to the old or the new zero than those are to each other. Accidental
    pairs then vote for both sides alike.
    """
    halves, closer, further = (pairs.where(slice(0, None, 2)), pairs.where(slice(1, None, 2))), 0, 0
    for learned, unseen in (halves, halves[::-1]):
        left = unseen.left_by(whole_shifts(*fit_delays(find_peaks(learned), pairs.crystals)))
        before, after, shift = np.abs(unseen.lag), np.abs(left), np.abs(unseen.lag - left)
        votes = np.minimum(before, after) < np.minimum(shift, pairs.reach - shift + 1)
        closer, further = (
            closer + np.sum(votes & (after < before)),
            further + np.sum(votes & (after > before)),
        )
    return bool(closer - further > _SIGNIFICANCE * math.sqrt(closer + further))


def window_for(pairs: Pairs, peaks: Peaks, delays: Array) -> int:
    """Return twice the first distance from the peaks, such that doubling it adds no true coincidences."""
    distances = np.sort(np.abs(pairs.left_by(np.rint(delays))[peaks.of_pair >= 0]))
    tried = np.unique(np.geomspace(1, pairs.reach // 8, 100).round())
    within, wider = (np.searchsorted(distances, limit, "right") for limit in (tried, 2 * tried))
    accidentals = 2 * tried * peaks.accidentals.sum()
    gained, excess = wider - within - accidentals, peaks.excess.sum()
    is_enough = gained < np.maximum(_NEGLIGIBLE * excess, _SIGNIFICANCE * np.sqrt(accidentals))
    is_enough &= within - accidentals > excess / 2
    return 2 * int(tried[is_enough][0] if is_enough.any() else tried[-1])


def missed_peaks(pairs: Pairs, shifts: Array, window: int) -> tuple[Table, Array]:
    """Return the peaks that lie outside the window, and whether each pair is in one of them.

    `fraction` is a peak's part of all the true coincidences of its two crystals.
    """
    is_outside = np.abs(pairs.left_by(shifts)) > window
    peaks = find_peaks(pairs.where(is_outside), 2 * window + 1)
    caught, links = np.sort(pairs.link[~is_outside]), peaks.first * pairs.crystals + peaks.second
    inside = np.searchsorted(caught, links, "right") - np.searchsorted(caught, links)
    true = np.maximum(inside - peaks.accidentals * (2 * window + 1), 0)
    lag = peaks.lag - (shifts[peaks.second] - shifts[peaks.first])
    is_outside[is_outside] = peaks.is_inside
    fraction = peaks.excess / (peaks.excess + true)
    return Table(first=peaks.first, second=peaks.second, lag=lag, fraction=fraction), is_outside


def drifts(pairs: Pairs, peaks: Peaks, is_also_true: Array) -> Array:
    """Return how far each crystal's delay moves between parts of the run, or 0 if that is not significant."""
    from scipy.special import fdtrc

    used = (peaks.is_inside | is_also_true) & (peaks.of_pair >= 0)
    if not used.any():
        return np.zeros(pairs.crystals)
    true = pairs.where(used)
    crystal, lags = true.from_both_sides(true.lag - peaks.lag[peaks.of_pair[used]])
    cell = crystal * _PARTS + np.tile(np.arange(len(true.lag)) * _PARTS // len(true.lag), 2)
    counts, sums, squares = (
        np.bincount(cell, lags**n, pairs.crystals * _PARTS).reshape(-1, _PARTS) for n in range(3)
    )
    # An analysis of variance. Times are whole samples, which adds 1/12 to the variance within a part.
    means, total, parts = sums / np.maximum(counts, 1), counts.sum(axis=1), (counts > 0).sum(axis=1)
    between = (means * sums).sum(axis=1) - sums.sum(axis=1) ** 2 / np.maximum(total, 1)
    freedom = np.maximum(parts - 1, 1), np.maximum(total - parts, 1)
    within = (squares - means * sums).sum(axis=1) / freedom[1] + 1 / 12
    is_real = fdtrc(*freedom, np.maximum(between, 0) / freedom[0] / within) < _FALSE_ALARM / pairs.crystals
    moved = np.where(counts > 0, means, -np.inf).max(axis=1) - np.where(counts > 0, means, np.inf).min(axis=1)
    return np.where(is_real, moved, 0)
