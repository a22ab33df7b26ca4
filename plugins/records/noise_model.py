"""The noise's covariance over a record, and its inverse, in which nothing wraps round.

The autocorrelation is held as a prediction filter. That continues it past the lags that were measured, and
gives the inverse of its Toeplitz matrix in a few FFTs, by the formula of Gohberg and Semencul.
"""

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.dsp.spectrum import bin_weights

# A longer prediction filter is taken only if it lowers a variance by more than this share.
_WORTHWHILE = 0.005
# Of the mean power: keeps the prediction stable where a band is empty.
_POWER_FLOOR = 1e-11
# With more, an FFT is quicker than a pass over the samples for each.
_MOST_DIRECT_TAPS = 4


def convolved(rows: Array, taps: Array) -> Array:
    """Each row through a causal filter, at the row's length and precision."""
    from scipy.fft import irfft, next_fast_len, rfft

    length = rows.shape[-1]
    size = next_fast_len(length + min(len(taps), length) - 1, real=True)
    spectra = rfft(rows, size)
    spectra *= rfft(taps[:length].astype(rows.dtype), size)
    return np.asarray(irfft(spectra, size)[..., :length])


def correlated(rows: Array, shape: Array) -> Array:
    """The product of each row with `shape` as it starts at each sample, and is cut off by the row's end."""
    return convolved(rows[..., ::-1], shape)[..., ::-1]


@dataclass(frozen=True)
class NoiseModel(Result):
    """Stationary noise with the covariance C."""

    taps: Array
    """The filter that leaves white noise with a variance of 1."""

    def weighed(self, rows: Array) -> Array:
        """C⁻¹ times each row, which must be longer than the filter."""
        from scipy.fft import irfft, next_fast_len, rfft

        order, length = len(self.taps) - 1, rows.shape[-1]
        if order == 0:
            return np.asarray(rows * float(self.taps[0]) ** 2)
        size = next_fast_len(length + order, real=True)
        spectra = rfft(rows, size)
        spectra *= (np.abs(rfft(self.taps, size)) ** 2).astype(rows.dtype)
        result = np.asarray(irfft(spectra, size)[..., :length])
        # That took the noise beyond both ends to be zero. It is unknown, which these terms allow for.
        for end in (slice(order), slice(-1, -order - 1, -1)):
            result[..., end] -= correlated(convolved(rows[..., end], self.taps[:0:-1]), self.taps[:0:-1])
        return result

    def chi2(self, rows: Array) -> Array:
        """rᵀC⁻¹r for each row, in under half the time that `weighed` takes."""
        from scipy.fft import next_fast_len, rfft

        order, length = len(self.taps) - 1, rows.shape[-1]
        if order == 0:
            return np.asarray(np.vecdot(rows, rows) * self.taps[0] ** 2)
        if order <= _MOST_DIRECT_TAPS:
            # The samples that have a whole past are whitened; those at the start are weighed as a block.
            white = sum(float(tap) * rows[:, order - lag : length - lag] for lag, tap in enumerate(self.taps))
            start = rows[:, :order].astype(float)
            past, future = (convolved(start, taps) for taps in (self.taps[:-1], self.taps[:0:-1]))
            return np.asarray(np.vecdot(white, white) + np.vecdot(past, past) - np.vecdot(future, future))
        size = next_fast_len(length + order, real=True)
        spectra = rfft(rows, size)
        spectra *= (np.abs(rfft(self.taps, size)) * np.sqrt(bin_weights(size) / size)).astype(rows.dtype)
        total = np.vecdot(parts := spectra.view(rows.dtype), parts).astype(float)
        for end in (slice(order), slice(-1, -order - 1, -1)):
            total -= np.vecdot(unknown := convolved(rows[:, end], self.taps[:0:-1]), unknown)
        return np.asarray(total)

    def baseline_filter(self, length: int) -> Array:
        """The weights that give the best estimate of a constant."""
        weights = self.weighed(np.ones(length))
        return np.asarray(weights / weights.sum())

    def levelled(self, rows: Array) -> Array:
        """Each row less its best constant."""
        return np.asarray(rows - (rows @ self.baseline_filter(rows.shape[-1]))[..., None])

    def amplitude_filter(self, shape: Array) -> Array:
        """The weights that give the least-squares amplitude of `shape` on a free baseline."""
        weights = self.weighed(self.levelled(shape))
        return np.asarray(weights / (weights @ shape))

    def shifted_norms(self, shape: Array) -> Array:
        """sᵀC⁻¹s, for `shape` as it starts at each sample of a record of its length."""
        norms = np.cumsum(convolved(shape, self.taps) ** 2)[::-1]
        if order := len(self.taps) - 1:
            norms[:order] -= np.cumsum(convolved(shape[:order], self.taps[:0:-1]) ** 2)[::-1]
        return norms


def taper(length: int) -> Array:
    """A quarter at each end keeps lines and drift from leaking, and wastes little of a row."""
    from_end = np.minimum(np.arange(length) + 0.5, np.arange(length, 0, -1) - 0.5)
    return np.asarray(np.sin(np.pi / 2 * np.minimum(4 * from_end / length, 1)) ** 2)


def power_spectrum(rows: Array) -> Array:
    """The mean over rows, tapered, and padded to twice their length so that no lag wraps round."""
    from scipy.fft import rfft

    weights = taper(rows.shape[1])
    power = np.mean(np.abs(rfft(rows * weights, 2 * len(weights))) ** 2, axis=0) / (weights @ weights)
    return np.asarray(power + _POWER_FLOOR * power.mean())


def filtered_variance(weights: Array, power: Array) -> float:
    """The variance of a weighted sum of samples, in noise with a spectrum from `power_spectrum`."""
    lags = np.fft.irfft(power)[: min(len(power) - 1, len(weights))]
    products = correlated(weights, weights)[: len(lags)]
    return float(2 * lags @ products - lags[0] * products[0])


def fit_noise(power: Array, rows: int, shape: Array) -> NoiseModel:
    """The shortest model that whitens the noise, and fits `shape` as well as the whole autocorrelation does.

    A longer one would follow the errors of a spectrum from so many `rows`.
    """
    # The taper leaves next to nothing of the longest lags.
    models = _predictors(np.fft.irfft(power)[: (len(power) - 1) * 3 // 4])
    orders = np.array([len(model.taps) - 1 for model in models])
    # Each tap gains this much by chance, with a margin; the taper leaves about half of the samples.
    unpredicted = -2 * np.log([model.taps[0] for model in models]) + 4 * orders / (rows * len(power))
    variances = np.array([filtered_variance(model.amplitude_filter(shape), power) for model in models])
    whitens = orders >= orders[np.argmax(unpredicted <= unpredicted.min() + _WORTHWHILE)]
    fits = variances <= variances[whitens].min() * (1 + _WORTHWHILE + 2 / rows)
    return models[int(np.argmax(whitens & fits))]


def _predictors(lags: Array) -> list[NoiseModel]:
    """Levinson's recursion, kept at the orders 0, 1, 2, 4 and so on."""
    taps, variance = np.eye(1, len(lags))[0], float(lags[0])
    backwards, models = lags[::-1].copy(), []
    for order in range(len(lags)):
        if order:
            reflection = -float(taps[:order] @ backwards[-order - 1 : -1]) / variance
            taps[: order + 1] += reflection * taps[order::-1]
            variance *= 1 - reflection**2
        if order.bit_count() <= 1:
            models.append(NoiseModel(taps[: order + 1] / np.sqrt(variance)))
    return models
