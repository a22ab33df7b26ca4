"""Samples over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from chainrun.core.compiled.loops import compiled, readable
from chainrun.core.compiled.marks import GROUP, list_marked, new_marks

Array = NDArray[Any]


class Stream:
    """Consecutive samples of one channel. Every position is a sample number of the input."""

    def __init__(self, start: int, samples: Array) -> None:
        self.start = int(start)
        self._samples = samples

    @property
    def samples(self) -> Array:
        """The values. They may be shared with other processors: copy before changing them."""
        return self._samples

    @property
    def stop(self) -> int:
        return self.start + len(self)

    def __len__(self) -> int:
        return len(self._samples)

    def between(self, start: int, stop: int) -> Stream:
        """The part that lies in [start, stop), which may be shorter or empty."""
        start, stop = self._overlap(start, stop)
        return Stream(start, self._samples[start - self.start : stop - self.start])

    def windows(self, starts: Array, length: int) -> Array:
        """One row of `length` samples for each start. Each must lie inside the stream."""
        if len(starts) == 0:
            return np.empty((0, length), self._samples.dtype)
        self._check_inside(starts, length)
        step = self._samples.strides[0]
        rows = as_strided(self._samples, (len(self) - length + 1, length), (step, step))
        return np.asarray(rows[starts - self.start])

    def peaks(self, threshold: float) -> tuple[Array, Array]:
        """Positions and heights of the local maxima over `threshold`. A flat top counts once.

        With a negative threshold, those of the local minima under it.
        """
        # Compared in float32 where the samples are, which is twice as quick. Rounding down keeps it exact.
        real: Any = np.float32 if self._samples.dtype == np.float32 else np.float64
        level = real(min(abs(threshold), float(np.finfo(real).max)))
        level = np.nextafter(level, real(0)) if float(level) > abs(float(threshold)) else level
        found = np.empty(len(self) // 2 + 2, np.int64)
        sign = real(1 if threshold >= 0 else -1)
        positions = found[: _find_peaks(readable(self._samples), sign, level, new_marks(), found)]
        return positions + self.start, self._samples[positions]

    def _overlap(self, start: int, stop: int) -> tuple[int, int]:
        start = min(max(start, self.start), self.stop)
        return start, max(min(stop, self.stop), start)

    def _check_inside(self, starts: Array, length: int) -> None:
        if starts.min() < self.start or starts.max() + length > self.stop:
            raise IndexError(
                f"samples {starts.min()} to {starts.max() + length} were asked of a stream that holds "
                f"{self.start} to {self.stop}; is the reach long enough?"
            )


@compiled
def _find_peaks(values: Array, sign: float, level: float, marks: Array, found: Array) -> int:
    count = 0
    for first in range(1, len(values) - 1, GROUP):
        before, own, after = values[first - 1 :], values[first:], values[first + 1 :]
        size, is_over = min(GROUP, len(after)), False
        for at in range(size):
            is_over |= sign * own[at] > level
        if is_over:
            for at in range(size):
                height = sign * own[at]
                marks[at] = (height > level) & (height > sign * before[at]) & (not sign * after[at] > height)
            count = list_marked(marks, first, found, count)
    return count
