"""Samples over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from chainrun.core.compiled.loops import compiled, readable

Array = NDArray[Any]

# Samples that are first looked at together, since few groups hold any beyond a threshold.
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
        found = np.empty(len(self) // 2 + 1, np.int64)
        positions = found[: _find_peaks(readable(self._samples), float(threshold), found)]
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
def _find_peaks(values: Array, threshold: float, found: Array) -> int:
    sign, count = 1.0 if threshold >= 0 else -1.0, 0
    level = sign * threshold
    for first in range(1, len(values) - 1, _GROUP):
        group, passes = values[first : min(first + _GROUP, len(values) - 1)], False
        for index in range(len(group)):
            passes |= sign * group[index] > level
        if passes:
            for at in range(first, first + len(group)):
                height = sign * values[at]
                if height > level and height > sign * values[at - 1] and not sign * values[at + 1] > height:
                    found[count] = at
                    count += 1
    return count
