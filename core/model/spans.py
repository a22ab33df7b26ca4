"""Cuts a channel's segments into spans."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from chainrun.core.model.context import Span
from chainrun.core.model.stream import Array, Stream

# Each segment has a fixed cost, so a chunk of short records would otherwise take minutes.
_MOST_SEGMENTS_A_CHUNK = 500
# A read costs about as much as this many samples more; and about this many are held at once.
_WORTH_SKIPPING, _MOST_READ = 2**15, 2**21


def spans_between(segments: Array, start: int, stop: int) -> Iterator[Span]:
    """The part of each segment that lies in [start, stop)."""
    first = np.searchsorted(segments[:, 1], start, side="right")
    for segment_start, segment_stop in segments[first : np.searchsorted(segments[:, 0], stop)].tolist():
        yield Span(max(start, segment_start), min(stop, segment_stop), segment_start, segment_stop)


def cut_windows(read: Callable[[Span], Array], segments: Array, starts: Array, length: int) -> Array:
    """A row of `length` samples from each start, as float64, with NaN where none was recorded."""
    rows, order = np.empty((len(starts), length)), np.argsort(starts, kind="stable")
    is_apart = (np.diff(starts[order]) > length + _WORTH_SKIPPING) | (
        np.diff(starts[order] // _MOST_READ) > 0
    )
    for group in np.split(order, np.flatnonzero(is_apart) + 1) if len(starts) else ():
        first, last = int(starts[group[0]]), int(starts[group[-1]]) + length
        values = np.full(last - first, np.nan)
        for span in spans_between(segments, first, last):
            values[span.start - first : span.stop - first] = read(span)
        rows[group] = Stream(first, values).windows(starts[group], length)
    return rows


def padded_windows(stream: Stream, starts: Array, length: int) -> Array:
    """As `cut_windows`, from one stream, with NaN beyond its ends."""
    held = np.array([[stream.start, stream.stop]])
    return cut_windows(lambda span: stream.between(span.start, span.stop).samples, held, starts, length)


def chunks(segments: Array, chunk_samples: int) -> list[tuple[int, int]]:
    """Ranges that cover the segments, each with at most `chunk_samples` recorded samples."""
    ranges: list[tuple[int, int]] = []
    room = pieces = 0
    for start, stop in segments.tolist():
        if stop - start <= room and pieces < _MOST_SEGMENTS_A_CHUNK:
            ranges[-1] = (ranges[-1][0], stop)
            room, pieces = room - (stop - start), pieces + 1
        elif stop > start:
            ranges += [
                (first, min(first + chunk_samples, stop)) for first in range(start, stop, chunk_samples)
            ]
            room, pieces = chunk_samples - (stop - ranges[-1][0]), 1
    return ranges


def record_chunks(bounds: Array, chunk_samples: int) -> list[tuple[int, int]]:
    """Ranges with no gap between them that cover the records, each with at most `chunk_samples`, or one.

    A range holds a power of two of records, so that a step's batches of any smaller power fit into it.
    """
    count = max(chunk_samples // max(int((bounds[:, 1] - bounds[:, 0]).max()), 1), 1)
    edges = np.unique(bounds[:: 2 ** (count.bit_length() - 1), 0]).tolist()
    return list(pairwise([*edges, int(bounds[:, 1].max())]))


def spread_spans(segments: Array, length: int) -> Iterator[Span]:
    """Spans that tile the segments, in an order of which every beginning is spread over the whole run."""
    ends = np.cumsum(-((segments[:, 0] - segments[:, 1]) // length))
    count = int(ends[-1]) if len(ends) else 0
    bits = max(count - 1, 1).bit_length()
    for turn in range(2**bits):
        tile = int(f"{turn:0{bits}b}"[::-1], 2)
        if tile < count:
            index = int(np.searchsorted(ends, tile, side="right"))
            segment_start, segment_stop = segments[index].tolist()
            start = segment_start + (tile - (int(ends[index - 1]) if index else 0)) * length
            yield Span(start, min(start + length, segment_stop), segment_start, segment_stop)
