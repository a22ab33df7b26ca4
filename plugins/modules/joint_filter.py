"""One amplitude from all the sensors on an absorber, in a stream or in triggered records."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from pydantic import Field

from chainrun.core import (
    Channel,
    Probe,
    Records,
    Span,
    Stream,
    Table,
    draws,
    for_records,
    for_streams,
    makes_result,
    makes_stream,
    makes_table,
    rechecks,
)
from chainrun.plugins.detector.agreement import Check
from chainrun.plugins.detector.columns import FIT_AMPLITUDE
from chainrun.plugins.detector.events import RECORD_PLACE, in_batches
from chainrun.plugins.modules import plots
from chainrun.plugins.modules.module_filter import ModuleFilter, module_filter, quiet_rows_of
from chainrun.plugins.modules.record_joint import JointWeights, RecordModule, learn_module, module_traces
from chainrun.plugins.modules.record_variations import varied_columns, with_variations
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.partners.partner_pulse import PartnerPulse
from chainrun.plugins.partners.partner_step import PartnerStep
from chainrun.plugins.partners.record_sensor import RecordSensor, clean_events, first_events, learn_sensor
from chainrun.plugins.partners.sensor import averaged
from chainrun.plugins.partners.stream_check import checked_partners
from chainrun.plugins.partners.windows import Member, clean_pulses
from chainrun.plugins.pulse.average_pulser import PulseShape, template_of
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter, with_amplitudes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointFilter(PartnerStep):
    """Filters all channels of a module into one stream, by their pulses and their noise's cross-spectrum.

    It stands in for `MatchedFilter`. Amplitudes are in the units of the first channel, at whose pulses the
    others' are averaged. A fault in any sensor is a fault of the module. On triggered records it follows
    `RecordFitter`, and replaces `amplitude` by that of a fit to all the sensors.
    """

    step_version: ClassVar[int] = 2
    reuses_versions: ClassVar[tuple[int, ...]] = (1,)

    pulses: int = Field(300, ge=1)
    """How many pulses of the first channel are enough."""
    precision: Literal["single", "double"] = "single"
    """`single` is within 0.01 sigma for pulses up to about 20,000 sigma. `double` is exact, and slower."""

    @for_streams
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
        members = _members(streams, faults)
        noise_rows = quiet_rows_of(_members(calm, calm_faults), calm_heater, pulse, noise)
        (first, *partners), pulses = (
            members,
            clean_pulses(members[channel.role], heater, pulse, noise, self.pulses),
        )
        found = {first: PartnerPulse(template_of(pulse), pulse.polarity, 0, math.inf, pulse.count)}
        for role in partners:
            if own := averaged(members[role], pulses, noise_rows[role]):
                found[role] = own
            else:
                _warn_of_silence(channel, members[role].name, len(pulses))
        return module_filter(channel, pulse, found, noise_rows, members, pulses, self.precision == "double")

    @for_streams
    @rechecks(
        "filter",
        needs={"streams": "*.stream", "faults": "*.faults"},
        probes=("faults", "heater"),
        always=True,
    )
    def check(
        self,
        channel: Channel,
        filter: ModuleFilter,
        pulse: PulseShape,
        noise: NoiseSpectrum,
        streams: Mapping[str, Probe[Stream]],
        faults: Mapping[str, Probe[Table]],
        heater: Probe[Table] | None = None,
    ) -> ModuleFilter:
        members, found = (
            _members(streams, faults),
            {role: each.found for role, each in filter.sensors.items()},
        )
        partners = {role: (members[role], each) for role, each in list(filter.sensors.items())[1:]}
        checked = checked_partners(members[channel.role], heater, pulse, noise, partners, follows_drift=False)
        for role, (course, scanned) in checked.items():
            scanned.check_ratio(Check(channel, members[role].name), course)
            found[role] = found[role].followed(course)
        if all(course.usual == (1, 0) for course, _ in checked.values()):
            return filter
        # The noise that the sensors share has changed with them, so it is measured again.
        noise_rows = quiet_rows_of(members, heater, pulse, noise)
        pulses = clean_pulses(members[channel.role], heater, pulse, noise, self.pulses)
        return module_filter(channel, pulse, found, noise_rows, members, pulses, filter.double)

    @for_streams
    @makes_result("pulse")
    def whole_pulse(self, pulse: PulseShape, filter: ModuleFilter) -> PulseShape:
        return replace(pulse, partners={role: each.trace for role, each in list(filter.sensors.items())[1:]})

    @for_streams
    @makes_stream("filtered", reach=lambda filter: filter.convolver.reach, needs={"streams": "*.stream"})
    def apply(self, span: Span, streams: Mapping[str, Stream], filter: ModuleFilter) -> Stream:
        parts = (filter.convolvers[role].apply(each, span.start, span.stop) for role, each in streams.items())
        return Stream(span.start, np.asarray(sum(part.samples for part in parts)))

    @for_streams
    @makes_table("faults", needs={"faults": "*.faults"}, adds={})
    def join_faults(self, faults: Mapping[str, Table]) -> Table:
        return Table.concat(faults.values()).coalesced()

    @for_streams
    @draws("The sensors' pulses and noise, and their joint filter")
    def draw(self, figure: Figure, filter: ModuleFilter) -> None:
        shapes, spectra = figure.subplots(1, 2)
        plots.draw_pulses(shapes, {role: each.found for role, each in filter.sensors.items()}, filter.rate_hz)
        plots.draw_filtered_noise(spectra, filter.sensors, filter)

    @for_records
    @makes_result(
        "record_module",
        needs={
            "filter": "filter@{input}",
            "heater": "heater@{input}",
            "members": "*.records@{input}",
            "noise": "*.records@noise",
            "chosen_noise": "*.records@{noise_input}",
        },
        probes=("heater",),
    )
    def learn_from_records(
        self,
        channel: Channel,
        filter: RecordFilter,
        record_noise: RecordNoise,
        members: Mapping[str, Records],
        noise: Mapping[str, Records],
        chosen_noise: Mapping[str, Records],
        heater: Probe[Table] | None = None,
    ) -> RecordModule:
        pairs, calm, first = (
            self._pairs(members),
            self._noise_pairs(noise, chosen_noise),
            members[channel.role],
        )
        events = clean_events(first_events(first, filter, heater, self.pulses), first)
        sensors = {channel.role: RecordSensor.of_first(channel.role, filter, record_noise)}
        for role, pair in list(pairs.items())[1:]:
            if sensor := learn_sensor(channel, pair, events, calm[role], filter):
                sensors[role] = sensor
            else:
                _warn_of_silence(channel, pair.name, len(events))
        traces = module_traces(pairs.values(), events)
        module = learn_module(channel, sensors, list(calm.values()), traces, filter)
        return with_variations(channel, module, pairs, filter, heater)

    @for_records
    @rechecks(
        "record_module",
        needs={"module": "record_module", "members": "*.records"},
        probes=("heater",),
        always=True,
    )
    def check_records(
        self,
        channel: Channel,
        module: RecordModule,
        filter: RecordFilter,
        record_noise: RecordNoise,
        members: Mapping[str, Records],
        heater: Probe[Table] | None = None,
    ) -> RecordModule:
        pairs, events = self._pairs(members), first_events(members[channel.role], filter, heater, self.pulses)
        sensors = {channel.role: RecordSensor.of_first(channel.role, filter, record_noise)}
        for role, sensor in list(module.sensors.items())[1:]:
            sensors[role], scanned = sensor.checked(channel, pairs[role], events, follows_drift=False)
            scanned.check_ratio(Check(channel, pairs[role].name), sensors[role].course)
        return replace(module, sensors=sensors)

    @for_records
    @makes_result("joint_weights")
    def weigh(self, channel: Channel, record_module: RecordModule, filter: RecordFilter) -> JointWeights:
        weights = JointWeights.of(record_module, filter)
        channel.note(
            f"The joint noise is {weights.sigma / filter.sigma:.3g} times that of {channel.role} alone."
        )
        return weights

    @for_records
    @makes_result("filter")
    def state_sigma(
        self, channel: Channel, filter: RecordFilter, joint_weights: JointWeights
    ) -> RecordFilter:
        return filter.with_sigma(joint_weights.sigma)

    @for_records
    @makes_table(
        "events", needs={"members": "*.records"}, adds=FIT_AMPLITUDE, uses=(*RECORD_PLACE, "amplitude")
    )
    def fit(
        self,
        channel: Channel,
        events: Table,
        members: Mapping[str, Records],
        record_module: RecordModule,
        joint_weights: JointWeights,
        filter: RecordFilter,
    ) -> Table:
        pairs = self._pairs(members)

        def measure(some: Table) -> Table:
            traces, saturated = module_traces(pairs.values(), some), some["saturated"]
            for role, sensor in record_module.sensors.items():
                saturated = saturated | sensor.clipping.flags(traces.sensor(role).rows, members[role].limits)
            amplitudes = joint_weights.amplitudes(traces, record_module)
            return varied_columns(record_module, traces, some, amplitudes).with_columns(saturated=saturated)

        found = in_batches(events, filter.window * len(pairs), measure)
        return with_amplitudes(channel, events, found["amplitude"], filter).with_columns(
            **found.without("amplitude").columns
        )

    @for_records
    @draws("The sensors' pulses")
    def draw_pulses(self, figure: Figure, channel: Channel, record_module: RecordModule) -> None:
        pulses = {role: each.found for role, each in record_module.sensors.items()}
        plots.draw_pulses(figure.subplots(), pulses, channel.rate_hz)


def _members(streams: Mapping[str, Probe[Stream]], faults: Mapping[str, Probe[Table]]) -> dict[str, Member]:
    return {role: Member(each, faults[role]) for role, each in streams.items()}


def _warn_of_silence(channel: Channel, name: str, count: int) -> None:
    channel.warn(
        f"{name} shows no pulse in its mean over {count} pulses of channel {channel.number}. It serves only "
        "to cancel noise: check `modules`."
    )
