"""The triggered records of one channel, read many at a time."""

from bisect import bisect_left, bisect_right
from itertools import islice

import numpy as np

from chainrun.core.model.context import Span
from chainrun.core.model.errors import ChannelError
from chainrun.core.model.source import ChannelInfo, Source
from chainrun.core.model.spans import spread_spans
from chainrun.core.model.stream import Array

# Enough places to see the whole run, and few enough to cost no time.
_PLACES_SAMPLED = 64


class Records:
    """Indexed from 0 in order of time. Each is whole, even where it touches or overlaps another."""

    def __init__(self, source: Source, info: ChannelInfo, input: str) -> None:
        self._source, self._info = source, info
        self.input = input
        self.metadata = info.metadata
        self.bounds = source.record_bounds(info.number)
        """Rows of [start, stop), as sample numbers."""

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def longest_segment(self) -> int:
        """The most samples that `sample` can give in a row."""
        return max(int(np.diff(each).max()) for each in (self.bounds, self._info.segments))

    def overlapping(self, span: Span) -> tuple[int, int]:
        """The records [first, last) that have samples in the span, if they are of one length."""
        starts, stops = self.bounds.T
        return bisect_right(stops, span.start), bisect_left(starts, span.stop)

    def common_length(self) -> int:
        """The samples in each record. The channel fails if they differ. This looks at every record."""
        lengths = self.bounds[:, 1] - self.bounds[:, 0]
        if odd := int(np.argmax(lengths != lengths[0])):
            raise ChannelError(
                f"the records of '{self.input}' differ in length: record {self.numbers(0, 1)[0]} has "
                f"{lengths[0]} samples, and record {self.numbers(odd, odd + 1)[0]} has {lengths[odd]}. Give "
                "records of one length in each run; for a stream with gaps, use a chain for streams"
            )
        return int(lengths[0])

    def numbers(self, first: int, last: int) -> Array:
        """Where each of the records [first, last) comes in the order in which the channel's are stored."""
        return self._source.record_numbers(self._info.number, first, last)

    def read(self, first: int, last: int) -> Array:
        """The records [first, last), which must be of one length, as rows in their own type."""
        return self._source.read_records(self._info.number, first, last).reshape(last - first, -1)

    def sample(self, count: int, length: int) -> Array:
        """Up to `count` rows of `length` samples from all over the run.

        They are the records if those have that length, and else are cut from the segments, as of a stream.
        """
        if np.all(self.bounds[:, 1] - self.bounds[:, 0] == length):
            if len(self) <= count:
                return self.read(0, len(self))
            run = max(count // _PLACES_SAMPLED, 1)
            firsts = np.linspace(0, len(self) - run, count // run).astype(int).tolist()
            return np.concatenate([self.read(first, first + run) for first in firsts])
        spans = (s for s in spread_spans(self._info.segments, length) if s.stop - s.start == length)
        rows = [self._source.read(self._info.number, s.start, s.stop) for s in islice(spans, count)]
        return np.array(rows).reshape(-1, length)
