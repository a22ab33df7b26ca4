"""Rows of samples round events, which look the same whether they come from a stream or from records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core.model.records import Records
from chainrun.core.model.spans import padded_windows
from chainrun.core.model.stream import Array, Stream
from chainrun.core.model.table import Table


@dataclass(frozen=True)
class Traces:
    """The samples round some events, for one sensor or for all sensors of a module.

    Attributes
    ----------
    samples : ndarray, shape (rows, sensors, length)
        In input units, as float64. A sample that was not recorded is NaN.
    starts : ndarray, shape (rows,)
        The sample number at which each row begins.
    times : ndarray, shape (rows,)
        The time of each event, which is the middle of its rise, in samples from the start of its row.
    roles : tuple of str
        The role of each sensor. A lone channel has the role "".
    """

    samples: Array
    starts: Array
    times: Array
    roles: tuple[str, ...] = ("",)

    @classmethod
    def of_stream(
        cls, stream: Stream, samples: Array, before: int, length: int, offsets: ArrayLike = 0.0
    ) -> Traces:
        """Cut `length` samples out of a stream for each event, beginning `before` its sample.

        `offsets` are the fractions of a sample by which the events' times follow `samples`.
        """
        starts = samples - before
        times = np.full(len(starts), float(before)) + offsets
        return cls(padded_windows(stream, starts, length)[:, None], starts, times)

    @classmethod
    def of_records(cls, records: Records, events: Table) -> Traces:
        """Return each event's whole record. `events` needs the columns `sample`, `record` and `arrival`."""
        indices = records.indices_of(events)
        return cls(records.take(indices)[:, None], records.bounds[indices, 0], events["arrival"])

    @classmethod
    def of_partner(
        cls, partner: Records, first: Records, events: Table, by_time: bool | None = None
    ) -> Traces:
        """Return the partner's record that belongs to each event of the first channel, or a row of NaN.

        See `Records.paired` for `by_time`.
        """
        own = first.indices_of(events)
        indices, delays = partner.paired(first, own, by_time)
        return cls(partner.take(indices)[:, None], first.bounds[own, 0] + delays, events["arrival"] - delays)

    @classmethod
    def of_module(cls, sensors: Mapping[str, Traces]) -> Traces:
        """Join the traces of the same events in several sensors, on the samples of the first."""
        first = next(iter(sensors.values()))
        rows = [each._from(first.starts, first.length) for each in sensors.values()]
        return cls(np.concatenate(rows, axis=1), first.starts, first.times, tuple(sensors))

    @staticmethod
    def concat(parts: Sequence[Traces]) -> Traces:
        """Return the rows of all the parts, in turn."""
        arrays = (
            [each.samples for each in parts],
            [each.starts for each in parts],
            [each.times for each in parts],
        )
        samples, starts, times = map(np.concatenate, arrays)
        return Traces(samples, starts, times, parts[0].roles)

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def length(self) -> int:
        """The number of samples in a row."""
        return int(self.samples.shape[-1])

    @property
    def rows(self) -> Array:
        """The samples of the first sensor, with the shape (rows, length)."""
        return self.samples[:, 0]

    @property
    def lags(self) -> Array:
        """The time of each sample after its event, in samples, with the shape (rows, length)."""
        return np.asarray(np.arange(self.length) - self.times[:, None])

    def sensor(self, role: str) -> Traces:
        """Return the traces of one sensor."""
        return replace(self, samples=self.samples[:, [self.roles.index(role)]], roles=(role,))

    def where(self, rows: Array | slice) -> Traces:
        """Return the rows that a mask, an index array or a slice picks."""
        return Traces(self.samples[rows], self.starts[rows], self.times[rows], self.roles)

    def around(self, before: int, length: int) -> Traces:
        """Cut each row again, so that the sample nearest to its event has the index `before`."""
        shifts = np.rint(self.times).astype(np.int64) - before
        return Traces(
            self._from(self.starts + shifts, length), self.starts + shifts, self.times - shifts, self.roles
        )

    def _from(self, starts: Array, length: int) -> Array:
        if length == self.length and np.array_equal(starts, self.starts):
            return self.samples
        index = (starts - self.starts)[:, None, None] + np.arange(length)
        taken = np.take_along_axis(self.samples, index.clip(0, self.length - 1), axis=2)
        return np.where((index >= 0) & (index < self.length), taken, np.nan)
