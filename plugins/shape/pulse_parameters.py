"""Adds to each event what its raw samples show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from chainrun.core import (
    Array,
    Channel,
    Processor,
    Records,
    Result,
    Span,
    Stream,
    Table,
    makes_result,
    makes_table,
)
from chainrun.core.model.spans import padded_windows
from chainrun.plugins.dsp import peaks
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.shape import columns
from chainrun.plugins.shape.raw_shape import Regions, measure

# 8 MB of float64, of which the measurement makes a few copies.
_VALUES_A_BATCH = 2**20


@dataclass(frozen=True)
class Ruler(Result):
    """What a channel's pulses are measured against."""

    regions: Regions
    polarity: int
    sigma_raw: float
    delay: float = 0.0
    """Of the template in a stream, from its event's sample to the middle of its rise."""


def _reach(ruler: Ruler, filter: Filter | RecordFilter) -> int:
    return ruler.regions.length + filter.window


class PulseParameters(Processor):
    """Adds each event's rise and decay time, raw height, baseline slope and RMS, time, and two chi-squares.

    It works on streams and on records. What the samples do not show, such as a decay that outlasts its
    record, is NaN.
    """

    @makes_result("ruler")
    def prepare(
        self,
        filter: Filter | RecordFilter,
        pulse: PulseShape | None = None,
        noise: NoiseSpectrum | None = None,
        record_noise: RecordNoise | None = None,
    ) -> Ruler:
        if isinstance(filter, RecordFilter):
            assert record_noise
            return Ruler(Regions.of(filter.shape, filter.outline.lead), filter.polarity, record_noise.sigma)
        assert pulse
        assert noise
        offset = _offsets(Stream(0, filter.response), np.array([filter.peak]))[0]
        delay = filter.shift - (filter.peak + offset - filter.window // 2 - pulse.middle_of_rise)
        return Ruler(Regions.of(pulse.shape, pulse.window // 4), pulse.polarity, noise.sigma, delay)

    @makes_table("events", reach=_reach, adds=columns.PARAMETERS, uses=("amplitude",))
    def measure(
        self,
        channel: Channel,
        span: Span,
        events: Table,
        ruler: Ruler,
        filter: Filter | RecordFilter,
        stream: Stream | None = None,
        filtered: Stream | None = None,
        records: Records | None = None,
    ) -> Table:
        events, regions, rate_hz = events.between(span.start, span.stop), ruler.regions, channel.rate_hz
        if isinstance(filter, Filter) and filtered is not None:
            delays = ruler.delay + _offsets(filtered, events["sample"] + filter.shift)
        else:
            delays = events["time_s"] * rate_hz - events["sample"]
        amplitudes, parts = events.columns.get("amplitude_raw", events["amplitude"]), []
        for some in _batches(len(events), regions.length):
            starts = events["sample"][some] - regions.before
            if stream is not None:
                rows = padded_windows(stream, starts, regions.length)
            else:
                assert records is not None
                rows = _of_records(records, starts, regions)
            parts.append(measure(ruler.polarity * rows, regions, amplitudes[some], delays[some]))
        found = Table.concat(parts)
        return events.with_columns(
            arrival_s=(events["sample"] + delays) / rate_hz,
            rise_time_s=found["rise"] / rate_hz,
            decay_time_s=found["decay"] / rate_hz,
            raw_height=found["height"],
            baseline_slope=found["slope"] * rate_hz,
            baseline_rms=found["rms"],
            chi2_left=found["left"] / ruler.sigma_raw**2,
            chi2_right=found["right"] / ruler.sigma_raw**2,
        )

    @makes_table("arrivals", adds=columns.ARRIVAL)
    def list_arrivals(self, events: Table) -> Table:
        return Table(sample=events["sample"], arrival_s=events["arrival_s"])

    @makes_result("all_arrivals")
    def gather_arrivals(self, arrivals: Table) -> Table:
        """The last event may lie any way back, so no reach would do."""
        return arrivals

    @makes_table("events", adds=columns.WAIT)
    def look_back(self, channel: Channel, events: Table, all_arrivals: Table) -> Table:
        last = np.searchsorted(all_arrivals["sample"], events["sample"]) - 1
        is_known, starts = last >= 0, channel.segments[:, 0]
        earlier = all_arrivals.where(last[is_known])
        waits = np.full(len(events), np.nan)
        waits[is_known] = events["arrival_s"][is_known] - earlier["arrival_s"]
        # A gap in a stream may hide events, and one sample is what stands for a gap of unknown length.
        ours, theirs = (
            np.searchsorted(starts, at, "right") - 1 for at in (events["sample"][is_known], earlier["sample"])
        )
        has_clock = "record" in events and np.any(starts[1:] - channel.segments[:-1, 1] > 1)
        waits[np.flatnonzero(is_known)[(ours != theirs) & (not has_clock)]] = np.nan
        return events.with_columns(time_since_last_s=waits)


def _batches(count: int, length: int) -> Iterator[slice]:
    size = max(_VALUES_A_BATCH // length, 1)
    return (slice(first, first + size) for first in range(0, max(count, 1), size))


def _offsets(filtered: Stream, positions: Array) -> Array:
    """From each peak's sample to its maximum between samples."""
    half, offsets = peaks.HALF_WIDTH, np.zeros(len(positions))
    inside = (positions >= filtered.start + half) & (positions < filtered.stop - half)
    offsets[inside] = peaks.refine(filtered.windows(positions[inside] - half, 2 * half + 1))[0]
    return offsets


def _of_records(records: Records, starts: Array, regions: Regions) -> Array:
    """Each row holds samples of its own record only, even where records touch."""
    if len(starts) == 0:
        return np.empty((0, regions.length))
    first, last = records.overlapping(Span(starts[0] + regions.before, starts[-1] + regions.before + 1, 0, 0))
    firsts, rows = records.bounds[first:last, 0], np.empty((len(starts), regions.length))
    which = np.searchsorted(firsts, starts + regions.before, "right") - 1
    size = max(_VALUES_A_BATCH // int(np.ptp(records.bounds[first])), 1)
    for group in np.split(np.arange(len(starts)), np.flatnonzero(np.diff(which // size)) + 1):
        own = which[group]
        values = records.read(first + own[0], first + own[-1] + 1)[own - own[0]]
        index = (starts[group] - firsts[own])[:, None] + np.arange(regions.length)
        taken = np.take_along_axis(values, index.clip(0, values.shape[1] - 1), axis=1)
        rows[group] = np.where((index >= 0) & (index < values.shape[1]), taken, np.nan)
    return rows
