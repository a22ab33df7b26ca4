"""One member of a module of triggered records: its pulse, its noise, and its amplitude at a given time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Curve,
    Probe,
    Records,
    Result,
    Span,
    Table,
    Traces,
    describes,
)
from chainrun.plugins.detector.agreement import Check
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.curves import time_curve
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.partners import columns
from chainrun.plugins.partners.course import Course, Scanned
from chainrun.plugins.partners.partner_pulse import PartnerPulse, partner_pulse
from chainrun.plugins.partners.windows import LEAST_SNR, MOST_SAMPLES_HELD, no_clean_pulse
from chainrun.plugins.records.clipping import Clipping
from chainrun.plugins.records.noise_source import find_quiet, noise_rows, record_noise, rows_to_sample
from chainrun.plugins.records.outline import Outline, as_positive
from chainrun.plugins.records.quiet_rows import FEWEST_WHOLE_ROWS, Quiet, quiet_rows
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.records.training import train

Pairing = Literal["auto", "time", "number"]

# Up to this many sigmas, a pulse that is subtracted leaves nothing that could pass for noise.
_FAINT_SIGMAS = 30.0
# Each round subtracts the pulses with a better model of the noise.
_SUBTRACTIONS = 3
# Pulses of this many sigmas time themselves, so their template can be as fine as the first channel's.
_BRIGHT_SIGMAS = 100.0
# At most this many times the wanted number of records are searched for clean pulses.
_MOST_BATCHES = 8


@dataclass(frozen=True)
class Pair:
    """The records of a module's first channel and of one partner, in one input."""

    first: Records
    own: Records
    role: str
    pairing: Pairing

    @property
    def name(self) -> str:
        return f"'{self.role}' (channel {self.own.number})"

    def traces(self, events: Table) -> Traces:
        return Traces.of_partner(
            self.own, self.first, events, {"time": True, "number": False}.get(self.pairing)
        )


@dataclass(frozen=True)
class RecordSensor(Result):
    role: str
    template: Template
    polarity: int
    height: float
    """Of its pulses, for a height of 1 in the first channel."""
    delay: float
    """In samples, from the middle of the first channel's rise to the middle of its own."""
    snr: float
    """Of the mean pulse that it was learned from."""
    count: int
    outline: Outline
    """Its pulse at the usual place in its own records."""
    noise: RecordNoise
    clipping: Clipping
    course: Course = field(default_factory=Course)

    @classmethod
    def of_first(cls, role: str, filter: RecordFilter, noise: RecordNoise) -> RecordSensor:
        """Return the module's first channel, as its own fit has it."""
        outline, count = replace(filter.outline, shape=filter.shape), filter.pulses_averaged
        return cls(
            role, filter.template, filter.polarity, 1.0, 0.0, np.inf, count, outline, noise, filter.clipping
        )

    @property
    def sigma(self) -> float:
        return self.noise.filtered_sigma(self.outline.shape)

    @property
    def found(self) -> PartnerPulse:
        return PartnerPulse(self.template, self.polarity * self.height, self.delay, self.snr, self.count)

    def amplitudes(self, traces: Traces) -> Array:
        """Fit each record at the time that the first channel gives, with no search for a peak."""
        signs, delays = self.course.at(traces.starts)
        pulses = self.template(traces.lags - (self.delay + delays)[:, None])
        return np.asarray(self.polarity * signs * Fit.of(traces, self.noise.model, pulse=pulses)["pulse"])

    def checked(
        self, channel: Channel, pair: Pair, events: Table, follows_drift: bool
    ) -> tuple[RecordSensor, Scanned]:
        """Warn of each change in these records, and return the sensor with the course that it follows."""
        if (length := pair.own.common_length()) != len(self.outline.shape):
            raise ChannelError(
                f"the records of {pair.name} have {length} samples in '{pair.own.input}', but the learned "
                f"ones have {len(self.outline.shape)}. Give records of one length"
            )
        check, traces = Check(channel, pair.name), pair.traces(events)
        if (alone := np.isnan(traces.rows).all(axis=1)).any():
            channel.warn(
                f"In '{pair.own.input}', about {alone.mean():.1%} of the records have none of {pair.name} at "
                "the same time. What needs that sensor is NaN for them."
            )
        check.noise(
            Table(sample=traces.starts, value=self.noise.readings(traces.rows)),
            self.noise.reading_error,
            f"So `{self.role}_sigma` and `{self.role}_snr` are off.",
        )
        clean = events["clean"]
        scanned = self.found.scanned(traces.where(clean), events["amplitude"][clean], self.noise.model)
        course = scanned.checked(check, self.snr, follows_drift)
        clipping = (
            Clipping.of(traces.rows[~alone], self.polarity * course.usual[0], self.noise.repeat_chance)
            if not alone.all()
            else self.clipping
        )
        return replace(self, course=course, clipping=clipping), scanned

    @describes(columns.of_sensors(["{role}"]))
    def summary(self) -> dict[str, float]:
        return self.found.summary(self.role, self.sigma, self.course, self.noise.rate_hz)

    def objects(self) -> dict[str, Curve]:
        role, title = self.role, f"Average pulse of {self.role}"
        return {
            f"{role}_average_pulse": time_curve(
                title, "Height [peak = 1]", self.outline.shape, 0, self.noise.rate_hz
            ),
            f"{role}_noise_psd": replace(self.noise.objects()["noise_psd"], title=f"Noise of {role}"),
        }


def first_events(records: Records, filter: RecordFilter, heater: Probe[Table] | None, count: int) -> Table:
    """Fit records of the first channel from all over the run, until `count` hold a `clean` particle pulse."""
    count = min(count, max(MOST_SAMPLES_HELD // filter.window, FEWEST_WHOLE_ROWS))
    for factor in (1, _MOST_BATCHES):
        indices = records.spread(factor * count)
        batches = np.array_split(indices, factor)
        events = Table.concat(
            filter.measure(records.take(each), records.limits) for each in batches if len(each)
        )
        samples = records.bounds[indices, 0] + np.rint(events["arrival"]).astype(np.int64)
        clean = (events["amplitude"] > LEAST_SNR * filter.sigma) & ~events["pile_up"] & ~events["saturated"]
        if heater:
            first, last = int(records.bounds[0, 0]), int(records.bounds[-1, 1])
            flags = heater.read(Span(first, last, first, last))["sample"]
            clean &= ~covered(samples, flags - filter.heater_reach, flags + filter.heater_reach + 1)
        if 2 * clean.sum() >= count or len(indices) == len(records):
            break
    events = events.with_columns(
        sample=samples, record=records.numbers(0, len(records))[indices], clean=clean
    )
    is_kept = np.arange(len(events)) % factor == 0
    is_kept[np.flatnonzero(clean)[:: clean.sum() // count + 1]] = True
    return events.where(is_kept)


def clean_events(events: Table, records: Records) -> Table:
    if not events["clean"].any():
        raise no_clean_pulse(f"channel {records.number}", records.input)
    return events.where(events["clean"])


def learn_sensor(
    channel: Channel, pulses: Pair, events: Table, calm: Pair, filter: RecordFilter
) -> RecordSensor | None:
    """Learn a partner at the first channel's clean `events`. Return None if it shows no pulse there."""
    length, traces, heights = pulses.own.common_length(), pulses.traces(events), events["amplitude"]
    if (is_whole := np.isfinite(traces.rows).all(axis=1)).mean() < 0.5:
        raise ChannelError(
            f"in '{pulses.own.input}', only {is_whole.sum():,} of {len(traces):,} records have one of "
            f"{pulses.name} at the same time. If the two have separate clocks and a common trigger, set "
            "`pairing: number`"
        )
    traces, heights = traces.where(np.asarray(is_whole)), heights[is_whole]
    rows, name = noise_rows(calm.own, length), f"{calm.name} in '{calm.own.input}'"
    if (found := partner_pulse(traces, heights, _rough_noise(rows, filter))) is None:
        return None
    outline = _outline(found, traces)
    quiet = find_quiet(rows, outline, name)
    if quiet.rows.shape[1] < length and calm.own.has_length(length) and calm.first.has_length(filter.window):
        others = calm.traces(first_events(calm.first, filter, None, rows_to_sample(length)))
        if better := _quiet_without_pulses(others, found, outline, quiet.model):
            rows, quiet = others.rows, better
    noise = record_noise(channel, rows, quiet, outline, name)
    found = _sharpened(partner_pulse(traces, heights, noise.model) or found, traces, heights, noise.model)
    clipping = Clipping.of(traces.rows, found.polarity, noise.repeat_chance)
    parts = found.template, found.polarity, abs(found.height), found.delay, found.snr, found.count
    return RecordSensor(pulses.role, *parts, _outline(found, traces), noise, clipping)


def _rough_noise(rows: Array, filter: RecordFilter) -> NoiseModel:
    """Return a model that serves until the partner's pulse is known. It may still hold part of the pulses."""
    rows = rows[np.isfinite(rows).all(axis=1)]
    rows = rows - rows[:, :1]
    quiet = quiet_rows(rows - np.median(rows, axis=0), filter.template, filter.shape) if len(rows) else None
    return quiet.model if quiet else NoiseModel(np.array([1 / (float(np.diff(rows).std()) or 1)]))


def _outline(found: PartnerPulse, traces: Traces) -> Outline:
    template, (earliest, usual) = found.template, np.quantile(traces.times, [0.01, 0.5]) + found.delay
    lead = max(earliest + template.foot - 2 * template.rise - 2, (earliest + template.foot) / 2, 1)
    return Outline(found.polarity, template(np.arange(traces.length) - usual), int(lead))


def _quiet_without_pulses(
    traces: Traces, found: PartnerPulse, outline: Outline, noise: NoiseModel
) -> Quiet | None:
    """Measure the noise of whole records from which faint pulses are subtracted, if there are enough.

    The subtraction takes the noise in the pulse's own direction with it, so that much noise is put back.
    """
    pulses, rows, quiet = found.template(traces.lags - found.delay), found.polarity * traces.rows, None
    signs = np.resize([1, 1, -1, -1], len(rows))
    for _ in range(_SUBTRACTIONS):
        fit = Fit.of(rows, noise, pulse=pulses)
        is_faint = np.abs(fit["pulse"]) < _FAINT_SIGMAS * fit.error("pulse")
        left = fit.residuals[:, 0] + np.where(is_faint, signs * fit.error("pulse"), np.nan)[:, None] * pulses
        quiet = quiet_rows(left, found.template, outline.shape)
        if quiet is None or len(quiet.rows) < FEWEST_WHOLE_ROWS:
            return None
        noise = (quiet := quiet.resolved(outline.shape)).model
    return quiet


def _sharpened(found: PartnerPulse, traces: Traces, heights: Array, noise: NoiseModel) -> PartnerPulse:
    """Fit the template of bright pulses between the samples, which a mean of shifted rows cannot do."""
    own = replace(traces, samples=found.polarity * traces.samples, times=traces.times + found.delay)
    own, heights = (
        own.where(chosen := np.argsort(-heights)[: rows_to_sample(own.length) // 4]),
        heights[chosen],
    )
    sigma = noise.sigma(found.template(own.lags[0]))
    if np.median(heights) * abs(found.height) < _BRIGHT_SIGMAS * sigma:
        return found
    if (trained := train(as_positive(own.rows, 1)[0], found.template, noise)) is None:
        return found
    old, new = (Fit.of_pulse(own, each, noise) for each in (found.template, trained[0]))
    if not np.nanmedian(new.chi2) < np.nanmedian(old.chi2):
        return found
    later, scale = np.nanmedian(new["time"] - old["time"]), np.nanmedian(new["size"] / old["size"])
    return replace(found, template=trained[0], height=found.height * scale, delay=found.delay + later)
