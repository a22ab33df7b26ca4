"""The noise's covariance over a row of samples, and its inverse, in which nothing wraps round.

The autocorrelation is held as a prediction filter. That continues it past the lags that were measured, and
gives the inverse of its Toeplitz matrix in a few FFTs, by the formula of Gohberg and Semencul.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from chainrun.core import Array, Result
from chainrun.core.compiled.loops import compiled
from chainrun.plugins.dsp.spectrum import bin_weights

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
    """Stationary noise, whose covariance matrix over a row of samples is C.

    Its methods take rows of any shape, with the samples along the last axis. The rows must be longer than
    `order`; `shortened` gives the same noise for shorter ones.

    Attributes
    ----------
    taps : ndarray
        The prediction-error filter, which turns the noise into white noise with a variance of 1.
    """

    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.records.noise_model.NoiseModel",)

    taps: Array

    @property
    def order(self) -> int:
        """The number of earlier samples from which each sample is predicted. It is 0 for white noise."""
        return len(self.taps) - 1

    def shortened(self, length: int) -> NoiseModel:
        """Return the model that has the same covariance over `length` samples, and an order under that."""
        taps = self.taps
        while len(taps) > length:
            reflection = taps[-1] / taps[0]
            taps = (taps[:-1] - reflection * taps[:0:-1]) / np.sqrt(1 - reflection**2)
        return self if taps is self.taps else NoiseModel(taps)

    def spectrum(self, length: int) -> Array:
        """Return the variance in each bin of the DFT of `length` samples, from 0 to half the sample rate."""
        times = -(-len(self.taps) // length)
        return np.asarray(np.abs(np.fft.rfft(self.taps, times * length)[::times]) ** -2.0 / length)

    def sigma(self, shape: Array) -> float:
        """Return the error of the least-squares height of `shape` on a free baseline."""
        return float(self.chi2(self.levelled(shape)[None])[0] ** -0.5)

    def whitened(self, rows: Array, transposed: bool = False) -> Array:
        """Return W times each row, where WᵀW = C⁻¹. Noise comes out white, with a variance of 1.

        With `transposed` it returns Wᵀ times each row, which turns weights for whitened samples into weights
        for raw ones.
        """
        flat = np.array(rows, float).reshape(-1, rows.shape[-1])
        start = flat[:, : self.order].copy()
        if transposed:
            flat[:, : self.order] = 0
        result = np.ascontiguousarray((correlated if transposed else convolved)(flat, self.taps))
        if not transposed:
            result[:, : self.order] = 0
        _whiten_start(self.taps.astype(float), start, result, transposed)
        return result.reshape(rows.shape)

    def weighed(self, rows: Array) -> Array:
        """Return C⁻¹ times each row."""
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
        """Return rᵀC⁻¹r for each row r of a two-dimensional array, in half the time that `weighed` takes."""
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
        """Return the weights that give the best estimate of a constant."""
        weights = self.weighed(np.ones(length))
        return np.asarray(weights / weights.sum())

    def levelled(self, rows: Array) -> Array:
        """Return each row less its best constant."""
        return np.asarray(rows - (rows @ self.baseline_filter(rows.shape[-1]))[..., None])

    def amplitude_filter(self, shape: Array) -> Array:
        """Return the weights that give the least-squares amplitude of `shape` on a free baseline."""
        weights = self.weighed(self.levelled(shape))
        return np.asarray(weights / (weights @ shape))

    def shifted_norms(self, shape: Array) -> Array:
        """Return sᵀC⁻¹s for `shape` as it starts at each sample of a record of its length."""
        norms = np.cumsum(convolved(shape, self.taps) ** 2)[::-1]
        if order := len(self.taps) - 1:
            norms[:order] -= np.cumsum(convolved(shape[:order], self.taps[:0:-1]) ** 2)[::-1]
        return norms


@compiled
def _whiten_start(taps: Array, rows: Array, out: Array, transposed: bool) -> None:
    """Whiten the samples that have too short a past for `taps`, which are lowered by one order for each."""
    for order in range(len(taps) - 2, -1, -1):
        reflection = taps[order + 1] / taps[0]
        scale = 1 / np.sqrt(1 - reflection**2)
        for low in range((order + 1) // 2 + 1):
            one, other = taps[low], taps[order + 1 - low]
            taps[low], taps[order + 1 - low] = (
                scale * (one - reflection * other),
                scale * (other - reflection * one),
            )
        for row in range(len(rows)):
            for lag in range(order + 1):
                if transposed:
                    out[row, order - lag] += taps[lag] * rows[row, order]
                else:
                    out[row, order] += taps[lag] * rows[row, order - lag]
