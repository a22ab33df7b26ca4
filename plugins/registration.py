"""Registers the built-in processors, the simulator and the report, as any plugin package would."""

from __future__ import annotations

from chainrun.core import Processor, hookimpl


@hookimpl
def chainrun_processors() -> list[type[Processor]]:
    return []
