"""Takes the drift of the gain out of the amplitudes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.polynomial import polyval
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    KeV,
    Processor,
    Result,
    Stream,
    Table,
    describes,
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.calibration import columns
from chainrun.plugins.calibration.baselines import SLOW_REACH_WINDOWS, TAIL_WINDOWS, slow_baselines
from chainrun.plugins.calibration.gain import fit_gain, wanders
from chainrun.plugins.calibration.gain_steps import Pieces, find_pieces, neighbour_scatter
from chainrun.plugins.calibration.line_match import TH_232_KEV, NoMatchError, match_lines
from chainrun.plugins.calibration.line_spectrum import (
    BaselineRange,
    LineSpectrum,
    measurable,
    with_thermometers,
)
from chainrun.plugins.dsp.intervals import largest_within
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A smaller pulse scatters by over 5%, more than the gain drifts.
_SMALLEST_REFERENCE_SNR = 20.0
# Pulses that scatter by a larger share of their height are not one peak.
_MAX_REFERENCE_SCATTER = 0.06
# A rough scale puts a line within this share of its amplitude.
_LINE_SEARCH_SHARE = 0.05
# Well under the width of a line, so no better reference is looked for.
_NEGLIGIBLE_GAIN_ERROR = 3e-4
# Drift moves the gain between two runs by less. More suggests other settings, and is warned of.
_MAX_GAIN_CHANGE = 0.05
# About the width of a line. A larger error shows in the spectrum, and is warned of.
_MAX_GAIN_ERROR = 1e-3
# They are kept only to be drawn, and travel with every task.
_MOST_PULSES_KEPT = 5000
# Pulses within this share of a line are followed along the run. A wider band would take in other lines.
_LARGEST_STEP_OF_A_LINE = 0.08
# A small reference cannot show the noise of the quick thermometer, which large pulses would then suffer.
_ERROR_WEIGHTS = {"baseline": 1.0, "quick": 1.3}


@dataclass(frozen=True)
class Gain(Result):
    """One input's gain against its baseline. Dividing by it gives the stabilised amplitude."""

    baselines: BaselineRange
    terms: Array = field(default_factory=lambda: np.ones(1))
    """A polynomial in the scaled baseline."""
    limits: tuple[float, float] = (0.0, 0.0)
    """Beyond these scaled baselines the gain is held, not extrapolated."""
    reference: str = ""
    thermometer: str = "baseline"
    """The column of `with_thermometers` that the gain follows."""
    pulses: Table = field(default_factory=Table)
    """Some of the reference pulses, to draw."""
    levels: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each known reference's amplitude at the median baseline, and the relative error of that."""
    pieces: Pieces = field(default_factory=Pieces)
    """All of the above holds for events that these have levelled."""

    @property
    def error(self) -> float:
        return self.levels[self.reference][1]

    def at(self, events: Table) -> Array:
        x = np.nan_to_num(self.baselines.scaled(events[self.thermometer]))
        return np.asarray(polyval(np.clip(x, *self.limits), self.terms))

    def stabilised(self, events: Table) -> Array:
        return np.asarray(events["amplitude"] / self.at(events))

    @describes(columns.GAIN)
    def summary(self) -> dict[str, float]:
        drift = float(np.std(self.at(self.pulses))) if self.reference else math.nan
        return {"gain_drift": drift, "gain_steps": len(self.pieces.starts)}


class GainStabilizer(Processor):
    """Fits a reference pulse's amplitude against the baseline, in each input, and corrects every event.

    `amplitude` becomes what it would be at the median baseline of `data`; `amplitude_raw` keeps the filter's.
    The reference is the best heater pulse, or else `line`. With neither it says so, and corrects no drift.
    Steps in the gain, which the heater or the strongest line shows, are corrected piece by piece.
    """

    heater_energy: KeV | None = Field(None, gt=0)
    """The nominal energy of the reference heater pulse. By default, the one that shows the gain best."""
    line: KeV | None = Field(None, gt=0)
    """A line to use where no heater pulse shows the gain well, such as `2614.5 keV`."""
    min_pulses: int = Field(12, ge=8)
    """The fewest pulses that make a reference."""
    input: str = "calibration"
    """The input whose Th-232 lines show roughly where `line` is, if no `adc_per_kev` does."""
    also: str = "events"
    """Another trigger's table to correct too, such as `standard_events`."""

    @makes_table(
        "events",
        reach=lambda filter: SLOW_REACH_WINDOWS * filter.window,
        adds=columns.SLOW_BASELINE,
        uses=lambda stream: ["snr" if stream else "baseline"],
    )
    def read_temperature(self, events: Table, filter: Filter, stream: Stream | None = None) -> Table:
        if stream is None:  # records, whose baseline is all that is known
            return events.with_columns(baseline_slow=events["baseline"])
        slow = slow_baselines(stream, events["sample"], events["snr"], filter.window)
        return events.with_columns(baseline_slow=slow)

    @makes_result("line_amplitude", needs={"events": "events@{input}"})
    def locate_line(self, channel: Channel, events: Table, filter: Filter) -> float | None:
        if self.line is None:
            return None
        if (stated := stated_scale(channel)).is_known:
            return self.line / stated.linear
        events = measurable(events, filter)
        events = self._pieces(channel, events, filter).levelled(events)
        peaks, lines_kev = LineSpectrum.of(events, filter).peaks, np.array(TH_232_KEV)
        try:
            match = match_lines(peaks, lines_kev)
        except NoMatchError:
            return None
        gains = peaks["amplitude"][match.peaks] / lines_kev[match.lines]
        return self.line * float(np.interp(self.line, lines_kev[match.lines], gains))

    @makes_result("own_gain", uses=("amplitude", "baseline", "saturated", "heater"))
    def fit(self, channel: Channel, events: Table, filter: Filter, line_amplitude: float | None) -> Gain:
        events = measurable(events, filter)
        pieces = self._pieces(channel, events, filter)
        _tell_of_steps(channel, pieces)
        events = pieces.levelled(events)
        flat = Gain(BaselineRange.of(events["baseline"]), pieces=pieces)
        references = self._heater_pulses(events, filter)
        fits = _fits(flat, references)
        if not any(fit.error < _NEGLIGIBLE_GAIN_ERROR for fit in fits):
            line_pulses = self._line_pulses(channel, events, filter, line_amplitude)
            references, fits = references | line_pulses, fits + _fits(flat, line_pulses)
        if not fits:
            line = f"no line at {self.line:g} keV" if self.line else "GainStabilizer.line is not set"
            channel.warn(
                f"'{channel.input}' has no reference heater pulse and {line}, so its gain is not stabilised."
            )
            return flat
        gain = min(fits, key=lambda fit: fit.error * _ERROR_WEIGHTS[fit.thermometer])
        # References that have no name cannot be recognised in another run.
        named = {fit.reference for fit in fits if "keV" in fit.reference}
        levels = {name: _level(gain, references[name]) for name in sorted(named)}
        _describe(channel, gain, references[gain.reference])
        return replace(gain, levels=levels, pieces=pieces)

    def _pieces(self, channel: Channel, events: Table, filter: Filter) -> Pieces:
        """By the reference that would show the smallest step: a heater's pulses, or those near a line."""
        groups = list(self._heater_pulses(events, filter).values())
        if min(map(_step_resolution, groups), default=math.inf) > _NEGLIGIBLE_GAIN_ERROR / 10:
            spectrum = LineSpectrum.of(events, filter)
            for top in spectrum.peaks["amplitude"][
                np.argsort(spectrum.peaks["error"] / spectrum.peaks["amplitude"])[:1]
            ]:
                groups.append(
                    spectrum.events.where(np.abs(spectrum.amplitudes / top - 1) < _LARGEST_STEP_OF_A_LINE)
                )
        return find_pieces(min(groups, key=_step_resolution), channel.segments[:, 0]) if groups else Pieces()

    def _heater_pulses(self, events: Table, filter: Filter) -> dict[str, Table]:
        fired = events.where(
            events["heater"] & (events["amplitude"] > _SMALLEST_REFERENCE_SNR * filter.sigma)
        )
        nominal = np.where(fired["heater_kev"] > 0, fired["heater_kev"], 0)
        energies, counts = np.unique(nominal, return_counts=True)
        return {
            f"the {energy:g} keV heater" if energy else "the heater": fired.where(nominal == energy)
            for energy in energies[counts >= self.min_pulses].tolist()
            if self.heater_energy is None or math.isclose(energy, self.heater_energy, rel_tol=1e-4)
        }

    def _line_pulses(
        self, channel: Channel, events: Table, filter: Filter, expected: float | None
    ) -> dict[str, Table]:
        if self.line is None:
            return {}
        spectrum = LineSpectrum.of(events, filter)
        peaks, name = spectrum.peaks.where(spectrum.peaks["counts"] >= self.min_pulses), "the strongest line"
        if expected is not None:
            peaks = peaks.where(np.abs(peaks["amplitude"] / expected - 1) < _LINE_SEARCH_SHARE)
            name = f"the {self.line:g} keV line" if len(peaks) == 1 else name
        elif len(peaks):
            channel.warn(
                f"No scale shows where {self.line:g} keV is, so the strongest line stands in for it."
            )
        if len(peaks) == 0:
            return {}
        best = np.argmax(peaks["amplitude"] / peaks["error"])
        is_near = np.abs(spectrum.amplitudes - peaks["amplitude"][best]) < 5 * peaks["sigma"][best]
        return {name: spectrum.events.where(is_near)}

    @makes_result("reference_gain", needs={"own_gain": "own_gain@data"}, reuse=True)
    def remember(self, own_gain: Gain) -> Gain:
        """The energy scale holds at this gain, so runs that reuse the scale are brought to it."""
        return own_gain

    @makes_result("gain", needs={"data": "reference_gain"})
    def link(self, channel: Channel, own_gain: Gain, data: Gain) -> Gain:
        """Brings an input to the gain that `data`, or the run that is reused, has at its median baseline."""
        if channel.input == "data" and (own_gain.baselines, own_gain.levels) == (data.baselines, data.levels):
            return own_gain
        shared = own_gain.levels.keys() & data.levels.keys()
        first = "the reused run" if channel.input == "data" else "'data'"
        if not shared and len(own_gain.pieces.starts) + len(data.pieces.starts):
            channel.warn(
                f"'{channel.input}' and {first} share no reference, so their longest pieces are taken to "
                "have one gain. The scale may be off by a step: name a line of both in GainStabilizer.line."
            )
        if not own_gain.reference:
            return own_gain
        is_near = own_gain.baselines.is_near(data.baselines)
        ratio = float(polyval(own_gain.baselines.scaled(data.baselines.centre), own_gain.terms[:2]))
        ratio, how = (ratio, "the baseline") if is_near else (1.0, "")
        errors = {name: math.hypot(own_gain.levels[name][1], data.levels[name][1]) for name in sorted(shared)}
        if errors:
            name = min(errors, key=errors.__getitem__)
            measured = data.levels[name][0] / own_gain.levels[name][0]
            if (
                errors[name] < _NEGLIGIBLE_GAIN_ERROR
                or abs(measured - ratio) > 3 * errors[name]
                or not is_near
            ):
                ratio, how = measured, name
        if not how:
            channel.warn(
                f"'{channel.input}' and {first} share no reference, and their baselines are far apart. "
                "Their gains are taken to be equal."
            )
        else:
            tell = channel.warn if abs(ratio - 1) > _MAX_GAIN_CHANGE else channel.note
            tell(f"By {how}, the gain of {first} is {ratio:.4f} times that of '{channel.input}'.")
        return replace(own_gain, terms=own_gain.terms / ratio)

    @makes_table(
        "events",
        reach=lambda filter: (TAIL_WINDOWS * filter.window, 0),
        adds=columns.STABILISED,
        uses=("amplitude", "energy_kev", "baseline"),
    )
    def correct(self, events: Table, filter: Filter, gain: Gain) -> Table:
        levelled = gain.pieces.levelled(with_thermometers(events, filter))
        gains = gain.at(levelled) * gain.pieces.gains_at(events["sample"])
        return events.with_columns(
            amplitude=events["amplitude"] / gains,
            energy_kev=events["energy_kev"] / gains,
            amplitude_raw=events["amplitude"],
        )

    @makes_table(
        "{also}",
        needs={"rows": "{also}"},
        reach=lambda filter: filter.window,
        adds=columns.RAW_AMPLITUDE,
        uses=("amplitude",),
    )
    def correct_also(self, rows: Table, events: Table, filter: Filter) -> Table:
        """These rows have no baseline, so each takes the correction of the largest event near it."""
        if "amplitude_raw" in rows:
            return rows
        near = largest_within(rows["sample"], events["sample"], events["amplitude"], *[filter.window] * 2)
        factors = np.append(events["amplitude"] / events["amplitude_raw"], 1)[near]
        return rows.with_columns(amplitude=rows["amplitude"] * factors, amplitude_raw=rows["amplitude"])

    @draws("Gain against the baseline")
    def draw(self, figure: Figure, own_gain: Gain) -> None:
        _draw_gain(figure, "data", own_gain)

    @draws("Gain against the baseline in the calibration", needs={"other": "own_gain@{input}"})
    def draw_other(self, figure: Figure, reference_gain: Gain, other: Gain) -> None:
        if other.baselines != reference_gain.baselines:
            _draw_gain(figure, self.input, other)


def _draw_gain(figure: Figure, name: str, gain: Gain) -> None:
    if gain.reference:
        axes = figure.subplots()
        pulses = gain.pulses.sorted_by(gain.thermometer)
        baselines, raw, stable = pulses[gain.thermometer], pulses["amplitude"], gain.stabilised(pulses)
        axes.plot(baselines, raw, ".", markersize=3, color=RAW_COLOUR, label="as filtered")
        axes.plot(baselines, stable, ".", markersize=3, color=MARK_COLOUR, label="stabilised")
        axes.plot(baselines, np.median(stable) * gain.at(pulses), color=FILTERED_COLOUR, label="fit")
        axes.set(xlabel="Baseline [input units]", ylabel="Amplitude [input units]")
        axes.set_title(f"{name}: {gain.reference}", parse_math=False)
        axes.locator_params(axis="x", nbins=5)
        axes.legend()


def _fits(flat: Gain, references: dict[str, Table]) -> list[Gain]:
    """The gain as each reference and thermometer show it, for those that make one peak."""
    fits = []
    for (name, pulses), thermometer in product(references.items(), _ERROR_WEIGHTS):
        x = flat.baselines.scaled(pulses[thermometer])
        terms, inliers = fit_gain(x, pulses["amplitude"])
        low, high = float(x[inliers].min()), float(x[inliers].max())
        limits = (low - (high - low) / 2, high + (high - low) / 2)
        shown = Table({column: pulses[column] for column in (*_ERROR_WEIGHTS, "amplitude")}).where(inliers)
        shown = shown.where(slice(None, None, len(shown) // _MOST_PULSES_KEPT + 1))
        gain = Gain(flat.baselines, terms / terms[0], limits, name, thermometer, shown)
        is_sane = np.all(np.abs(polyval(np.linspace(*limits), gain.terms) - 1) < 0.5)
        if is_sane and _scatter(gain, pulses) < _MAX_REFERENCE_SCATTER:
            fits.append(replace(gain, levels={name: _level(gain, pulses)}))
    return fits


def _step_resolution(pulses: Table) -> float:
    return (
        neighbour_scatter(np.log(pulses["amplitude"])) / math.sqrt(len(pulses))
        if len(pulses) > 1
        else math.inf
    )


def _tell_of_steps(channel: Channel, pieces: Pieces) -> None:
    if len(pieces.starts) == 0:
        return
    steps = pieces.gains[1:] / pieces.gains[:-1] - 1
    largest = np.abs(steps).argmax()
    unsure = (
        f" For {pieces.unsure_samples / channel.rate_hz:.3g} s round them, events may have the wrong one."
    )
    channel.warn(
        f"The gain of '{channel.input}' steps in a way that the baseline does not show: {len(steps)} in "
        f"all, the largest by {steps[largest]:+.2%} at {pieces.starts[largest] / channel.rate_hz:.6g} s. "
        f"Each piece is corrected to the gain of the longest.{unsure if pieces.unsure_samples else ''}"
    )


def _describe(channel: Channel, gain: Gain, pulses: Table) -> None:
    before, after = (_scatter(each, pulses) for each in (Gain(gain.baselines), gain))
    channel.note(
        f"'{channel.input}': {len(pulses)} pulses of {gain.reference} scatter by {before:.3%}, and by "
        f"{after:.3%} once corrected."
    )
    stable = gain.stabilised(pulses)
    if gain.error > _MAX_GAIN_ERROR:
        channel.warn(f"In '{channel.input}', {gain.reference} shows the gain to only {gain.error:.2%}.")
    elif np.ptp(np.quantile(stable, [0.1, 0.9])) > _MAX_GAIN_ERROR * np.median(stable) and wanders(stable):
        channel.warn(f"The gain of '{channel.input}' also moves in a way that the baseline does not show.")


def _scatter(gain: Gain, pulses: Table) -> float:
    stable = gain.stabilised(pulses)
    return float(mad_sigma(stable) / np.median(stable))


def _level(gain: Gain, pulses: Table) -> tuple[float, float]:
    median = float(np.median(gain.stabilised(pulses)))
    return median, 1.25 * _scatter(gain, pulses) / math.sqrt(len(pulses))
