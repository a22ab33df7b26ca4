"""From rows of noise, or from their spectrum, to a `NoiseModel`.

The noise is described by its autocovariance at each lag, `lags`.
"""

import math
from collections.abc import Iterator

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.noise_model import NoiseModel, correlated

# A longer prediction filter is taken only if it lowers a variance by more than this fraction.
_WORTHWHILE = 0.005
# This fraction of the mean power keeps the prediction stable where a band is empty.
_POWER_FLOOR = 1e-11
# A line of 1,000 times the white noise in its bin must be placed this finely, in points for each bin.
_POINTS_A_BIN, _MOST_POINTS = 256, 2**19
# Each step goes this much further than the ratio says. It converges for any value under 2.
_OVERSHOOT = 1.5
# The search ends when a step raises the log-likelihood of a row by less than this, beyond what chance gives.
_SETTLED = 0.004
# Lines take up to 30 steps. A step costs the square of the length, so very long rows get fewer.
_MOST_STEPS, _MOST_WORK = 40, 2**32
# A model costs the square of its order. Beyond this many lags, the prediction continues the autocovariance.
_LONGEST_ORDER = 4096
# The first steps need only this many samples.
_ROUGH_SAMPLES = 2**18


def taper(length: int) -> Array:
    """Return weights that fade a quarter of a row at each end, which keeps lines and drift from leaking."""
    from_end = np.minimum(np.arange(length) + 0.5, np.arange(length, 0, -1) - 0.5)
    return np.asarray(np.sin(np.pi / 2 * np.minimum(4 * from_end / length, 1)) ** 2)


def power_spectrum(rows: Array) -> Array:
    """Return the mean spectrum of the tapered rows. They are padded, so that no lag wraps round."""
    from scipy.fft import rfft

    weights = taper(rows.shape[1])
    power = np.mean(np.abs(rfft(rows * weights, 2 * len(weights))) ** 2, axis=0) / (weights @ weights)
    return np.asarray(power + _POWER_FLOOR * power.mean())


def lags_of(power: Array) -> Array:
    """Return the autocovariance that belongs to a spectrum from `power_spectrum`."""
    return np.fft.irfft(power)[: len(power) - 1]


def filtered_variance(weights: Array, lags: Array) -> float:
    """Return the variance of a weighted sum of samples. Lags beyond those given count as zero."""
    lags = lags[: len(weights)]
    products = correlated(weights, weights)[: len(lags)]
    return float(2 * lags @ products - lags[0] * products[0])


def fit_noise(lags: Array, rows: int, shape: Array, longest: int | None = None) -> NoiseModel:
    """Return the shortest model that whitens the noise, and fits `shape` as well as all the lags would.

    A longer one would follow the statistical errors of lags from so many `rows`. By default the last quarter
    of the lags is not modelled, since a taper leaves next to nothing of them.
    """
    last = (longest or len(lags) * 3 // 4) - 1
    models = [
        NoiseModel(taps / math.sqrt(variance))
        for order, (taps, variance) in enumerate(_predictors(lags[: last + 1]))
        if order.bit_count() <= 1 or order == (longest and last)
    ]
    orders = np.array([each.order for each in models])
    # Each tap gains this much by chance, with a margin; the taper leaves about half of the samples.
    unpredicted = -2 * np.log([each.taps[0] for each in models]) + 4 * orders / (rows * len(lags))
    variances = np.array([filtered_variance(each.amplitude_filter(shape), lags) for each in models])
    whitens = orders >= orders[np.argmax(unpredicted <= unpredicted.min() + _WORTHWHILE)]
    fits = variances <= variances[whitens].min() * (1 + _WORTHWHILE + 2 / rows)
    return models[int(np.argmax(whitens & fits))]


def model_of_spectrum(power: Array, window: int) -> NoiseModel:
    """Return the model of noise that has the variance `power` in each bin of the DFT of `window` samples."""
    # The first bin is empty only because each window's mean was taken out.
    filled = np.append(power[1], power[1:]) + _POWER_FLOOR * power.mean()
    return whole_model(window * np.fft.irfft(filled, window)[: min(window // 2, _LONGEST_ORDER)])[0]


def whole_model(lags: Array) -> tuple[NoiseModel, float]:
    """Return the model that has exactly these lags, and the logarithm of its covariance's determinant."""
    log_determinant = 0.0
    for taps, variance in _predictors(lags):  # noqa: B007
        log_determinant += math.log(variance)
    return NoiseModel(taps / math.sqrt(variance)), log_determinant


def _predictors(lags: Array) -> Iterator[tuple[Array, float]]:
    """Yield the taps and the residual variance of each order in turn, by Levinson's recursion."""
    taps, variance, backwards = np.eye(1, len(lags))[0], float(lags[0]), lags[::-1].copy()
    for order in range(len(lags)):
        if order:
            reflection = -float(taps[:order] @ backwards[-order - 1 : -1]) / variance
            if not abs(reflection) < 1:  # Only rounding is left to predict.
                return
            taps[: order + 1] += reflection * taps[order::-1]
            variance *= 1 - reflection**2
        yield taps[: order + 1], variance


def likeliest_lags(rows: Array, lags: Array, removed: Array) -> Array:
    """Return the autocovariance of greatest likelihood for these rows, starting from an estimate of it.

    A taper widens every noise line, so the filter rejects more than it must. Without a taper the lags are
    unbiased, but need not be those of any noise. So a spectrum on a fine grid is improved step by step: each
    point is multiplied by the power that the weighted rows C⁻¹x have there, over the power that they would
    have if C were right. The shapes in `removed`, such as a constant, are left free in each row.
    """
    from scipy.fft import next_fast_len

    length = rows.shape[1]
    size = 2 * next_fast_len(max(min(_POINTS_A_BIN * length, _MOST_POINTS), 4 * length) // 2, real=True)
    spectrum, steps = (
        np.maximum(_spectrum(lags, size), 0),
        int(np.clip(_MOST_WORK // length**2, 3, _MOST_STEPS)),
    )
    for stride in sorted({max(rows.size // _ROUGH_SAMPLES, 1), 1}, reverse=True):
        best, some = -math.inf, rows[::stride]
        trial = spectrum
        for _ in range(steps):
            trial = np.maximum(trial, _POWER_FLOOR * trial.mean())
            likelihood, ratios = _likelihood_and_ratios(some, trial, removed)
            if not likelihood > best:
                break
            spectrum, gain, best = trial, likelihood - best, likelihood
            if gain < _SETTLED * (1 + length / len(some)):
                break
            trial = spectrum * ratios**_OVERSHOOT
    return np.fft.irfft(spectrum)[:length]


def _likelihood_and_ratios(rows: Array, spectrum: Array, removed: Array) -> tuple[float, Array]:
    length, size = rows.shape[1], 2 * len(spectrum) - 2
    model, log_determinant = whole_model(np.fft.irfft(spectrum)[:length])
    if model.order < length - 1:
        return -math.inf, np.ones(len(spectrum))
    sizes, vectors = np.linalg.eigh(model.weighed(removed) @ removed.T)
    free = (vectors / np.sqrt(np.abs(sizes))).T @ model.weighed(removed)
    weighed = model.weighed(rows) - rows @ free.T @ free
    # The sums along the diagonals of C⁻¹ follow from the taps, by Musicus's formula.
    ramp = length - 2.0 * np.arange(length)
    diagonals = correlated(model.taps * ramp, model.taps) + np.arange(length) * correlated(
        model.taps, model.taps
    )
    whole = _spectrum(diagonals, size)
    expected, seen = whole - _spectrum(_products(free), size), _spectrum(_products(weighed) / len(rows), size)
    is_seen = expected > 1e-9 * whole
    ratios = np.where(is_seen, seen / np.where(is_seen, expected, 1), 1).clip(0.01, 100)
    chi2 = float(np.vecdot(rows, weighed).mean())
    return -(log_determinant + float(np.log(np.abs(sizes)).sum()) + chi2) / 2, ratios


def _products(rows: Array) -> Array:
    """Return the sum of x[t] x[t + lag] over all rows and samples, for each lag."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(2 * rows.shape[1], real=True)
    return np.asarray(irfft((np.abs(rfft(rows, size)) ** 2).sum(axis=0), size)[: rows.shape[1]])


def _spectrum(lags: Array, size: int) -> Array:
    from scipy.fft import rfft

    return np.asarray(2 * rfft(lags, size).real - lags[0])
