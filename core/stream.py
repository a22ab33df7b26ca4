"""Samples over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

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
        return np.asarray(sliding_window_view(self._samples, length)[starts - self.start])

    def peaks(self, threshold: float) -> tuple[Array, Array]:
        """Positions and heights of the local maxima over `threshold`. A flat top counts once.

        With a negative threshold, those of the local minima under it.
        """
        values = self._samples
        beyond = np.greater if threshold >= 0 else np.less
        over = np.flatnonzero(beyond(values[1:-1], threshold))
        height = values[1:].take(over)
        is_peak = beyond(height, values.take(over)) & ~beyond(values[2:].take(over), height)
        return over[is_peak] + (self.start + 1), height[is_peak]

    def _overlap(self, start: int, stop: int) -> tuple[int, int]:
        start = min(max(start, self.start), self.stop)
        return start, max(min(stop, self.stop), start)

    def _check_inside(self, starts: Array, length: int) -> None:
        if starts.min() < self.start or starts.max() + length > self.stop:
            raise IndexError(
                f"samples {starts.min()} to {starts.max() + length} were asked of a stream that holds "
                f"{self.start} to {self.stop}; is the reach long enough?"
            )
