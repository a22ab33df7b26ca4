"""Registers the built-in processors, the simulator and the report, as any plugin package would."""

from __future__ import annotations

from chainrun.core import Processor, Reader, hookimpl
from chainrun.plugins.histogram import Histogram
from chainrun.plugins.report.hooks import chainrun_draw as chainrun_draw
from chainrun.plugins.report.hooks import chainrun_report as chainrun_report
from chainrun.plugins.select import Select
from chainrun.plugins.simulator import Simulator


@hookimpl
def chainrun_processors() -> list[type[Processor]]:
    return [Select, Histogram]


@hookimpl
def chainrun_readers() -> list[type[Reader]]:
    return [Simulator]
