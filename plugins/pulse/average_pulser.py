"""Learns the shape and polarity of a channel's pulses."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Curve,
    InputError,
    KeV,
    Probe,
    Processor,
    Result,
    Status,
    Stream,
    Table,
    describes,
    makes_result,
)
from chainrun.plugins.detector import columns
from chainrun.plugins.detector.family import Variations
from chainrun.plugins.detector.isolated import is_heater_pulse
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.averaging import crossing, finish_shape, mean_shape
from chainrun.plugins.dsp.curves import check_step, time_curve
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.protocols import PulseLike
from chainrun.plugins.pulse.candidates import GLITCH_WIDTH, Candidate, large, stand_out, typical
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.pulse.faint import SHORTEST_DECAY, FaintPulses, are_only_noise, find_faint_pulses
from chainrun.plugins.pulse.linear_range import find_saturation
from chainrun.plugins.pulse.search import cut_trace, search
from chainrun.plugins.variations.finding import Finding, warn_of_flat_top

_TITLES = {1: "Average pulse", -1: "Average pulse (negative in the input)"}
# Among fewer, an outlier does not stand out.
_ENOUGH_PULSES = 10
# At least the first, to see the whole run; the second bounds the search for rare pulses.
_WINDOWS_SEARCHED = (2048, 65536)
# Bounds the memory that long windows take.
_MOST_SAMPLES_HELD = 2**21
# A window holds from a few decay times to a few hundred, and a rough filter sees a range of 4.
_DECAYS_A_WINDOW = (4, 16, 64, 256)
_SIGNS = {"auto": 0, "positive": 1, "negative": -1}


@dataclass(frozen=True)
class PulseShape(Result):
    """The average pulse, made positive, with a maximum of 1 at `window // 2` and two windows of tail."""

    shape: Array
    polarity: int
    window: int
    rate_hz: float
    count: int = 0
    partners: Mapping[str, Array] = field(default_factory=dict)
    """By role, what the other sensors of a joint filter record meanwhile, in their own units and signs."""
    variations: Variations | None = None
    """If the sensor saturates, how larger pulses differ. `shape` is then that of the smallest."""

    @cached_property
    def template(self) -> Template:
        """The same pulse as a function of continuous time."""
        return Template(self.shape, variations=self.variations)

    @property
    def middle_of_rise(self) -> float:
        """As an index into `shape`."""
        return crossing(self.shape, 0.5)

    @property
    def rise_samples(self) -> float:
        """From 10% to 90%."""
        return crossing(self.shape, 0.9) - crossing(self.shape, 0.1)

    def shift_to(self, response: Array) -> int:
        """Samples from the middle of the rise to the peak of this filtered pulse."""
        return round(int(response.argmax()) - self.window // 2 - self.middle_of_rise)

    @describes(columns.PULSE)
    def summary(self) -> dict[str, float]:
        return {"polarity": self.polarity, "window": self.window, "pulses_averaged": self.count}

    def objects(self) -> dict[str, Curve]:
        values, title = self.shape[: self.window], _TITLES[self.polarity]
        return {
            "average_pulse": time_curve(title, "Height [peak = 1]", values, self.window // 2, self.rate_hz)
        }


@dataclass(frozen=True)
class _Found:
    candidate: Candidate
    trace: Array
    in_range: bool


class AveragePulser(Processor):
    """Averages isolated, unsaturated particle pulses, aligned to a fraction of a sample.

    With no energy scale, or too few pulses in the energy range, it takes the cleanest large ones. If too few
    stand out of the raw noise, it searches through filters, and fits a smooth shape to their average. If the
    sensor saturates, it learns the pulses of every size, and the shape is that of the smallest.
    """

    step_version: ClassVar[int] = 2
    reuses_versions: ClassVar[tuple[int, ...]] = (1,)
    not_for_records: ClassVar[str] = (
        "It searches a stream for pulses. RecordFitter learns the template from records."
    )

    input: str = "calibration"
    """The input to take pulses from: a stream or triggered records."""
    by_energy: bool = True
    """Prefer pulses in the energy range. If false, always take the cleanest large ones."""
    min_energy: KeV = Field(1000.0, ge=0)
    """The low end of the energy range."""
    max_energy: KeV = Field(3000.0, gt=0)
    """The high end of the energy range."""
    pulses: int = Field(200, ge=1)
    """How many pulses are enough."""
    min_pulses: int = Field(3, ge=1)
    """With fewer than this the channel fails."""
    polarity: Literal["auto", "positive", "negative"] = "auto"
    """The sign of the pulses in the input."""
    saturation: bool = True
    """Whether to look for saturation. If false, the shape is always the average of the chosen pulses."""
    file: Path | None = None
    """Use this average pulse: an earlier output, a ROOT file with a TH1, `.npy` or text."""
    object: str | None = None
    """The name of the TH1 in `file`, if that holds several."""

    @makes_result(
        "pulse",
        needs={"stream": "stream@{input}", "faults": "faults@{input}", "heater": "heater@{input}"},
        probes=("faults", "heater"),
    )
    def learn(
        self,
        channel: Channel,
        window: int,
        stream: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
    ) -> PulseShape:
        scale = stated_scale(stream.channel)
        kev_per_unit = (
            (scale if scale.is_known else stated_scale(channel)).linear if self.by_energy else np.nan
        )
        if self.file:
            found, _ = self._collect(window, stream, faults, heater, kev_per_unit, _WINDOWS_SEARCHED[0])
            return self._from_file(channel, self.file, window, found)
        found, first = self._collect(window, stream, faults, heater, kev_per_unit, _WINDOWS_SEARCHED[1])
        if not stand_out([pulse.candidate for pulse in found], max(_ENOUGH_PULSES, self.min_pulses)):
            decays = [max(window / count, SHORTEST_DECAY) for count in _DECAYS_A_WINDOW]
            faint = find_faint_pulses(stream, faults, decays, _SIGNS[self.polarity])
            if faint and faint.count >= max(len(found), self.min_pulses):
                return _from_faint(channel, faint, window, stream.channel.input)
            if len(found) >= _ENOUGH_PULSES and are_only_noise(stream, faults, decays):
                found = []
        if len(found) < self.min_pulses:
            raise ChannelError(
                f"found {len(found)} isolated large pulses in '{stream.channel.input}' and needs "
                f"{self.min_pulses}; filters found no fainter ones. Give a calibration input with pulses, "
                "a window that holds a whole "
                "pulse, or AveragePulser.file",
                Status.TOO_FEW_PULSES,
            )
        sign = found[0].candidate.sign
        every = {
            id(each): (each.candidate, each.trace) for each in first + found if each.candidate.sign == sign
        }
        width = float(np.median([each.candidate.width for each in found]))
        if self.saturation and (finding := find_saturation(list(every.values()), width, window)):
            return _from_finding(channel, finding, sign, window, len(every))
        chosen = self._choose(channel, found, bool(np.isfinite(kev_per_unit)))
        heights = np.array([pulse.candidate.height for pulse in chosen])
        shape, count = mean_shape(np.array([pulse.trace for pulse in chosen]) * heights[:, None], window)
        channel.note(
            f"Averaged {count} pulses of '{stream.channel.input}'; dropped {len(chosen) - count} as outliers."
        )
        _warn_of_doubts(channel, shape, window, count)
        if self.saturation:
            warn_of_flat_top(channel, Template(shape))
        return PulseShape(shape, chosen[0].candidate.sign, window, channel.rate_hz, count)

    def _collect(
        self,
        window: int,
        stream: Probe[Stream],
        faults: Probe[Table] | None,
        heater: Probe[Table] | None,
        kev_per_unit: float,
        most_windows: int,
    ) -> tuple[list[_Found], list[_Found]]:
        """Return the best pulses of the usual sign and width, and the first of any size. Both are few."""
        wanted = max(min(self.pulses, _MOST_SAMPLES_HELD // (2 * window)), min(self.pulses, 16))
        sign = _SIGNS[self.polarity]
        found: list[_Found] = []
        first: list[_Found] = []
        searched = 0.0
        for span, part, candidates in search(stream, window, most_windows):
            peaks = part.start + np.array([candidate.peak for candidate in candidates], int)
            spoiled = np.zeros(len(peaks), bool)
            if faults and candidates:
                bad = faults.read(span.widened(window, window))
                spoiled |= covered(peaks, bad["start"] - window, bad["stop"] + window)
            if heater and candidates:
                flags = heater.read(span.widened(window, window))["sample"]
                spoiled |= is_heater_pulse(peaks, flags, window)
            for candidate, is_spoiled in zip(candidates, spoiled, strict=True):
                if not is_spoiled and candidate.sign * sign >= 0:
                    energy_kev = candidate.height * kev_per_unit
                    in_range = self.min_energy <= energy_kev <= self.max_energy and not candidate.is_narrow
                    found.append(_Found(candidate, cut_trace(part, candidate, window), in_range))
                    first += found[-1:] if len(first) < 3 * wanted else []
            in_range_now = [pulse for pulse in found if pulse.in_range]
            others = sorted((p for p in found if not p.in_range), key=lambda pulse: pulse.candidate.rank)
            found = in_range_now + others[: 2 * wanted]
            searched += (span.stop - span.start) / window
            # The search goes on for long only while it has found little.
            plenty = len(others) >= wanted and searched >= _WINDOWS_SEARCHED[0]
            if len(in_range_now) >= wanted or (plenty and (np.isnan(kev_per_unit) or searched > 8192)):
                break
        if found:
            found = [found[i] for i in np.flatnonzero(typical([each.candidate for each in found]))]
        return found, first

    def _choose(self, channel: Channel, found: list[_Found], has_scale: bool) -> list[_Found]:
        in_range = [pulse for pulse in found if pulse.in_range]
        if len(in_range) >= max(min(_ENOUGH_PULSES, self.pulses), self.min_pulses):
            return in_range[: self.pulses]
        heights = np.array([pulse.candidate.height for pulse in found])
        is_large = large(heights, max(_ENOUGH_PULSES, self.min_pulses))
        why = f"Too few pulses ({len(in_range)}) lie between {self.min_energy:g} and {self.max_energy:g} keV"
        taken = (
            f"the cleanest large pulses, {heights[is_large].min():.5g} to {heights[is_large].max():.5g} high"
        )
        if self.by_energy:
            channel.warn(f"{why if has_scale else 'There is no energy scale'}, so it took {taken}.")
        else:
            channel.note(f"Took {taken}.")
        chosen = [pulse for pulse, keep in zip(found, is_large, strict=True) if keep]
        return [chosen[i] for i in np.unique(np.linspace(0, len(chosen) - 1, self.pulses).astype(int))]

    def _from_file(self, channel: Channel, path: Path, window: int, found: list[_Found]) -> PulseShape:
        curve = channel.load_curve(path, self.object, "average_pulse")
        check_step(curve, path, 1 / channel.rate_hz, "s", "Give a pulse sampled at the rate of the data.")
        # With no time axis, the length is the only sign that the rate is right.
        if len(curve.values) < window or (len(curve.values) > window and len(curve.edges) == 0):
            raise InputError(
                f"{path}: the pulse has {len(curve.values)} samples, but the window has {window}. "
                f"Set `window: {len(curve.values)}`, or give a pulse of {window} samples."
            )
        top = int(np.abs(curve.values - curve.values[0]).argmax())
        values = curve.values - curve.values[: max(top // 4, 1)].mean()
        if values[top] == 0 or not 0 < top < len(values) - 8:
            raise InputError(f"{path}: this is not a pulse that rises from its baseline and falls again.")
        sign = int(np.sign(values[top]))
        polarity = _SIGNS[self.polarity] or sign
        if self.polarity == "auto" and curve.title == _TITLES[-1]:
            polarity = -1
        elif self.polarity == "auto" and len(found) >= _ENOUGH_PULSES and found[0].candidate.sign != sign:
            polarity = -sign
            channel.warn(f"The pulses in the data have the opposite sign to {path.name}, which was inverted.")
        channel.note(f"Took the average pulse from {path.name}.")
        return PulseShape(finish_shape(sign * values, window), polarity, window, channel.rate_hz)


def template_of(pulse: PulseShape | PulseLike) -> Template:
    """Return the template of any `pulse`, also of one that a plugin has made with a type of its own."""
    return pulse.template if isinstance(pulse, PulseShape) else Template(pulse.shape)


def _from_finding(channel: Channel, finding: Finding, sign: int, window: int, count: int) -> PulseShape:
    finding.tell(channel)
    small = finding.template
    fine = np.linspace(0, 4 * small.rise + small.decay, 1000)
    # With a sample on the very peak, a height of 1 means the same for the samples as for the family.
    shape = small(np.arange(-(window // 2), 2 * window) + fine[small(fine).argmax()])
    _warn_of_doubts(channel, shape, window, count)
    return PulseShape(
        shape / shape.max(), sign, window, channel.rate_hz, count, variations=finding.variations
    )


def _from_faint(channel: Channel, faint: FaintPulses, window: int, input: str) -> PulseShape:
    channel.note(
        f"Too few pulses of '{input}' stand far out of the raw noise, so a smooth shape was fitted to "
        f"{faint.count} that filters found, typically at {faint.median_snr:.3g} sigma."
    )
    shape = faint.shape(window)
    _warn_of_doubts(channel, shape, window, faint.count)
    return PulseShape(shape, faint.polarity, window, channel.rate_hz, faint.count)


def _warn_of_doubts(channel: Channel, shape: Array, window: int, count: int) -> None:
    if count < _ENOUGH_PULSES:
        channel.warn(f"The average pulse rests on only {count} pulses.")
    if np.count_nonzero(shape > 0.5) < GLITCH_WIDTH:
        channel.warn("The average pulse is under 3 samples wide: check that it is not made of glitches.")
    if shape[window] > 0.3:
        channel.warn(f"The pulse is still at {shape[window]:.0%} where the window ends: try a longer window.")
