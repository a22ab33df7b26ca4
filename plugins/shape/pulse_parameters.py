"""Adds to each event what its raw samples show."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chainrun.core import (
    Channel,
    Processor,
    Records,
    Result,
    Span,
    Stream,
    Table,
    Traces,
    makes_result,
    makes_table,
)
from chainrun.plugins.detector.events import in_batches
from chainrun.plugins.detector.isolated import peak_offsets
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.shape import columns
from chainrun.plugins.shape.raw_shape import Regions, measure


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
        offset = peak_offsets(Stream(0, filter.response), np.array([filter.peak]))[0]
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
            delays = ruler.delay + peak_offsets(filtered, events["sample"] + filter.shift)
        else:
            delays = events["time_s"] * rate_hz - events["sample"]

        def measure_some(some: Table) -> Table:
            if stream is not None:
                traces = Traces.of_stream(stream, some["sample"], regions.before, regions.length)
            else:
                assert records is not None
                traces = Traces.of_records(records, some).around(regions.before, regions.length)
            amplitudes = some.columns.get("amplitude_raw", some["amplitude"])
            return measure(ruler.polarity * traces.rows, regions, amplitudes, some["delay"])

        found = in_batches(
            events.with_columns(delay=delays), max(regions.length, filter.window), measure_some
        )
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
        # A gap in a stream may hide events, and the gaps between records with no clock are made up.
        ours, theirs = (
            np.searchsorted(starts, at, "right") - 1 for at in (events["sample"][is_known], earlier["sample"])
        )
        has_clock = "record" in events and channel.has_clock
        waits[np.flatnonzero(is_known)[(ours != theirs) & (not has_clock)]] = np.nan
        return events.with_columns(time_since_last_s=waits)
