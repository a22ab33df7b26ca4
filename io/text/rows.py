"""Text with a record in each row, after any columns that describe it."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from chainrun.core import Array, InputError
from chainrun.core.model.errors import did_you_mean
from chainrun.io.runs.axes import TIME_NAME
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile, listed
from chainrun.io.runs.heater import CHANNEL_NAME
from chainrun.io.runs.pages import PagedSamples
from chainrun.io.runs.records import board_columns, record_content, with_board
from chainrun.io.text.dialect import find_dialect, is_blank
from chainrun.io.text.lines import TextPages
from chainrun.io.text.options import TextOptions
from chainrun.io.text.table import MISSING, PAGE_CHARACTERS, time_unit_in, unit_in

# A row with fewer cells is a title or a setting.
_SHORTEST_RECORD = 8
# With this many columns, a table could as well have a record in each row.
_MANY_COLUMNS = 64
# No first sample rises through this many records by chance.
_ROWS_OF_A_COUNTER = 10
_SAMPLES_NAME = re.compile(r"samples?|wave(form)?|trace", re.IGNORECASE)


class RowTable(TextPages):
    """A page decodes to the samples of its rows, one row after the other."""

    def __init__(self, file: DataFile, given: TextOptions) -> None:
        super().__init__(file, given.header_lines)
        self._given = given
        self.dialect = find_dialect(file.path, self.skipped[-1:] + self.head, given.delimiter, given.decimal)
        first = 0
        if given.header_lines is None:
            first = next((n for n, line in enumerate(self.head) if self._is_row(line)), len(self.head))
        self._first_line = len(self.skipped) + first + 1
        self._width = max((len(self._cells(line)) for line in self.head[first:][:1]), default=0)
        header = [self._cells(line.lstrip("#%/ ")) for line in [*self.skipped, *self.head[:first]]]
        self.names = max(reversed(header), key=len, default=[])
        self._runs_on = 0 < len(self.names) < self._width and bool(_SAMPLES_NAME.fullmatch(self.names[-1]))
        is_title = len(self.names) < 2 or (
            self.dialect.delimiter == "space" and len(self.names) != self._width
        )
        if is_title and not self._runs_on and given.samples_from is None:
            self.names = []
        self._lead = 0

    def holds_records(self) -> bool:
        """Whether rows are records, and not columns channels. It is refused if either may be."""
        given = self._given
        if given.samples_from is not None or self._runs_on:
            return True
        if self._width < _SHORTEST_RECORD or any("ch" in name.lower() for name in self.names[-1:]):
            return False
        if given.records is None and self._width >= _MANY_COLUMNS:
            raise InputError(
                f"{self.file.path}: it has {self._width} columns. Samples go down a column if you set "
                "`records: false`; set `records: true` if each row is a record."
            )
        return bool(given.records)

    def content(self) -> FileContent:
        given, path = self._given, self.file.path
        if given.header_lines is None and self.names and all(map(str.isdecimal, self.names)):
            raise InputError(
                f"{path}: the line {', '.join(self.names[:3])}, ... may be a record, or the columns' names. "
                "Set `header_lines` to the number of lines above the first record."
            )
        self._lead = self._first_sample_column()
        roles = {
            "channels": self._column(CHANNEL_NAME, given.channel_column),
            "times": self._column(TIME_NAME, given.time_column),
        }
        others = {name: n for n, name in enumerate(self.names[: self._lead]) if n not in roles.values()}
        if roles["channels"] is not None:
            roles["crates"], roles["boards"] = board_columns(others, others.__getitem__)
        used = {role: column for role, column in roles.items() if column is not None}
        rows = [
            (page, len(samples), samples[0], *(self._number(cells[n], line) for n in used.values()))
            for page, text in enumerate(self.index_pages(self._first_line, PAGE_CHARACTERS))
            for line, cells, samples in self._rows(*text)
        ]
        table = np.array(rows, np.float64).reshape(-1, 3 + len(used)).T
        pages, lengths = table[:2].astype(np.int64)
        if given.samples_from is None and len(rows) >= _ROWS_OF_A_COUNTER and np.all(np.diff(table[2]) > 0):
            raise InputError(
                f"{path}: column {self._lead + 1} rises from row to row, as a counter or a time does. "
                "Set `samples_from` to the column at which the samples of a record start."
            )
        before = np.cumsum(lengths) - lengths
        offsets = before - before[np.searchsorted(pages, pages)]
        columns = dict(zip(used, table[3:], strict=True))
        # CoMPASS's name. Its channels have the same numbers as in its binary files.
        if "boards" in used and self.names[used["boards"]].lower() == "board":
            columns["channels"] = with_board(columns.pop("boards"), columns["channels"])
        self.shared = "channels" in columns
        title = self.names[used["times"]] if used.get("times", math.inf) < len(self.names) else ""
        content = record_content(
            path,
            lambda picked, _: PagedSamples(self, pages[picked], offsets[picked], lengths[picked]),
            lengths,
            records=given.records,
            channels=columns.get("channels"),
            boards=[columns.get("crates"), columns.get("boards")],
            times=columns.get("times"),
            # CoMPASS counts its TIMETAG in ps.
            time_unit_s=given.time_unit or (1e-12 if title == "TIMETAG" else time_unit_in(title)),
        )
        uneven = [n for n, track in content.tracks.items() if np.ptp(np.asarray(track.lengths))]
        warnings = [f"{path}: the rows of channel {listed(uneven)} differ in length, so some may be cut."]
        return replace(
            content, warnings=warnings * bool(uneven), found_options={"samples_from": self._lead + 1}
        )

    def decode(self, page: int) -> Array:
        return np.concatenate([samples for _, _, samples in self._rows(*self.page_text(page))])

    def _cells(self, line: str) -> list[str]:
        cells = self.dialect.cells(line.replace("\x1a", "").strip("\n"))
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _is_row(self, line: str) -> bool:
        """Mostly numbers, so that a damaged row does not pass for a header; but not the columns' numbers."""
        if len(cells := self._cells(line)) < _SHORTEST_RECORD or is_blank(line):
            return False
        numbers = list(map(self.dialect.number, cells))
        found = [number for number in numbers if number is not None]
        counts = any(found == list(range(first, first + len(found))) for first in (0, 1))
        return 2 * len(found) > len(numbers) and not counts

    def _first_sample_column(self) -> int:
        if self._given.samples_from is not None:
            return self._index(self._given.samples_from, max(self._width, len(self.names)))
        if self._runs_on:
            return len(self.names) - 1
        # Samples have names that differ only by a number.
        stems = [re.sub(r"[-+]?\d[\d.e+-]*", "0", name) for name in self.names]
        lead = next((n + 1 for n in reversed(range(len(stems))) if stems[n] != stems[-1]), 0)
        if self.names and len(self.names) - lead < _SHORTEST_RECORD:
            raise InputError(
                f"{self.file.path}: set `samples_from` to the column at which the samples of a record start."
            )
        return lead

    def _index(self, column: str | int, count: int) -> int:
        names = self.names[:count]
        if isinstance(column, str) and column not in names:
            raise InputError(
                f"{self.file.path}: it has no column '{column}' there. {did_you_mean(column, names[:20])}"
            )
        if isinstance(column, int) and not 1 <= column <= count:
            raise InputError(f"{self.file.path}: column {column} cannot be meant; count from 1 to {count}.")
        return names.index(column) if isinstance(column, str) else column - 1

    def _column(self, usual: re.Pattern[str], given: str | int | bool | None) -> int | None:
        """One of the columns before the samples."""
        if given is not None:
            return None if given is False else self._index(given, self._lead)
        titles = enumerate(self.names[: self._lead])
        return next(
            (n for n, name in titles if usual.fullmatch(name) or usual.fullmatch(unit_in(name)[0])), None
        )

    def _rows(self, page: str, first_line: int) -> Iterator[tuple[int, list[str], Array]]:
        for number, line in enumerate(page.split("\n"), first_line):
            if not is_blank(line):
                cells = self._cells(line)
                if len(cells) <= self._lead:
                    raise InputError(
                        f"{self.file.path}, line {number}: it has no samples. Mend or remove it."
                    )
                yield number, cells, self._samples(cells[self._lead :], number)

    def _samples(self, cells: Sequence[str], line: int) -> Array:
        if self.dialect.decimal == "point":
            with suppress(ValueError):
                return np.array(cells, np.float64)
        return np.array([math.nan if cell.lower() in MISSING else self._number(cell, line) for cell in cells])

    def _number(self, cell: str, line: int) -> float:
        if (value := self.dialect.number(cell)) is None:
            raise InputError(
                f"{self.file.path}, line {line}: {cell[:40]!r} is not a number. Mend or remove the line, "
                "or check `samples_from` and `header_lines`."
            )
        return value
