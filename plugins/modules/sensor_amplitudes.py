"""What each sensor of a joint filter saw of an event."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from chainrun.core import Array, ChainError, Processor, Stream, Table, draws, makes_table
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.modules import plots
from chainrun.plugins.modules.joint_filter import ModuleFilter
from chainrun.plugins.modules.sensor import event_reach, event_times
from chainrun.plugins.trigger.noise_monitor import noise_ratios

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SensorAmplitudes(Processor):
    """Adds each sensor's own amplitude at the time of the joint trigger, and `sensor_misfit`.

    That is the chi-square for each degree of freedom of the amplitudes about their mean. It is about 1 or
    less for an event in the absorber, and large for one in a single sensor. It follows `JointFilter`, and
    every step that adds events.
    """

    tolerance: float = Field(0.05, ge=0)
    """The share by which the sensors' amplitudes of one true event may differ, besides their noise."""

    @makes_table("events", reach=event_reach, needs={"streams": "*.stream"})
    def measure(
        self, events: Table, streams: Mapping[str, Stream], filtered: Stream, filter: Filter
    ) -> Table:
        if not isinstance(filter, ModuleFilter):
            raise ChainError("SensorAmplitudes needs JointFilter before it. For light, use LightAmplitude.")
        times, columns = event_times(events, filtered, filter), dict[str, Array]()
        amplitudes, sigmas = [], []
        for role, stream in streams.items():
            own, sigma = np.full(len(events), np.nan), np.nan
            if sensor := filter.sensors.get(role):
                own, sigma = sensor.amplitudes(stream, times) / sensor.height, sensor.sigma / sensor.height
                amplitudes.append(own)
                sigmas.append(sigma * noise_ratios(events, filter))
            columns |= {f"{role}_amplitude": own, f"{role}_snr": own / sigma}
        return events.with_columns(
            **columns, sensor_misfit=self._misfit(np.array(amplitudes), np.array(sigmas))
        )

    def _misfit(self, amplitudes: Array, sigmas: Array) -> Array:
        weights = 1 / (sigmas**2 + (self.tolerance * np.abs(amplitudes).max(axis=0)) ** 2)
        mean = (weights * amplitudes).sum(axis=0) / weights.sum(axis=0)
        return np.asarray((weights * (amplitudes - mean) ** 2).sum(axis=0) / max(len(amplitudes) - 1, 1))

    @draws("Each sensor's amplitude")
    def draw(self, figure: Figure, events: Table, filter: ModuleFilter) -> None:
        if len(filter.sensors) > 1 and len(events):
            plots.draw_agreement(figure, events, list(filter.sensors), filter.sigma)
