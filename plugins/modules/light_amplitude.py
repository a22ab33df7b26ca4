"""The light that came with each heat trigger."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    ChainError,
    Channel,
    ChannelError,
    Probe,
    Records,
    Span,
    Status,
    Stream,
    Table,
    draws,
    for_records,
    for_streams,
    makes_result,
    makes_table,
    rechecks,
)
from chainrun.plugins.detector.events import RECORD_PLACE, in_batches
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.modules import plots
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.partners import columns
from chainrun.plugins.partners.partner_pulse import PartnerPulse
from chainrun.plugins.partners.partner_step import PartnerStep
from chainrun.plugins.partners.record_sensor import RecordSensor, clean_events, first_events, learn_sensor
from chainrun.plugins.partners.sensor import (
    NoiseRows,
    Sensor,
    averaged,
    event_reach,
    event_times,
    on_samples_of,
    sensor_of,
)
from chainrun.plugins.partners.stream_check import checked_partners
from chainrun.plugins.partners.windows import Member, clean_pulses, quiet_starts
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.average_pulser import PulseShape, template_of
from chainrun.plugins.pulse.energy_scale import energy_scale
from chainrun.plugins.quality.reasons import OF_FLAGGED_PULSES, VetoReason, intervals
from chainrun.plugins.records.results import RecordFilter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The height of a fitted shape errs by about this over the sigmas of the mean that it was fitted to.
_SCALE_ERROR = 1.5
# A larger error in the scale of the amplitudes is warned of.
_MOST_SCALE_ERROR = 0.05


class LightAmplitude(PartnerStep):
    """Adds the filtered amplitude of a partner, such as a light detector, at a fixed delay from each trigger.

    It learns the partner's pulse and delay from the mean of its windows at the first channel's pulses. No
    peak is searched for, so with no light the amplitude is as often negative as positive. Where the partner
    has a fault the amplitude is NaN, and the time is dead. It follows every step that adds events. It
    works on streams and on triggered records, and follows a change of the partner's sign or delay.
    """

    role: str = "light"
    """The partner's role under `modules`. The new columns begin with it."""
    step_version: ClassVar[int] = 2
    reuses_versions: ClassVar[tuple[int, ...]] = (1,)

    pulses: int = Field(4000, ge=1)
    """How many pulses of the first channel are enough."""

    @for_streams
    @makes_result(
        "{role}_sensor",
        needs={
            "stream": "stream@{input}",
            "faults": "faults@{input}",
            "heater": "heater@{input}",
            "light": "{role}.stream@{input}",
            "light_faults": "{role}.faults@{input}",
            "calm": "stream@{noise_input}",
            "calm_faults": "faults@{noise_input}",
            "calm_heater": "heater@{noise_input}",
            "calm_light": "{role}.stream@{noise_input}",
            "calm_light_faults": "{role}.faults@{noise_input}",
        },
        probes=("faults", "heater", "light_faults", "calm_faults", "calm_heater", "calm_light_faults"),
    )
    def learn(
        self,
        channel: Channel,
        pulse: PulseShape,
        noise: NoiseSpectrum,
        stream: Probe[Stream],
        light: Probe[Stream],
        calm: Probe[Stream],
        calm_light: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
        light_faults: Probe[Table] | None = None,
        calm_faults: Probe[Table] | None = None,
        calm_heater: Probe[Table] | None = None,
        calm_light_faults: Probe[Table] | None = None,
    ) -> Sensor:
        self._check_role(channel)
        starts = quiet_starts(Member(calm, calm_faults), calm_heater, pulse, noise)
        rows = NoiseRows.read(Member(calm_light, calm_light_faults), starts, pulse.window)
        pulses = clean_pulses(Member(stream, faults), heater, pulse, noise, self.pulses)
        if (found := averaged(Member(light, light_faults), pulses, rows)) is None:
            raise self._no_light(channel, rows.member.name, len(pulses))
        sensor = sensor_of(found, pulse, rows, rows.quiet(on_samples_of(pulse, found).shape), channel.note)
        _tell_of(channel, rows.member.name, found)
        return sensor

    @for_streams
    @rechecks(
        "{role}_sensor",
        needs={"sensor": "{role}_sensor", "light": "{role}.stream", "light_faults": "{role}.faults"},
        probes=("faults", "heater", "light_faults"),
        always=True,
    )
    def check(
        self,
        sensor: Sensor,
        pulse: PulseShape,
        noise: NoiseSpectrum,
        stream: Probe[Stream],
        light: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
        light_faults: Probe[Table] | None = None,
    ) -> Sensor:
        partners = {self.role: (Member(light, light_faults), sensor)}
        checked = checked_partners(Member(stream, faults), heater, pulse, noise, partners, follows_drift=True)
        return replace(sensor, course=checked[self.role][0])

    @for_streams
    @makes_table(
        "events",
        "vetoes",
        reach=lambda filter: 2 * event_reach(filter),
        needs={"sensor": "{role}_sensor", "light": "{role}.stream", "faults": "{role}.faults"},
        adds=columns.LIGHT,
        uses=("in_veto",),
    )
    def measure(
        self,
        span: Span,
        events: Table,
        vetoes: Table,
        filtered: Stream,
        filter: Filter,
        sensor: Sensor,
        light: Stream,
        faults: Table,
    ) -> tuple[Table, Table]:
        samples, half = events["sample"], (filter.window + 1) // 2
        middle = filter.window // 2 - round(filter.peak - filter.window // 2 - filter.shift)
        felt = faults.with_columns(start=faults["start"] - middle - half, stop=faults["stop"] - middle + half)
        # A bright event clips its own light pulse. It is flagged, and takes no live time.
        is_own = np.isin(felt["reason"], OF_FLAGGED_PULSES)
        dead = intervals(felt["start"][~is_own], felt["stop"][~is_own], VetoReason.SENSOR)
        is_dead = covered(samples, dead["start"], dead["stop"])
        amplitudes = np.where(
            is_dead, np.nan, sensor.amplitudes(light, event_times(events, filtered, filter))
        )
        saturated = covered(samples, felt["start"][is_own], felt["stop"][is_own])
        events = events.with_columns(in_veto=events["in_veto"] | is_dead)
        events = self._with_light(events, sensor.sigma, amplitudes, saturated)
        return events, Table.concat([vetoes, dead.between(span.segment_start, span.segment_stop)])

    @for_records
    @makes_result(
        "{role}_sensor",
        needs={
            "filter": "filter@{input}",
            "heater": "heater@{input}",
            "first": "records@{input}",
            "light": "{role}.records@{input}",
            "noise": "*.records@noise",
            "chosen_noise": "*.records@{noise_input}",
        },
        probes=("heater",),
    )
    def learn_from_records(
        self,
        channel: Channel,
        filter: RecordFilter,
        first: Records,
        light: Records,
        noise: Mapping[str, Records],
        chosen_noise: Mapping[str, Records],
        heater: Probe[Table] | None = None,
    ) -> RecordSensor:
        self._check_role(channel)
        events = clean_events(first_events(first, filter, heater, self.pulses), first)
        pair, calm = self._pair(first, light, self.role), self._noise_pairs(noise, chosen_noise)[self.role]
        if (sensor := learn_sensor(channel, pair, events, calm, filter)) is None:
            raise self._no_light(channel, pair.name, len(events))
        _tell_of(channel, pair.name, sensor.found)
        return sensor

    @for_records
    @rechecks(
        "{role}_sensor",
        needs={"sensor": "{role}_sensor", "light": "{role}.records"},
        probes=("heater",),
        always=True,
    )
    def check_records(
        self,
        channel: Channel,
        sensor: RecordSensor,
        filter: RecordFilter,
        records: Records,
        light: Records,
        heater: Probe[Table] | None = None,
    ) -> RecordSensor:
        events = first_events(records, filter, heater, self.pulses)
        return sensor.checked(channel, self._pair(records, light, self.role), events, follows_drift=True)[0]

    @for_records
    @makes_table(
        "events",
        needs={"sensor": "{role}_sensor", "light": "{role}.records"},
        adds=columns.LIGHT,
        uses=RECORD_PLACE,
    )
    def measure_records(self, events: Table, sensor: RecordSensor, records: Records, light: Records) -> Table:
        pair = self._pair(records, light, self.role)

        def measure(some: Table) -> Table:
            traces = pair.traces(some)
            return Table(
                amplitude=sensor.amplitudes(traces),
                saturated=sensor.clipping.flags(traces.rows, light.limits),
            )

        found = in_batches(events, len(sensor.outline.shape), measure)
        return self._with_light(events, sensor.sigma, found["amplitude"], found["saturated"])

    @draws("Light against heat", needs={"sensor": "{role}_sensor"})
    def draw(
        self,
        figure: Figure,
        channel: Channel,
        events: Table,
        filter: Filter | RecordFilter,
        sensor: Sensor | RecordSensor,
        pulse: PulseShape | None = None,
        scale: ScaleLike | None = None,
    ) -> None:
        shapes, bands = figure.subplots(1, 2, width_ratios=(1, 2))
        first = filter.template if isinstance(filter, RecordFilter) else pulse and template_of(pulse)
        assert first
        pulses = {channel.role: PartnerPulse(first, 1, 0, math.inf, 0), sensor.role: sensor.found}
        plots.draw_pulses(shapes, pulses, channel.rate_hz)
        plots.draw_bands(bands, events, sensor.role, sensor.sigma, energy_scale(scale, channel))

    def _with_light(self, events: Table, sigma: float, amplitudes: Array, saturated: Array) -> Table:
        added = {"amplitude": amplitudes, "snr": amplitudes / sigma, "saturated": saturated}
        return events.with_columns(**{f"{self.role}_{name}": each for name, each in added.items()})

    def _check_role(self, channel: Channel) -> None:
        if channel.role == self.role:
            raise ChainError(
                f"'{self.role}' comes first under `modules`, so the chain triggers on it. Write the heat "
                f"channel first, as in [{{heat: 1, {self.role}: 2}}]."
            )

    def _no_light(self, channel: Channel, name: str, count: int) -> ChannelError:
        return ChannelError(
            f"{name} shows no pulse in its mean over {count} pulses of channel {channel.number} in "
            f"'{self.input}'. Check `modules`, or give a calibration with more light",
            Status.TOO_FEW_PULSES,
        )


def _tell_of(channel: Channel, name: str, found: PartnerPulse) -> None:
    channel.note(
        f"The mean of {found.count} traces of {name} has a pulse of {found.snr:.3g} sigma, with a delay of "
        f"{found.delay / channel.rate_hz:.3g} s."
    )
    if (error := _SCALE_ERROR / found.snr) > _MOST_SCALE_ERROR:
        channel.warn(
            f"The mean pulse of {name} has only {found.snr:.2g} sigma, so all its amplitudes may be off by a "
            f"common factor of about {error:.0%}. A longer calibration would help."
        )
