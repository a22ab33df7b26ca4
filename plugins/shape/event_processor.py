"""The base of steps that measure each event, whether it lies in a stream or in a triggered record."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import (
    Column,
    Processor,
    Records,
    Stream,
    Table,
    Traces,
    for_records,
    for_streams,
    makes_table,
)
from chainrun.plugins.detector.events import RECORD_PLACE, in_batches
from chainrun.plugins.detector.isolated import template_times
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape, template_of
from chainrun.plugins.records.results import RecordFilter


class EventProcessor(Processor):
    """The base of steps that add columns to `events`: declare `columns`, and write `measure`.

    The step then works on streams and on triggered records alike.

    Attributes
    ----------
    columns : mapping
        The columns that `measure` returns, as `{name: Column(description, unit)}`.
    """

    columns: ClassVar[Mapping[str, Column]] = {}

    @abstractmethod
    def measure(self, traces: Traces, template: Template, noise: NoiseModel) -> Mapping[str, ArrayLike]:
        """Return the values of each of `columns`, with one for each row of `traces`.

        Parameters
        ----------
        traces : Traces
            For records, each event's whole record. For a stream, one window that begins a quarter of a window
            before the event. There may be no rows. The channel's own pulses have been made positive. In a
            module the partners follow as further sensors, as they were recorded.
        template, noise : Template, NoiseModel
            Those of the channel itself.
        """

    @for_streams
    @makes_table(
        "events",
        reach=lambda filter: filter.window + abs(filter.shift),
        needs={"members": "*.stream"},
        adds=lambda self: self.columns,
    )
    def measure_in_stream(
        self,
        events: Table,
        stream: Stream,
        filtered: Stream,
        filter: Filter,
        pulse: PulseShape,
        noise: NoiseSpectrum,
        members: Mapping[str, Stream] | None = None,
    ) -> Table:
        window = pulse.window

        def measure(some: Table) -> Table:
            middles = template_times(filtered, some["sample"] + filter.shift, filter.response, window)
            offsets = middles - some["sample"] + template_of(pulse).middle - window // 2
            sensors = {
                role: Traces.of_stream(each, some["sample"], window // 4, window, offsets)
                for role, each in (members or {"": stream}).items()
            }
            return self._measured(sensors, pulse.polarity, template_of(pulse), noise.model)

        return events.with_columns(**in_batches(events, window, measure).columns)

    @for_records
    @makes_table("events", needs={"members": "*.records"}, adds=lambda self: self.columns, uses=RECORD_PLACE)
    def measure_in_records(
        self,
        events: Table,
        records: Records,
        filter: RecordFilter,
        members: Mapping[str, Records] | None = None,
    ) -> Table:
        def measure(some: Table) -> Table:
            sensors = {
                role: Traces.of_partner(each, records, some)
                for role, each in (members or {"": records}).items()
            }
            return self._measured(sensors, filter.polarity, filter.template, filter.noise)

        return events.with_columns(**in_batches(events, filter.window, measure).columns)

    def _measured(
        self, sensors: Mapping[str, Traces], polarity: int, template: Template, noise: NoiseModel
    ) -> Table:
        traces = Traces.of_module(sensors)
        signs = np.append(polarity, np.ones(len(sensors) - 1))[:, None]
        found = Table(self.measure(replace(traces, samples=signs * traces.samples), template, noise))
        if found.columns.keys() != self.columns.keys() or len(found) != len(traces):
            raise ValueError(
                f"`measure` must return the declared `columns` ({', '.join(self.columns) or 'none'}), with "
                f"one value for each of {len(traces)} rows, but it returned {found}"
            )
        return found
