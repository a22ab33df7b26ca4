"""What the viewer is given of an output, and how it is started. The viewer itself is a plugin."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from chainrun.core.library.earlier_run import Streams
from chainrun.core.model.stream import Array
from chainrun.core.model.table import Table
from chainrun.core.running.provenance import Record


@dataclass(frozen=True)
class Contents:
    """An output, whatever its format."""

    path: Path
    provenance: Record
    channels: Sequence[int]
    rows: Callable[[str, int], Table]
    """Of a tree and a channel: the columns with one number a row. There are none if there is no such tree."""
    curves: Callable[[int], Mapping[str, Array]]
    """The values of a channel's histograms, by name."""


@dataclass(frozen=True)
class Viewed:
    output: Contents
    origin: Contents
    """That of the run which read the samples: `output`, unless this was made from an earlier one."""
    streams: Streams | None
    remarks: Sequence[str]
    """Why there are no streams, or what casts doubt on them."""


class Viewer(Protocol):
    """A page that is served until `close`. A notebook shows it."""

    url: str

    def open_browser(self) -> None: ...

    def wait(self) -> None: ...

    def close(self) -> None: ...
