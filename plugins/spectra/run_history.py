"""The run over time: noise, threshold, baseline, trigger rate, reference amplitude and live share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Processor,
    Records,
    Result,
    Span,
    Stream,
    Table,
    Traces,
    describes,
    draws,
    for_records,
    for_streams,
    makes_result,
    makes_table,
)
from chainrun.plugins.detector.events import RECORD_PLACE, in_batches
from chainrun.plugins.dsp.intervals import covered, union
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.dsp.spectral_peaks import find_peaks
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.quality.reasons import VetoReason
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR
from chainrun.plugins.spectra import columns
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.trigger.optimum_trigger import Trigger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A bin holds at least two rows of `noise_trace`.
_FEWEST_WINDOWS_A_BIN = 16
# These give the noise in a bin to 12%.
_FEWEST_RECORDS_A_BIN = 100
# The baseline is read this often: several times a bin, so that the median is blind to pulses.
_WINDOWS_A_READING = 2
# A smaller pulse scatters by over 5%, more than a gain moves.
_SMALLEST_REFERENCE_SNR = 20.0
# A reference is a heater energy or line with this many pulses, and those within this share of the line.
_FEWEST_PULSES, _LINE_BAND = 10, 0.05
# A line is looked for among this many events, from all over the run.
_MOST_EVENTS_SEARCHED = 20_000


@dataclass(frozen=True)
class History(Result):
    rows: Table
    reference: str
    """What `reference_amplitude` is of; empty if there is nothing."""

    @describes({"history": columns.HISTORY})
    def tables(self) -> dict[str, Table]:
        return {"history": self.rows}


class RunHistory(Processor):
    """Writes the tree `history`, and draws it: how the channel behaved along the run.

    It follows `NoiseMonitor`, and the steps that change events or vetoes. On triggered records it follows
    `RecordFitter`, takes the noise from the samples before each pulse, and has no threshold or live time.
    """

    bins: int = Field(200, ge=1, le=100_000)
    """Into how many equal parts the recorded time is cut. None is shorter than 16 windows, or than 100
    records."""

    @for_streams
    @makes_table("baseline_readings", adds=columns.READINGS)
    def read_baseline(self, span: Span, stream: Stream, filter: Filter) -> Table:
        step = _WINDOWS_A_READING * filter.window
        first = span.start + (span.segment_start - span.start) % step
        return Table(
            sample=np.arange(first, span.stop, step),
            level=stream.between(first, span.stop).samples[::step].astype(float),
        )

    @for_streams
    @makes_result("history", uses=("amplitude", "snr", "heater", "heater_kev"))
    def follow(
        self,
        channel: Channel,
        events: Table,
        vetoes: Table,
        baseline_readings: Table,
        noise_trace: Table,
        loud_noise: Table,
        filter: Filter,
        trigger: Trigger,
    ) -> History:
        count = max(min(self.bins, channel.recorded_samples // (_FEWEST_WINDOWS_A_BIN * filter.window)), 1)
        edges = _edges(channel.segments, count)

        def in_bins(starts: Array, stops: Array, weights: Array | float = 1.0) -> Array:
            return np.diff(_covered_before(edges, starts, stops, weights))

        def summed(rows: Table, values: Array | None = None) -> Array:
            return np.histogram(rows["sample"], edges, weights=values)[0]

        recorded = in_bins(*channel.segments.T)
        dead = vetoes.where(vetoes["reason"] != VetoReason.GAP)
        raised = in_bins(loud_noise["start"], loud_noise["stop"], loud_noise["sigma"] / filter.sigma - 1)
        with np.errstate(invalid="ignore"):
            weights = noise_trace["samples"].astype(float)
            power = summed(noise_trace, weights * noise_trace["sigma"] ** 2) / summed(noise_trace, weights)
        spoiled = dead.where(dead["reason"] != VetoReason.NOISE)
        name, reference = _reference(
            events.where(~covered(events["sample"], spoiled["start"], spoiled["stop"])), filter
        )
        rows = Table(
            start=edges[:-1],
            stop=edges[1:],
            time_s=(edges[:-1] + edges[1:]) / 2 / channel.rate_hz,
            recorded_time_s=recorded / channel.rate_hz,
            sigma=np.sqrt(power),
            threshold=trigger.threshold * (1 + raised / recorded),
            baseline=_by_bin(baseline_readings, "level", edges, np.median),
            trigger_rate_hz=summed(events) * channel.rate_hz / recorded,
            reference_amplitude=_by_bin(reference, "amplitude", edges, np.median),
            live_share=1 - in_bins(*union(dead["start"], dead["stop"])) / recorded,
        )
        return History(rows, name)

    @for_records
    @makes_table("noise_readings", adds=columns.NOISE_READINGS, uses=RECORD_PLACE)
    def read_noise(
        self, events: Table, records: Records, filter: RecordFilter, record_noise: RecordNoise
    ) -> Table:
        def read(some: Table) -> Table:
            return Table(
                sample=some["sample"], value=record_noise.readings(Traces.of_records(records, some).rows)
            )

        is_before_pulses = len(record_noise.probe) <= filter.outline.lead
        return in_batches(events.where(slice(None if is_before_pulses else 0)), filter.window, read)

    @for_records
    @makes_result(
        "history", uses=("amplitude", "snr", "heater", "heater_kev", "baseline", "pile_up", "saturated")
    )
    def follow_records(
        self, channel: Channel, events: Table, noise_readings: Table, records: Records, filter: RecordFilter
    ) -> History:
        count, starts = max(min(self.bins, len(records) // _FEWEST_RECORDS_A_BIN), 1), records.bounds[:, 0]
        edges = np.unique(np.append(starts[np.arange(count) * len(starts) // count], records.bounds[-1, 1]))
        held, clock_hz = np.histogram(starts, edges)[0], channel.rate_hz if channel.has_clock else math.nan
        sigmas = filter.sigma * _by_bin(noise_readings, "value", edges, mad_sigma)
        name, reference = _reference(events.where(~events["pile_up"] & ~events["saturated"]), filter)
        rows = Table(
            start=edges[:-1],
            stop=edges[1:],
            time_s=(edges[:-1] + edges[1:]) / 2 / clock_hz,
            recorded_time_s=held * filter.window / channel.rate_hz,
            sigma=sigmas,
            threshold=np.full(len(held), math.nan),
            baseline=_by_bin(events, "baseline", edges, np.median),
            trigger_rate_hz=held * clock_hz / np.diff(edges),
            reference_amplitude=_by_bin(reference, "amplitude", edges, np.median),
            live_share=np.full(len(held), math.nan),
        )
        return History(rows, name)

    @draws("The run over time")
    def draw(self, figure: Figure, channel: Channel, history: History) -> None:
        rows = history.rows
        if len(rows) < 2:
            return
        edges, title = np.append(rows["start"], rows["stop"][-1]) / channel.rate_hz, "Time [s]"
        if not channel.has_clock:
            edges, title = np.linspace(0, 100, len(edges)), "Fraction of the records [%]"
        elif edges[-1] > 7200:
            edges, title = edges / 3600, "Time [h]"
        panels = {
            "sigma": "Filtered\nnoise",
            "baseline": "Baseline",
            "trigger_rate_hz": "Triggers [Hz]",
            "reference_amplitude": "Reference\namplitude",
            "live_share": "Live fraction",
        }
        panels = {
            name: label for name, label in panels.items() if name == "sigma" or np.isfinite(rows[name]).any()
        }
        figure.set_figheight(1.15 * len(panels) + 0.4)
        axes = dict(zip(panels, figure.subplots(len(panels), sharex=True), strict=True))
        for name, label in panels.items():
            if name == "reference_amplitude":  # many bins may have none
                axes[name].plot(
                    (edges[1:] + edges[:-1]) / 2, rows[name], ".", color=MARK_COLOUR, markersize=3
                )
                axes[name].set_title(history.reference)
            else:
                axes[name].stairs(rows[name], edges, baseline=None, color=RAW_COLOUR, label="RMS")
            axes[name].set_ylabel(label)
        if np.isfinite(rows["threshold"]).any():
            axes["sigma"].stairs(
                rows["threshold"], edges, baseline=None, color=FILTERED_COLOUR, label="threshold"
            )
            axes["sigma"].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
        axes["sigma"].set_title("Amplitudes are in input units")
        for name, highest in (("sigma", None), ("trigger_rate_hz", None), ("live_share", 1.03)):
            if name in axes:
                axes[name].set_ylim(0, highest or 1.1 * axes[name].get_ylim()[1])
        figure.axes[-1].set(xlabel=title, xlim=edges[[0, -1]])


def _edges(segments: Array, count: int) -> Array:
    """Sample numbers between which lie equal numbers of recorded samples."""
    ends = np.cumsum(np.ptp(segments, axis=1))
    recorded = np.arange(count) * int(ends[-1]) // count
    segment = np.searchsorted(ends, recorded, side="right")
    return np.append(segments[segment, 1] - (ends[segment] - recorded), segments[-1, 1])


def _covered_before(edges: Array, starts: Array, stops: Array, weights: Array | float) -> Array:
    """The weighted length before each edge, of intervals that are in order and do not overlap."""
    weights = np.broadcast_to(weights, starts.shape)
    whole = np.searchsorted(stops, edges, side="right")
    part = np.maximum(edges - np.append(starts, edges[-1])[whole], 0) * np.append(weights, 0)[whole]
    return np.asarray(np.append(0, np.cumsum((stops - starts) * weights))[whole] + part)


def _by_bin(rows: Table, column: str, edges: Array, statistic: Callable[[Array], Any]) -> Array:
    rows = rows.where(np.isfinite(rows[column]))
    parts = np.split(rows[column], np.searchsorted(rows["sample"], edges[1:-1]))
    return np.array([statistic(part) if len(part) else math.nan for part in parts])


def _reference(events: Table, filter: Filter | RecordFilter) -> tuple[str, Table]:
    """The largest heater pulses, or else those of the sharpest line, before any correction of the gain."""
    events = events.where(events["snr"] > _SMALLEST_REFERENCE_SNR * noise_ratios(events, filter))
    pulses = Table(
        sample=events["sample"], amplitude=events.columns.get("amplitude_raw", events["amplitude"])
    )
    nominal = np.where(events["heater"], np.nan_to_num(events["heater_kev"]), -1)
    energies, counts = np.unique(nominal[nominal >= 0], return_counts=True)
    if len(energies := energies[counts >= _FEWEST_PULSES]):
        name = f"The {energies[-1]:g} keV heater" if energies[-1] else "The heater"
        return name, pulses.where(nominal == energies[-1])
    peaks = find_peaks(events["amplitude"][:: len(events) // _MOST_EVENTS_SEARCHED + 1], filter.sigma)
    if len(peaks := peaks.where(peaks["counts"] >= _FEWEST_PULSES)):
        line = peaks["amplitude"][np.argmin(peaks["error"] / peaks["amplitude"])]
        return "The sharpest line", pulses.where(np.abs(events["amplitude"] / line - 1) < _LINE_BAND)
    return "", pulses.where(slice(0))
