"""Readers and the ROOT writer. Each public name is imported on first use, since uproot is slow to import."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from chainrun.io.content import FileContent, Track
    from chainrun.io.export import write_native
    from chainrun.io.output import Efficiency, Output, open_output
    from chainrun.io.reader import FileReader

__all__ = ["Efficiency", "FileContent", "FileReader", "Output", "Track", "open_output", "write_native"]

_HOMES = {
    "Efficiency": "output",
    "FileContent": "content",
    "FileReader": "reader",
    "Output": "output",
    "Track": "content",
    "open_output": "output",
    "write_native": "export",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
