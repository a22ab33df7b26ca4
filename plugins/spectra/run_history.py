"""The run over time: noise, threshold, baseline, trigger rate, reference amplitude and live share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Processor,
    Result,
    Span,
    Stream,
    Table,
    describes,
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.dsp.intervals import covered, union
from chainrun.plugins.dsp.spectral_peaks import find_peaks
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.quality.reasons import VetoReason
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR
from chainrun.plugins.spectra import columns
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.trigger.optimum_trigger import Trigger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A bin holds at least two rows of `noise_trace`.
_FEWEST_WINDOWS_A_BIN = 16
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

    It follows `NoiseMonitor`, and the steps that change events or vetoes.
    """

    bins: int = Field(200, ge=1, le=100_000)
    """Into how many equal parts the recorded time is cut. None is shorter than 16 windows."""

    @makes_table("baseline_readings", adds=columns.READINGS)
    def read_baseline(self, span: Span, stream: Stream, filter: Filter) -> Table:
        step = _WINDOWS_A_READING * filter.window
        first = span.start + (span.segment_start - span.start) % step
        return Table(
            sample=np.arange(first, span.stop, step),
            level=stream.between(first, span.stop).samples[::step].astype(float),
        )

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
        name, reference = _reference(events, dead, filter)
        rows = Table(
            start=edges[:-1],
            stop=edges[1:],
            time_s=(edges[:-1] + edges[1:]) / 2 / channel.rate_hz,
            recorded_time_s=recorded / channel.rate_hz,
            sigma=np.sqrt(power),
            threshold=trigger.threshold * (1 + raised / recorded),
            baseline=_medians(baseline_readings, "level", edges),
            trigger_rate_hz=summed(events) * channel.rate_hz / recorded,
            reference_amplitude=_medians(reference, "amplitude", edges),
            live_share=1 - in_bins(*union(dead["start"], dead["stop"])) / recorded,
        )
        return History(rows, name)

    @draws("The run over time")
    def draw(self, figure: Figure, channel: Channel, history: History) -> None:
        rows = history.rows
        if len(rows) < 2:
            return
        unit, unit_s = ("h", 3600) if rows["time_s"][-1] > 7200 else ("s", 1)
        edges = np.append(rows["start"], rows["stop"][-1]) / channel.rate_hz / unit_s
        panels = {
            "sigma": "Noise and\nthreshold",
            "baseline": "Baseline",
            "trigger_rate_hz": "Triggers [Hz]",
            **({"reference_amplitude": "Reference\namplitude"} if history.reference else {}),
            "live_share": "Live share",
        }
        figure.set_figheight(1.15 * len(panels) + 0.4)
        axes = dict(zip(panels, figure.subplots(len(panels), sharex=True), strict=True))
        for name, label in panels.items():
            if name == "reference_amplitude":  # many bins may have none
                axes[name].plot(rows["time_s"] / unit_s, rows[name], ".", color=MARK_COLOUR, markersize=3)
                axes[name].set_title(history.reference)
            else:
                axes[name].stairs(rows[name], edges, baseline=None, color=RAW_COLOUR)
            axes[name].set_ylabel(label)
        axes["sigma"].patches[0].set_label("filtered noise, RMS")
        axes["sigma"].stairs(
            rows["threshold"], edges, baseline=None, color=FILTERED_COLOUR, label="threshold"
        )
        axes["sigma"].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
        axes["sigma"].set_title("Amplitudes are in input units")
        for name in ("sigma", "trigger_rate_hz"):
            axes[name].set_ylim(bottom=0)
        axes["live_share"].set(xlabel=f"Time [{unit}]", xlim=edges[[0, -1]], ylim=(-0.03, 1.03))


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


def _medians(rows: Table, column: str, edges: Array) -> Array:
    rows = rows.where(np.isfinite(rows[column]))
    parts = np.split(rows[column], np.searchsorted(rows["sample"], edges[1:-1]))
    return np.array([np.median(part) if len(part) else math.nan for part in parts])


def _reference(events: Table, dead: Table, filter: Filter) -> tuple[str, Table]:
    """The largest heater pulses, or else those of the sharpest line, before any correction of the gain."""
    spoiled = dead.where(dead["reason"] != VetoReason.NOISE)
    is_large = events["snr"] > _SMALLEST_REFERENCE_SNR * noise_ratios(events, filter)
    events = events.where(is_large & ~covered(events["sample"], spoiled["start"], spoiled["stop"]))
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
