"""One member of a module: its pulse, its noise, and its amplitude at a time that the first channel gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from chainrun.core import Array, ChannelError, Curve, Result, Status, Stream, Table, describes
from chainrun.core.model.spans import padded_windows
from chainrun.plugins.detector.isolated import template_times
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp import filter_design as design, peaks
from chainrun.plugins.dsp.curves import spectrum_curve, time_curve
from chainrun.plugins.dsp.spectrum import noise_spectrum
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.filters.trials import best_kernel
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.noise.quiet_windows import CUT_SIGMAS
from chainrun.plugins.noise.window_cuts import QUIET, classify
from chainrun.plugins.partners import columns
from chainrun.plugins.partners.course import Course
from chainrun.plugins.partners.partner_pulse import PartnerPulse, partner_pulse
from chainrun.plugins.partners.windows import Member
from chainrun.plugins.pulse.average_pulser import PulseShape

# With fewer, the filter fits the errors of its spectrum.
_FEWEST_NOISE_WINDOWS = 20
# Bounds the memory that the windows of many events take.
_SAMPLES_A_BATCH = 2**20


@dataclass(frozen=True)
class Sensor(Result):
    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.modules.sensor.Sensor",)

    role: str
    pulse: PulseShape
    """On the samples of the first channel's template, so its own peak may be off the middle."""
    height: float
    """Of its pulses, for a height of 1 in the first channel."""
    delay_s: float
    """From the middle of the first channel's rise to the middle of its own."""
    noise: NoiseSpectrum
    kernel: Array
    """For positive pulses."""
    filtered_power: Array
    snr: float = 100.0
    """Of the mean pulse that it was learned from. The default stands for an output that does not say."""
    course: Course = field(default_factory=Course)

    @cached_property
    def sigma(self) -> float:
        return design.noise_sigma(self.filtered_power, len(self.kernel))

    @property
    def trace(self) -> Array:
        """What it records of a pulse of height 1 in the first channel."""
        return self.pulse.polarity * self.height * self.pulse.shape

    @property
    def template(self) -> Template:
        return self.pulse.template

    @property
    def delay(self) -> float:
        return self.delay_s * self.pulse.rate_hz

    @property
    def found(self) -> PartnerPulse:
        return PartnerPulse(
            self.template, self.pulse.polarity * self.height, self.delay, self.snr, self.pulse.count
        )

    def amplitudes(self, stream: Stream, times: Array) -> Array:
        """Filtered at these times, with no search for a peak. NaN where a sample is missing."""
        window, (signs, delays) = len(self.kernel), self.course.at(times)
        whole = np.rint(times := times + delays).astype(np.int64)
        starts, step = whole + window // 2 + 1 - window - peaks.HALF_WIDTH, max(_SAMPLES_A_BATCH // window, 1)
        amplitudes = np.empty(len(times))
        for some in (slice(first, first + step) for first in range(0, len(times), step)):
            rows = padded_windows(stream, starts[some], window + 2 * peaks.HALF_WIDTH)
            with np.errstate(invalid="ignore"):
                amplitudes[some] = peaks.filtered_at(
                    rows - rows[:, :1], self.kernel[::-1], (times - whole)[some]
                )
        return np.asarray(self.pulse.polarity * signs * amplitudes)

    @describes(columns.of_sensors(["{role}"]))
    def summary(self) -> dict[str, float]:
        return self.found.summary(self.role, self.sigma, self.course, self.pulse.rate_hz)

    def objects(self) -> dict[str, Curve]:
        window, rate_hz, role = self.pulse.window, self.pulse.rate_hz, self.role
        return {
            f"{role}_average_pulse": time_curve(
                f"Average pulse of {role}",
                "Height [peak = 1]",
                self.pulse.shape[:window],
                window // 2,
                rate_hz,
            ),
            f"{role}_noise_psd": spectrum_curve(f"Noise of {role}", self.noise.power, window, rate_hz),
            f"{role}_kernel": time_curve(
                f"Filter kernel of {role}", "Weight [1/sample]", self.kernel, window // 2, rate_hz
            ),
        }


def event_reach(filter: Filter) -> int:
    return filter.window + abs(filter.shift) + 4 * peaks.HALF_WIDTH


def event_times(events: Table, filtered: Stream, filter: Filter) -> Array:
    """The `times` that `Sensor.amplitudes` takes."""
    return template_times(filtered, events["sample"] + filter.shift, filter.response, filter.window)


@dataclass(frozen=True)
class NoiseRows:
    """A member's windows at the times when the first channel is quiet."""

    member: Member
    starts: Array
    rows: Array
    """Each less its first sample."""

    @classmethod
    def read(cls, member: Member, starts: Array, window: int) -> "NoiseRows":
        rows = member.windows(starts, window)
        with np.errstate(invalid="ignore"):
            return cls(member, starts, rows - rows[:, :1])

    def quiet(self, shape: Array | None = None) -> Array:
        """Which windows are quiet in this member too. With its `shape`, smaller pulses show."""
        window = self.rows.shape[1]
        template, tail = (
            (None, None) if shape is None else (design.template(shape, window), shape[shape.argmax() :])
        )
        return np.asarray(classify(self.rows.copy(), self.starts, template, tail, CUT_SIGMAS) == QUIET)

    def spectrum(self, quiet: Array) -> NoiseSpectrum:
        channel = self.member.stream.channel
        if (count := np.count_nonzero(quiet)) < _FEWEST_NOISE_WINDOWS:
            raise ChannelError(
                f"it needs {_FEWEST_NOISE_WINDOWS} windows of '{channel.input}' that are quiet both in "
                f"{self.member.name} and in the rest of its module, and found {count}. Give more noise "
                "data, or a shorter window",
                Status.TOO_FEW_QUIET_WINDOWS,
            )
        power = noise_spectrum(self.rows[quiet])
        return NoiseSpectrum(power, self.rows.shape[1], channel.rate_hz, self.starts[quiet], channel.input)


def averaged(member: Member, pulses: Table, noise: NoiseRows) -> PartnerPulse | None:
    """The member's pulse, at the first channel's `pulses`."""
    traces = member.traces(pulses, noise.rows.shape[1])
    return partner_pulse(traces, pulses["height"], noise.spectrum(noise.quiet()).model)


def on_samples_of(first: PulseShape, found: PartnerPulse) -> PulseShape:
    """Return the partner's pulse on the samples of the first channel's."""
    shape = found.template(np.arange(len(first.shape)) - first.template.middle - found.delay)
    return replace(first, shape=shape, polarity=found.polarity, count=found.count)


def sensor_of(
    found: PartnerPulse, first: PulseShape, rows: NoiseRows, quiet: Array, note: Callable[[str], None]
) -> Sensor:
    window, noise, stream = first.window, rows.spectrum(quiet), rows.member.stream
    pulse = on_samples_of(first, found)
    transfer = design.matched_transfer(design.pulse_spectrum(pulse.shape, window), noise.power)
    kernel, power = best_kernel(
        transfer,
        pulse,
        noise.power,
        noise.quiet_stretches(stream),
        lambda text: note(f"{stream.channel.role}: {text}"),
        may_notch=True,
    )
    # The amplitude is read at the template's middle, which may be a little off the filtered peak.
    gain = design.filtered_shape(kernel, pulse.shape)[2 * (window // 2)]
    delay_s = (pulse.template.middle - first.template.middle) / first.rate_hz
    return Sensor(
        stream.channel.role,
        pulse,
        abs(found.height),
        delay_s,
        noise,
        kernel / gain,
        power / gain**2,
        found.snr,
    )
