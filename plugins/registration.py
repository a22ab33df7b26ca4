"""Registers the built-in processors, the simulator and the report, as any plugin package would."""

from __future__ import annotations

from chainrun.core import Processor, Reader, hookimpl
from chainrun.plugins.simulator import Simulator


@hookimpl
def chainrun_processors() -> list[type[Processor]]:
    return []


@hookimpl
def chainrun_readers() -> list[type[Reader]]:
    return [Simulator]
