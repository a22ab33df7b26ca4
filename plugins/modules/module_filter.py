"""The joint filter of several sensors' streams, and the trials that choose it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, Channel, Curve, InputError, Probe, Table, describes
from chainrun.plugins.dsp import filter_design as design, peaks
from chainrun.plugins.dsp.convolution import BlockConvolver, as_numbers, convolved
from chainrun.plugins.dsp.curves import time_curve
from chainrun.plugins.filters import trials
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.modules import joint_design
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.partners import columns
from chainrun.plugins.partners.partner_pulse import PartnerPulse
from chainrun.plugins.partners.sensor import NoiseRows, Sensor, on_samples_of, sensor_of
from chainrun.plugins.partners.windows import Member, quiet_starts
from chainrun.plugins.pulse.average_pulser import PulseShape, template_of

# The rivals are tried on the same noise, so this is no chance. More would let a useless sensor cost.
_WORTH_CHANGING = 0.99
# The largest of the clean pulses show whether a filter reads real ones right.
_PULSES_TRIED = 100


@dataclass(frozen=True)
class ModuleFilter(Filter):
    """Its `kernel` is that of the sensor with the largest part in the filtered pulse."""

    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.modules.joint_filter.ModuleFilter",)

    kernels: Mapping[str, Array] = field(default_factory=dict)
    """By role, for samples as they are recorded."""
    sensors: Mapping[str, Sensor] = field(default_factory=dict)
    """Those that have pulses, each with a filter of its own."""

    @cached_property
    def convolvers(self) -> dict[str, BlockConvolver]:
        return {role: BlockConvolver(kernel, self.double) for role, kernel in self.kernels.items()}

    def apply(self, samples: ArrayLike) -> Array:
        """Takes one row for each sensor, in the order of the module, and gives one."""
        if len(rows := as_numbers("samples", samples, 2)) != len(self.kernels):
            raise InputError(f"`samples` needs one row for each of {', '.join(self.kernels)}.")
        return np.asarray(sum(convolved(*each) for each in zip(self.convolvers.values(), rows, strict=True)))

    @describes(lambda filter: columns.of_sensors(filter.sensors))
    def summary(self) -> dict[str, float]:
        return super().summary() | {k: v for each in self.sensors.values() for k, v in each.summary().items()}

    def objects(self) -> dict[str, Curve]:
        curves = {name: curve for name, curve in super().objects().items() if name != "kernel"}
        for role, kernel in self.kernels.items():
            curves |= self.sensors[role].objects() if role in self.sensors else {}
            curves[f"{role}_joint_kernel"] = time_curve(
                f"Joint filter's kernel for {role}",
                "Weight [1/sample]",
                kernel,
                self.window // 2,
                self.rate_hz,
            )
        return curves


def quiet_rows_of(
    members: Mapping[str, Member], heater: Probe[Table] | None, pulse: PulseShape, noise: NoiseSpectrum
) -> dict[str, NoiseRows]:
    """Return each member's windows at the times when the first is quiet."""
    starts = quiet_starts(next(iter(members.values())), heater, pulse, noise)
    return {role: NoiseRows.read(member, starts, pulse.window) for role, member in members.items()}


def module_filter(
    channel: Channel,
    pulse: PulseShape,
    found: Mapping[str, PartnerPulse],
    rows: Mapping[str, NoiseRows],
    members: Mapping[str, Member],
    pulses: Table,
    double: bool,
) -> ModuleFilter:
    """Design the filter for the sensors' pulses and noise, and try it on the `members`' real `pulses`."""
    window, roles = pulse.window, list(rows)
    quiet = np.asarray(np.isfinite(rows[roles[0]].rows).all(axis=1))
    for role in roles[1:]:
        quiet &= rows[role].quiet(on_samples_of(pulse, found[role]).shape if role in found else None)
    sensors = {role: sensor_of(each, pulse, rows[role], quiet, channel.note) for role, each in found.items()}
    first = sensors[roles[0]]
    traces = np.array([sensors[role].trace if role in sensors else 0 * pulse.shape for role in roles])
    cross = joint_design.cross_spectrum(np.array([each.rows[quiet] for each in rows.values()]))
    own_stretches = (first.noise.quiet_stretches(each.member.stream) for each in rows.values())
    stretches = [np.array(each, float) for each in zip(*own_stretches, strict=True)]
    real = _RealPulses(members, pulses["time"][-_PULSES_TRIED:] - pulse.middle_of_rise + window // 2, window)
    alone = real.amplitudes(first.pulse.polarity * first.kernel[None])

    def make(ridge: float) -> tuple[tuple[Array, Array, list[str]], float, Array]:
        rivals, notes = {}, list[str]()
        for name, period in trials.smoothing_periods(window).items():
            kernels = joint_design.joint_kernels(traces, cross, window, period, ridge)
            rivals[name] = kernels, joint_design.filtered_noise(kernels, cross)
        rivals["A sum of the sensors' own filters"] = _as_if_independent(sensors, roles)
        kernels, power = trials.least_noisy(rivals, stretches, notes.append, _WORTH_CHANGING)
        return (kernels, power, notes), design.noise_sigma(power, window), real.amplitudes(kernels) / alone

    (kernels, power, notes), gain = joint_design.most_precise(make, channel.warn)
    parts = joint_design.responses(kernels, traces)
    kernels, power, response = kernels / gain, power / gain**2, parts.sum(axis=0)
    shares = parts[:, response.argmax()]
    given = ", ".join(f"{role} gives {share:.0%}" for role, share in zip(roles, shares, strict=True))
    ratio = design.noise_sigma(power, window) / first.sigma
    for text in (
        *notes,
        f"Of a pulse's amplitude, {given}. The noise is {ratio:.3g} times that of {roles[0]} alone.",
    ):
        channel.note(text)
    return ModuleFilter(
        kernels[shares.argmax()],
        pulse.polarity,
        response,
        pulse.shift_to(response),
        power,
        channel.rate_hz,
        double,
        kernels=dict(zip(roles, kernels, strict=True)),
        sensors=sensors,
        saturates_from=template_of(pulse).saturates_from,
    )


class _RealPulses:
    """The samples of all members round some pulses. `times` are those of the template's middle sample."""

    def __init__(self, members: Mapping[str, Member], times: Array, window: int) -> None:
        whole = np.rint(times).astype(np.int64)
        starts, length = whole + window // 2 + 1 - window - peaks.HALF_WIDTH, window + 2 * peaks.HALF_WIDTH
        self._rows, self._offsets = [each.windows(starts, length) for each in members.values()], times - whole

    def amplitudes(self, kernels: Array) -> Array:
        """Return their amplitudes after these kernels, which belong to the first members."""
        pairs = zip(self._rows, kernels, strict=False)
        return np.asarray(
            sum(peaks.filtered_at(x - x[:, :1], kernel[::-1], self._offsets) for x, kernel in pairs)
        )


def _as_if_independent(sensors: Mapping[str, Sensor], roles: Sequence[str]) -> tuple[Array, Array]:
    """Kernels, and the noise after them. They have notches, which the cross-spectrum is too coarse for."""
    information = sum((each.height / each.sigma) ** 2 for each in sensors.values())
    weights = {role: each.height / each.sigma**2 / information for role, each in sensors.items()}
    kernels = np.zeros((len(roles), len(sensors[roles[0]].kernel)))
    for role, each in sensors.items():
        kernels[roles.index(role)] = weights[role] * each.pulse.polarity * each.kernel
    return kernels, np.sum(
        [weights[role] ** 2 * each.filtered_power for role, each in sensors.items()], axis=0
    )
