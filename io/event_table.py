"""Lists of events that another program has measured, as CSV or as a flat ROOT tree."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from chainrun.core import Array, ChannelInfo, Hertz, InputError, Reader, Seconds, Source, Table
from chainrun.core.model.errors import did_you_mean
from chainrun.io.runs.axes import TIME_NAME
from chainrun.io.runs.files import DataFile, listed, naming_the_file
from chainrun.io.runs.formats import format_of
from chainrun.io.runs.heater import CHANNEL_NAME, rows_by_channel, whole_numbers
from chainrun.io.text.dialect import Decimal, Delimiter
from chainrun.io.text.table import TextTable, time_unit_in, unit_in

_USUAL_NAMES = {
    "amplitude": re.compile(
        r"amp(l|litude)?|(pulse[_ ]?)?height|pha?|filt(ered)?[_ ]?(value|amplitude)", re.IGNORECASE
    ),
    "time": TIME_NAME,
    "baseline": re.compile(r"base[_ ]?line|pre[_ ]?trig(ger)?[_ ]?mean", re.IGNORECASE),
    "channel": CHANNEL_NAME,
}
_FLAGS = ("heater", "saturated", "pile_up", "in_veto", "empty")
# A table with more columns holds samples.
_MOST_COLUMNS = 64
# A longer pause, in ticks of the clock, starts a new segment, so that no work is spent on empty time.
_LONGEST_PAUSE = 2**22

ColumnName = str | Literal[False] | None


class EventList(Source):
    """The table `events`, held in memory. The rows of each channel are in order of `sample`."""

    has_stream = False
    tables = frozenset({"events"})

    def __init__(self, events: Mapping[int, Table], channels: Mapping[int, ChannelInfo]) -> None:
        self._events, self.channels = events, channels

    def read(self, channel: int, start: int, stop: int) -> Array:
        raise InputError("a list of events has no samples.")

    def read_table(self, name: str, channel: int, start: int, stop: int) -> Table:
        events = self._events[channel]
        return events.where(slice(*events["sample"].searchsorted([start, stop])))


class EventTableReader(Reader):
    """A list of events in CSV or ROOT, for the steps that need no samples. Only the amplitude is required."""

    name: ClassVar[str] = "event_table"
    _is_specific: ClassVar[bool] = True

    amplitude_column: str | None = None
    """The column of amplitudes, if it has no usual name such as `amplitude` or `pulse_height`."""
    time_column: ColumnName = None
    """The column of times, if it has no usual name such as `time_s` or `timestamp`; or false for none."""
    baseline_column: ColumnName = None
    """The column of baselines, if it is not called `baseline` or `pretrig_mean`; or false for none."""
    channel_column: ColumnName = None
    """The column of channel numbers, if it has no usual name such as `channel`; or false for none."""
    time_unit: Seconds | None = Field(default=None, gt=0)
    """The unit of the times, such as `1 ms`, if their column's name does not state it."""
    sample_rate: Hertz = Field(default=1000.0, gt=0)
    """The clock on which `sample` counts. Raise it for coincidences within less than a few ms."""
    adc_per_kev: PositiveFloat | dict[int, PositiveFloat] | None = None
    """The energy scale, in units of the amplitude per keV: one number, or one for each channel number."""
    dither: bool = True
    """Spread whole-number amplitudes evenly over their step, so that they make no false peaks."""
    tree: str | None = None
    """The tree of a ROOT file that has several."""
    delimiter: Delimiter | None = None
    """What parts the columns of a text file."""
    decimal: Decimal | None = None
    """Its decimal sign."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Take a table with amplitudes, unless they may be the samples of a waveform."""
        with suppress(InputError), naming_the_file(path):
            if (kind := format_of(path, head)) == "root":
                return head.startswith(b"root") and _is_flat_list(path)
            if kind == "text" and len((table := TextTable(DataFile.at(path))).names) <= _MOST_COLUMNS:
                columns = dict(zip(table.names, next(table.scan()).T, strict=True))
                return _lists_events(
                    [*table.names, *table.unread], lambda name: columns.get(name, np.empty(0))
                )
        return False

    def open(self, paths: Sequence[Path]) -> Source:
        notes, warnings = list[str](), list[str]()
        parts = [self._read(path, notes, warnings) for path in paths]
        for path, part in zip(paths, parts, strict=True):
            if part.columns.keys() != parts[0].columns.keys():
                raise InputError(f"{path}: it has other columns than {paths[0]}.")
        has_clock = "time_s" in parts[0]
        if has_clock:
            _check_no_overlap(paths, parts)
        rows, events, channels = Table.concat(parts), {}, {}
        numbers = rows.columns.get("channel", np.zeros(len(rows), int))
        if isinstance(self.adc_per_kev, dict) and (
            unknown := self.adc_per_kev.keys() - set(numbers.tolist())
        ):
            raise InputError(
                f"{paths[0]}: `adc_per_kev` names channel {listed(sorted(unknown))}, which it does not have."
            )
        for number, own in rows_by_channel(numbers):
            scale = self.adc_per_kev.get(number) if isinstance(self.adc_per_kev, dict) else self.adc_per_kev
            events[number] = self._completed(rows.where(own).without("channel"), scale, notes)
            samples = events[number]["sample"]
            firsts = np.flatnonzero(np.diff(samples) > _LONGEST_PAUSE) + 1
            segments = np.column_stack(
                [samples[np.append(0, firsts)], samples[np.append(firsts - 1, -1)] + 1]
            )
            rate_hz, metadata = (
                self.sample_rate if has_clock else math.nan,
                {"adc_per_kev": scale} if scale else {},
            )
            channels[number] = ChannelInfo(number, rate_hz, segments, False, metadata, has_clock)
        source = EventList(events, channels)
        source.numbered, source.notes, source.warnings = (
            "channel" in rows,
            list(dict.fromkeys(notes)),
            warnings,
        )
        return source

    def _read(self, path: Path, notes: list[str], warnings: list[str]) -> Table:
        """Return the rows of one file, with the names that the steps know."""
        with naming_the_file(path):
            columns, unread = self._columns(path)
        names = {role: self._column_for(path, role, list(columns), unread) for role in _USUAL_NAMES}
        if (amplitude := names["amplitude"]) is None:
            raise InputError(
                f"{path}: none of its columns ({listed(columns)}) is called `amplitude`. Name it in "
                "`amplitude_column`."
            )
        if flags := [name for name in unread if name in _FLAGS]:
            raise InputError(
                f"{path}: the column '{flags[0]}' does not hold numbers. Write its flags as 0 and 1."
            )
        found = {"amplitude": columns[amplitude].astype(float)}
        if name := names["time"]:
            if (unit := self.time_unit or time_unit_in(name)) is None:
                notes.append(
                    f"The times in '{name}' are taken to be in seconds. If they are not, set `time_unit`."
                )
            found["time_s"] = columns[name] * (unit or 1.0)
            if np.abs(found["time_s"][np.isfinite(found["time_s"])]).max(initial=0) > min(
                1e10, 2**61 / self.sample_rate
            ):
                raise InputError(
                    f"{path}: the times in '{name}' are too large for seconds. Set `time_unit`, such "
                    "as `1 ns`."
                )
        found |= {"baseline": columns[name].astype(float)} if (name := names["baseline"]) else {}
        for name in [
            name for name in columns if name not in (*names.values(), "sample", "time_s", *_USUAL_NAMES)
        ]:
            if name.isidentifier() and name.isascii():
                found[name] = np.nan_to_num(columns[name]) != 0 if name in _FLAGS else columns[name]
        is_whole = np.isfinite(found["amplitude"]) & np.isfinite(found.get("time_s", 0))
        if not is_whole.any():
            raise InputError(f"{path}: it holds no events.")
        if not is_whole.all():
            warnings.append(
                f"{path}: {np.sum(~is_whole)} events have no amplitude or no time, and are left out. "
                "The first is "
                f"number {is_whole.argmin() + 1}."
            )
        rows = Table(found).where(is_whole)
        return (
            rows.with_columns(channel=whole_numbers(path, name, columns[name][is_whole]))
            if (name := names["channel"])
            else rows
        )

    def _columns(self, path: Path) -> tuple[dict[str, Array], list[str]]:
        """Return the columns of numbers, and the names of the others."""
        file = DataFile.at(path)
        if format_of(path, file.head(4096)) != "root":
            table = TextTable(file, self.delimiter, self.decimal)
            return table.columns(), table.unread
        from chainrun.io.root.file import reopened

        root = reopened(file)
        tree = self.tree or (root.trees[0] if len(root.trees) == 1 else "events")
        if tree not in root.trees:
            raise InputError(f"{path}: it has no tree '{tree}'. Set `tree` to one of: {listed(root.trees)}.")
        return root.flat_columns(tree), list(root.unread_branches(tree))

    def _column_for(self, path: Path, role: str, names: Sequence[str], unread: Sequence[str]) -> str | None:
        option = f"{role}_column"
        if (given := getattr(self, option)) is False:
            return None
        found = (
            [name for name in (*names, *unread) if name == given]
            if given
            else _usual(role, [*names, *unread])
        )
        if given and not found:
            raise InputError(
                f"{path}: it has no column '{given}' for `{option}`. {did_you_mean(given, names)}"
            )
        if len(found) > 1:
            raise InputError(f"{path}: the {role} may be in any of {listed(found)}. Name one in `{option}`.")
        if found and found[0] in unread:
            way_out = "" if role == "amplitude" else f", or set `{option}: false`"
            raise InputError(
                f"{path}: the column '{found[0]}' does not hold numbers. Save it as numbers{way_out}."
            )
        return found[0] if found else None

    def _completed(self, rows: Table, adc_per_kev: float | None, notes: list[str]) -> Table:
        """Return one channel's events in time order, with positive amplitudes, `sample` and `energy_kev`."""
        if "time_s" in rows:
            rows = rows.sorted_by("time_s")
            samples = np.rint(rows["time_s"] * self.sample_rate).astype(np.int64)
        else:
            rows, samples = rows.with_columns(time_s=np.full(len(rows), np.nan)), np.arange(len(rows))
            notes.append("The events have no times, so `sample` counts them.")
        amplitudes = rows["amplitude"]
        if np.median(amplitudes) < 0:
            amplitudes = -amplitudes
            notes.append("The amplitudes are negative, so their sign is changed.")
        if (
            self.dither
            and np.all(amplitudes % 1 == 0)
            and len(values := np.unique(amplitudes)) < len(amplitudes) / 2
        ):
            step = max(int(np.gcd.reduce(np.diff(values).astype(np.int64))), 1) if len(values) > 20 else 1
            amplitudes = amplitudes + step * (np.random.default_rng(0).random(len(rows)) - 0.5)
            notes.append(f"The amplitudes are whole numbers, so each is spread over its step of {step}.")
        unknown = rows.columns.get("energy_kev", np.full(len(rows), np.nan))
        energies = amplitudes / adc_per_kev if adc_per_kev else unknown
        return Table({"sample": samples, **rows.columns}, amplitude=amplitudes, energy_kev=energies)


def _usual(role: str, names: Sequence[str]) -> list[str]:
    """Return the names that are usual for a role, with or without a unit. The role's own name wins."""
    bare = {name: name.strip() for name in names if _USUAL_NAMES[role].fullmatch(name.strip())}
    bare = bare or {
        name: unit_in(name)[0]
        for name in names
        if _USUAL_NAMES[role].fullmatch(unit_in(name)[0])
        and (role == "time" or not name.isidentifier() or name.lower().endswith("_adc"))
    }
    return [name for name in bare if name.lower() in (role, f"{role}_s")] or list(bare)


def _lists_events(names: Sequence[str], first_rows: Callable[[str], Array]) -> bool:
    """Return whether a table has amplitudes with baselines, or amplitudes at irregular times."""
    if not _usual("amplitude", names):
        return False
    if _usual("baseline", names) or not (times := _usual("time", names)):
        return bool(_usual("baseline", names))
    steps = np.abs(np.diff(first_rows(times[0]).astype(float)))
    # An eighth of the pauses between random events are three times the median, and half are well under it.
    return (
        len(steps) > 0
        and np.mean(steps > 3 * np.median(steps)) > 0.03
        and np.mean(steps < 0.7 * np.median(steps)) > 0.1
    )


def _is_flat_list(path: Path) -> bool:
    from chainrun.io.root.file import reopened

    root = reopened(DataFile.at(path))
    if len(root.trees) != 1 or any(each.shape for each in root.branches(root.trees[0]).values()):
        return False
    tree = root.trees[0]
    return _lists_events(list(root.branches(tree)), lambda name: root.column(tree, name, 0, 10_000))


def _check_no_overlap(paths: Sequence[Path], parts: Sequence[Table]) -> None:
    """Refuse files that hold one channel at the same times, as two detectors or restarted clocks do."""
    spans: dict[int, list[tuple[float, float, Path]]] = {}
    for path, part in zip(paths, parts, strict=True):
        for number, rows in rows_by_channel(part.columns.get("channel", np.zeros(len(part), int))):
            start, stop = part["time_s"][rows].min(), part["time_s"][rows].max()
            for other in (
                other for first, last, other in spans.setdefault(number, []) if start < last and first < stop
            ):
                raise InputError(
                    f"{path}: its times overlap those of {other}. If they are different detectors, "
                    "give each a "
                    "column `channel` or a run of its own. If the clock restarts, set `time_column: false`."
                )
            spans[number].append((start, stop, path))
