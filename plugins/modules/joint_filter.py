"""One filtered stream from all the sensors on an absorber."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Curve,
    InputError,
    Probe,
    Processor,
    Span,
    Stream,
    Table,
    draws,
    makes_result,
    makes_stream,
    makes_table,
)
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.dsp.convolution import BlockConvolver, as_numbers, convolved
from chainrun.plugins.dsp.curves import time_curve
from chainrun.plugins.filters import trials
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.modules import joint_design, plots
from chainrun.plugins.modules.partner_pulse import PartnerPulse
from chainrun.plugins.modules.sensor import NoiseRows, Sensor, averaged, sensor_of
from chainrun.plugins.modules.windows import Member, clean_pulses, quiet_starts
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The rivals are tried on the same noise, so this is no chance. More would let a useless sensor cost.
_WORTH_CHANGING = 0.99


@dataclass(frozen=True)
class ModuleFilter(Filter):
    """Its `kernel` is that of the sensor with the largest part in the filtered pulse."""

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


class JointFilter(Processor):
    """Filters all channels of a module into one stream, by their pulses and their noise's cross-spectrum.

    It stands in for `MatchedFilter`. Amplitudes are in the units of the first channel, at whose pulses the
    others' are averaged. A fault in any sensor is a fault of the module.
    """

    input: str = "calibration"
    """The input to learn the partners' pulses from."""
    noise_input: str = "data"
    """The input to learn the cross-spectrum from."""
    pulses: int = Field(300, ge=1)
    """How many pulses of the first channel are enough."""
    precision: Literal["single", "double"] = "single"
    """`single` is within 0.01 sigma for pulses up to about 20,000 sigma. `double` is exact, and slower."""

    @makes_result(
        "filter",
        needs={
            "streams": "*.stream@{input}",
            "faults": "*.faults@{input}",
            "heater": "heater@{input}",
            "calm": "*.stream@{noise_input}",
            "calm_faults": "*.faults@{noise_input}",
            "calm_heater": "heater@{noise_input}",
        },
        probes=("faults", "heater", "calm_faults", "calm_heater"),
    )
    def design(
        self,
        channel: Channel,
        pulse: PulseShape,
        noise: NoiseSpectrum,
        streams: Mapping[str, Probe[Stream]],
        faults: Mapping[str, Probe[Table]],
        calm: Mapping[str, Probe[Stream]],
        calm_faults: Mapping[str, Probe[Table]],
        heater: Probe[Table] | None = None,
        calm_heater: Probe[Table] | None = None,
    ) -> ModuleFilter:
        (first, *partners), window = streams, pulse.window
        starts = quiet_starts(Member(calm[first], calm_faults[first]), calm_heater, pulse, noise)
        rows = {
            role: NoiseRows.read(Member(calm[role], calm_faults[role]), starts, window) for role in streams
        }
        pulses = clean_pulses(Member(streams[first], faults[first]), heater, pulse, noise, self.pulses)
        found, quiet = (
            {first: PartnerPulse(pulse.shape, pulse.polarity, np.inf, pulse.count)},
            np.asarray(np.isfinite(rows[first].rows).all(axis=1)),
        )
        for role in partners:
            if own := averaged(Member(streams[role], faults[role]), pulses, rows[role]):
                found[role] = own
            else:
                channel.warn(
                    f"{rows[role].member.name} shows no pulse in its mean over {len(pulses)} pulses of "
                    f"channel {channel.number}. It serves only to cancel noise: check `modules`."
                )
            quiet &= rows[role].quiet(own.shape if own else None)
        sensors = {
            role: sensor_of(each, pulse, rows[role], quiet, channel.note) for role, each in found.items()
        }
        return self._filter(channel, pulse, sensors, rows, quiet)

    def _filter(
        self,
        channel: Channel,
        pulse: PulseShape,
        sensors: Mapping[str, Sensor],
        rows: Mapping[str, NoiseRows],
        quiet: Array,
    ) -> ModuleFilter:
        window, roles = pulse.window, list(rows)
        silent = np.zeros(len(pulse.shape))
        traces = np.array([sensors[role].trace if role in sensors else silent for role in roles])
        cross = joint_design.cross_spectrum(np.array([each.rows[quiet] for each in rows.values()]))
        rivals = {}
        for name, period in trials.smoothing_periods(window).items():
            kernels = joint_design.joint_kernels(traces, cross, window, period)
            rivals[name] = kernels, joint_design.filtered_noise(kernels, cross)
        rivals["A sum of the sensors' own filters"] = _as_if_independent(sensors, roles)
        stretches = zip(
            *(sensors[roles[0]].noise.quiet_stretches(each.member.stream) for each in rows.values()),
            strict=True,
        )
        kernels, power = trials.least_noisy(
            rivals,
            [np.array(each, float) for each in stretches],
            channel.note,
            _WORTH_CHANGING,
        )
        parts = joint_design.responses(kernels, traces)
        response = parts.sum(axis=0)
        shares = parts[:, response.argmax()]
        ratio = design.noise_sigma(power, window) / sensors[roles[0]].sigma
        channel.note(
            "Of a pulse's amplitude, "
            + ", ".join(f"{role} gives {share:.0%}" for role, share in zip(roles, shares, strict=True))
            + f". The noise is {ratio:.3g} times that of {roles[0]} alone."
        )
        return ModuleFilter(
            kernels[shares.argmax()],
            pulse.polarity,
            response,
            pulse.shift_to(response),
            power,
            channel.rate_hz,
            self.precision == "double",
            kernels=dict(zip(roles, kernels, strict=True)),
            sensors=sensors,
        )

    @makes_result("pulse")
    def whole_pulse(self, pulse: PulseShape, filter: ModuleFilter) -> PulseShape:
        return replace(pulse, partners={role: each.trace for role, each in list(filter.sensors.items())[1:]})

    @makes_stream("filtered", reach=lambda filter: filter.convolver.reach, needs={"streams": "*.stream"})
    def apply(self, span: Span, streams: Mapping[str, Stream], filter: ModuleFilter) -> Stream:
        parts = (filter.convolvers[role].apply(each, span.start, span.stop) for role, each in streams.items())
        return Stream(span.start, np.asarray(sum(part.samples for part in parts)))

    @makes_table("faults", needs={"faults": "*.faults"})
    def join_faults(self, faults: Mapping[str, Table]) -> Table:
        return Table.concat(faults.values()).coalesced()

    @draws("The sensors' pulses and noise, and their joint filter")
    def draw(self, figure: Figure, filter: ModuleFilter) -> None:
        shapes, spectra = figure.subplots(1, 2)
        plots.draw_pulses(shapes, {role: sensor.pulse for role, sensor in filter.sensors.items()})
        plots.draw_filtered_noise(spectra, filter.sensors, filter)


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
