"""Finds the energy scale from the lines of a calibration source."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field, field_validator

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Curve,
    KeV,
    Processor,
    Result,
    Status,
    Table,
    describes,
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.calibration import columns, line_match
from chainrun.plugins.calibration.gain import wanders
from chainrun.plugins.calibration.line_spectrum import BaselineRange, LineSpectrum, measurable
from chainrun.plugins.efficiency.statistics import FWHM_IN_SIGMAS
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.pulse.energy_scale import EnergyScale, stated_scale
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Every pair of lines is tried on every pair of peaks.
_MOST_LINES = 50
# A line is a few bins wide in the output; a figure has room for fewer.
_BINS, _BINS_DRAWN = 8000, 1000
# Relative errors of the scale. Over the first it warns, and over the second it refuses.
_GOOD_ERROR, _WORST_ERROR = 1e-3, 5e-3
# A stated scale is linear and often nominal, so it may be a few percent off.
_STATED_SCALE_TOLERANCE = 0.03
# Pulses within this share of each of the sharpest lines are watched for a gain that moves.
_WANDER_RANGE, _LINES_WATCHED = 0.05, 3


@dataclass(frozen=True)
class SourceSpectrum(Result):
    """The amplitudes of the calibration run, and the peaks among them."""

    histogram: Curve
    peaks: Table
    drift: float
    """The RMS drift of the gain that was left in the run, and taken out to find the peaks."""

    def objects(self) -> dict[str, Curve]:
        return {"calibration_spectrum": self.histogram}


@dataclass(frozen=True)
class Calibration(EnergyScale):
    """A fitted scale, and the lines that it rests on."""

    lines: Table = field(default_factory=Table)

    @describes(columns.SCALE)
    def summary(self) -> dict[str, float]:
        return {
            "scale_linear": self.linear,
            "scale_quadratic": self.quadratic,
            "lines_fitted": len(self.lines),
        }

    def headline(self) -> dict[str, str]:
        return {"FWHM": f"{self.lines['fwhm_kev'][-1]:#.3g} at {self.lines['line_kev'][-1]:.4g} keV"}

    @describes({"calibration_lines": columns.LINES})
    def tables(self) -> dict[str, Table]:
        return {"calibration_lines": self.lines}


class EnergyCalibrator(Processor):
    """Finds a source's lines with no starting guess, fits a scale through zero, and fills `energy_kev`.

    A match that is weak or ambiguous fails the channel. A stated `adc_per_kev` is only compared with.
    """

    input: str = "calibration"
    """The input that was recorded with the source."""
    lines: tuple[Annotated[KeV, Field(gt=0)], ...] = Field(line_match.TH_232_KEV, max_length=_MOST_LINES)
    """The energies of the source's lines: at least three. By default, those of the Th-232 chain."""
    quadratic: bool = True
    """Fit a quadratic term as well as the linear one."""

    @field_validator("lines")
    @classmethod
    def _sorted(cls, lines: tuple[float, ...]) -> tuple[float, ...]:
        if len(set(lines)) < line_match.FEWEST_LINES:
            raise ValueError("give at least three different lines: any two peaks would match two")
        return tuple(sorted(set(lines)))

    @makes_result(
        "source_spectrum",
        needs={"source": "events@{input}", "data": "events@data"},
        reuse=True,
        uses=("amplitude", "baseline", "saturated", "heater"),
    )
    def find_peaks(self, channel: Channel, source: Table, data: Table, filter: Filter) -> SourceSpectrum:
        spectrum = LineSpectrum.of(measurable(source, filter), filter)
        factor = 1.0
        if spectrum.drift:
            target = BaselineRange.of(measurable(data, filter)["baseline"])
            is_near = spectrum.baselines.is_near(target)
            factor += spectrum.drift * float(spectrum.baselines.scaled(target.centre)) if is_near else 0
            channel.warn(
                f"The lines of '{self.input}' drift with the baseline by {abs(spectrum.drift):.2%} RMS. The "
                f"scale holds at the median baseline of '{'data' if is_near else self.input}'."
            )
        if _has_moving_line(spectrum):
            channel.warn(
                f"The lines of '{self.input}' move with time in a way that the baseline does not show. "
                "The scale holds for only part of the run."
            )
        peaks, amplitudes = spectrum.peaks, factor * spectrum.amplitudes
        peaks = peaks.with_columns(**{name: factor * peaks[name] for name in ("amplitude", "error", "sigma")})
        top = 1.1 * (peaks["amplitude"][-1] if len(peaks) > 1 else amplitudes.max(initial=filter.sigma))
        counts, edges = np.histogram(amplitudes, _BINS, (0, top))
        titles = "Particle pulses of the calibration run", "Amplitude [input units]", "Events per bin"
        histogram = Curve(*titles, edges, counts.astype(float), overflow=float(np.sum(amplitudes > top)))
        return SourceSpectrum(histogram, peaks, abs(spectrum.drift))

    @makes_result("scale", reuse=True)
    def calibrate(self, channel: Channel, source_spectrum: SourceSpectrum) -> Calibration:
        try:
            scale = self._fit(channel, source_spectrum)
        except line_match.NoMatchError as doubt:
            raise ChannelError(
                f"no energy scale from '{self.input}': {doubt}. Give a longer run with a source, or that "
                "source's lines in EnergyCalibrator.lines",
                Status.NO_CALIBRATION,
            ) from None
        stated = stated_scale(channel).linear
        if abs(scale.linear / stated - 1) > _STATED_SCALE_TOLERANCE:
            channel.warn(
                f"The input states {1 / stated:.5g} units per keV, but the lines give "
                f"{1 / scale.linear:.5g}, which is used."
            )
        return scale

    def _fit(self, channel: Channel, spectrum: SourceSpectrum) -> Calibration:
        match = line_match.match_lines(spectrum.peaks, np.array(self.lines))
        peaks, lines_kev = spectrum.peaks.where(match.peaks), np.array(self.lines)[match.lines]
        amplitudes = peaks["amplitude"]
        (linear, quadratic), covariance = line_match.fit_scale(
            amplitudes, peaks["error"], lines_kev, self.quadratic
        )
        slopes = linear + 2 * quadratic * amplitudes
        lines = Table(
            line_kev=lines_kev,
            amplitude=amplitudes,
            counts=peaks["counts"],
            residual_kev=EnergyScale(linear, quadratic).to_kev(amplitudes) - lines_kev,
            error_kev=slopes * peaks["error"],
            fwhm_kev=FWHM_IN_SIGMAS * slopes * np.hypot(peaks["sigma"], spectrum.drift * amplitudes),
        )
        self._judge(channel, lines, covariance / linear**2)
        channel.note(
            f"Matched {len(lines)} of {len(spectrum.peaks)} peaks to lines from {lines_kev[0]:g} to "
            f"{lines_kev[-1]:g} keV; the chance of an accident is about {match.chance:.0e}."
        )
        return Calibration(linear, quadratic, lines)

    def _judge(self, channel: Channel, lines: Table, relative_covariance: Array) -> None:
        """Refuses a scale that misses its own lines or is loose, from zero to the highest listed line."""
        misses = (np.abs(lines["residual_kev"]) - 3 * lines["error_kev"]) / lines["line_kev"]
        worst = misses.argmax()
        missed = (
            f"misses the {lines['line_kev'][worst]:g} keV line by {lines['residual_kev'][worst]:+.3g} keV"
        )
        missed += "" if self.quadratic else " without its quadratic term"
        if misses[worst] > _WORST_ERROR:
            raise line_match.NoMatchError(f"the scale {missed}")
        highest_kev = lines["line_kev"][-1]
        ends = np.array([[1, 0], [1, lines["amplitude"][-1] * self.lines[-1] / highest_kev]])
        at_zero, at_top = np.sqrt(np.einsum("ki,ij,kj->k", ends, relative_covariance, ends))
        if max(at_zero, at_top) > _WORST_ERROR:
            raise line_match.NoMatchError(f"its lines fix the scale to only {max(at_zero, at_top):.1%}")
        if misses[worst] > 2 * _GOOD_ERROR:
            channel.warn(f"The scale {missed}.")
        if at_top > _GOOD_ERROR or highest_kev < self.lines[-1] / 2:
            channel.warn(
                f"The highest line found is at {highest_kev:g} keV. At {self.lines[-1]:g} keV the scale "
                f"has a statistical error of {at_top:.2%}."
            )

    @makes_table("events", adds=columns.ENERGY, uses=("amplitude",))
    def apply(self, events: Table, scale: EnergyScale) -> Table:
        return events.with_columns(energy_kev=scale.to_kev(events["amplitude"]))

    @draws("Peaks of the calibration run")
    def draw_peaks(self, figure: Figure, source_spectrum: SourceSpectrum) -> None:
        histogram, peaks = source_spectrum.histogram, source_spectrum.peaks["amplitude"]
        counts = histogram.values.reshape(_BINS_DRAWN, -1).sum(axis=1)
        edges = histogram.edges[:: _BINS // _BINS_DRAWN]
        axes = figure.subplots()
        axes.stairs(counts, edges, color=RAW_COLOUR, linewidth=0.8)
        heights = counts[np.searchsorted(edges, peaks) - 1]
        axes.plot(peaks, 1.5 * heights + 1, "v", color=FILTERED_COLOUR, label=f"{len(peaks)} peaks found")
        axes.set(xlabel=histogram.x_title, ylabel=histogram.y_title, ylim=(0.5, 3 * counts.max() + 3))
        axes.set_yscale("log")
        axes.legend()

    @draws("Residuals and widths of the calibration lines")
    def draw_lines(self, figure: Figure, scale: EnergyScale) -> None:
        if not isinstance(scale, Calibration):
            return
        lines = scale.lines
        residuals, widths = figure.subplots(1, 2, sharex=True)
        residuals.axhline(0, color=FILTERED_COLOUR)
        residuals.errorbar(lines["line_kev"], lines["residual_kev"], lines["error_kev"], fmt="o")
        residuals.set(xlabel="Line [keV]", ylabel="Fitted minus true energy [keV]", xlim=(0, None))
        errors = lines["fwhm_kev"] / np.sqrt(2 * lines["counts"])
        widths.errorbar(lines["line_kev"], lines["fwhm_kev"], errors, fmt="o")
        widths.set(xlabel="Line [keV]", ylabel="FWHM [keV]", ylim=(0, None))


def _has_moving_line(spectrum: LineSpectrum) -> bool:
    peaks, amplitudes = spectrum.peaks, spectrum.amplitudes
    sharpest = peaks["amplitude"][np.argsort(peaks["error"] / peaks["amplitude"])[:_LINES_WATCHED]]
    return any(wanders(amplitudes[np.abs(amplitudes / centre - 1) < _WANDER_RANGE]) for centre in sharpest)
