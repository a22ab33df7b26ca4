"""Channels that alternate sample by sample. A page of them is sorted by channel once, for all."""

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.io.runs.content import Samples
from chainrun.io.runs.pages import Pages

# Sorted while it is in the processor's cache, and a thousand channels still get a thousand samples each.
_PAGE_VALUES = 2**20
# Longer than the excerpts by which all channels are checked when a file is opened.
_LONG_READ = 2**17


class Interleaved(Pages):
    """`stored` holds a sample of each of `width` channels, then the next of each, and so on."""

    def __init__(self, stored: Samples, width: int) -> None:
        super().__init__(stored[0:0].dtype)
        self._stored, self._width, self.shared = stored, width, True
        self.length, self._page_length = len(stored) // width, max(_PAGE_VALUES // width, 1)
        self._read_at_length: set[int] = set()

    def channel(self, index: int) -> Samples:
        return self._stored if self._width == 1 else _Channel(self, index)

    def decode(self, page: int) -> Array:
        return self._rounds(page * self._page_length, (page + 1) * self._page_length).T.ravel()

    def read(self, index: int, start: int, stop: int) -> Array:
        """While only one channel is in use, pages would be sorted and kept for nothing."""
        if stop - start >= min(_LONG_READ, self.length):
            self._read_at_length.add(index)
        samples, size = np.empty(stop - start, self.dtype.newbyteorder("=")), self._page_length
        for first in range(start // size * size, stop, size):
            low, high = max(first, start), min(first + size, stop)
            if len(self._read_at_length) > 1:
                place = index * min(size, self.length - first) - first
                samples[low - start : high - start] = self.values(first // size, place + low, place + high)
            else:
                samples[low - start : high - start] = self._rounds(low, high)[:, index]
        return samples

    def _rounds(self, start: int, stop: int) -> Array:
        values = self._stored[start * self._width : min(stop, self.length) * self._width]
        return values.reshape(-1, self._width)


@dataclass(frozen=True)
class _Channel:
    all: Interleaved
    index: int

    def __len__(self) -> int:
        return self.all.length

    def __getitem__(self, span: slice) -> Array:
        return self.all.read(self.index, *span.indices(len(self))[:2])
