"""What each sensor of a joint filter saw of an event."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    ChainError,
    Column,
    Processor,
    Records,
    Stream,
    Table,
    draws,
    for_records,
    for_streams,
    makes_table,
)
from chainrun.plugins.detector.events import RECORD_PLACE, in_batches
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.modules import plots
from chainrun.plugins.modules.module_filter import ModuleFilter
from chainrun.plugins.modules.record_joint import RecordModule
from chainrun.plugins.partners import columns
from chainrun.plugins.partners.record_sensor import Pair, RecordSensor
from chainrun.plugins.partners.sensor import Sensor, event_reach, event_times
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.trigger.noise_monitor import noise_ratios

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _columns(roles: Iterable[str]) -> dict[str, Column]:
    return columns.of_amplitudes(roles) | columns.MISFIT


class SensorAmplitudes(Processor):
    """Adds each sensor's own amplitude at the time of the joint trigger, and `sensor_misfit`.

    That is the chi-square for each degree of freedom of the amplitudes about their mean. It is about 1 or
    less for an event in the absorber, and large for one in a single sensor. It follows `JointFilter`, and
    every step that adds events.
    """

    tolerance: float = Field(0.05, ge=0)
    """The share by which the sensors' amplitudes of one true event may differ, besides their noise."""

    @for_streams
    @makes_table("events", reach=event_reach, needs={"streams": "*.stream"}, adds=_columns)
    def measure(
        self, events: Table, streams: Mapping[str, Stream], filtered: Stream, filter: Filter
    ) -> Table:
        if not isinstance(filter, ModuleFilter):
            raise ChainError("SensorAmplitudes needs JointFilter before it. For light, use LightAmplitude.")
        times = event_times(events, filtered, filter)
        found = {role: sensor.amplitudes(streams[role], times) for role, sensor in filter.sensors.items()}
        return self._with_amplitudes(events, streams, filter.sensors, found, noise_ratios(events, filter))

    @for_records
    @makes_table("events", needs={"members": "*.records"}, adds=_columns, uses=RECORD_PLACE)
    def measure_records(
        self, events: Table, members: Mapping[str, Records], record_module: RecordModule
    ) -> Table:
        first, sensors = next(iter(members.values())), record_module.sensors

        def measure(some: Table) -> Table:
            pairs = {role: Pair(first, members[role], role, record_module.pairing) for role in sensors}
            return Table(
                {role: sensor.amplitudes(pairs[role].traces(some)) for role, sensor in sensors.items()}
            )

        found = in_batches(events, len(next(iter(sensors.values())).outline.shape), measure)
        return self._with_amplitudes(events, members, sensors, found.columns, np.ones(len(events)))

    def _with_amplitudes(
        self,
        events: Table,
        roles: Iterable[str],
        sensors: Mapping[str, Sensor | RecordSensor],
        found: Mapping[str, Array],
        noise_ratios: Array,
    ) -> Table:
        """`found` holds the amplitudes in each sensor's own units. The other `roles` have no pulses."""
        added = {
            f"{role}_{name}": np.full(len(events), np.nan) for role in roles for name in ("amplitude", "snr")
        }
        for role, sensor in sensors.items():
            added |= {
                f"{role}_amplitude": found[role] / sensor.height,
                f"{role}_snr": found[role] / sensor.sigma,
            }
        amplitudes = np.array([added[f"{role}_amplitude"] for role in sensors])
        sigmas = np.array([sensor.sigma / sensor.height * noise_ratios for sensor in sensors.values()])
        return events.with_columns(**added, sensor_misfit=self._misfit(amplitudes, sigmas))

    def _misfit(self, amplitudes: Array, sigmas: Array) -> Array:
        weights = 1 / (sigmas**2 + (self.tolerance * np.abs(amplitudes).max(axis=0)) ** 2)
        mean = (weights * amplitudes).sum(axis=0) / weights.sum(axis=0)
        return np.asarray((weights * (amplitudes - mean) ** 2).sum(axis=0) / max(len(amplitudes) - 1, 1))

    @draws("Each sensor's amplitude")
    def draw(
        self,
        figure: Figure,
        events: Table,
        filter: ModuleFilter | RecordFilter,
        record_module: RecordModule | None = None,
    ) -> None:
        module = filter if isinstance(filter, ModuleFilter) else record_module
        if module and len(module.sensors) > 1 and len(events):
            plots.draw_agreement(figure, events, list(module.sensors), filter.sigma)
