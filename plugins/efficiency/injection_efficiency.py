"""The detection efficiency and amplitude bias from pulses added to the recorded stream."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Length,
    PassFraction,
    Probe,
    Processor,
    Recording,
    Result,
    Status,
    Stream,
    Table,
    describes,
    draws,
    makes_result,
)
from chainrun.core.model.options import ENERGY
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.efficiency import columns
from chainrun.plugins.efficiency.efficiency_curve import EfficiencyCurve
from chainrun.plugins.efficiency.injection import MOST_SAMPLES, Injector, clear_of_heater, generator
from chainrun.plugins.efficiency.injection_checks import (
    check_size,
    check_spread,
    tell_site,
)
from chainrun.plugins.efficiency.injection_site import Site, checked_scale
from chainrun.plugins.efficiency.statistics import FWHM_IN_SIGMAS, peak_centre
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.pulse.energy_scale import EnergyScale, energy_scale
from chainrun.plugins.report.ticks import plain_log_ticks
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, VETO_COLOUR
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.trigger.optimum_trigger import Trigger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The default amplitudes: these cover the turn-on, and the next the plateau.
_SIGMAS_FROM_THRESHOLD = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.5, 3.5)
_TIMES_THRESHOLD = (2.5, 4.0, 8.0, 20.0)


@dataclass(frozen=True)
class Height:
    """The size of a pulse: `5 sigma`, an energy, or a bare number in the input's units."""

    value: float
    unit: Literal["", "sigma", "keV"]

    def __str__(self) -> str:
        return f"{self.value!r} {self.unit}".strip()

    @classmethod
    def parse(cls, value: object) -> Height:
        text = re.sub(r"\s*sigmas?$", "", written := str(value).strip())
        try:
            height = cls(float(text), "" if text == written else "sigma")
        except ValueError:
            try:
                height = cls(ENERGY.parse(written), "keV")
            except ValueError:
                raise ValueError(
                    "expected a height such as '5 sigma', '2 keV', or 40 in input units"
                ) from None
        if not 0 < height.value < 1e30:
            raise ValueError("a height must be above zero, for pulses of either polarity, and finite")
        return height

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_plain_validator_function(
            cls.parse, serialization=core_schema.to_string_ser_schema()
        )


@dataclass(frozen=True)
class InjectionScan(Result):
    """What became of the injected pulses, with one row of `points` for each amplitude."""

    points: Table
    recorded: EfficiencyCurve
    """As the heater measures it: dead time counts as a loss, and no pulse lies near a heater pulse."""
    live: EfficiencyCurve | None
    """Of all pulses outside `vetoes`: the factor for a rate per live time."""

    def _curves(self) -> dict[str, EfficiencyCurve]:
        return {"injection_": self.recorded} | ({"injection_live_": self.live} if self.live else {})

    @describes(columns.INJECTION_SUMMARY)
    def summary(self) -> dict[str, float]:
        figures = {k: v for prefix, curve in self._curves().items() for k, v in curve.figures(prefix).items()}
        # From the largest pulses that were found, where the threshold does not select.
        relative = (self.points["bias"] / self.points["amplitude"])[np.isfinite(self.points["bias"])]
        return figures | {"injection_relative_bias": float(relative[-1]) if len(relative) else math.nan}

    def headline(self) -> dict[str, str]:
        return {"injection plateau": self.recorded.plateau_text()}

    def objects(self) -> dict[str, PassFraction]:
        return {
            f"{prefix}efficiency": curve.pass_fraction(
                "Detection efficiency for injected pulses" + " in live time" * (curve is self.live)
            )
            for prefix, curve in self._curves().items()
        }

    @describes({"injection": columns.INJECTION})
    def tables(self) -> dict[str, Table]:
        return {"injection": self.points}


class InjectionEfficiency(Processor):
    """Adds average pulses at random times to a copy of the stream, and counts those that the chain finds.

    It measures the steps before it, with the windows of `HeaterEfficiency`. `events` stays as it was.
    """

    not_for_records: ClassVar[str] = (
        "The trigger that made the records cannot be run again. HeaterEfficiency measures it."
    )

    amplitudes: list[Height] | None = Field(None, min_length=1, max_length=200)
    """Such as `[4 sigma, 2 keV, 150]`; a bare number is in input units. By default 13, from 2 sigma under
    the threshold to 20 times the threshold."""
    pulses: int = Field(300, ge=1, le=100_000)
    """How many to inject of each amplitude."""
    seed: int = Field(1, ge=0)
    """Fixes the times of the pulses."""
    within: Length | None = None
    """How far from a pulse a trigger counts. By default half of the heater's time window."""
    energy_window: float = Field(2.0, gt=0)
    """The full width of the window round each peak, in FWHM of the filtered noise."""
    max_samples: int = Field(MOST_SAMPLES, ge=1)
    """Limits the work: the most samples of a channel to filter again."""

    @makes_result("injection", needs={"recorded": "events"}, probes=("events",), uses=("amplitude",))
    def measure(
        self,
        channel: Channel,
        events: Probe[Table],
        recorded: Table,
        filtered: Probe[Stream],
        recording: Recording,
        pulse: PulseShape,
        filter: Filter,
        trigger: Trigger,
        vetoes: Table | None = None,
        heater: Table | None = None,
        scale: ScaleLike | None = None,
    ) -> InjectionScan | None:
        if (site := Site.find(filtered, pulse, filter)).gain <= 0:
            channel.warn("Injected pulses do not reach the filter, so no efficiency is measured.")
            return None
        scale = (
            energy_scale(scale, channel)
            if scale
            else checked_scale(channel, site, recorded, recording, pulse)
        )
        tell_site(channel, site)
        amplitudes = self._amplitudes(filter.sigma, trigger.threshold, scale)
        random = generator(self.seed, channel)
        turns = random.permuted(np.tile(amplitudes, (self.pulses, 1)), axis=1).ravel()
        near = channel.samples(self.within, (trigger.heater_before + trigger.heater_after) / 2)
        pulses, found = Injector(events, pulse, vetoes, near, random, self.max_samples, site).inject(turns)
        if (tried := pulses["tried"].sum()) < len(turns):
            channel.warn(
                f"Only {tried:,} of {len(turns):,} pulses were injected before `max_samples` was "
                "reached, so the efficiency has larger errors."
            )
        clear = clear_of_heater(pulses["sample"], heater, channel, pulse.window)
        pulses = _with_fates(pulses, found, vetoes, filter).with_columns(clear=clear)
        if not clear.all():
            channel.note(
                "Heater pulses never fall on each other or in each other's vetoes, while random ones do. So "
                f"the efficiency leaves out the {1 - clear.mean():.0%} of injected pulses that are near a "
                "heater flag. The efficiency in live time counts them, as it must for the run's particles."
            )
        pulses = pulses.where(np.isin(pulses["amplitude"], pulses["amplitude"][clear]))
        if self.pulses * filter.fwhm > channel.recorded_samples:
            channel.warn(
                "The input is so short that injected pulses share its noise: the errors are too small."
            )
        half_width = self.energy_window * FWHM_IN_SIGMAS * filter.sigma / 2
        if len(pulses) == 0:
            return None
        check_size(channel, pulses, filter, trigger)
        check_spread(channel, pulses, filter)
        return _scan(pulses, half_width, filter.sigma, scale)

    def _amplitudes(self, sigma: float, threshold: float, scale: EnergyScale) -> Array:
        if self.amplitudes is None:
            rising = threshold + sigma * np.array(_SIGMAS_FROM_THRESHOLD)
            return np.unique([*rising[rising > 0], *(threshold * np.array(_TIMES_THRESHOLD))])
        sizes = [
            _amplitude_of(height.value, scale)
            if height.unit == "keV"
            else height.value * (sigma if height.unit else 1)
            for height in self.amplitudes
        ]
        return np.unique(sizes)

    @draws("Detection efficiency and amplitude bias from injected pulses")
    def draw(self, figure: Figure, injection: InjectionScan | None) -> None:
        if injection is None:
            return
        curves, biases = figure.subplots(1, 2, sharex=True)
        if injection.live:
            injection.live.draw(curves, "in live time", MARK_COLOUR, filled=False)
        injection.recorded.draw(curves, "in recorded time", FILTERED_COLOUR)
        points = injection.points
        sigmas = points["snr"] / points["amplitude"]
        biases.axhline(0, color=VETO_COLOUR)
        biases.errorbar(
            injection.recorded.sizes,
            points["bias"] * sigmas,
            points["bias_error"] * sigmas,
            fmt="o",
            markersize=4,
            color=FILTERED_COLOUR,
        )
        biases.set(xscale="log", xlabel=injection.recorded.axis_title, ylabel="Found - injected [sigma]")
        plain_log_ticks(biases.xaxis)


def _amplitude_of(energy_kev: float, scale: EnergyScale) -> float:
    if math.isnan(amplitude := float(scale.to_amplitude(energy_kev))):
        raise ChannelError(
            f"there is no energy scale to inject {energy_kev:g} keV by. Set `adc_per_kev` on the input, or "
            "give InjectionEfficiency.amplitudes in sigma",
            Status.NO_CALIBRATION,
        )
    return amplitude


def _with_fates(pulses: Table, found: Table, vetoes: Table | None, filter: Filter) -> Table:
    """Adds the amplitude that was `found`, or NaN, its `noise_ratio`, and whether the run was `live`."""
    amplitudes, ratios, live = np.full(len(pulses), np.nan), np.ones(len(pulses)), np.ones(len(pulses), bool)
    amplitudes[found["pulse"]], ratios[found["pulse"]] = found["amplitude"], noise_ratios(found, filter)
    if vetoes is not None:
        live = ~covered(pulses["sample"], vetoes["start"], vetoes["stop"])
    return pulses.with_columns(found=amplitudes, noise_ratio=ratios, live=live)


def _scan(pulses: Table, half_width: float, sigma: float, scale: EnergyScale) -> InjectionScan:
    amplitudes, point = np.unique(pulses["amplitude"], return_inverse=True)
    detected = np.zeros(len(pulses), bool)
    bias, bias_error = np.full((2, len(amplitudes)), np.nan)
    for index, amplitude in enumerate(amplitudes):
        offsets = np.where(point == index, pulses["found"] - amplitude, np.nan)
        # Far below threshold, the few triggers near a pulse are other pulses, of any size.
        plausible = offsets[np.abs(offsets) <= 3 * half_width + amplitude / 2]
        if len(plausible):
            in_peak = (
                np.abs(offsets - peak_centre(plausible, half_width)) <= half_width * pulses["noise_ratio"]
            )
            detected |= in_peak
            in_peak &= pulses["clear"]
            if (count := in_peak.sum()) > 1:
                bias[index] = offsets[in_peak].mean()
                bias_error[index] = offsets[in_peak].std(ddof=1) / math.sqrt(count)

    def counted(rows: Array) -> Array:
        return np.bincount(point[rows], minlength=len(amplitudes))

    sizes, clear = scale.axis(amplitudes)[0], pulses["clear"]
    recorded = EfficiencyCurve(sizes, scale.is_known, counted(clear), counted(clear & detected))
    fired, kept = counted(pulses["live"]), counted(pulses["live"] & detected)
    live = EfficiencyCurve(sizes[fired > 0], scale.is_known, fired[fired > 0], kept[fired > 0])
    points = Table(
        {"amplitude": amplitudes, "energy_kev": scale.to_kev(amplitudes), "snr": amplitudes / sigma},
        **recorded.rows().columns,
        live_fired=fired,
        live_detected=kept,
        bias=bias,
        bias_error=bias_error,
    )
    return InjectionScan(points, recorded, live if fired.any() else None)
