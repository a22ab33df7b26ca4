"""Writes the samples round each event as an array branch."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import model_validator

from chainrun.core import (
    Channel,
    Column,
    Length,
    Limit,
    Processor,
    Recording,
    Records,
    Stream,
    Table,
    Traces,
    for_records,
    for_streams,
    makes_table,
)
from chainrun.core.model.spans import cut_windows, padded_windows
from chainrun.plugins.detector.events import in_batches


class _WaveformOptions(Processor):
    before: Annotated[Length, Limit(2**17, windows=1)] = Length(100)
    """How much of it lies before the event's `sample`."""
    after: Annotated[Length, Limit(2**17, windows=1)] = Length(200)
    """And how much from there on. All channels must come to one number of samples."""

    @model_validator(mode="after")
    def _has_samples(self) -> "_WaveformOptions":
        if not self.before.value + self.after.value:
            raise ValueError("`before` and `after` cannot both be 0")
        return self

    def _extent(self, channel: Channel) -> tuple[int, int]:
        return channel.samples(self.before), channel.samples(self.after)


class Waveforms(_WaveformOptions):
    """Adds `waveform` to `events`: the input's samples round each event, with NaN where it has none.

    In a chain for triggered records, the samples are those of the event's own record.
    Put it last, after a `Select` that chooses the events: a later step would hold all waveforms in memory.
    """

    dtype: Literal["float32", "float64"] = "float64"
    """`float32` takes half the room, and holds samples of up to 24 bits exactly."""

    @for_streams
    @makes_table("events", adds={"waveform": Column("Raw samples round the event", "input units")})
    def cut(self, channel: Channel, events: Table, recording: Recording) -> Table:
        before, after = self._extent(channel)
        rows = cut_windows(
            lambda span: recording.read(channel.number, span.start, span.stop),
            channel.segments,
            events["sample"] - before,
            before + after,
        )
        return events.with_columns(waveform=rows.astype(self.dtype, copy=False))

    @for_records
    @makes_table("events", adds={"waveform": Column("Raw samples round the event", "input units")})
    def cut_records(self, channel: Channel, events: Table, records: Records) -> Table:
        before, after = self._extent(channel)

        def cut(some: Table) -> Table:
            return Table(
                rows=Traces.of_records(records, some).around(before, before + after).rows.astype(self.dtype)
            )

        return events.with_columns(waveform=in_batches(events, int(np.ptp(records.bounds[0])), cut)["rows"])


class FilteredWaveforms(_WaveformOptions):
    """Adds `filtered_waveform` to `events`: the filtered stream round each, with NaN beyond its segment.

    Put it last, as `Waveforms`.
    """

    not_for_records: ClassVar[str] = (
        "Records are fitted, so there is no filtered stream. Waveforms gives the raw samples."
    )

    @makes_table(
        "events",
        reach=lambda self, channel: self._extent(channel),
        adds={"filtered_waveform": Column("Filtered samples round the event", "input units")},
    )
    def cut(self, channel: Channel, events: Table, filtered: Stream) -> Table:
        before, after = self._extent(channel)
        rows = padded_windows(filtered, events["sample"] - before, before + after)
        return events.with_columns(filtered_waveform=rows.astype(np.float32))
