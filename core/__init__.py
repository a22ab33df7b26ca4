"""The engine's public names. Each is imported on first use, so that `chainrun --help` starts at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

from chainrun.core.lazy import lazy_names

if TYPE_CHECKING:
    from chainrun.core.model.context import Channel, Recording, Span
    from chainrun.core.model.errors import ChainError, ChainrunError, ChannelError, InputError, Status
    from chainrun.core.model.hooks import hookimpl
    from chainrun.core.model.options import Options
    from chainrun.core.model.probe import Probe
    from chainrun.core.model.processor import Processor, draws, makes_result, makes_stream, makes_table
    from chainrun.core.model.result import Curve, PassFraction, Result
    from chainrun.core.model.source import ChannelInfo, Reader, Source
    from chainrun.core.model.stream import Array, Stream
    from chainrun.core.model.table import Table
    from chainrun.core.model.units import Hertz, KeV, Length, Seconds
    from chainrun.core.running.python_call import run
    from chainrun.core.running.request import Run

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
    "running.python_call": ("run",),
    "model.context": ("Channel", "Recording", "Span"),
    "model.errors": ("ChainError", "ChainrunError", "ChannelError", "InputError", "Status"),
    "model.hooks": ("hookimpl",),
    "model.options": ("Options",),
    "model.probe": ("Probe",),
    "model.processor": ("Processor", "draws", "makes_result", "makes_stream", "makes_table"),
    "model.result": ("Curve", "PassFraction", "Result"),
    "running.request": ("Run",),
    "model.source": ("ChannelInfo", "Reader", "Source"),
    "model.stream": ("Array", "Stream"),
    "model.table": ("Table",),
    "model.units": ("Hertz", "KeV", "Length", "Seconds"),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)
