"""Readers and the ROOT writer. Each public name is imported on first use, since uproot is slow to import."""

from __future__ import annotations

from typing import TYPE_CHECKING

from chainrun.core.lazy import lazy_names

if TYPE_CHECKING:
    from chainrun.io.content import FileContent, Track
    from chainrun.io.export import write_native
    from chainrun.io.output import Efficiency, Output, open_output
    from chainrun.io.reader import FileReader

__all__ = ["Efficiency", "FileContent", "FileReader", "Output", "Track", "open_output", "write_native"]

_HOMES = {
    "content": ("FileContent", "Track"),
    "export": ("write_native",),
    "output": ("Efficiency", "Output", "open_output"),
    "reader": ("FileReader",),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)
