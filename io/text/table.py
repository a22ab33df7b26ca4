"""Columns of numbers in a text file, below whatever an oscilloscope or a spreadsheet put above them."""

import io
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from chainrun.core import Array, InputError
from chainrun.core.model.options import TIME
from chainrun.io.runs.files import DataFile
from chainrun.io.text.dialect import SIGNS, Decimal, Delimiter, find_dialect, is_blank
from chainrun.io.text.lines import TextPages

# Long enough for numpy's parser to run at full speed.
PAGE_CHARACTERS = 2**19
# More columns than this are samples, not channels.
_MOST_COLUMNS = 4096
# Enough that a few damaged rows are outvoted.
_ROWS_TO_JUDGE = 50
TIME_TITLE = re.compile(r"t|time|times|timestamp|x-axis|seconds?", re.IGNORECASE)
_SECOND = re.compile(r"s|sec|seconds?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|[munpµμk]?(s|v|a|hz|ev)|sec|seconds?|volts?|adc|counts?|-?", re.IGNORECASE)
_DAMAGED_NUMBER = re.compile(r"[-+]?\.?\d[^-/:\s]*|#.*|n/?a", re.IGNORECASE)
_BLANK_AMONG_ROWS = re.compile(r"\d\n\n+[-+\d]")
SAMPLES_GO = "Samples go down a column, or with `records: true` along a row."
MISSING = {"", "na", "n/a", "#n/a"}


class TextTable(TextPages):
    """A page decodes to its numbers, row after row."""

    def __init__(
        self,
        file: DataFile,
        delimiter: Delimiter | None = None,
        decimal: Decimal | None = None,
        header_lines: int | None = None,
    ) -> None:
        super().__init__(file, header_lines)
        skipped, lines = self.skipped, self.head
        if max(len(re.findall(r"[^,;|\s]+", line)) for line in lines[-2:]) > _MOST_COLUMNS:
            raise InputError(f"{file.path}: it has over {_MOST_COLUMNS} columns. {SAMPLES_GO}")
        self.dialect = find_dialect(file.path, skipped[-1:] + lines, delimiter, decimal)
        self._numeric, self._width = self._shape(lines)
        first = 0 if header_lines is not None else self._first_row(lines)
        titles = self._titles([*skipped, *lines[:first]])
        self.has_names = bool(titles)
        self.names = [titles[column] if titles else str(column + 1) for column in self._numeric]
        """Of the columns that hold numbers. Without a header they are counted from 1."""
        self.unread = [title for column, title in enumerate(titles) if title and column not in self._numeric]
        self._first_line = len(skipped) + first + 1
        self.skips_lines = False
        """Whether a lone column has empty lines among its rows, which may be missing samples."""

    def scan(self) -> Iterator[Array]:
        """Check every line and index the pages, giving each as rows x columns."""
        for page, line in self.index_pages(self._first_line, PAGE_CHARACTERS):
            self.skips_lines |= self._width == 1 and bool(_BLANK_AMONG_ROWS.search(page))
            yield self._rows(page, line)

    def decode(self, page: int) -> Array:
        return self._rows(*self.page_text(page)).reshape(-1)

    def columns(self) -> dict[str, Array]:
        """The whole of a small table."""
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"{self.file.path}: two of its columns are called '{repeated[0]}'.")
        return dict(zip(self.names, np.concatenate(list(self.scan())).T, strict=True))

    def _shape(self, lines: Sequence[str]) -> tuple[list[int], int]:
        """Which columns hold numbers, and how many cells a row can fill, judged well below the header."""
        rows = [self.dialect.cells(line) for line in lines if not is_blank(line)][-_ROWS_TO_JUDGE:]
        numeric = [[n for n, cell in enumerate(row) if self.dialect.number(cell) is not None] for row in rows]
        filled = [(row, columns) for row, columns in zip(rows, numeric, strict=True) if columns]
        counts = Counter(column for _, columns in filled for column in columns)
        columns = sorted(column for column, count in counts.items() if 2 * count > len(filled))
        if not columns:
            raise InputError(f"{self.file.path}: it has no column of numbers.")
        width = Counter(len(row) for row, _ in reversed(filled)).most_common(1)[0][0]
        return columns, max(width, columns[-1] + 1)

    def _first_row(self, lines: Sequence[str]) -> int:
        """The first line that is, or is meant to be, a row. A damaged row must not pass for a header."""
        first = next((index for index, line in enumerate(lines) if self._starts_as_row(line)), len(lines))
        while first and self._ends_as_row(lines[first - 1]):
            first -= 1
        return first

    def _starts_as_row(self, line: str) -> bool:
        if is_blank(line):
            return False
        cells = self.dialect.cells(line)
        if len(cells) <= self._numeric[-1] or any(cells[self._width :]):
            return all(self.dialect.number(cell) is not None for cell in cells if cell)
        first = cells[self._numeric[0]]
        return self.dialect.number(first) is not None or bool(_DAMAGED_NUMBER.fullmatch(first))

    def _ends_as_row(self, line: str) -> bool:
        cells = self.dialect.cells(line)
        if is_blank(line) or len(cells) != self._width or len(self._numeric) < 2:
            return False
        rest = [cells[column] for column in self._numeric[1:]]
        # Oscilloscopes and pandas name columns by their numbers.
        counts = any(rest == [str(n + first) for n in range(len(rest))] for first in (0, 1))
        return not counts and None not in map(self.dialect.number, rest)

    def _titles(self, header: Sequence[str]) -> list[str]:
        """The names in the header's last line, or in the line before if the last has only units."""
        rows = [self.dialect.cells(line.lstrip("#%/ ")) for line in header if line.strip(" \t\n,;|#")]
        rows = [row for row in rows[-2:] if len(row) > self._numeric[-1]]
        if not rows or (self.dialect.delimiter == "space" and len(rows[-1]) != self._width):
            return []
        titles = rows[-1]
        if len(rows) == 2 and all(_UNIT.fullmatch(titles[column]) for column in self._numeric):
            pairs = zip(rows[0], titles, strict=False)
            titles = [f"{name} ({unit.strip('()[]')})" if unit.strip("-") else name for name, unit in pairs]
        is_title = len(self._numeric) > 1 and not any(titles[column] for column in self._numeric[1:])
        return [] if is_title else titles

    def _rows(self, page: str, first_line: int) -> Array:
        if (rows := self._plain_rows(page)) is not None:
            return rows
        lines = enumerate(page.split("\n"), first_line)
        values = [self._row(line, number) for number, line in lines if not is_blank(line)]
        return np.array(values, np.float64).reshape(-1, len(self._numeric))

    def _plain_rows(self, page: str) -> Array | None:
        """The quick way, for a page of nothing but numbers."""
        sign = SIGNS[self.dialect.delimiter]
        if self._numeric[-1] != len(self._numeric) - 1:
            return None
        if self.dialect.decimal == "comma":
            if "." in page:
                return None
            page = page.replace(",", ".")
        lines = io.StringIO(page.replace(sign + "\n", "\n"))
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            rows = np.loadtxt(lines, delimiter=None if sign == " " else sign, comments=None, ndmin=2)
            return rows if rows.shape[1] == len(self._numeric) else None
        return None

    def _row(self, line: str, number: int) -> list[float]:
        cells = self.dialect.cells(line.replace("\x1a", ""))
        where = f"{self.file.path}, line {number}"
        fix = "Mend or remove the line; for samples below a header, `header_lines` says how long that is."
        if len(cells) <= self._numeric[-1] or any(cells[self._width :]):
            raise InputError(f"{where}: it has {len(cells)} cells where the others have {self._width}. {fix}")
        values = []
        for cell in (cells[column] for column in self._numeric):
            value = math.nan if cell.lower() in MISSING else self.dialect.number(cell)
            if value is None:
                raise InputError(f"{where}: {cell[:40]!r} is not a number. {fix}")
            values.append(value)
        return values


def unit_in(title: str) -> tuple[str, str]:
    """The name and the unit in titles such as `Time (ms)`, `t[s]`, `time/us` and `frequency_hz`."""
    match = re.fullmatch(r"(.*?)\s*(?:[(\[]\s*(\w+)\s*[)\]]|[_/ ]\s*(\w{1,3}))", title[:100])
    return (match[1], match[2] or match[3]) if match else (title, "")


def time_unit_in(title: str) -> float | None:
    """In seconds, if the title is that of times and states their unit."""
    name, unit = unit_in(title)
    if _SECOND.fullmatch(unit or name) and (unit or len(name) > 1):
        return 1.0
    return TIME.factors.get(unit) if unit.endswith("s") or TIME_TITLE.fullmatch(name) else None
