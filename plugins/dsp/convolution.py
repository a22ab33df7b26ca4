"""Continuous filtering by overlap-save, as in figure 5 of the paper but at a fast FFT length."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, InputError, Stream
from chainrun.core.compiled.loops import compiled, readable
from chainrun.core.model.source import masked_as_nan

# 256 kB of float32, which stays in the processor's cache.
_BATCH_SAMPLES = 2**16
# In bytes.
_CACHE_LINE = 64
# Of a kernel's sum, against that of its moduli: what rounding to float32 may leave.
_NEGLIGIBLE_SUM = 1e-6


class Convolver(Protocol):
    """Convolves with a kernel that sums to zero and holds the lags from -(M // 2) up.

    Blocks are anchored to sample numbers, so that a sample's value does not depend on how the stream
    was cut, as long as `reach` samples round it are given. Samples that are not finite are bridged by a
    straight line, and the stream's first and last values are held beyond its ends.
    """

    reach: tuple[int, int]

    def apply(self, stream: Stream, start: int, stop: int) -> Stream: ...


def as_numbers(name: str, values: ArrayLike, *axes: int) -> Array:
    """What a user gave, as an array with one of these numbers of axes. Masked values become NaN."""
    try:
        array = np.asarray(masked_as_nan(values))
    except ValueError:
        raise InputError(f"the rows of `{name}` differ in length.") from None
    if array.dtype.kind not in "iuf" or array.ndim not in axes or array.size == 0:
        wanted = " or ".join("a row of numbers" if count == 1 else "rows of numbers" for count in axes)
        raise InputError(f"`{name}` must be {wanted}, not {array.dtype} of the shape {array.shape}.")
    return array


def apply_filter(samples: ArrayLike, kernel: ArrayLike) -> Array:
    """Filters samples, or each row of them, with a kernel whose sum is zero and whose middle is lag zero.

    The first and last samples are held beyond the ends, so half a kernel at each end is not to be trusted.
    """
    weights = as_numbers("kernel", kernel, 1).astype(float)
    if not abs(weights.sum()) <= _NEGLIGIBLE_SUM * np.abs(weights).sum():
        raise InputError("`kernel` must be finite and sum to zero, or it would pass the baseline.")
    return convolved(BlockConvolver(weights, double=True), samples)


def convolved(convolver: Convolver, samples: ArrayLike) -> Array:
    """NaN where a sample is not finite."""
    values = as_numbers("samples", samples, 1, 2)
    rows = [convolver.apply(Stream(0, row), 0, len(row)).samples for row in np.atleast_2d(values)]
    return np.where(np.isfinite(values), np.reshape(rows, values.shape), np.nan)


def block_length(taps: int) -> int:
    """The shortest power of 4 of which at most a third is overlap."""
    return max(int(4 ** np.ceil(np.log2(3 * taps) / 2)), 4096)


class BlockConvolver:
    """A `Convolver` at the full sample rate."""

    def __init__(self, kernel: Array, double: bool = False) -> None:
        from chainrun.plugins.dsp.circular import CircularKernel

        window = len(kernel)
        self._length = block_length(window)
        self._step = self._length - window + 1
        self._lead = window - 1 - window // 2
        self._real = np.dtype(np.float64 if double else np.float32)
        self._kernel = CircularKernel(kernel, self._length, self._real)
        self.reach = (self._step + self._lead, self._length - self._lead)

    def apply(self, stream: Stream, start: int, stop: int) -> Stream:
        first, last = start // self._step, -(-stop // self._step)
        out = np.empty((last - first, self._step), self._real)
        starts = range(first * self._step - self._lead, last * self._step - self._lead, self._step)
        for index, blocks in batches(stream, starts, self._length, self._real):
            self._kernel.convolve(blocks, out[index : index + len(blocks)])
        return Stream(first * self._step, out.ravel()).between(start, stop)


def batches(stream: Stream, starts: range, length: int, real: np.dtype) -> Iterator[tuple[int, Array]]:
    """Blocks of the stream, a few at a time in one reused buffer, with the index of each batch's first.

    Each block is less an offset of its own, which float32 could not hold.
    """
    samples, rows = readable(stream.samples), max(_BATCH_SAMPLES // length, 1)
    buffer = aligned_rows(min(rows, len(starts)), length, real)
    for index in range(0, len(starts), rows):
        some = starts[index : index + rows]
        blocks, done = buffer[: len(some)], 0
        while done < len(some):
            done += _centre(samples, some[done] - stream.start, some.step, blocks[done:])
            if done < len(some):
                mended = _bridged(_padded(stream, some[done], length))
                _centre(readable(mended), 0, 0, blocks[done : done + 1])
                done += 1
        yield index, blocks


def aligned_rows(count: int, length: int, real: np.dtype) -> Array:
    """An empty array that begins on a line of the cache, where the processor loads it fastest."""
    room = np.empty(count * length + _CACHE_LINE, real)
    first = -room.ctypes.data % _CACHE_LINE // real.itemsize
    return room[first : first + count * length].reshape(count, length)


@compiled
def _centre(samples: Array, first: int, step: int, blocks: Array) -> int:
    """Fills blocks, and returns how many: it stops at one that passes an end or is not finite."""
    length = blocks.shape[1]
    for row in range(len(blocks)):
        start = first + row * step
        if start < 0 or start + length > len(samples):
            return row
        values, block, is_finite = samples[start : start + length], blocks[row], True
        # The median of three, of which a pulse moves only one.
        a, b, c = np.float64(values[0]), np.float64(values[length // 2]), np.float64(values[length - 1])
        offset = max(min(a, b), min(max(a, b), c))
        for index in range(length):
            block[index] = np.float64(values[index]) - offset
            is_finite &= values[index] - values[index] == 0
        if not is_finite:
            return row
    return len(blocks)


def _padded(stream: Stream, start: int, length: int) -> Array:
    """The block, with the stream's first and last values held beyond its ends."""
    part = stream.between(start, start + length)
    if len(part) in (0, length):
        return part.samples if len(part) else np.zeros(length, stream.samples.dtype)
    before = part.start - start
    return np.pad(part.samples, (before, length - before - len(part)), mode="edge")


def _bridged(values: Array) -> Array:
    """The values, up to an offset, with straight lines through those that are not finite."""
    if (is_good := np.isfinite(values)).all():
        return values
    if len(good := np.flatnonzero(is_good)) == 0:
        return np.zeros_like(values)
    return np.asarray(np.interp(np.arange(len(values)), good, values[good] - values[good[0]]), values.dtype)
