"""The engine's public names. Each is imported on first use, so that `chainrun --help` starts at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

from chainrun.core.lazy import lazy_names

if TYPE_CHECKING:
    from chainrun.core.api import run
    from chainrun.core.context import Channel, Recording, Span
    from chainrun.core.errors import ChainError, ChainrunError, ChannelError, InputError, Status
    from chainrun.core.hooks import hookimpl
    from chainrun.core.options import Options
    from chainrun.core.probe import Probe
    from chainrun.core.processor import Processor, draws, makes_result, makes_stream, makes_table
    from chainrun.core.result import Curve, PassFraction, Result
    from chainrun.core.runner import Run
    from chainrun.core.source import ChannelInfo, Reader, Source
    from chainrun.core.stream import Array, Stream
    from chainrun.core.table import Table
    from chainrun.core.units import Hertz, KeV, Length, Seconds

__all__ = [
    "Array",
    "ChainError",
    "ChainrunError",
    "Channel",
    "ChannelError",
    "ChannelInfo",
    "Curve",
    "Hertz",
    "InputError",
    "KeV",
    "Length",
    "Options",
    "PassFraction",
    "Probe",
    "Processor",
    "Reader",
    "Recording",
    "Result",
    "Run",
    "Seconds",
    "Source",
    "Span",
    "Status",
    "Stream",
    "Table",
    "draws",
    "hookimpl",
    "makes_result",
    "makes_stream",
    "makes_table",
    "run",
]

_HOMES = {
    "api": ("run",),
    "context": ("Channel", "Recording", "Span"),
    "errors": ("ChainError", "ChainrunError", "ChannelError", "InputError", "Status"),
    "hooks": ("hookimpl",),
    "options": ("Options",),
    "probe": ("Probe",),
    "processor": ("Processor", "draws", "makes_result", "makes_stream", "makes_table"),
    "result": ("Curve", "PassFraction", "Result"),
    "runner": ("Run",),
    "source": ("ChannelInfo", "Reader", "Source"),
    "stream": ("Array", "Stream"),
    "table": ("Table",),
    "units": ("Hertz", "KeV", "Length", "Seconds"),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)
