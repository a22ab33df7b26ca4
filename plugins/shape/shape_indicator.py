"""The pulse shape indicator: section 6 of the paper."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Probe,
    Processor,
    Records,
    Result,
    Stream,
    Table,
    draws,
    for_records,
    for_streams,
    makes_result,
    makes_table,
)
from chainrun.plugins.dsp.filter_design import noise_sigma
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.energy_scale import energy_scale
from chainrun.plugins.records.results import RecordFilter, measured
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR, some_rows
from chainrun.plugins.shape import columns
from chainrun.plugins.shape.record_shape import SHORTEST_FIT, RecordShapeModel
from chainrun.plugins.shape.shape_fit import SplineFit
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.trigger.plots import describe, small_and_misshapen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# About 100 keV on the paper's first bolometer.
_LOW_ENERGY_SNR = 350


@dataclass(frozen=True)
class ShapeModel(Result):
    """What is fitted, over how many samples L, and the error sigma_L of each."""

    response: Array
    shift: int
    length: int
    sigma: float

    @cached_property
    def fitter(self) -> SplineFit:
        return SplineFit(self.response, self.length)

    @property
    def reach(self) -> int:
        return self.length + abs(self.shift)

    def of_whole_pulse(self, height: float) -> float:
        """The indicator if the residuals were as large as a whole pulse of this height."""
        pulse = height * self.fitter.spline(np.arange(self.length) - self.fitter.lead)
        return float(pulse @ pulse) / (self.sigma**2 * (self.length - 2))

    def indicator(self, filtered: Stream, samples: Array) -> Array:
        """Equation 6.1 for triggers at `samples`. NaN where the fit range is not all there."""
        starts = samples + self.shift - self.fitter.lead
        inside = (starts >= filtered.start) & (starts + self.length <= filtered.stop)
        values = np.full(len(samples), np.nan)
        values[inside] = self.fitter.fit(filtered.windows(starts[inside], self.length))[2]
        return np.asarray(values / (self.sigma**2 * (self.length - 2)))


class ShapeIndicator(Processor):
    """Fits each trigger with the filtered average pulse, and adds the chi-square per degree of freedom.

    It is near 1 for small true pulses, and far higher for spikes and vibrations. It works on streams and on
    triggered records.
    """

    fit_range: float = Field(4.0, gt=0)
    """The length L of the fit, in FWHM of the filtered average pulse."""

    @for_streams
    @makes_result("shape_model")
    def prepare(self, filter: Filter) -> ShapeModel:
        length = int(np.clip(round(self.fit_range * filter.fwhm), SHORTEST_FIT, filter.window))
        sigma = noise_sigma(filter.noise_power, filter.window, max(filter.window // length, 1))
        near = filter.response[max(filter.peak - length - 16, 0) : filter.peak + length + 16]
        return ShapeModel(near, filter.shift, length, sigma)

    @for_streams
    @makes_table("events", reach=lambda shape_model: shape_model.reach, adds=columns.INDICATOR)
    def fit(self, events: Table, filtered: Stream, shape_model: ShapeModel, filter: Filter) -> Table:
        indicator = shape_model.indicator(filtered, events["sample"])
        return events.with_columns(shape_indicator=indicator / noise_ratios(events, filter) ** 2)

    @for_records
    @makes_result("shape_model")
    def prepare_for_records(self, channel: Channel, filter: RecordFilter) -> RecordShapeModel:
        return RecordShapeModel.of(filter, self.fit_range)

    @for_records
    @makes_table("events", adds=columns.INDICATOR, uses=("record",))
    def fit_records(
        self, events: Table, records: Records, shape_model: RecordShapeModel, filter: RecordFilter
    ) -> Table:
        if len(indices := records.indices_of(events)) == 0:
            return events.with_columns(shape_indicator=np.empty(0))
        found = measured(
            records, indices.min(), indices.max() + 1, lambda rows: shape_model.measure(rows, filter)
        )
        return events.with_columns(shape_indicator=found["shape_indicator"][indices - indices.min()])

    @for_streams
    @draws("Shape fits")
    def draw_fits(
        self,
        figure: Figure,
        channel: Channel,
        events: Table,
        filtered: Probe[Stream],
        shape_model: ShapeModel,
    ) -> None:
        fitter = shape_model.fitter
        events = events.where(np.isfinite(events["shape_indicator"]))
        chosen = small_and_misshapen(events)
        for column, (title, row) in enumerate(chosen.items(), start=1):
            peak = int(events["sample"][row]) + shape_model.shift
            values = filtered.around(peak, fitter.lead, fitter.length - fitter.lead - 1).samples
            amplitude, delay, _ = fitter.fit(values[None])
            lags = np.arange(fitter.length) - fitter.lead
            fine = np.linspace(lags[0], lags[-1], 400)
            residuals = values - amplitude * fitter.spline(lags - delay)
            axes = figure.add_subplot(1, len(chosen), column)
            axes.plot(lags / channel.rate_hz, values, ".", color=RAW_COLOUR, label="filtered data")
            axes.plot(
                fine / channel.rate_hz,
                amplitude * fitter.spline(fine - delay),
                color=FILTERED_COLOUR,
                label="fit",
            )
            axes.plot(
                lags / channel.rate_hz, residuals, "x", markersize=3, color=MARK_COLOUR, label="residuals"
            )
            axes.set(xlabel="Time from the peak [s]", ylabel="Amplitude [input units]")
            axes.set_title(f"{title}: {describe(events, row)}", fontsize="small")
            axes.legend()

    @draws("Shape indicator")
    def draw_indicator(
        self, figure: Figure, channel: Channel, events: Table, scale: ScaleLike | None = None
    ) -> None:
        events = events.where(
            (events["shape_indicator"] > 0) & ~np.asarray(events.columns.get("empty", False))
        )
        if len(events) == 0:
            return
        scatter, spread = figure.subplots(1, 2)
        sizes, title = energy_scale(scale, channel).axis(events["amplitude"])
        shown = np.isin(events["sample"], some_rows(events)["sample"])
        low = events["snr"] < max(_LOW_ENERGY_SNR, np.quantile(events["snr"], 0.1, method="higher") + 1)
        logs = np.log10(events["shape_indicator"])
        bins = np.histogram_bin_edges(logs[low], 60).tolist()
        for rows, colour, label in (
            (events["heater"], MARK_COLOUR, "heater"),
            (~events["heater"], RAW_COLOUR, "other"),
        ):
            if rows.any():
                points = sizes[rows & shown], events["shape_indicator"][rows & shown]
                scatter.loglog(*points, ".", markersize=2, color=colour, label=label, rasterized=True)
                spread.hist(logs[rows & low], bins, histtype="step", color=colour, label=label, log=True)
        scatter.set(xlabel=title, ylabel="Shape indicator")
        scatter.legend(markerscale=4)
        spread.set(xlabel="log10(shape indicator)", ylabel="Events per bin")
        spread.set_title(f"{title} up to {sizes[low].max():.3g}", fontsize="small")
