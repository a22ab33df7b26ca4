"""Samples in text columns, as oscilloscopes and spreadsheets save them."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from chainrun.core import Array, InputError
from chainrun.core.model.errors import did_you_mean
from chainrun.core.model.source import RATE_TOLERANCE
from chainrun.io.runs.axes import TIME_UNITS_S, numbers_in
from chainrun.io.runs.content import FileContent, Track
from chainrun.io.runs.files import DataFile, listed
from chainrun.io.runs.pages import PagedSamples
from chainrun.io.text.options import TextOptions
from chainrun.io.text.rows import RowTable
from chainrun.io.text.table import SAMPLES_GO, TIME_TITLE, TextTable, time_unit_in, unit_in

_RECORD_NAME = re.compile(r"(event|record|segment)[_ ]?(id|no|number)?", re.IGNORECASE)
# No signal rises for this many samples on end, at the very start of a file.
_ROWS_OF_A_CLOCK = 16
# A shorter fall of the times is a fault, or noise in a column of samples.
_SHORTEST_RECORD = 6


class _Clock:
    """Follows a column of times or sample numbers, and keeps where it jumps or restarts."""

    def __init__(self, where: str, first_times: Array) -> None:
        self._where = where
        self._step = _usual_step(first_times)
        self._last = math.nan
        self._rows = 0
        self._spanned = 0.0
        self.first_rows: list[int] = []
        self.first_times: list[float] = []
        self.wobble = 0.0
        """The most that a step differs from the usual one, through rounding."""
        self.restarts = 0
        self._first = first_times[0]

    def follow(self, times: Array) -> None:
        steps = np.diff(times, prepend=self._last)
        restarts = _restarts(times, steps, self._first, self._step)
        self.restarts += int(restarts.sum())
        wrong = ~np.isfinite(times) | ((steps < self._step / 2) & ~restarts) | (not self._step > 0)
        if len(rows := np.flatnonzero(wrong)):
            raise InputError(
                f"{self._where} does not rise evenly at row {self._rows + rows[0] + 1}. Mend that row, "
                "save more digits, or set `time_column: false` and `columns` to do without it."
            )
        follows = (steps < 1.5 * self._step) & ~restarts
        self.first_rows += (np.flatnonzero(~follows) + self._rows).tolist()
        self.first_times += times[~follows].tolist()
        self.wobble = max(self.wobble, float(np.abs(steps[follows] - self._step).max(initial=0)))
        self._spanned += float(steps[follows].sum())
        if self.restarts and len(self.first_rows) > self.restarts + 1:
            raise InputError(
                f"{self._where} both restarts and jumps, by row {self.first_rows[-1] + 1}. Mend the rows "
                "there, or set `time_column: false` and `columns` to do without it."
            )
        self._rows += len(times)
        self._last = times[-1] if len(times) else self._last

    @property
    def lengths(self) -> Array:
        return np.diff([*self.first_rows, self._rows])

    @property
    def step(self) -> float:
        return self._spanned / (self._rows - len(self.first_rows))

    @property
    def relative_error(self) -> float:
        return max(1e-12, self.wobble * len(self.first_rows) / self._spanned)


class TextReader(TextOptions):
    """Columns of numbers: one for each channel, and perhaps one of times. Or a record in each row."""

    name: ClassVar[str] = "text"

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        if self.columns is None and (rows := RowTable(file, self)).holds_records():
            return rows.content()
        if self.samples_from is not None or self.channel_column:
            raise InputError(
                f"{path}: `samples_from` and `channel_column` are for a record in each row. "
                "Set `samples_from`, and leave out `columns`."
            )
        return self._columns_content(path, TextTable(file, self.delimiter, self.decimal, self.header_lines))

    def _columns_content(self, path: Path, table: TextTable) -> FileContent:
        counts, time, clock = list[int](), None, None
        for rows in table.scan():
            if len(rows) and not any(counts):
                time = self._time_column(path, table, rows)
                if time is not None:
                    clock = _Clock(f"{path}: the column '{table.names[time]}'", rows[:, time])
            if clock:
                clock.follow(rows[:, time])
            counts.append(len(rows))
        columns = self._sample_columns(path, table, time)
        if len(columns) > max(2, sum(counts)):
            raise InputError(f"{path}: it has more columns than rows. {SAMPLES_GO}")
        track = Track(samples=np.empty(0))
        if clock and time is not None:
            # LeCroy's oscilloscopes write seconds, and do not say so.
            unit_s = 1.0 if table.head[0].startswith("LECROY") else None
            track = self._timed(path, table.names[time], unit_s, clock, track)
        if records := bool(clock and clock.restarts):
            track = replace(track, starts=None, times_s=None)
        numbers = numbers_in([table.names[column] for column in columns]) if table.has_names else None
        table.shared = len(columns) > 2
        pages, width = np.arange(len(counts)), len(table.names)
        tracks = {
            number: replace(
                track,
                samples=PagedSamples(table, pages, np.full_like(pages, column), np.array(counts), width),
            )
            for number, column in zip(numbers or range(len(columns)), columns, strict=True)
        }
        notes = []
        if table.unread and self.columns is None:
            notes.append(f"{path}: the columns {listed(table.unread)} hold no numbers, and were not read.")
        lost = [name for name in table.unread if time is None and TIME_TITLE.fullmatch(unit_in(name)[0])]
        warnings = [f"{path}: '{name}' holds no plain numbers, so gaps cannot be seen." for name in lost]
        if table.skips_lines:
            notes.append(f"{path}: its empty lines were skipped. Write nan for a sample that is missing.")
        found: dict[str, object] = {"columns": [column + 1 for column in columns]}
        return FileContent(
            tracks,
            numbered=bool(numbers) and len(columns) > 1,
            records=records,
            notes=notes,
            warnings=warnings,
            found_options=found if time is None else found | {"time_column": time + 1},
        )

    def _time_column(self, path: Path, table: TextTable, rows: Array) -> int | None:
        if self.time_column is not None:
            return None if self.time_column is False else _index(path, table, self.time_column)
        if len(table.names) < 2:
            return None
        for column, title in enumerate(table.names):
            if TIME_TITLE.fullmatch(unit_in(title)[0]) or time_unit_in(title):
                return column
        # Rounded times may stand still, which `_Clock` refuses, but they fall only to restart.
        steps = np.diff(rows[:, 0])
        falls = (steps < 0) & ~_restarts(rows[1:, 0], steps, rows[0, 0], _usual_step(rows[:, 0]))
        rises = len(rows) >= _ROWS_OF_A_CLOCK and np.mean(falls) < 0.01 and np.count_nonzero(steps) > 8
        return 0 if rises or table.names[0] == "" else None

    def _sample_columns(self, path: Path, table: TextTable, time: int | None) -> list[int]:
        if self.columns is not None:
            chosen = self.columns if isinstance(self.columns, list) else [self.columns]
            return [_index(path, table, column) for column in chosen]
        if "channel" in map(str.lower, table.names) and len(table.names) > 1 + (time is not None):
            raise InputError(
                f"{path}: it has a column 'channel', but each channel needs a column of its own. "
                "If it has only one channel, set `columns` to the column of samples."
            )
        others = [column for column in range(len(table.names)) if column != time]
        return [column for column in others if not _RECORD_NAME.fullmatch(table.names[column])] or others

    def _timed(self, path: Path, title: str, unit_s: float | None, clock: _Clock, track: Track) -> Track:
        """The track with the rate and the gaps that the clock shows."""
        firsts = np.array(clock.first_times)
        unit_s = self.time_unit or time_unit_in(title) or unit_s
        if unit_s is None and clock.step == 1 and firsts[0].is_integer():
            counts_rows = firsts.tolist() in ([0], [1])
            return track if counts_rows else replace(track, lengths=clock.lengths, starts=firsts)
        tolerance = max(RATE_TOLERANCE, clock.relative_error)
        for unit in [unit_s] if unit_s else TIME_UNITS_S:
            if self.sample_rate and math.isclose(clock.step * unit * self.sample_rate, 1, rel_tol=tolerance):
                unit_s, rate_hz = unit, self.sample_rate
                break
        else:
            if unit_s is None:
                fault = (
                    "has no unit" if self.sample_rate is None else "does not fit `sample_rate` in any unit"
                )
                raise InputError(
                    f"{path}: the column '{title}' steps by {clock.step:.6g}, but {fault}. "
                    "Set `time_unit`, such as `1 s`, or the right `sample_rate`."
                )
            rate_hz = _roundest_rate(1 / (clock.step * unit_s), clock.relative_error)
        return replace(
            track,
            rate_hz=rate_hz,
            lengths=clock.lengths,
            times_s=firsts * unit_s,
            jitter_s=clock.wobble * unit_s,
        )


def _restarts(times: Array, steps: Array, first: float, step: float) -> Array:
    """Where the times go back to their first value, as they do for each record of an oscilloscope."""
    found: Array = (steps < -_SHORTEST_RECORD * step) & (np.abs(times - first) < 2 * step) & (step > 0)
    return found


def _usual_step(times: Array) -> float:
    steps = np.diff(times[np.isfinite(times)])
    return float(np.median(steps)) if len(steps) else math.nan


def _index(path: Path, table: TextTable, column: str | int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= len(table.names):
            raise InputError(f"{path}: it has no column {column}; count them from 1 to {len(table.names)}.")
        return column - 1
    if table.names.count(column) != 1:
        raise InputError(f"{path}: it has no one column '{column}'. {did_you_mean(column, table.names)}")
    return table.names.index(column)


def _roundest_rate(rate_hz: float, relative_error: float) -> float:
    """The rate, or the period, with the fewest digits that the rounded times allow."""
    for digits in range(12):
        for candidate in (float(f"{rate_hz:.{digits}e}"), 1 / float(f"{1 / rate_hz:.{digits}e}")):
            if math.isclose(candidate, rate_hz, rel_tol=relative_error):
                return candidate
    return rate_hz
