"""Continuous filtering by overlap-save, as in figure 5 of the paper but at a fast FFT length."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chainrun.core import Array, Stream

_BATCH_SAMPLES = 2**16
_SIMD_ROWS = 4


class BlockConvolver:
    """Convolves with a kernel that sums to zero and holds the lags from -(M // 2) up.

    Blocks are anchored to sample numbers, so that a sample's value does not depend on how the stream
    was cut, as long as `reach` samples round it are given. Samples that are missing or not finite are
    bridged by a straight line.
    """

    def __init__(self, kernel: Array, double: bool = False) -> None:
        from scipy.fft import rfft

        window = len(kernel)
        self._length = max(2 ** int(np.ceil(np.log2(6 * window))), 2048)
        self._step = self._length - window + 1
        self._lead = window - 1 - window // 2
        self._real = np.dtype(np.float64 if double else np.float32)
        self._transfer = rfft(kernel, self._length).astype(np.result_type(self._real, np.complex64))
        self._rows = max(_BATCH_SAMPLES // self._length, _SIMD_ROWS)
        self.reach = (self._step + self._lead, self._length - self._lead)

    def apply(self, stream: Stream, start: int, stop: int) -> Stream:
        from scipy.fft import irfft, rfft

        first, last = start // self._step, -(-stop // self._step)
        out = np.empty((last - first, self._step), self._real)
        buffer = np.empty((self._rows, self._length), self._real)
        for block in range(first, last, self._rows):
            rows = buffer[: min(self._rows, last - block)]
            self._load(stream, block, rows)
            spectra = rfft(rows)
            spectra *= self._transfer
            filtered = irfft(spectra, self._length, overwrite_x=True)
            out[block - first : block - first + len(rows)] = filtered[:, self._length - self._step :]
        return Stream(first * self._step, out.ravel()).between(start, stop)

    def _load(self, stream: Stream, block: int, rows: Array) -> None:
        """Fills `rows` with blocks, each less its own offset, which float32 could not hold."""
        start = block * self._step - self._lead
        stop = start + (len(rows) - 1) * self._step + self._length
        part = stream.between(start, stop)
        samples = part.samples
        if len(part) < stop - start:
            samples = np.full(stop - start, np.nan)
            samples[part.start - start :][: len(part)] = part.samples
        blocks = sliding_window_view(samples, self._length)[:: self._step]
        if samples.dtype.kind == "f" and not np.isfinite(samples).all():
            blocks = np.array([_bridged(values) for values in blocks])
        offsets = np.sort(blocks[:, :: self._length // 4 - 1], axis=1)[:, 2:3]
        np.subtract(blocks, offsets, out=rows, dtype=_exact_type(offsets), casting="unsafe")


def _exact_type(offsets: Array) -> type[np.number]:
    """A type in which taking the offsets from the samples neither overflows nor loses digits."""
    if offsets.dtype.kind == "f":
        return np.float64
    narrow = offsets.itemsize < 4 or (offsets.dtype == np.int32 and np.abs(offsets).max() < 2**24)
    return np.int32 if narrow else np.int64


def _bridged(values: Array) -> Array:
    good = np.flatnonzero(np.isfinite(values))
    if len(good) == 0:
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), good, values[good])
