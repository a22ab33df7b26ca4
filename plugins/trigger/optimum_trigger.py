"""The trigger on the filtered stream: section 4 of the paper."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from pydantic import Field, model_validator

from chainrun.core import (
    Array,
    ChainError,
    Channel,
    Hertz,
    Length,
    Probe,
    Processor,
    Result,
    Span,
    Stream,
    Table,
    describes,
    makes_result,
    makes_table,
    rechecks,
)
from chainrun.plugins.detector.agreement import (
    NOISE_AGREEMENT,
    Check,
    compared_width,
    sightings,
    usual_misfit,
)
from chainrun.plugins.detector.isolated import isolated_peaks
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.filter_design import scaled_length
from chainrun.plugins.dsp.intervals import covered, pairs_within
from chainrun.plugins.dsp.robust import clipped_rms
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.pulse.average_pulser import PulseShape, template_of
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.quality import heater_timing
from chainrun.plugins.quality.reasons import VetoReason
from chainrun.plugins.trigger import columns
from chainrun.plugins.trigger.quiet_spans import quiet_spans, run_mark

# The paper's threshold.
_PAPER_SIGMAS = 4.5
# Under this, noise triggers run into each other.
_LOWEST_THRESHOLD_SIGMAS = 3.0
# Cuts white noise to a quarter, at the same cost for any window.
_BASELINE_SAMPLES = 16
# From where crossings can be counted, to a little over the threshold.
_TAIL_SIGMAS = (3.0, 3.5, 4.0, 4.5, 5.0, 5.5)
# Less noise does not give its RMS to within the agreement above.
_FEWEST_WINDOWS_TO_CHECK = 20
# From this height the shape of a dip tells an inverted pulse from a disturbance.
_CHECKED_SIGMAS = 20.0


@dataclass(frozen=True)
class Trigger(Result):
    """Where the threshold stands, and what the noise does there."""

    threshold: float
    noise_rate_hz: float
    """From Rice's formula."""
    sigma_measured: float
    """The RMS of the filtered stream away from pulses. NaN if there is too little of it."""
    heater_before: int
    heater_after: int
    pulse_misfit: float = math.nan
    """How far the run's large pulses are from the template, for a later run to compare with."""
    measured_in: int = 0
    """The `run_mark` of the run that `sigma_measured` is of."""

    @describes(columns.TRIGGER)
    def summary(self) -> dict[str, float]:
        return {
            "threshold": self.threshold,
            "noise_trigger_rate_hz": self.noise_rate_hz,
            "sigma_measured": self.sigma_measured,
        }


def trigger_reach(filter: Filter, trigger: Trigger) -> int:
    return filter.window + abs(filter.shift) + trigger.heater_before + trigger.heater_after


class OptimumTrigger(Processor):
    """Triggers on every local maximum of the filtered stream over a threshold.

    The position is moved back to the middle of the rise, and the amplitude is taken between samples.
    """

    not_for_records: ClassVar[str] = (
        "The records are already triggered, and RecordFitter makes an event of each."
    )

    threshold: float | None = Field(None, gt=0)
    """In units of the filtered noise, sigma_f. By default 4.5."""
    false_rate: Hertz | None = Field(None, gt=0)
    """Instead of `threshold`: the rate at which noise alone should trigger, such as `1 mHz`."""
    heater_before: Length | None = None
    """A trigger this long before a heater flag is a heater event. By default 20 for a window of 626."""
    heater_after: Length | None = None
    """And one this long after it. By default 30 for a window of 626."""

    @model_validator(mode="after")
    def _one_threshold(self) -> OptimumTrigger:
        if self.threshold is not None and self.false_rate is not None:
            raise ValueError("give `threshold` or `false_rate`, not both")
        return self

    @makes_result(
        "trigger",
        needs={"filtered": "filtered@data", "faults": "faults@data", "heater": "heater@data"},
        probes=("faults", "heater"),
    )
    def set_threshold(
        self,
        channel: Channel,
        filter: Filter,
        filtered: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
    ) -> Trigger:
        correlation = peaks.neighbour_correlation(filter.noise_power, filter.window)
        spans = quiet_spans(filtered, filter, faults, heater)
        check = Check(channel, "the stream")
        measured = _check_noise(check, spans, filter, correlation)
        sigma = _sigma_for_rates(measured, filter)
        if self.false_rate is None:
            threshold = (self.threshold or _PAPER_SIGMAS) * filter.sigma
        elif self.false_rate > peaks.crossing_chance(2, correlation) * channel.rate_hz:
            raise ChainError(
                f"OptimumTrigger.false_rate, {self.false_rate:g} Hz, would put the threshold of channel "
                f"{channel.number} under 2 sigma. Give a lower rate, with its unit: `1 mHz`."
            )
        else:
            threshold = sigma * peaks.level_for_chance(self.false_rate / channel.rate_hz, correlation)
        if threshold < _LOWEST_THRESHOLD_SIGMAS * sigma:
            channel.warn(
                f"The threshold is only {threshold / sigma:.2g} sigma. Noise triggers then merge and veto "
                "each other, so there are fewer than `noise_trigger_rate_hz`."
            )
        return Trigger(
            threshold,
            peaks.crossing_chance(threshold / sigma, correlation) * channel.rate_hz,
            measured,
            channel.samples(self.heater_before, scaled_length(20, filter.window)),
            channel.samples(self.heater_after, scaled_length(30, filter.window)),
            _check_pulses(check, spans, filter, math.nan),
            run_mark(filtered),
        )

    @rechecks(
        "trigger",
        needs={name: f"{name}@data" for name in ("filtered", "faults", "heater")},
        probes=("faults", "heater"),
    )
    def measure_again(
        self,
        channel: Channel,
        trigger: Trigger,
        filter: Filter,
        filtered: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
    ) -> Trigger:
        if (mark := run_mark(filtered)) == trigger.measured_in:
            return trigger
        correlation = peaks.neighbour_correlation(filter.noise_power, filter.window)
        spans = quiet_spans(filtered, filter, faults, heater, brief=True)
        check = Check(channel, "the stream", "reused")
        measured = _check_noise(check, spans, filter, correlation)
        _check_pulses(check, spans, filter, trigger.pulse_misfit)
        chance = peaks.crossing_chance(trigger.threshold / _sigma_for_rates(measured, filter), correlation)
        return replace(
            trigger, noise_rate_hz=chance * channel.rate_hz, sigma_measured=measured, measured_in=mark
        )

    @makes_table("events", reach=trigger_reach, adds=columns.EVENTS)
    def fire(
        self,
        channel: Channel,
        stream: Stream,
        filtered: Stream,
        filter: Filter,
        trigger: Trigger,
        faults: Table | None = None,
        heater: Table | None = None,
        pulse: PulseShape | None = None,
    ) -> Table:
        return EventMaker(channel, stream, filter, trigger, faults, heater, pulse).find(filtered)

    @makes_table("_heater_timing")
    def list_flags(self, events: Table, faults: Table | None = None, heater: Table | None = None) -> Table:
        if heater is not None and faults is not None:
            heater = heater.where(~covered(heater["sample"], faults["start"], faults["stop"]))
        return heater_timing.flags_and_pulses(heater, events)

    @makes_result("heater_check", needs={"rows": "_heater_timing"})
    def check_flags(self, channel: Channel, rows: Table, filter: Filter, trigger: Trigger) -> None:
        marked = trigger.heater_before, trigger.heater_after
        heater_timing.check_timing(channel, rows, marked, filter.window, 2 * trigger.threshold)


@dataclass(frozen=True)
class EventMaker:
    """Makes rows of `events` in one span."""

    channel: Channel
    stream: Stream
    filter: Filter
    trigger: Trigger
    faults: Table | None
    heater: Table | None
    pulse: PulseShape | None = None

    def find(self, filtered: Stream) -> Table:
        """One row for each local maximum of `filtered` over the threshold."""
        return self.rows(*peaks.find_peaks(filtered, self.trigger.threshold))

    def rows(self, positions: Array, amplitudes: Array) -> Table:
        """For peaks of the filtered stream, in order."""
        samples = positions - self.filter.shift
        is_heater, heater_kev = np.zeros(len(samples), bool), np.full(len(samples), np.nan)
        if self.heater is not None:
            before, after = self.trigger.heater_before, self.trigger.heater_after
            flag, event = pairs_within(self.heater["sample"], samples, before, after)
            is_heater[event], heater_kev[event] = True, self.heater["energy_kev"][flag]
        flattened = template_of(self.pulse).saturates_from if self.pulse else math.inf
        return Table(
            sample=samples,
            time_s=samples / self.channel.rate_hz,
            amplitude=amplitudes,
            energy_kev=stated_scale(self.channel).to_kev(amplitudes),
            snr=amplitudes / self.filter.sigma,
            baseline=_baselines(self.stream, samples, self.filter),
            heater=is_heater,
            heater_kev=heater_kev,
            saturated=_saturated(samples, self.faults, self.filter) | (amplitudes >= flattened),
            slipped=_slipped(samples, self.faults),
        )


def _sigma_for_rates(measured: float, filter: Filter) -> float:
    """A rate is steep in sigma, 20% for 1%. But a far lower measured one is of a quiet part of the run."""
    return measured if measured > (1 - NOISE_AGREEMENT) * filter.sigma else filter.sigma


def _check_pulses(
    check: Check, spans: Sequence[tuple[Span, Array, Array]], filter: Filter, usual: float
) -> float:
    """Warn if the large pulses have another sign or shape than the template, and return their misfit."""
    half = min(compared_width(filter.response), filter.window)
    rows, samples = [np.empty((0, 2 * half + 1))], [np.empty(0, np.int64)]
    for span, values, _ in spans:
        filtered = Stream(span.start, values)
        at = isolated_peaks(filtered, _CHECKED_SIGMAS * filter.sigma, 2 * filter.window)[0]
        samples.append(at := at[(at >= span.start + half) & (at < span.stop - half)])
        rows.append(filtered.windows(at - half, 2 * half + 1) / filter.sigma)
    seen = sightings(np.concatenate(rows), filter.response).with_columns(sample=np.concatenate(samples))
    check.is_inverted(seen, "They do not trigger. Learn from a run that was recorded with this polarity.")
    # Only pulses well under any saturation have the filter's shape. A plugin's own filter may not state it.
    seen = seen.where(seen["snr"] * filter.sigma < getattr(filter, "saturates_from", math.inf) / 2)
    check.shape(seen, usual)
    return usual_misfit(seen)


def _check_noise(
    check: Check, spans: Sequence[tuple[Span, Array, Array]], filter: Filter, correlation: float
) -> float:
    """Return the RMS of the quiet samples, and warn if it is not the noise that the filter expects."""
    channel = check.channel
    noise = np.concatenate([np.where(quiet, values, np.nan) for _, values, quiet in spans])
    count = int(np.count_nonzero(np.isfinite(noise)))
    if count < _FEWEST_WINDOWS_TO_CHECK * filter.window:
        channel.note("There is too little quiet data to check the filtered noise against its spectrum.")
        return math.nan
    some = noise[:: max(int(filter.fwhm / 8), 1)]
    sigma = clipped_rms(some[np.isfinite(some)], sigmas=4.5)
    if not sigma > 0:
        return math.nan
    if abs(sigma / filter.sigma - 1) > NOISE_AGREEMENT:
        check.warn_of_noise(
            sigma / filter.sigma, "So thresholds in sigmas are off. Learn the noise from a run like this one."
        )
    # Falling crossings, because small pulses hide among the rising ones.
    low = np.flatnonzero(noise[1:] < -_TAIL_SIGMAS[0] * sigma)
    for level in reversed(_TAIL_SIGMAS):
        seen = int(np.count_nonzero((noise[low] >= -level * sigma) & (noise[low + 1] < -level * sigma)))
        expected = peaks.crossing_chance(level, correlation) * count
        if seen > 1.5 * expected + 4 * math.sqrt(expected) + 4:
            channel.warn(
                f"The filtered noise is not Gaussian: it passes {level:g} sigma {seen} times where "
                f"{expected:.2g} are expected. Noise will trigger more often than `noise_trigger_rate_hz`."
            )
            break
    return sigma


def _baselines(stream: Stream, samples: Array, filter: Filter) -> Array:
    """The mean raw level over an eighth of a window that ends well before the rise."""
    stride = max(filter.window // (8 * _BASELINE_SAMPLES), 1)
    end = min(3 * abs(filter.shift) + 2, filter.window // 4)
    offsets = -end - stride * np.arange(_BASELINE_SAMPLES)
    values = stream.samples.take((samples - stream.start)[:, None] + offsets, mode="clip")
    with np.errstate(invalid="ignore"):
        return np.asarray(np.einsum("ij->i", values.astype(float)) / _BASELINE_SAMPLES)


def _saturated(samples: Array, faults: Table | None, filter: Filter) -> Array:
    """Whether the stream begins to clip on each trigger's rise or top."""
    if faults is None:
        return np.zeros(len(samples), bool)
    clips = faults["start"][faults["reason"] == VetoReason.CLIPPED]
    slack = min(math.ceil(filter.fwhm) + abs(filter.shift), filter.window // 4)
    return covered(samples, clips - slack - abs(filter.shift), clips + slack)


def _slipped(samples: Array, faults: Table | None) -> Array:
    """Whether the baseline is another after each trigger's pulse than before it."""
    if faults is None:
        return np.zeros(len(samples), bool)
    slips = faults.where(faults["reason"] == VetoReason.SLIP)
    return covered(samples, slips["start"], slips["stop"])


def is_flagged(events: Table) -> Array:
    """Which events have an amplitude that a fault has spoilt. A plugin's trigger may not look for slips."""
    return np.asarray(events["saturated"] | events.columns.get("slipped", False))
