"""Registers the built-in processors, the simulator, the report and the viewer, as any plugin would."""

from __future__ import annotations

import inspect
from importlib.util import find_spec
from typing import TYPE_CHECKING

from chainrun import plugins
from chainrun.core import ChainrunError, Processor, Reader, hookimpl
from chainrun.plugins.protocols import PROTOCOLS
from chainrun.plugins.report.hooks import (
    chainrun_draw as chainrun_draw,
    chainrun_figure as chainrun_figure,
    chainrun_picture as chainrun_picture,
    chainrun_report as chainrun_report,
)
from chainrun.plugins.simulator import Simulator

if TYPE_CHECKING:
    from chainrun.core.library.viewed import Viewed, Viewer


@hookimpl
def chainrun_processors() -> list[type[Processor]]:
    """Every public one that is not only a base for others."""
    public = inspect.getmembers(plugins, inspect.isclass)
    return [cls for _, cls in public if issubclass(cls, Processor) and not inspect.isabstract(cls)]


@hookimpl
def chainrun_readers() -> list[type[Reader]]:
    return [Simulator]


@hookimpl
def chainrun_protocols() -> dict[str, type]:
    return PROTOCOLS


@hookimpl
def chainrun_view(viewed: Viewed) -> Viewer:
    if not find_spec("bokeh"):
        raise ChainrunError("the viewer needs Bokeh. In your clone of chainrun, run: pip install '.[view]'")
    from chainrun.plugins.viewer.server import PageServer

    return PageServer(viewed)
