"""The reader of ROOT files. Its work is in modules that import uproot, which this one does not."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from chainrun.core import Source
from chainrun.io.root.options import RootOptions
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile, naming_the_file


class RootReader(RootOptions):
    """TTrees and RNTuples of samples; or, as tables, an earlier output or any flat tree."""

    name: ClassVar[str] = "root"
    reads_urls: ClassVar[bool] = True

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
