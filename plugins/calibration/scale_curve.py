"""Fits the curve from amplitude to energy through any number of lines.

The gain is a Gaussian process: a straight line, plus a curvature that wanders as a cubic spline's does, plus
a scatter of the lines themselves. Curves of every stiffness are averaged by their likelihood.
"""

import numpy as np

from chainrun.core import Array, Table

# The RMS of the curved part of the gain over the range, and of the lines' own scatter, as fractions of the
# gain.
_CURVATURES = np.append(0, np.geomspace(1e-3, 1, 10))
_SCATTERS = np.array([0, 1e-4, 3e-4, 1e-3])
# The prior odds of one step up either ladder. They keep a curve stiff and exact unless the lines object.
_STEP_ODDS = 0.5
# The curve is tabulated up to this many times the highest line.
_FURTHEST = 3.0
_POINTS = 451


def fit_curve(amplitudes: Array, errors: Array, lines_kev: Array, may_bend: bool = True) -> Table:
    """Return a table of `amplitude`, `kev_per_unit` and its `relative_error`, from zero to beyond the lines.

    Raises ValueError if the energies do not rise with the amplitudes.
    """
    if np.any(np.diff(amplitudes) <= 0):
        raise ValueError("the amplitudes of the lines do not rise with their energies")
    grid, gains, tried = (
        np.linspace(0, _FURTHEST, _POINTS),
        amplitudes / lines_kev,
        list[tuple[float, int, Table]](),
    )
    noise, may_bend = errors / amplitudes, may_bend and len(amplitudes) > 1
    # Sensors bend in different ways. Each of these makes one of the usual laws a straight line.
    for along, power in ((amplitudes, -1), (amplitudes, 1), (lines_kev, 1)):
        unit = np.mean(gains**power)
        values = gains**power / unit
        evidence, mean, error = _averaged(along / along[-1], values, noise * values, grid, may_bend)
        with np.errstate(divide="ignore", invalid="ignore"):
            kev_per_unit = np.where(mean > 0, mean * unit, np.nan) ** -power
            sizes = grid * along[-1] / (1 if along is amplitudes else kev_per_unit)
        curve = rising_part(
            Table(amplitude=sizes, kev_per_unit=kev_per_unit, relative_error=error / mean), amplitudes[-1]
        )
        if len(curve) and curve["amplitude"][-1] >= 0.99 * amplitudes[-1]:
            tried.append((round(evidence + np.log(values).sum(), 1), -len(tried), curve))
    if not tried:
        raise ValueError("no smooth curve through the lines rises all the way")
    return max(tried, key=lambda each: each[:2])[2]


def rising_part(curve: Table, highest: float) -> Table:
    """Return the curve while it rises and, past the `highest` line, keeps within twice its slope there."""
    sizes = curve["amplitude"]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.diff(sizes * curve["kev_per_unit"]) / np.diff(sizes)
        is_beyond = sizes[1:] > highest
        changes = np.abs(np.log2(slopes / slopes[is_beyond.argmax()]))
    is_good = (np.diff(sizes) > 0) & (slopes > 0) & ~(is_beyond & (changes > 1))
    return curve.where(slice(int(np.append(is_good, False).argmin()) + bool(is_good[0])))


def _averaged(x: Array, y: Array, errors: Array, grid: Array, may_bend: bool) -> tuple[float, Array, Array]:
    """Return the log evidence, and the mean and the standard deviation of the curves on the grid."""
    lines, on_grid = (np.vander(each, 1 + may_bend, increasing=True) for each in (x, grid))
    odds, means, variances = [], [], []
    for rung, curvature in enumerate(_CURVATURES if may_bend else [0]):
        among, across = curvature**2 * _spline_kernel(x, x), curvature**2 * _spline_kernel(grid, x)
        for other_rung, scatter in enumerate(_SCATTERS if len(x) > lines.shape[1] else [0]):
            covariance = among + np.diag(errors**2 + scatter**2 + 1e-14)
            inverse = np.linalg.inv(covariance)
            spread = np.linalg.inv(lines.T @ inverse @ lines)
            terms = spread @ lines.T @ inverse @ y
            misses, weights = y - lines @ terms, across @ inverse
            left = on_grid - weights @ lines
            means.append(on_grid @ terms + weights @ misses)
            unknown = curvature**2 * grid**3 / 3 - np.sum(weights * across, axis=1)
            variances.append(unknown.clip(0) + np.sum(left @ spread * left, axis=1))
            volume = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(covariance)[1]
            odds.append((volume - misses @ inverse @ misses) / 2 + (rung + other_rung) * np.log(_STEP_ODDS))
    fractions = np.exp(np.array(odds) - max(odds))
    mean = np.average(means, axis=0, weights=fractions)
    variance = np.average(np.array(variances) + (np.array(means) - mean) ** 2, axis=0, weights=fractions)
    return max(odds) + float(np.log(fractions.sum())), mean, np.sqrt(variance)


def _spline_kernel(one: Array, other: Array) -> Array:
    """Return the covariance of twice integrated white noise, which leads to a cubic smoothing spline."""
    low, high = np.minimum.outer(one, other), np.maximum.outer(one, other)
    return np.asarray(low**2 * (3 * high - low) / 6)
