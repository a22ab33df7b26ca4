"""What a finished run hands to the writer, the terminal and the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from chainrun.core.model.context import Message
from chainrun.core.model.errors import Status
from chainrun.core.model.result import OutputObject
from chainrun.core.model.table import Column, Columns, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of output files. It rises only if an older release would misread them.
FORMAT_VERSION = 1
# The `channel` of rows that hold for all channels together.
ALL_CHANNELS = -1
# The columns that the engine itself gives a meaning, in any tree and in `summary`.
ENGINE_COLUMNS = {
    "channel": Column("Channel number, or -1 for all channels together"),
    "sample": Column("Place of the row, in the input's numbering"),
    "start": Column("First sample of the interval"),
    "stop": Column("First sample after the interval"),
}
SUMMARY_COLUMNS = {
    "status": Column("0 for a good channel, and otherwise why it failed"),
    "sample_rate_hz": Column("Sample rate", "Hz"),
    "recorded_time_s": Column("Recorded time", "s"),
    "has_clock": Column("1 if the sample numbers tell the time, and 0 if they were made up"),
}


@dataclass(frozen=True)
class ChannelOutcome:
    """How one channel fared."""

    number: int
    status: Status
    reason: str
    """Why it failed; empty if it did not."""
    summary: Mapping[str, float]
    headline: Mapping[str, str]
    messages: Sequence[Message]


@dataclass(frozen=True)
class Plot:
    """A figure that a step offers. `draw` raises `ProcessorError` if the step's code fails."""

    step: str
    title: str
    draw: Callable[[Figure], None]
    picture: bytes | None = None
    """What the hook `chainrun_picture` gave, if a worker has drawn it already."""


@dataclass(frozen=True)
class ReportContent:
    """Everything that the report shows."""

    title: str
    simulated: bool
    notes: Sequence[str]
    provenance: Mapping[str, Any]
    channels: Sequence[ChannelOutcome]
    detailed: Sequence[int]
    """The channels whose plots to show."""
    plots: Callable[[int], Sequence[Plot]]
    combined_plots: Sequence[Plot] = ()
    """Those of all channels together."""


class Writer(Protocol):
    """Writes one output file."""

    def describe(self, columns: Mapping[str, Columns]) -> None:
        """Take the units and descriptions of the columns, by tree, before any rows are added."""

    def append(self, tree: str, rows: Table) -> None:
        """Add rows to a tree. The first call, even with no rows, fixes its columns and their types."""

    def put(self, path: str, item: OutputObject | str) -> None:
        """Write one object, such as `ch1/kernel`."""

    def close(self) -> None:
        """Finish the file, and leave its handle open for the caller to sync and close."""
