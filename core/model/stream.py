"""Samples over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array = NDArray[Any]

# One flag for each sample of a group fills a uint64.
_GROUP = 64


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
        beyond = np.greater if threshold >= 0 else np.less
        values, inner = self._samples, len(self) - 2
        if inner < 1:
            return np.empty(0, np.int64), values[:0]
        # Few samples pass, so it pays to find the groups that hold any, and to look closely only at those.
        passed = np.empty(inner + -inner % _GROUP, bool)
        passed[inner:] = False
        beyond(values[1:-1], threshold, out=passed[:inner])
        width = min(_GROUP, inner) + 2
        firsts = np.minimum(_GROUP * np.packbits(passed).view(np.uint64).nonzero()[0], len(self) - width)
        near = sliding_window_view(values, width)[firsts].ravel()
        climbs = beyond(near[1:], near[:-1])
        is_peak = beyond(near[1:-1], threshold) & (climbs[:-1] > climbs[1:])
        row, offset = np.divmod(is_peak.nonzero()[0], width)
        positions = (firsts[row] + offset + 1)[offset < width - 2]
        positions = positions[np.diff(np.maximum.accumulate(positions), prepend=0) > 0]  # the last overlaps
        return positions + self.start, values[positions]

    def _overlap(self, start: int, stop: int) -> tuple[int, int]:
        start = min(max(start, self.start), self.stop)
        return start, max(min(stop, self.stop), start)

    def _check_inside(self, starts: Array, length: int) -> None:
        if starts.min() < self.start or starts.max() + length > self.stop:
            raise IndexError(
                f"samples {starts.min()} to {starts.max() + length} were asked of a stream that holds "
                f"{self.start} to {self.stop}; is the reach long enough?"
            )
