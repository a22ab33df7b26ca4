"""Circular convolution of many blocks with one kernel: the innermost loop of every chain.

On x86 the FFTs are OpenCV's, which uses Intel's IPP there and is nearly three times as fast as scipy's.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from chainrun.core import Array


@cache
def has_fast_fft() -> bool:
    try:
        import cv2
    except ImportError:
        return False
    return bool(cv2.ipp.useIPP())


class CircularKernel:
    """A kernel, padded with zeros to blocks of an even `length`."""

    def __init__(self, kernel: Array, length: int, dtype: np.dtype) -> None:
        self._transfer = (np.fft.rfft(kernel, length) / length).astype(np.result_type(dtype, np.complex64))
        self._is_fast = dtype == np.float32 and has_fast_fft()

    def convolve(self, blocks: Array) -> Array:
        """Each row, convolved. `blocks` is contiguous, and may be overwritten."""
        if self._is_fast:
            return self._with_opencv(blocks)
        from scipy.fft import irfft, rfft

        spectra = rfft(blocks)
        spectra *= self._transfer
        return np.asarray(irfft(spectra, blocks.shape[1], norm="forward", overwrite_x=True))

    def _with_opencv(self, blocks: Array) -> Array:
        import cv2

        # The engine spreads the work over the cores itself.
        threads = cv2.getNumThreads()
        cv2.setNumThreads(1)
        try:
            # The real bins at 0 Hz and half the rate come first and last, with complex pairs between.
            packed = cv2.dft(blocks, flags=cv2.DFT_ROWS)
            packed[:, 0] *= self._transfer[0].real
            packed[:, -1] *= self._transfer[-1].real
            pairs = packed[:, 1:-1].view(np.complex64)
            pairs *= self._transfer[1:-1]
            return cv2.idft(packed, blocks, flags=cv2.DFT_ROWS | cv2.DFT_REAL_OUTPUT)
        finally:
            cv2.setNumThreads(threads)
