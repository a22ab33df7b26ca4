"""Circular convolution of many blocks with one kernel: the innermost loop of every chain."""

import numpy as np

from chainrun.core import Array


class CircularKernel:
    """A kernel, padded with zeros to blocks of `length`.

    Two blocks go through one complex FFT, as its real and imaginary parts, in half the time of two real ones.
    Each then changes the other's rounding, so callers pair block 2k with block 2k + 1 of the whole run.
    """

    def __init__(self, kernel: Array, length: int, dtype: np.dtype) -> None:
        self._transfer = (np.fft.fft(kernel, length) / length).astype(np.result_type(dtype, np.complex64))

    def convolve(self, blocks: Array, out: Array) -> None:
        """Fills each row of `out` with the end of that row of `blocks`, convolved. The rows come in pairs."""
        from scipy.fft import fft, ifft

        packed = np.empty((len(blocks) // 2, blocks.shape[1]), self._transfer.dtype)
        packed.real, packed.imag = blocks[::2], blocks[1::2]
        packed = fft(packed, overwrite_x=True)
        packed *= self._transfer
        ends = ifft(packed, norm="forward", overwrite_x=True)[:, -out.shape[1] :]
        out[::2], out[1::2] = ends.real, ends.imag


def whole_pairs(first: int, last: int) -> tuple[int, int]:
    """The blocks [first, last), with their partners."""
    return first - first % 2, last + last % 2
