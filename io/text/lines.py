"""A text file as pages of whole lines, in whatever encoding it has."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

import numpy as np

from chainrun.core import InputError
from chainrun.io.runs.files import DataFile, naming_the_file
from chainrun.io.runs.pages import Pages
from chainrun.io.text.dialect import encoding_of

# Reaches well below the longest header of an oscilloscope.
_HEAD_CHARACTERS = 2**17
# Holds a record of a million samples. A file with no line ends must not be read whole.
_LONGEST_LINE = 2**24


class TextPages(Pages):
    """The base of tables. Each page holds whole lines, and decodes to numbers."""

    def __init__(self, file: DataFile, header_lines: int | None) -> None:
        super().__init__(np.dtype(np.float64))
        self.file = file
        self._encoding = encoding_of(file.path, file.head(4096))
        with self._opened(0) as text:
            self.skipped = [self._line(text) for _ in range(header_lines or 0)]
            self.head = self._page(text, _HEAD_CHARACTERS).split("\n")
            """The first lines after those."""
        self._starts: list[tuple[int, int, int]] = []

    def index_pages(self, line: int, characters: int) -> Iterator[tuple[str, int]]:
        """Cut the file into pages from this line on, giving each with the number of its first line."""
        self._starts = []
        with self._opened(0) as text:
            for _ in range(line - 1):
                text.readline()
            while True:
                position, page = text.tell(), self._page(text, characters)
                if not page:
                    return
                self._starts.append((position, characters, line))
                yield page, line
                line += page.count("\n")

    def page_text(self, page: int) -> tuple[str, int]:
        position, characters, line = self._starts[page]
        with self._opened(position) as text:
            return self._page(text, characters), line

    @contextmanager
    def _opened(self, position: int) -> Iterator[TextIO]:
        with (
            naming_the_file(self.file.path),
            self.file.path.open(encoding=self._encoding, errors="replace") as text,
        ):
            self.file.check_unchanged()
            text.seek(position)
            yield text

    def _line(self, text: TextIO) -> str:
        line = text.readline(_LONGEST_LINE)
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"{self.file.path}: it has a line of over {_LONGEST_LINE} characters. "
                "Samples go down a column, or a record in each row."
            )
        return line.replace("\ufeff", "")

    def _page(self, text: TextIO, characters: int) -> str:
        return text.read(characters).replace("\ufeff", "") + self._line(text)
