"""Writes the samples round each event as an array branch."""

import os
import sys
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import model_validator

from chainrun.core import (
    ChainError,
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

# A float64 is held several times on its way to the output, and the rest of the run needs room too.
_BYTES_A_SAMPLE = 64


def _memory_bytes() -> int:
    """Return the machine's memory, or this process's limit if that is lower."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return installed if limit == resource.RLIM_INFINITY else min(limit, installed)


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

    def _checked_extent(self, channel: Channel, events: Table) -> tuple[int, int]:
        """Return the samples before and after, unless the waveforms of these events would be too large."""
        before, after = self._extent(channel)
        longest = _memory_bytes() // (_BYTES_A_SAMPLE * max(len(events), 1))
        if before + after > longest:
            raise ChainError(
                f"{type(self).__name__}, options 'before' and 'after': {before + after:,} samples for each "
                f"of {len(events):,} events in a chunk of channel {channel.number} would fill the memory. "
                f"Set them to at most {longest:,} samples together, choose fewer events with an earlier "
                "Select, or lower `chunk_samples`."
            )
        return before, after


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
        before, after = self._checked_extent(channel, events)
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
        before, after = self._checked_extent(channel, events)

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
        before, after = self._checked_extent(channel, events)
        rows = padded_windows(filtered, events["sample"] - before, before + after)
        return events.with_columns(filtered_waveform=rows.astype(np.float32))
