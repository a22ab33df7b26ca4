"""How sharp a spectrum is, and which pulses belong to its lines.

Amplitudes come as logarithms. `groups` is 0 for particles, and has another number for each heater energy.
"""

import math

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.dsp.spectral_peaks import find_peaks

# Beyond this many sigmas a pulse has no weight in its line.
_LINE_SIGMAS = 4.0
# Heater pulses that scatter by a larger fraction of their height are not one line.
_WIDEST_HEATER = 0.06
# RMS drifts of the gain from 0.02% to 12%, of either sign.
_SLOPES = np.outer([-1, 1], np.geomspace(2e-4, 0.12, 18)).ravel()
# More pulses would only slow the search for a slope, which is refined later.
_MOST_SCANNED = 4000
_FINEST = 1e-9


def _neighbours(count: int) -> int:
    return int(np.clip(math.sqrt(count) / 4, 2, 30))


def _log_density(ordered: Array) -> Array:
    """Return the log of the density at each of the sorted values, from the distance to its neighbours."""
    count = ordered.shape[-1]
    ranks, reach = np.arange(count), _neighbours(count)
    spans = ordered[..., np.minimum(ranks + reach, count - 1)] - ordered[..., np.maximum(ranks - reach, 0)]
    return np.asarray(-np.log(spans + _FINEST))


def sharpness(logs: Array, groups: Array) -> Array:
    """Return the log of the spectrum's density at each pulse, up to a constant.

    The mean is minus the entropy, by Vasicek's estimate from spacings, which needs no bin width. The sum of
    the differences between two spectra of the same pulses is the log of their likelihood ratio.
    """
    found = np.zeros(len(logs))
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        rows = rows[np.argsort(logs[rows])]
        found[rows] = _log_density(logs[rows])
    return found


def significance(changes: Array) -> float:
    """Return the sum of the changes of `sharpness` over its standard error."""
    return float(changes.sum() / math.sqrt(len(changes) * changes.var() + 2)) if len(changes) else 0.0


def sharpest_slope(x: Array, logs: Array, groups: Array) -> tuple[float, float]:
    """Return the k for which `logs - k x` is sharpest, and its significance. `x` has an RMS near 1."""
    parts = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    parts = [part[:: len(part) // _MOST_SCANNED + 1] for part in parts]

    def best_of(slopes: Array) -> float:
        totals = sum(_log_density(np.sort(logs[p] - slopes[:, None] * x[p])).sum(axis=1) for p in parts)
        return float(slopes[np.argmax(totals)])

    slope = best_of(_SLOPES)
    for reach in (0.3, 0.06):
        slope = best_of(slope * (1 + reach * np.linspace(-1, 1, 9)))
    return slope, significance(sharpness(logs - slope * x, groups) - sharpness(logs, groups))


def lines_of(logs: Array, groups: Array, noise_sigma: float) -> Table:
    """Return the `group`, `centre`, `sigma`, `error` and `counts` of each line, in log amplitude."""
    peaks = find_peaks(np.exp(logs[groups == 0]), noise_sigma)
    sizes = peaks["amplitude"]
    rows = [
        *zip(
            0 * sizes,
            np.log(sizes),
            peaks["sigma"] / sizes,
            peaks["error"] / sizes,
            peaks["counts"],
            strict=True,
        )
    ]
    for group in np.unique(groups[groups > 0]):
        own = core = logs[groups == group]
        for _ in range(3):
            centre = float(np.median(core))
            sigma = max(float(mad_sigma(core)), noise_sigma / 2 / math.exp(centre), _FINEST)
            core = own[np.abs(own - centre) <= _LINE_SIGMAS * sigma]
        if sigma < _WIDEST_HEATER:
            rows.append((group, core.mean(), sigma, sigma / math.sqrt(len(core)), len(core)))
    return Table(
        dict(zip(("group", "centre", "sigma", "error", "counts"), np.reshape(rows, (-1, 5)).T, strict=True))
    )


def membership(logs: Array, groups: Array, lines: Table) -> tuple[Array, Array]:
    """Return the nearest line of each pulse, and its weight in that line by Tukey's bisquare, from 0 to 1."""
    nearest, pulls = np.zeros(len(logs), int), np.full(len(logs), _LINE_SIGMAS)
    for line in range(len(lines)):
        own = np.abs(logs - lines["centre"][line]) / lines["sigma"][line]
        is_nearer = (own < pulls) & (groups == lines["group"][line])
        nearest[is_nearer], pulls[is_nearer] = line, own[is_nearer]
    return nearest, (1 - (pulls / _LINE_SIGMAS) ** 2) ** 2


def common_shift(lines: Table, others: Table) -> tuple[float, float] | None:
    """Return the shift that puts most particle lines of one spectrum on those of another, and its error.

    It is None unless at least two lines agree, and they are most of those in the poorer spectrum.
    """
    if min(len(lines), len(others)) == 0:
        return None
    lines, others = (each.where(each["group"] == 0) for each in (lines, others))
    if min(len(lines), len(others)) < 2:
        return None
    shifts = others["centre"] - lines["centre"][:, None]
    errors = np.hypot(others["error"], lines["error"][:, None])
    # A change of gain is not quite the same for all lines of a sensor that is not linear.
    tolerances = 3 * errors + np.minimum(others["sigma"], lines["sigma"][:, None]) / 2 + np.abs(shifts) / 100
    tried = shifts[np.argsort(lines["error"])[:8]].ravel()
    agreeing = [np.abs(shifts - shift) < tolerances for shift in tried[np.argsort(np.abs(tried))]]
    best = max(agreeing, key=lambda agrees: int(agrees.any(axis=1).sum()))
    if min(best.any(axis=0).sum(), best.any(axis=1).sum()) < max(2, 0.7 * min(len(lines), len(others))):
        return None
    shift = float(np.average(shifts[best], weights=errors[best] ** -2))
    scatter = float(np.mean(((shifts[best] - shift) / errors[best]) ** 2))
    return shift, math.sqrt(max(scatter, 1) / np.sum(errors[best] ** -2))
