"""Convolution of many blocks with one kernel: the innermost loop of every chain. It imports numba.

A block of 2N real samples is taken as N complex ones, with its first half as their real parts. Those are the
coefficients of a polynomial in z, and convolving is multiplying two of them modulo z**N - i. That is done as
an FFT does it: z**4q - w**4 has the four factors z**q - w i**k, so a remainder splits into four.

    z**N - i                                    one remainder of N coefficients
    z**(N/4) - w   ...   ...   ...              four of N / 4
    ...                                         each is split again
    z**8 - w   ...                              N / 8 of eight, which are multiplied out

So every step works on eight neighbouring numbers at once, and nothing is reordered. It takes a quarter of the
time of scipy's transforms.
"""

import numpy as np

from chainrun.core import Array
from chainrun.core.compiled.lanes import LANES, load, spread, store
from chainrun.core.compiled.loops import compiled, readable


class CircularKernel:
    """A kernel for blocks of `length`, which is 16 times a power of 4."""

    def __init__(self, kernel: Array, length: int, dtype: np.dtype) -> None:
        half, angles, turns = length // 2, np.array([np.pi / 2]), []
        while len(angles) < half // LANES:
            turns.append(np.exp(1j * np.outer(angles / 4, [1, 2, 3])).ravel())
            angles = (angles[:, None] / 4 + np.pi / 2 * np.arange(4)).ravel()
        count = len(angles)
        rows = np.pad(kernel, (0, half - len(kernel))).reshape(count, LANES)
        at_roots = np.fft.ifft(rows * np.exp(0.5j * np.pi / count * np.arange(count))[:, None], axis=0)
        remainders = at_roots[np.rint(angles * count / (2 * np.pi) - 0.25).astype(int) % count]
        # What passes z**8 comes back times w. Any eight in a row of these are one column of the product.
        wrapped = np.hstack([remainders * np.exp(1j * angles)[:, None], remainders])
        self._turns = readable(np.concatenate(turns).view(float).astype(dtype))
        self._factors = readable(np.hstack([wrapped.real, wrapped.imag]).astype(dtype).ravel())

    def convolve(self, blocks: Array, out: Array) -> None:
        """Fills each row of `out` with the end of that row of `blocks`, convolved. It overwrites `blocks`."""
        _convolve(blocks, self._turns, self._factors, out)


@compiled
def _convolve(blocks: Array, turns: Array, factors: Array, out: Array) -> None:
    half = blocks.shape[1] // 2
    for row in range(len(blocks)):
        block, quarter, turn = blocks[row], half // 4, 0
        while quarter >= LANES:
            for first in range(0, half, 4 * quarter):
                _split(block, first, quarter, turns, turn)
                turn += 6
            quarter //= 4
        for first in range(0, half, LANES):
            _multiply(block, first, factors)
        quarter = LANES
        while quarter < half:
            for first in range(half - 4 * quarter, -1, -4 * quarter):
                turn -= 6
                _join(block, first, quarter, turns, turn)
            quarter *= 4
        end, kept = block[len(block) - out.shape[1] :], out[row]
        for index in range(len(kept)):
            kept[index] = end[index]


@compiled
def _split(block: Array, first: int, quarter: int, turns: Array, turn: int) -> None:
    """From the quarters a, b, c, d of a remainder to a + b v + c v**2 + d v**3, for each v = w i**k."""
    cos1, sin1, cos2 = spread(turns, turn), spread(turns, turn + 1), spread(turns, turn + 2)
    sin2, cos3, sin3 = spread(turns, turn + 3), spread(turns, turn + 4), spread(turns, turn + 5)
    im = len(block) // 2
    for a in range(first, first + quarter, LANES):
        b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
        a_re, a_im = load(block, a), load(block, im + a)
        x, y = load(block, b), load(block, im + b)
        b_re, b_im = x * cos1 - y * sin1, x * sin1 + y * cos1
        x, y = load(block, c), load(block, im + c)
        c_re, c_im = x * cos2 - y * sin2, x * sin2 + y * cos2
        x, y = load(block, d), load(block, im + d)
        d_re, d_im = x * cos3 - y * sin3, x * sin3 + y * cos3
        a_re, a_im, c_re, c_im = a_re + c_re, a_im + c_im, a_re - c_re, a_im - c_im
        b_re, b_im, d_re, d_im = b_re + d_re, b_im + d_im, b_re - d_re, b_im - d_im
        store(block, a, a_re + b_re)
        store(block, im + a, a_im + b_im)
        store(block, b, c_re - d_im)
        store(block, im + b, c_im + d_re)
        store(block, c, a_re - b_re)
        store(block, im + c, a_im - b_im)
        store(block, d, c_re + d_im)
        store(block, im + d, c_im - d_re)


@compiled
def _join(block: Array, first: int, quarter: int, turns: Array, turn: int) -> None:
    """Undoes `_split`, but for a factor of 4, which the kernel's remainders allow for."""
    cos1, sin1, cos2 = spread(turns, turn), spread(turns, turn + 1), spread(turns, turn + 2)
    sin2, cos3, sin3 = spread(turns, turn + 3), spread(turns, turn + 4), spread(turns, turn + 5)
    im = len(block) // 2
    for a in range(first, first + quarter, LANES):
        b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
        a_re, a_im, b_re, b_im = load(block, a), load(block, im + a), load(block, b), load(block, im + b)
        c_re, c_im, d_re, d_im = load(block, c), load(block, im + c), load(block, d), load(block, im + d)
        a_re, a_im, c_re, c_im = a_re + c_re, a_im + c_im, a_re - c_re, a_im - c_im
        b_re, b_im, d_re, d_im = b_re + d_re, b_im + d_im, b_re - d_re, b_im - d_im
        store(block, a, a_re + b_re)
        store(block, im + a, a_im + b_im)
        x, y = c_re + d_im, c_im - d_re
        store(block, b, x * cos1 + y * sin1)
        store(block, im + b, y * cos1 - x * sin1)
        x, y = a_re - b_re, a_im - b_im
        store(block, c, x * cos2 + y * sin2)
        store(block, im + c, y * cos2 - x * sin2)
        x, y = c_re - d_im, c_im + d_re
        store(block, d, x * cos3 + y * sin3)
        store(block, im + d, y * cos3 - x * sin3)


@compiled
def _multiply(block: Array, first: int, factors: Array) -> None:
    """A remainder of eight coefficients, by the kernel's."""
    im, column = len(block) // 2, 4 * first + LANES
    x, y = spread(block, first), spread(block, im + first)
    u, v = load(factors, column), load(factors, column + 2 * LANES)
    xu, yv, xv, yu = x * u, y * v, x * v, y * u
    for k in range(1, LANES):
        x, y = spread(block, first + k), spread(block, im + first + k)
        u, v = load(factors, column - k), load(factors, column - k + 2 * LANES)
        xu, yv, xv, yu = xu + x * u, yv + y * v, xv + x * v, yu + y * u
    store(block, first, xu - yv)
    store(block, im + first, xv + yu)
