"""Registers the built-in processors, the simulator and the report, as any plugin package would."""

import inspect

from chainrun import plugins
from chainrun.core import Processor, Reader, hookimpl
from chainrun.plugins.report.hooks import (
    chainrun_draw as chainrun_draw,
    chainrun_figure as chainrun_figure,
    chainrun_report as chainrun_report,
)
from chainrun.plugins.simulator import Simulator


@hookimpl
def chainrun_processors() -> list[type[Processor]]:
    """Every public one that is not only a base for others."""
    public = inspect.getmembers(plugins, inspect.isclass)
    return [cls for _, cls in public if issubclass(cls, Processor) and not inspect.isabstract(cls)]


@hookimpl
def chainrun_readers() -> list[type[Reader]]:
    return [Simulator]
