"""The triggered records of one channel, read many at a time."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from functools import cached_property
from itertools import islice

import numpy as np

from chainrun.core.model.context import Span
from chainrun.core.model.errors import ChannelError
from chainrun.core.model.source import ChannelInfo, Source
from chainrun.core.model.spans import spread_spans
from chainrun.core.model.stream import Array
from chainrun.core.model.table import Table

# Enough places to see the whole run, and few enough to cost no time.
_PLACES_SAMPLED = 64
# One read costs about as much as this many samples more. About the second number are held at once.
_WORTH_SKIPPING, _MOST_READ = 2**15, 2**21


class Records:
    """Indexed from 0 in order of time. Each is whole, even where it touches or overlaps another."""

    def __init__(self, source: Source, info: ChannelInfo, input: str) -> None:
        self._source, self._info = source, info
        self.input = input
        self.number = info.number
        self.metadata = info.metadata
        self.has_clock = info.has_clock
        self.bounds = source.record_bounds(info.number)
        """Rows of [start, stop), as sample numbers."""

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def longest_segment(self) -> int:
        """The most samples that `sample` can give in a row."""
        return max(int(np.diff(each).max()) for each in (self.bounds, self._info.segments))

    @cached_property
    def limits(self) -> dict[str, float]:
        """The values `adc_min` and `adc_max` at which the samples clip, as stated or else by their type."""
        dtype = self.read(0, 1).dtype
        of_type = (
            {"adc_min": np.iinfo(dtype).min, "adc_max": np.iinfo(dtype).max} if dtype.kind in "iu" else {}
        )
        return of_type | {key: self.metadata[key] for key in ("adc_min", "adc_max") if key in self.metadata}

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

    def take(self, indices: Array) -> Array:
        """Return the records with these indices, as rows of float64. The index -1 gives a row of NaN."""
        length = int(np.ptp(self.bounds[indices.max(initial=0)]))
        rows, order = np.full((len(indices), length), np.nan), np.argsort(indices, kind="stable")
        order = order[indices[order] >= 0]
        places = indices[order] * length
        is_apart = (np.diff(places) > length + _WORTH_SKIPPING) | (np.diff(places // _MOST_READ) > 0)
        for group in np.split(order, np.flatnonzero(is_apart) + 1) if len(order) else ():
            first, last = indices[group[[0, -1]]].tolist()
            rows[group] = self.read(first, last + 1)[indices[group] - first]
        return rows

    def indices_of(self, events: Table) -> Array:
        """Return the index of each event's record, from the columns `sample` and `record`."""
        if len(events) == 0:
            return np.empty(0, np.int64)
        first, last = self.overlapping(Span(events["sample"].min(), events["sample"].max() + 1, 0, 0))
        order = np.argsort(numbers := self.numbers(first, last))
        return np.asarray(first + order[np.searchsorted(numbers, events["record"], sorter=order)])

    def paired(self, first: Records, indices: Array, by_time: bool | None = None) -> tuple[Array, Array]:
        """Find the records of this channel that belong to the records `indices` of the channel `first`.

        Parameters
        ----------
        by_time : bool or None
            By time, a record's partner is the one whose middle is nearest, if the two overlap. By number, the
            n-th stored record belongs to the n-th, and both are taken to begin together. By default they are
            paired by time if both channels have a clock.

        Returns
        -------
        indices, delays : ndarray
            Each partner's index, or -1 if there is none, and the samples by which it begins later.
        """
        if first.number == self.number:
            return indices, np.zeros(len(indices), np.int64)
        has_clocks = self.has_clock and first.has_clock
        both = f"channels {first.number} and {self.number} of '{self.input}'"
        if by_time and not has_clocks:
            raise ChannelError(f"the records of {both} have no times, so pair them by number")
        if by_time or (by_time is None and has_clocks):
            return self._nearest(first.bounds[indices])
        if len(self) != len(first):
            raise ChannelError(
                f"{both} have {len(first):,} and {len(self):,} records, so they cannot be paired by number. "
                "Give the records with their times, or as many of each channel"
            )
        return self._by_number[first._ranks[indices]], np.zeros(len(indices), np.int64)

    def _nearest(self, wanted: Array) -> tuple[Array, Array]:
        starts, length = self.bounds[:, 0], int(np.ptp(self.bounds[0]))
        centred = (wanted.sum(axis=1) - length) // 2
        later = np.searchsorted(starts, centred).clip(max=len(self) - 1)
        earlier = np.maximum(later - 1, 0)
        best = np.where(centred - starts[earlier] < starts[later] - centred, earlier, later)
        overlaps = (starts[best] < wanted[:, 1]) & (starts[best] + length > wanted[:, 0])
        return np.where(overlaps, best, -1), np.where(overlaps, starts[best] - wanted[:, 0], 0)

    @cached_property
    def _by_number(self) -> Array:
        return np.argsort(self.numbers(0, len(self)), kind="stable")

    @cached_property
    def _ranks(self) -> Array:
        return np.argsort(self._by_number, kind="stable")

    def spread(self, count: int) -> Array:
        """Return the indices of up to `count` records from all over the run, in order."""
        if len(self) <= count:
            return np.arange(len(self))
        run = max(count // _PLACES_SAMPLED, 1)
        return (
            np.linspace(0, len(self) - run, count // run).astype(np.int64)[:, None] + np.arange(run)
        ).ravel()

    def has_length(self, length: int) -> bool:
        """Return whether every record has this many samples."""
        return bool(np.all(self.bounds[:, 1] - self.bounds[:, 0] == length))

    def sample(self, count: int, length: int) -> Array:
        """Up to `count` rows of `length` samples from all over the run.

        They are the records if those have that length, and else are cut from the segments, as of a stream.
        """
        if self.has_length(length):
            runs = np.split(indices := self.spread(count), np.flatnonzero(np.diff(indices) != 1) + 1)
            return np.concatenate([self.read(run[0], run[-1] + 1) for run in runs])
        spans = (s for s in spread_spans(self._info.segments, length) if s.stop - s.start == length)
        rows = [self._source.read(self._info.number, s.start, s.stop) for s in islice(spans, count)]
        return np.array(rows).reshape(-1, length)
