"""Samples that are stored in pages, such as ROOT's baskets, each of which must be decoded whole."""

import os
import shutil
import tempfile
import threading
import uuid
from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from chainrun.core import Array
from chainrun.io.runs.content import Samples

# Holds the pages of one chunk of 32-bit samples, and its margins.
CACHE_BYTES = 48 * 2**20
# Bounds the temporary file on a disk that others share.
SPILL_BYTES = 16 * 2**30
# Left free, so that the output can still be written.
_FREE_DISK_BYTES = 2**30
# The next chunk reaches back by less than this.
_SPENT_PAGES = 2
# Smaller pages gain nothing by leaving the cache early.
_SMALL_PAGE_BYTES = 2**18
# Of interleaved channels. It fits the processor's cache, and gives each of 1,000 channels 1,000 samples.
_PAGE_VALUES = 2**20
# Longer than the excerpts by which all channels are checked when a file is opened.
_LONG_READ = 2**17

_Key = tuple[str, int]


class Pages(ABC):
    """Decodes the pages of one column. Copies in a process share its cache, by `key`."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.key = uuid.uuid4().hex
        self.dtype = dtype
        self.shared: Array | bool = False
        """Which pages hold several channels."""

    @abstractmethod
    def decode(self, page: int) -> Array:
        """All the values of a page, as one row of `dtype`."""

    def values(self, page: int, start: int, stop: int, step: int = 1) -> Array:
        """Part of a page. It may be a view of the cache, so it must not be changed."""
        return _cache.values(self, page, start, stop, step)


class _Spill:
    """Decoded pages in a nameless temporary file, which is written round and round."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._places: OrderedDict[_Key, int] = OrderedDict()
        self._next = 0
        self._size = 0

    def keep(self, key: _Key, values: Array) -> None:
        if key in self._places:  # Two threads may have decoded it at once.
            return
        try:
            if self._next + values.nbytes > self._size and not self._may_grow(values.nbytes):
                self._forget(self._next, self._size)
                self._next = 0
                if values.nbytes > self._size:
                    return
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            self._forget(self._next, self._next + values.nbytes)
            self._file.seek(self._next)
            if self._file.write(np.ascontiguousarray(values).view(np.uint8).data) != values.nbytes:
                return
        except OSError:
            return  # Without room the page is decoded again: slower, but as right.
        self._places[key] = self._next
        self._next += values.nbytes
        self._size = max(self._size, self._next)

    def values(self, key: _Key, dtype: np.dtype[Any], start: int, stop: int) -> Array | None:
        if self._file is None or key not in self._places:
            return None
        self._file.seek(self._places[key] + start * dtype.itemsize)
        return np.frombuffer(self._file.read((stop - start) * dtype.itemsize), dtype)

    def _may_grow(self, count: int) -> bool:
        free = shutil.disk_usage(tempfile.gettempdir()).free
        return self._next + count <= min(SPILL_BYTES, free - _FREE_DISK_BYTES)

    def _forget(self, start: int, stop: int) -> None:
        """Drop the oldest pages, as far as they begin in these bytes."""
        while self._places and start <= next(iter(self._places.values())) < stop:
            self._places.popitem(last=False)


@dataclass
class _Held:
    values: Array
    wanted: int
    """How many more values must be taken before other channels are unlikely to come for theirs."""


class _Cache:
    """The pages last used. One that leaves while other channels still need it goes to disk.

    Otherwise a file whose every page holds all of its channels would be decoded once for each channel.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._held: OrderedDict[_Key, _Held] = OrderedDict()
        self._spent: list[_Key] = []
        self._bytes = 0
        self._spill = _Spill()

    def values(self, pages: Pages, page: int, start: int, stop: int, step: int) -> Array:
        key = (pages.key, page)
        with self._lock:
            if (held := self._held.get(key)) is not None:
                self._held.move_to_end(key)
            elif (spilled := self._spill.values(key, pages.dtype, start, stop)) is not None:
                return spilled[::step]
        if held is None:
            decoded = pages.decode(page)
            shared = pages.shared if isinstance(pages.shared, bool) else pages.shared[page]
            held = _Held(decoded, len(decoded) // 2 if shared else 0)
            self._hold(key, held)
        values = held.values[start:stop:step]
        held.wanted -= len(values)
        if (
            len(values) == len(held.values)
            and values.nbytes > _SMALL_PAGE_BYTES
            and page * values.nbytes > CACHE_BYTES
        ):
            self._retire(key)
        return values

    def _retire(self, key: _Key) -> None:
        """Of pages that were taken whole, from a column too long to stay, keep only the last few.

        The next read may overlap those. The memory of the others is used again while the CPU's cache has it.
        """
        with self._lock:
            self._spent.append(key)
            if len(self._spent) > _SPENT_PAGES and (old := self._held.pop(self._spent.pop(0), None)):
                self._bytes -= _footprint(old)

    def _hold(self, key: _Key, held: _Held) -> None:
        with self._lock:
            if key in self._held:
                return
            self._held[key] = held
            self._bytes += _footprint(held)
            while self._bytes > CACHE_BYTES and len(self._held) > 1:
                old_key, old = self._held.popitem(last=False)
                self._bytes -= _footprint(old)
                if old.wanted > 0:
                    self._spill.keep(old_key, old.values)


def _footprint(held: _Held) -> int:
    return held.values.nbytes + 1024


_cache = _Cache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cache.clear)


class PagedSamples:
    """One channel's samples, as runs of `counts` values, `step` apart, from `offsets` in their pages."""

    def __init__(self, pages: Pages, page: Array, offsets: Array, counts: Array, step: int = 1) -> None:
        page, offsets, counts = (values[counts > 0] for values in (page, offsets, counts))
        continues = (np.diff(page) == 0) & (np.diff(offsets) == counts[:-1] * step)
        opens = np.append(True, ~continues)[: len(page)]
        self._pages = pages
        self._step = step
        self._page = _compact(page[opens])
        self._offsets = _compact(offsets[opens])
        self._edges = np.append((np.cumsum(counts) - counts)[opens], counts.sum()).astype(np.int64)

    def __len__(self) -> int:
        return int(self._edges[-1])

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(len(self))
        samples = np.empty(stop - start, self._pages.dtype.newbyteorder("="))
        if start == stop:
            return samples
        first, last = (np.searchsorted(self._edges, [start, stop - 1], side="right") - 1).tolist()
        runs = (self._page[first : last + 1], self._offsets[first : last + 1], self._edges[first : last + 1])
        ends = self._edges[first + 1 : last + 2].tolist()
        for page, offset, begin, end in zip(*(values.tolist() for values in runs), ends, strict=True):
            low, high = max(begin, start), min(end, stop)
            samples[low - start : high - start] = self._pages.values(
                page,
                offset + (low - begin) * self._step,
                offset + (high - 1 - begin) * self._step + 1,
                self._step,
            )
        return samples


def _compact(values: Array) -> Array:
    return values.astype(np.min_scalar_type(int(values.max(initial=0))))


class Interleaved(Pages):
    """`width` channels that alternate sample by sample. A page of them is sorted apart once, for all."""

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
