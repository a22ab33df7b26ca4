"""The pluggy hooks. A package registers a module of `@hookimpl` functions in the group `chainrun`."""

# mypy: disable-error-code="empty-body"

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import pluggy

if TYPE_CHECKING:
    from chainrun.core.model.outcome import Plot, ReportContent, Writer
    from chainrun.core.model.processor import Processor
    from chainrun.core.model.result import Curve
    from chainrun.core.model.source import Reader, Source
    from chainrun.core.model.stream import Array, Stream
    from chainrun.core.model.table import Table

hookspec = pluggy.HookspecMarker("chainrun")
hookimpl = pluggy.HookimplMarker("chainrun")


@hookspec
def chainrun_processors() -> Iterable[type[Processor]]:
    """The processors of this plugin."""


@hookspec
def chainrun_readers() -> Iterable[type[Reader]]:
    """The readers of this plugin."""


# The hooks below let the core stay free of file formats and plotting. They are not public.


@hookspec
def chainrun_protocols() -> Mapping[str, type]:
    """The documented protocol of each result that has a well-known name."""


@hookspec(firstresult=True)
def chainrun_writer(handle: BinaryIO) -> Writer:
    """A writer of outputs, on a new file opened `w+b`."""


@hookspec(firstresult=True)
def chainrun_provenance(path: Path) -> Mapping[str, Any] | None:
    """The provenance of an earlier output, or None if the file is anything else."""


@hookspec(firstresult=True)
def chainrun_open_output(path: Path) -> Any:
    """An output, with its `provenance`, the names of its `trees`, each of those by its name, and `view`."""


@hookspec(firstresult=True)
def chainrun_array(rows: Table) -> Any:
    """The rows as a tree of an output would give them."""


@hookspec(firstresult=True)
def chainrun_export(source: Source, handle: BinaryIO) -> bool:
    """Write a whole input in the native layout, on a new file opened `w+b`, and return True."""


@hookspec(firstresult=True)
def chainrun_load_curve(path: Path, name: str | None, default_name: str, channel: int) -> Curve:
    """See `Channel.load_curve`."""


@hookspec(firstresult=True)
def chainrun_heater_columns(path: Path, tree: str | None) -> Mapping[str, Array]:
    """The columns of the file that a reader's option `heater` names."""


@hookspec(firstresult=True)
def chainrun_positions(path: Path) -> Mapping[int, Array]:
    """The coordinates of each channel, from a text table."""


@hookspec(firstresult=True)
def chainrun_view(viewed: Any) -> Any:
    """Serve a `Viewed` output as a page, and return the `Viewer`."""


@hookspec(firstresult=True)
def chainrun_report(content: ReportContent) -> str:
    """The report, as one HTML page."""


@hookspec(firstresult=True)
def chainrun_picture(plot: Plot) -> bytes:
    """The plot as a PNG for the report; or no bytes, if it drew nothing."""


@hookspec(firstresult=True)
def chainrun_figure(plot: Plot) -> Any:
    """The plot, drawn on a new matplotlib figure in the report's style."""


@hookspec(firstresult=True)
def chainrun_draw(title: str, rate_hz: float, products: Mapping[str, Stream | Table], suffix: str) -> bytes:
    """A picture of one stretch of one channel, in the format that `suffix` (such as `.png`) names."""
