"""Readers and the ROOT writer. Each public name is imported on first use, since uproot is slow to import."""

from __future__ import annotations

from typing import TYPE_CHECKING

from chainrun.core.lazy import lazy_names

if TYPE_CHECKING:
    from chainrun.io.outputs.native import write_native
    from chainrun.io.outputs.opening import Efficiency, Output, open_output
    from chainrun.io.runs.content import FileContent, Track
    from chainrun.io.runs.reader import FileReader

__all__ = ["Efficiency", "FileContent", "FileReader", "Output", "Track", "open_output", "write_native"]

_HOMES = {
    "runs.content": ("FileContent", "Track"),
    "outputs.native": ("write_native",),
    "outputs.opening": ("Efficiency", "Output", "open_output"),
    "runs.reader": ("FileReader",),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)
