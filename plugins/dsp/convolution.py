"""Continuous filtering by overlap-save, as in figure 5 of the paper but at a fast FFT length."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from chainrun.core import Array, InputError, Stream
from chainrun.plugins.dsp.circular import CircularKernel, whole_pairs

# 1 MB of float32, which stays in the processor's cache.
_BATCH_SAMPLES = 2**18
# scipy transforms four pairs of blocks side by side.
_SIMD_ROWS = 8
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
        array = np.ma.asarray(values, float).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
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
    """Long enough that little of a block is overlap, and short enough to stay in the cache."""
    return max(int(2 ** np.ceil(np.log2(8 * taps))) // (2 if taps > 4096 else 1), 2048)


class BlockConvolver:
    """A `Convolver` at the full sample rate."""

    def __init__(self, kernel: Array, double: bool = False) -> None:
        window = len(kernel)
        self._length = block_length(window)
        self._step = self._length - window + 1
        self._lead = window - 1 - window // 2
        self._real = np.dtype(np.float64 if double else np.float32)
        self._kernel = CircularKernel(kernel, self._length, self._real)
        self.reach = (2 * self._step + self._lead, self._step + self._length - self._lead)

    def apply(self, stream: Stream, start: int, stop: int) -> Stream:
        first, last = whole_pairs(start // self._step, -(-stop // self._step))
        out = np.empty((last - first, self._step), self._real)
        rows = max(_BATCH_SAMPLES // self._length, _SIMD_ROWS)
        starts = range(first * self._step - self._lead, last * self._step - self._lead, self._step)
        for index, blocks in batches(stream, starts, self._length, rows, self._real):
            self._kernel.convolve(blocks, out[index : index + len(blocks)])
        return Stream(first * self._step, out.ravel()).between(start, stop)


def batches(
    stream: Stream, starts: range, length: int, rows: int, real: np.dtype
) -> Iterator[tuple[int, Array]]:
    """Blocks of the stream, `rows` at a time in one reused buffer, with the index of each batch's first.

    Each block is less an offset of its own, which float32 could not hold.
    """
    samples = stream.samples
    whole = sliding_window_view(samples, length) if len(samples) >= length else np.empty((0, length))
    buffer = np.empty((min(rows, len(starts)), length), real)
    for index in range(0, len(starts), rows):
        some = starts[index : index + rows]
        if stream.start <= some[0] and some[-1] + length <= stream.stop:
            _centre(
                whole[some.start - stream.start : some.stop - stream.start : some.step], buffer[: len(some)]
            )
        else:
            for row, start in enumerate(some):
                _centre(_padded(stream, start, length)[None], buffer[row : row + 1])
        yield index, buffer[: len(some)]


def _centre(blocks: Array, out: Array) -> None:
    if blocks.dtype.kind == "f" and not np.isfinite(blocks).all():
        blocks = np.array([_bridged(values) for values in blocks])
    offsets = np.sort(blocks[:, :: (blocks.shape[1] - 1) // 4], axis=1)[:, 2:3]
    narrow = blocks.itemsize < 4 or (blocks.dtype == np.int32 and np.abs(offsets).max() < 2**24)
    exact = blocks.dtype if blocks.dtype.kind == "f" else np.int32 if narrow else np.int64
    np.subtract(blocks, offsets, out=out, dtype=exact, casting="unsafe")


def _padded(stream: Stream, start: int, length: int) -> Array:
    """The block, with the stream's first and last values held beyond its ends."""
    part = stream.between(start, start + length)
    if len(part) in (0, length):
        return part.samples if len(part) else np.zeros(length, stream.samples.dtype)
    before = part.start - start
    return np.pad(part.samples, (before, length - before - len(part)), mode="edge")


def _bridged(values: Array) -> Array:
    """The values, up to an offset, with straight lines through those that are not finite."""
    good = np.flatnonzero(np.isfinite(values))
    if len(good) in (0, len(values)):
        return values if len(good) else np.zeros_like(values)
    return np.asarray(np.interp(np.arange(len(values)), good, values[good] - values[good[0]]), values.dtype)
