"""Finds the energy scale from the lines of a calibration source."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field, PositiveFloat, field_validator, model_validator

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Curve,
    Processor,
    Seconds,
    Status,
    Table,
    draws,
    makes_result,
    makes_table,
    rechecks,
)
from chainrun.plugins.calibration import columns, plots, scale_checks
from chainrun.plugins.calibration.line_match import Match, NoMatchError, match_lines
from chainrun.plugins.calibration.scale import Calibration, SourceSpectrum
from chainrun.plugins.calibration.scale_fit import fit_scale, with_given_peaks
from chainrun.plugins.dsp.spectral_peaks import find_peaks
from chainrun.plugins.gain.baselines import BaselineRange
from chainrun.plugins.gain.gain import AnyFilter, is_particle, measure_gain, noise_of, variables_in
from chainrun.plugins.lines.known_lines import TH_232_KEV, Line, LineList, LineName, lines_named
from chainrun.plugins.protocols import ScaleLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Pairs of lines are tried on pairs of peaks.
_MOST_LINES = 50
# A line is a few bins wide in the output.
_BINS = 8000
# The output keeps this many of the sorted amplitudes, and as many again where they are sparse.
_AMPLITUDES_KEPT = 20_000


class EnergyCalibrator(Processor):
    """Finds a source's lines with no starting guess, fits a smooth rising scale, and fills `energy_kev`.

    A match of three or more lines that is weak or ambiguous fails the channel. One or two lines are taken to
    be the strongest peaks. A stated `adc_per_kev` is only compared with.
    """

    step_version = 2
    reuses_versions = (1,)

    input: str = "calibration"
    """The input that was recorded with the source."""
    lines: LineList = Field(TH_232_KEV, min_length=1, max_length=_MOST_LINES)
    """Energies, fluorescence lines such as `Cu Ka`, or sources such as `Fe-55`. The default is Th-232."""
    quadratic: bool = True
    """Whether the scale may bend. If not, the energy is proportional to the amplitude."""
    amplitudes: dict[LineName, PositiveFloat] = Field(default_factory=dict, max_length=_MOST_LINES)
    """The rough amplitudes of any lines, such as `{5.899 keV: 12400}`. Without `lines`, just these count."""
    time_range: tuple[Seconds, Seconds] | None = None
    """Calibrate only on the events whose `time_s` lies between these two times."""

    @field_validator("lines")
    @classmethod
    def _sorted(cls, lines: tuple[float | str, ...]) -> tuple[float | str, ...]:
        return tuple(sorted(set(lines), key=lambda entry: lines_named([entry])[0].kev))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.time_range and self.time_range[0] >= self.time_range[1]:
            raise ValueError("`time_range` must be a start and a later end, such as [0 s, 40 min]")
        if sources := [name for name in self.amplitudes if len(lines_named([name])) > 1]:
            raise ValueError(f"`amplitudes` takes single lines, but '{sources[0]}' has several")
        if np.any(np.diff([amplitude for _, amplitude in sorted(self._given().items())]) <= 0):
            raise ValueError("`amplitudes` must rise with the energies of the lines")
        return self

    def _given(self) -> dict[float, float]:
        return {lines_named([name])[0].kev: amplitude for name, amplitude in self.amplitudes.items()}

    def _lines(self) -> list[Line]:
        """Return the listed lines, and those of `amplitudes` that are not among them."""
        listed = [] if self.amplitudes and self.lines == TH_232_KEV else lines_named(self.lines)
        more = [
            one
            for one in lines_named(self.amplitudes)
            if all(abs(one.kev / o.kev - 1) > 1e-3 for o in listed)
        ]
        return sorted(listed + more, key=lambda line: line.kev)

    @makes_result(
        "source_spectrum",
        needs={"source": "events@{input}", "data": "events@data"},
        reuse=True,
        uses=("amplitude",),
    )
    def find_peaks(
        self, channel: Channel, source: Table, data: Table, filter: AnyFilter | None = None
    ) -> SourceSpectrum:
        source = self._in_time_range(source)
        is_used, drift = is_particle(source, filter), 0.0
        amplitudes = source["amplitude"].astype(float)
        if "amplitude_raw" not in source:
            gains, drift = self._drift(channel, source, data, filter)
            amplitudes = amplitudes / gains
        ordered = np.sort(amplitudes[is_used])
        peaks = find_peaks(ordered, noise_of(filter))
        top = 1.1 * (peaks["amplitude"][-1] if len(peaks) > 1 else ordered.max(initial=noise_of(filter)) or 1)
        counts, edges = np.histogram(ordered, _BINS, (0, top))
        titles = "Particle pulses of the calibration run", "Amplitude [input units]", "Events per bin"
        histogram = Curve(*titles, edges, counts.astype(float), overflow=float(np.sum(ordered > top)))
        ranks = np.arange(len(ordered))
        is_kept = (ranks % (len(ranks) // _AMPLITUDES_KEPT + 1) == 0) | (ranks == len(ranks) - 1)
        ends = np.flatnonzero(np.diff(np.floor(np.minimum(ordered / top, 2) * _AMPLITUDES_KEPT / 2)))
        is_kept[ends] = is_kept[ends + 1] = True
        return SourceSpectrum(histogram, peaks, drift, ranks[is_kept].astype(np.int32), ordered[is_kept])

    def _in_time_range(self, events: Table) -> Table:
        if self.time_range is None:
            return events
        times = events["time_s"]
        if len(within := events.where((times >= self.time_range[0]) & (times < self.time_range[1]))) == 0:
            has_times = np.isfinite(times).any()
            known = (
                f"run from {np.nanmin(times):.10g} to {np.nanmax(times):.10g} s"
                if has_times
                else "have no times"
            )
            raise ChannelError(
                f"no event of '{self.input}' lies in EnergyCalibrator.time_range. Its events {known}",
                Status.NO_CALIBRATION,
            )
        return within

    def _drift(
        self, channel: Channel, source: Table, data: Table, filter: AnyFilter | None
    ) -> tuple[Array | float, float]:
        """Return the gain of each event, if its drift would hide the lines, and the RMS of that."""
        is_used = is_particle(source, filter)
        gain, fit = measure_gain(channel, source, filter, is_used - 1)
        if fit.narrowing < math.log(2) / 2:
            return 1.0, 0.0
        gains = gain.at(variables_in(source, filter))
        drift = float(np.std(gains[is_used]))
        baselines = variables_in(data, filter).columns.get("baseline", np.empty(0))
        if len(gain.pieces.starts) or any(term.column == "sample" for term in gain.terms):
            channel.warn(
                f"The lines of '{self.input}' move with time by {drift:.2%} RMS, so the scale holds for only "
                "part of the run. Put GainStabilizer before this step."
            )
            return gains, drift
        is_near = gain.baselines.is_near(BaselineRange.of(baselines))
        held = "the median baseline of 'data'" if is_near else f"the mean gain of '{self.input}'"
        channel.warn(
            f"The lines of '{self.input}' drift with the baseline or the pulse shape by {drift:.2%} RMS. The "
            f"scale holds at {held}. Put GainStabilizer before this step."
        )
        warmer = np.nanmedian(baselines) - gain.baselines.centre if is_near else 0.0
        return gains / math.exp(gain.slope * warmer), drift

    @makes_result("scale", reuse=True)
    def calibrate(self, channel: Channel, source_spectrum: SourceSpectrum) -> Calibration:
        lines = self._lines()
        lines_kev = np.array([line.kev for line in lines])
        given = {int(np.abs(lines_kev - kev).argmin()): amplitude for kev, amplitude in self._given().items()}
        peaks, pinned = with_given_peaks(source_spectrum.peaks, given)
        try:
            match = self._match(channel, peaks, lines_kev, pinned)
            matched = [lines[n] for n in match.lines]
            scale = fit_scale(
                replace(source_spectrum, peaks=peaks.where(match.peaks)), matched, self.quadratic
            )
            scale_checks.judge(channel, scale, lines_kev[-1], self.quadratic)
        except NoMatchError as doubt:
            raise ChannelError(
                f"no energy scale from '{self.input}': {doubt}. "
                f"{scale_checks.advice(peaks, self.lines == TH_232_KEV)}",
                Status.NO_CALIBRATION,
            ) from None
        scale_checks.tell_of_match(channel, peaks, match, matched, [lines[n] for n in pinned])
        scale_checks.compare_with_stated(channel, scale)
        return scale

    def _match(self, channel: Channel, peaks: Table, lines_kev: Array, pinned: dict[int, int]) -> Match:
        try:
            return match_lines(peaks, lines_kev, pinned)
        except NoMatchError as doubt:
            if not pinned:
                raise
            channel.warn(f"Only the lines in EnergyCalibrator.amplitudes are used, since {doubt}.")
            return Match(np.array([pinned[line] for line in sorted(pinned)]), np.array(sorted(pinned)))

    @rechecks("scale")
    def recheck(
        self,
        channel: Channel,
        scale: Calibration,
        source_spectrum: SourceSpectrum,
        events: Table,
        filter: AnyFilter | None = None,
    ) -> Calibration:
        peaks = find_peaks(events["amplitude"][is_particle(events, filter)], noise_of(filter))
        scale_checks.compare_with_peaks(channel, source_spectrum.peaks, peaks)
        is_corrected = "amplitude_raw" in events and len(events) > 0
        gain = np.nanmedian(events["amplitude_raw"] / events["amplitude"]) if is_corrected else 1.0
        scale_checks.compare_with_stated(channel, scale, float(gain))
        return scale

    @makes_table("events", adds=columns.ENERGY, uses=("amplitude",))
    def apply(self, events: Table, scale: Calibration) -> Table:
        energies = scale.to_kev(events["amplitude"])
        return events.with_columns(
            energy_kev=energies,
            scale_error_kev=scale.error_kev(events["amplitude"]),
            extrapolated=scale.is_beyond(energies),
        )

    @draws("Peaks of the calibration run")
    def draw_peaks(self, figure: Figure, source_spectrum: SourceSpectrum) -> None:
        plots.draw_peaks(figure, source_spectrum)

    @draws("Residuals and widths of the calibration lines")
    def draw_lines(self, figure: Figure, scale: ScaleLike) -> None:
        if isinstance(scale, Calibration):
            plots.draw_scale(figure, scale)
