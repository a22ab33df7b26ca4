"""Takes the drift of the gain out of the amplitudes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from chainrun.core import Array, Channel, KeV, Processor, Stream, Table, draws, makes_result, makes_table
from chainrun.plugins.calibration import columns, plots
from chainrun.plugins.calibration.line_match import NoMatchError, match_lines
from chainrun.plugins.dsp.intervals import largest_within
from chainrun.plugins.dsp.spectral_peaks import find_peaks
from chainrun.plugins.gain.baselines import SLOW_REACH_WINDOWS, TAIL_WINDOWS, slow_baselines
from chainrun.plugins.gain.gain import AnyFilter, Gain, is_particle, measure_gain, noise_of, variables_in
from chainrun.plugins.gain.gain_fit import GainFit
from chainrun.plugins.gain.gain_terms import TIME
from chainrun.plugins.gain.sharpness import common_shift
from chainrun.plugins.lines.clean_events import flagged, is_measurable
from chainrun.plugins.lines.known_lines import TH_232_KEV
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.energy_scale import EnergyScale, energy_scale, stated_scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A smaller pulse scatters by over 5%, more than the gain drifts.
_SMALLEST_HEATER_SNR = 20.0
# A rough scale puts a line within this fraction of its amplitude.
_LINE_SEARCH = 0.05
# Well under the width of a line, so such a reference is taken whatever the baseline says.
_NEGLIGIBLE_GAIN_ERROR = 3e-4
# Drift moves the gain between two runs by less. More suggests other settings, and is warned of.
_MAX_GAIN_CHANGE = 0.05
# About the width of a line. A larger error shows in the spectrum, and is warned of.
_MAX_GAIN_ERROR = 1e-3
# Drift that widens the lines by a larger factor is warned of.
_MAX_BLUR = 1.2
_TITLES = {TIME: "time", "baseline": "the baseline", "quick": "the baseline", "phase": "arrival"}


class GainStabilizer(Processor):
    """Finds the gain that makes the lines and heater pulses of each input sharpest, and corrects every event.

    The gain is a smooth function of the baseline, time, arrival and shape terms, with steps where all lines
    move together. It is used only if events that were held out get sharper. `amplitude` becomes what it would
    be at the mean gain of `data`, and `amplitude_raw` keeps the earlier value.
    """

    step_version = 2
    reuses_versions = (1,)

    heater_energy: KeV | None = Field(None, gt=0)
    """The nominal energy of the only heater pulses to use. By default all are used."""
    line: KeV | None = Field(None, gt=0)
    """A line that all runs have, such as `2614.5 keV`. It links their gains if they share no heater pulse."""
    min_pulses: int = Field(12, ge=8)
    """The fewest pulses that make a heater energy, or `line`, a reference."""
    input: str = "calibration"
    """The input whose Th-232 lines show roughly where `line` is, if no `adc_per_kev` does."""
    also: str = "events"
    """Another trigger's table to correct too, such as `standard_events`."""

    @makes_table(
        "events",
        reach=lambda filter: SLOW_REACH_WINDOWS * filter.window if filter else 0,
        adds=columns.SLOW_BASELINE,
        uses=lambda stream: ["snr" if stream else "amplitude"],
    )
    def read_temperature(
        self, events: Table, filter: AnyFilter | None = None, stream: Stream | None = None
    ) -> Table:
        if stream is None or filter is None:  # The events' own columns are all that is known.
            known = events.columns.get("baseline", np.full(len(events), np.nan))
            return events.with_columns(baseline_slow=events.columns.get("baseline_slow", known))
        slow = slow_baselines(stream, events["sample"], events["snr"], filter.window)
        return events.with_columns(baseline_slow=slow)

    @makes_result("line_amplitude", needs={"events": "events@{input}"})
    def locate_line(self, channel: Channel, events: Table, filter: AnyFilter | None = None) -> float | None:
        if self.line is None:
            return None
        if (stated := stated_scale(channel)).is_known:
            return self.line / stated.linear
        gain, _ = measure_gain(channel, events, filter, self._groups(events, filter)[0])
        amplitudes = (events["amplitude"] / gain.at(variables_in(events, filter)))[
            is_particle(events, filter)
        ]
        peaks, lines_kev = find_peaks(amplitudes, noise_of(filter)), np.array(TH_232_KEV)
        try:
            match = match_lines(peaks, lines_kev)
        except NoMatchError:
            return None
        gains = peaks["amplitude"][match.peaks] / lines_kev[match.lines]
        return self.line * float(np.interp(self.line, lines_kev[match.lines], gains))

    @makes_result("own_gain", uses=("amplitude",))
    def fit(
        self, channel: Channel, events: Table, line_amplitude: float | None, filter: AnyFilter | None = None
    ) -> Gain:
        groups, heaters_kev = self._groups(events, filter)
        gain, fit = measure_gain(channel, events, filter, groups)
        _tell_of_steps(channel, gain)
        _describe(channel, gain, fit, has_named_line=self.line is not None)
        _tell_of_what_is_left(channel, fit)
        names = {
            row: f"the {heaters_kev[int(group) - 1]:g} keV heater"
            for row, group in enumerate(fit.lines["group"])
            if group and heaters_kev[int(group) - 1]
        }
        names |= self._named_line(channel, fit.lines, line_amplitude)
        levels = {
            name: (math.exp(fit.lines["centre"][n]), float(fit.lines["error"][n]))
            for n, name in names.items()
        }
        return replace(gain, levels=levels, kev_per_unit=stated_scale(channel).linear)

    def _groups(self, events: Table, filter: AnyFilter | None) -> tuple[Array, list[float]]:
        """Return each event's group for `measure_gain`, and the nominal energy of each heater group, or 0."""
        is_large = events["amplitude"] > _SMALLEST_HEATER_SNR * noise_of(filter)
        fired = is_measurable(events) & flagged(events, "heater") & is_large
        nominal = np.nan_to_num(events.columns.get("heater_kev", np.zeros(len(events)))).clip(0)
        energies, counts = np.unique(nominal[fired], return_counts=True)
        used = [
            energy
            for energy in energies[counts >= self.min_pulses].tolist()
            if self.heater_energy is None or math.isclose(energy, self.heater_energy, rel_tol=1e-4)
        ]
        groups = is_particle(events, filter) - 1
        for group, energy in enumerate(used, 1):
            groups[fired & (nominal == energy)] = group
        return groups, used

    def _named_line(self, channel: Channel, lines: Table, expected: float | None) -> dict[int, str]:
        """Return the name of `line` by its row in `lines`, if it is clear which that is."""
        if self.line is None or expected is None:
            return {}
        is_near = (lines["group"] == 0) & (np.abs(lines["centre"] - math.log(expected)) < _LINE_SEARCH)
        rows = np.flatnonzero(is_near & (lines["counts"] >= self.min_pulses))
        if len(rows) == 0:
            channel.warn(
                f"'{channel.input}' has no line at {self.line:g} keV, which GainStabilizer.line names."
            )
        return {int(rows[0]): f"the {self.line:g} keV line"} if len(rows) == 1 else {}

    @makes_result("reference_gain", needs={"own_gain": "own_gain@data"}, reuse=True)
    def remember(self, own_gain: Gain) -> Gain:
        """The energy scale holds at this gain, so runs that reuse the scale are brought to it."""
        return own_gain

    @makes_result("gain", needs={"data": "reference_gain"})
    def link(self, channel: Channel, own_gain: Gain, data: Gain) -> Gain:
        """Bring an input to the mean gain of `data`, or of the run that is reused."""
        if channel.input == "data" and _is_same_run(own_gain, data):
            return own_gain
        own, first = f"'{channel.input}'", "the reused run" if channel.input == "data" else "'data'"
        ratio, how = _ratio(own_gain, data)
        if not how:
            channel.warn(
                f"{own} and {first} share no reference, and their baselines do not link them. Their "
                "gains are "
                "taken to be equal. Name a line of both in GainStabilizer.line."
            )
        else:
            tell = channel.warn if abs(ratio - 1) > _MAX_GAIN_CHANGE else channel.note
            tell(f"By {how}, the gain of {first} is {ratio:.4f} times that of {own}.")
        if how == "the baseline" and len(own_gain.pieces.starts) + len(data.pieces.starts):
            channel.warn(
                f"{own} and {first} share no reference, so their longest pieces are taken to have one gain. "
                "The scale may be off by a step: name a line of both in GainStabilizer.line."
            )
        stated = own_gain.kev_per_unit / ratio
        if channel.input == "data" and abs(stated / data.kev_per_unit - 1) > _MAX_GAIN_ERROR:
            channel.warn(
                f"{own} states {1 / own_gain.kev_per_unit:.5g} units per keV. By its gain and the scale that "
                f"{first} states, it has {1 / (data.kev_per_unit * ratio):.5g}, which is used."
            )
        if channel.input == "data" and not data.lines.columns and not math.isfinite(stated):
            channel.note(
                "The reused output does not hold the scale that its input stated. Set `adc_per_kev` for keV."
            )
        kev_per_unit = data.kev_per_unit if math.isfinite(data.kev_per_unit) else stated
        return replace(own_gain, ratio=ratio, kev_per_unit=kev_per_unit)

    @makes_table(
        "events",
        reach=lambda filter: (TAIL_WINDOWS * filter.window if filter else 0, 0),
        adds=columns.STABILISED,
        uses=("amplitude",),
    )
    def correct(
        self, events: Table, gain: Gain, filter: AnyFilter | None = None, scale: ScaleLike | None = None
    ) -> Table:
        gains = gain.at(variables_in(events, filter))
        amplitudes = events["amplitude"] / gains
        if scale is not None:
            energies = scale.to_kev(amplitudes)
        elif math.isfinite(gain.kev_per_unit):
            energies = gain.kev_per_unit * amplitudes
        else:
            energies = events.columns.get("energy_kev", math.nan) / gains
        return events.with_columns(
            amplitude=amplitudes, energy_kev=energies, amplitude_raw=events["amplitude"]
        )

    @makes_table(
        "{also}",
        needs={"rows": "{also}"},
        reach=lambda filter: filter.window if filter else 0,
        adds=columns.RAW_AMPLITUDE,
        uses=("amplitude",),
    )
    def correct_also(self, rows: Table, events: Table, filter: AnyFilter | None = None) -> Table:
        """These rows have no baseline, so each takes the correction of the largest event near it."""
        if "amplitude_raw" in rows:
            return rows
        reach = filter.window if filter else 0
        near = largest_within(rows["sample"], events["sample"], events["amplitude"], reach, reach)
        factors = np.append(events["amplitude"] / events["amplitude_raw"], 1)[near]
        return rows.with_columns(amplitude=rows["amplitude"] * factors, amplitude_raw=rows["amplitude"])

    @makes_result("scale")
    def restate_scale(
        self, channel: Channel, gain: Gain, scale: ScaleLike | None = None
    ) -> EnergyScale | None:
        """Give later steps the scale of the stabilised amplitudes, where that is not the input's own."""
        if scale is not None:
            return energy_scale(scale, channel)
        is_restated = math.isfinite(gain.kev_per_unit) and gain.kev_per_unit != stated_scale(channel).linear
        return EnergyScale(gain.kev_per_unit) if is_restated else None

    @draws("Gain against the baseline and time")
    def draw(self, figure: Figure, channel: Channel, own_gain: Gain) -> None:
        plots.draw_gain(figure, own_gain, channel.rate_hz if channel.has_clock else math.nan)

    @draws("Gain against the baseline and time in the calibration", needs={"other": "own_gain@{input}"})
    def draw_other(self, figure: Figure, channel: Channel, reference_gain: Gain, other: Gain) -> None:
        if not _is_same_run(other, reference_gain):
            plots.draw_gain(figure, other, channel.rate_hz if channel.has_clock else math.nan)


def _is_same_run(one: Gain, other: Gain) -> bool:
    marks = [[g.baselines.centre, g.kev_per_unit, *g.lines.columns.get("centre", ())] for g in (one, other)]
    return one.levels == other.levels and np.array_equal(marks[0], marks[1], equal_nan=True)


def _ratio(own: Gain, first: Gain) -> tuple[float, str]:
    """Return the gain of `first` over that of `own`, and what shows it. The text is empty if nothing does."""
    measured = [
        (math.hypot(error, first.levels[name][1]), first.levels[name][0] / level, name)
        for name, (level, error) in own.levels.items()
        if name in first.levels
    ]
    if shift := common_shift(own.lines, first.lines):
        measured.append((shift[1], math.exp(shift[0]), "the lines that both have"))
    expected, how = 1.0, ""
    if abs((stated := own.kev_per_unit / first.kev_per_unit) - 1) > 0:
        expected, how = stated, "the scales that they state"
    elif own.baselines.is_near(first.baselines):
        expected, how = math.exp(own.slope * (first.baselines.centre - own.baselines.centre)), "the baseline"
    if measured:
        error, ratio, name = min(measured)
        if error < _NEGLIGIBLE_GAIN_ERROR or abs(ratio - expected) > 3 * error or not how:
            return ratio, name
    return expected, how


def _place(channel: Channel, sample: int) -> str:
    return f"{sample / channel.rate_hz:.10g} s" if channel.has_clock else f"sample {sample}"


def _tell_of_what_is_left(channel: Channel, fit: GainFit) -> None:
    if fit.step:
        sample, factor = fit.step
        channel.warn(
            f"All lines of '{channel.input}' move by a factor of {factor:.4g} near "
            f"{_place(channel, sample)}, and this is not corrected. If the gain changed there and not the "
            "source, analyse the parts of the run separately."
        )
    if fit.blur > _MAX_BLUR:
        channel.warn(
            f"The lines of '{channel.input}' still move with time, which makes them at least {fit.blur:.1f} "
            "times as wide as they would be. Following that drift needs more pulses in lines, or a heater."
        )


def _tell_of_steps(channel: Channel, gain: Gain) -> None:
    if len((pieces := gain.pieces).starts) == 0:
        return
    steps = pieces.gains[1:] / pieces.gains[:-1] - 1
    largest = np.abs(steps).argmax()
    place, unsure = _place(channel, pieces.starts[largest]), ""
    if pieces.unsure_samples and channel.has_clock:
        unsure = (
            f" For {pieces.unsure_samples / channel.rate_hz:.3g} s round them, events may have the wrong one."
        )
    channel.warn(
        f"The gain of '{channel.input}' steps in a way that the baseline does not show: {len(steps)} in "
        f"all, the largest by {steps[largest]:+.2%} at {place}. Each piece is corrected to the gain of the "
        f"longest.{unsure}"
    )


def _describe(channel: Channel, gain: Gain, fit: GainFit, has_named_line: bool) -> None:
    name = f"'{channel.input}'"
    if len(fit.lines) == 0:
        channel.warn(f"{name} has no reference heater pulse and no line, so its gain is not stabilised.")
        return
    if followed := dict.fromkeys(_TITLES.get(term.column, term.column) for term in gain.terms):
        channel.note(
            f"The gain of {name} moves by {gain.drift:.3%} RMS, with {', '.join(followed)}. On pulses "
            "that were "
            f"held out, the correction makes its lines {1 - math.exp(-fit.narrowing):.0%} narrower."
        )
    elif len(gain.pieces.starts) == 0:
        channel.note(
            f"No correction makes the lines of {name} sharper, so its amplitudes are left as they are."
        )
    if fit.is_disputed:
        channel.note(f"Some lines of {name} move or change while others do not. That is no change of gain.")
    if fit.model.witnesses == 1 and not has_named_line:
        channel.warn(
            f"Only one line shows that the gain of {name} changes with time. If that line's energy is fixed, "
            "name it in GainStabilizer.line. If it is not, remove this step."
        )
    if (error := float(np.sum(fit.lines["error"] ** -2.0) ** -0.5)) > _MAX_GAIN_ERROR:
        channel.warn(f"The lines and heater pulses of {name} show its gain to only {error:.2%}.")
