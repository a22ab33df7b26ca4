"""A stream at any zoom: the lowest and highest sample in each column of a plot, so that no pulse is lost."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from chainrun.core import Array, Table
from chainrun.core.library.waveforms import Reading
from chainrun.core.model.spans import chunks, cut_windows, spans_between

# A plot has from half as many columns to this many: about its pixels.
_MOST_COLUMNS = 2400
# Takes some hundredths of a second to read and filter, so that a click need not wait long for it.
_CHUNK_SAMPLES = 2**19
# The extremes of cells are kept. A view of finer ones is quick to read again, and more would take over 25 MB.
_FINEST_KEPT, _MOST_KEPT = 2**9, 2**20


def column_width(samples: float, columns: int = _MOST_COLUMNS) -> int:
    """A power of two, so that columns hold whole cells, and stay the same while the view is moved."""
    return 1 << max(int(np.ceil(samples / columns)) - 1, 0).bit_length()


def merged(cells: Table, width: int) -> Table:
    """Rows of `sample`, `low` and `high`, in order, as one row for each `width` samples that have any."""
    if len(cells) == 0:
        return cells
    columns = cells["sample"] // width
    firsts = np.flatnonzero(np.diff(columns, prepend=columns[0] - 1))
    return Table(
        sample=columns[firsts] * width,
        low=np.fmin.reduceat(cells["low"], firsts),
        high=np.fmax.reduceat(cells["high"], firsts),
    )


def extremes(values: Array, start: int, width: int) -> Table:
    """Of consecutive samples from the number `start`, in cells that begin at multiples of `width`."""
    edges = np.arange(start // width * width, start + len(values), width)
    if values.dtype.kind == "f" and np.isinf(values).any():
        values = np.where(np.isinf(values), np.nan, values)
    low, high = (keep.reduceat(values, np.maximum(edges - start, 0)) for keep in (np.fmin, np.fmax))
    return Table(sample=edges, low=low.astype(float), high=high.astype(float))


def zigzag(parts: Sequence[Table], width: int) -> tuple[Array, Array]:
    """The positions and values of a line through each column's extremes, broken where columns are missing."""
    if len(cells := merged(Table.concat(parts), width)) == 0:
        return np.empty(0), np.empty(0)
    turns = 1 if width == 1 else 2
    positions = np.repeat(cells["sample"] + (width - 1) / 2, turns)
    values = np.column_stack([cells["low"], cells["high"]][:turns]).ravel()
    gaps = turns * (np.flatnonzero(np.diff(cells["sample"]) > width) + 1)
    return np.insert(positions, gaps, positions[gaps]), np.insert(values, gaps, np.nan)


class Trace:
    """A raw or a filtered stream."""

    def __init__(self, read: Reading, segments: Array) -> None:
        self._read, self._segments = read, segments
        self._cell = max(column_width(int(np.diff(segments).sum()), _MOST_KEPT), _FINEST_KEPT)
        self._kept: dict[int, Table] = {}

    def window(self, start: int, length: int) -> Array:
        """With NaN where nothing was recorded."""
        return np.asarray(cut_windows(self._read, self._segments, np.array([start]), length)[0])

    def columns(self, start: int, stop: int, width: int) -> Iterator[Table]:
        """The extremes of the columns that cover [start, stop), a chunk at a time."""
        start, stop = start // width * width, -(-stop // width) * width
        for first, last in self._chunks[(self._chunks[:, 1] > start) & (self._chunks[:, 0] < stop)].tolist():
            if width < self._cell:
                yield self._extremes(max(first, start), min(last, stop), width)
                continue
            if first not in self._kept:
                self._kept[first] = self._extremes(first, last, self._cell)
            yield merged(self._kept[first].between(start, stop), width)

    @cached_property
    def _chunks(self) -> Array:
        return np.array(chunks(self._segments, _CHUNK_SAMPLES)).reshape(-1, 2)

    def _extremes(self, start: int, stop: int, width: int) -> Table:
        spans = spans_between(self._segments, start, stop)
        return Table.concat(extremes(self._read(span), span.start, width) for span in spans)
