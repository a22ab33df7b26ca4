"""The reader of ROOT files. Its work is in modules that import uproot, which this one does not."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from chainrun.core import Seconds, Source
from chainrun.io.runs.axes import Axes
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile, naming_the_file
from chainrun.io.runs.formats import format_of
from chainrun.io.runs.reader import FileReader

_Names = Annotated[list[str] | dict[int, str], Field(min_length=1)]


class RootReader(FileReader):
    """TTrees and RNTuples of samples; or, as tables, an earlier output or any flat tree."""

    name: ClassVar[str] = "root"

    tree: str | None = None
    """The tree of samples."""
    branch: str | _Names | None = None
    """The branch of samples, or a list with one for each channel, or a map of channel number to branch."""
    axes: Axes | None = None
    """The axes of one entry: [sample], [channel], [channel, sample] or [sample, channel]."""
    channel_branch: str | Literal[False] | None = None
    """The branch with each entry's channel number, or false for none."""
    first_sample_branch: str | Literal[False] | None = None
    """The branch with the number of each entry's first sample, or false for none."""
    time_branch: str | Literal[False] | None = None
    """The branch with the time of each entry's first sample, or false for none."""
    time_unit: Seconds | None = Field(default=None, gt=0)
    """What one unit of that branch is, such as `1 ns`."""
    table: str | None = None
    """A flat tree to read as the table `events`. The input then has no stream."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return format_of(path, head) == cls.name

    def open(self, paths: Sequence[Path]) -> Source:
        from chainrun.io.root.file import reopened

        if paths:
            with naming_the_file(paths[0]):
                is_table = self.table is not None or reopened(DataFile.at(paths[0])).provenance() is not None
            if is_table:
                from chainrun.io.root.tables import open_tables

                return open_tables(paths, self)
        return super().open(paths)

    def open_file(self, path: Path) -> FileContent:
        from chainrun.io.root.file import reopened
        from chainrun.io.root.streams import stream_content

        return stream_content(reopened(DataFile.at(path)), self)
