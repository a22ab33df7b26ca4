"""Finds and fits the peaks of an amplitude spectrum, knowing neither their places nor their widths."""

import math
from itertools import product

import numpy as np

from chainrun.core import Array, Table

_HALF_WIDTHS = 2e-4 * 1.5 ** np.arange(13)
"""As fractions of the amplitude: up to 2.6%."""
_SIDEBANDS = ((1.5, 7.5), (1.2, 2.7))
"""In half widths. The short one sees a peak that has a stronger neighbour."""
# In sigmas. Thousands of windows are tried, so a lower limit would find peaks in a continuum.
_SIGNIFICANCE = 4.5
# Fewer do not give a width.
_FEWEST_COUNTS = 5
# Bounds the time that matching them to lines takes.
_MOST_PEAKS = 60
# Half of the range that is fitted: the peak, and enough background to measure.
_FIT_SIGMAS = 5.0
# A wider window owes its significance to other peaks too.
_OWN_SIGMAS = 4.0
# A fit ends when a round moves it by less than this fraction of the sigma.
_SETTLED = 2e-3


def find_peaks(amplitudes: Array, noise_sigma: float) -> Table:
    """Rows of `amplitude`, its `error`, `sigma`, `counts` and `significance`, in order of amplitude."""
    ordered = np.sort(amplitudes[amplitudes > 0])
    logs = np.log(ordered)
    centres, widths, scores = peak_windows(logs, noise_sigma)
    rows: list[tuple[float, ...]] = []
    while len(scores):
        # The narrowest first: in a sparse spectrum a wide window over two lines scores more than either.
        best = np.lexsort([-scores, widths])[0]
        centre, width = centres[best], widths[best]
        amplitude, error, sigma, counts = fit_peak(ordered, centre, 2 * width, noise_sigma)
        is_new = all(abs(amplitude - row[0]) > 2 * max(sigma, row[2]) for row in rows)
        taken = np.abs(centres - amplitude) < widths + 2 * sigma
        if is_new and taken[best] and counts >= _FEWEST_COUNTS:
            own = scores[taken & (widths < _OWN_SIGMAS * sigma)].max(initial=scores[best])
            rows.append((amplitude, error, sigma, counts, own))
        taken[best] = True
        centres, widths, scores = centres[~taken], widths[~taken], scores[~taken]
    rows = sorted(rows, key=lambda row: -row[-1])[:_MOST_PEAKS]
    names = ("amplitude", "error", "sigma", "counts", "significance")
    return Table(dict(zip(names, np.reshape(rows, (-1, 5)).T, strict=True))).sorted_by("amplitude")


def peak_windows(
    logs: Array, noise_sigma: float, half_widths: Array = _HALF_WIDTHS
) -> tuple[Array, Array, Array]:
    """Return the centres, half widths and significances of windows that far exceed their sidebands.

    `logs` are the sorted logarithms of the amplitudes.
    """
    from scipy.special import xlogy

    # A significant window holds over a dozen amplitudes, so these few show where to look.
    found, occupied = [], logs[:: max(3, len(logs) // 100_000)]
    for width, (near, far) in product(half_widths, _SIDEBANDS):
        share = 2 / (2 + far - near)
        centres = np.unique(np.round(occupied * (3 / width))) * (width / 3)
        centres = centres[np.exp(centres) * width >= noise_sigma]
        edges = centres[:, None] + width * np.array([-far, -near, -1, 1, near, far])
        left, _, inside, _, right = np.diff(np.searchsorted(logs, edges)).T
        # Against the fuller side alone, so that a Compton edge or the threshold is no peak.
        side = np.maximum(left, right)
        total = np.maximum(inside + side, 1)
        ratio = xlogy(inside, inside / (share * total)) + xlogy(side, side / ((1 - share) * total))
        scores = np.sqrt(2 * np.maximum(ratio, 0))
        keep = (inside > 1.2 * side * share / (1 - share)) & (scores >= _SIGNIFICANCE)
        found.append(np.array([np.exp(centres), np.exp(centres) * width, scores])[:, keep])
    centres, widths, scores = np.concatenate(found, axis=1)
    return centres, widths, scores


def fit_peak(ordered: Array, centre: float, sigma: float, noise_sigma: float) -> tuple[float, ...]:
    """The centre, its error, the sigma and the counts of a Gaussian on a flat background.

    This is an unbinned maximum-likelihood fit by expectation and maximisation, on sorted amplitudes.
    """
    narrowest, widest = max(noise_sigma / 2, sigma / 6), 3 * sigma
    share, counts, information = 0.8, 0.0, 0.0
    for _ in range(4):
        half = _FIT_SIGMAS * sigma
        values = ordered[slice(*np.searchsorted(ordered, [centre - half, centre + half]))]
        if len(values) == 0:
            break
        for _ in range(20):
            pulls, before = (values - centre) / sigma, (centre, sigma)
            peak = share * np.exp(-0.5 * pulls**2) / (sigma * math.sqrt(2 * math.pi))
            weights = peak / (peak + (1 - share) / (2 * half)) + 1e-12
            counts, information = weights.sum(), np.sum((weights * pulls) ** 2)
            share, centre = min(counts / len(values), 0.999), weights @ values / counts
            spread = math.sqrt(weights @ (values - centre) ** 2 / max(counts - 1, 1))
            sigma = min(max(spread, narrowest), widest)
            if abs(centre - before[0]) + abs(sigma - before[1]) < _SETTLED * sigma:
                break
        if abs(_FIT_SIGMAS * sigma / half - 1) < 10 * _SETTLED:
            break
    return centre, sigma / math.sqrt(max(min(information, counts), 1)), sigma, counts
