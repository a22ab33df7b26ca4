"""An earlier output, or any flat tree, as an input that has tables and no stream."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from chainrun.core import Array, ChannelInfo, InputError, Source, Table
from chainrun.core.running.raw_data import Record, first_repeat, raw_data_of
from chainrun.io.root.file import SIMULATED_MARKER, RootFile, reopened
from chainrun.io.root.layout import branch_for
from chainrun.io.root.options import RootOptions
from chainrun.io.runs.files import DataFile, listed, naming_the_file
from chainrun.io.runs.heater import rows_by_channel, whole_numbers
from chainrun.io.runs.pages import Pages
from chainrun.io.runs.reader import SCALE_OPTIONS, agreed_rate_hz, all_simulated, given_scale, limited_notes

# A few MB of events.
PAGE_ROWS = 2**16

_FOR_TABLES = {"table", "tree", "channel_branch", "channel", "sample_rate", *SCALE_OPTIONS}


class _TreeRows(Pages):
    """The flat branches of a tree. A page is a structured array, in order of channel and time."""

    def __init__(self, root: RootFile, tree: str, channel_branch: str | None, intervals: bool) -> None:
        branches = root.branches(tree)
        self._file, self._tree, self._channel_branch = root.file, tree, channel_branch
        self._entries = int(root.tree(tree).num_entries)
        self._read = [
            n for n, each in branches.items() if not each.shape and n not in (channel_branch, "channel")
        ]
        self._limits = ("start", "stop") if intervals else ("sample", "sample")
        types = dict.fromkeys(self._limits, np.dtype(np.int64))
        types |= {name: branches[name].dtype for name in self._read if name not in types}
        super().__init__(np.dtype(list(types.items())))
        self.shared = channel_branch is not None
        self.is_counted = self._limits[0] not in self._read
        self.runs = self._index()
        """For each channel, one row for each page that has it: page, offset, count, start and stop."""

    def decode(self, page: int) -> Array:
        with naming_the_file(self._file.path, f"its tree '{self._tree}' is corrupt"):
            channels, positions = (
                self._column(self._channel_branch, page),
                self._column(self._limits[0], page),
            )
            rows = np.empty(len(channels), self.dtype)
            for name in self.dtype.names or ():
                rows[name] = self._column(name, page)
        return rows[np.lexsort([positions, channels])]

    def between(self, channel: int, start: int, stop: int) -> Table:
        runs = self.runs.get(channel, np.empty((0, 5), np.int64))
        parts = [np.empty(0, self.dtype)]
        for page, offset, count in runs[(runs[:, 4] > start) & (runs[:, 3] < stop), :3].tolist():
            rows = self.values(page, offset, offset + count)
            ends = rows["stop"] if self._limits[1] == "stop" else rows["sample"] + 1
            parts.append(rows[(ends > start) & (rows[self._limits[0]] < stop)])
        return Table(
            {name: np.concatenate([part[name] for part in parts]) for name in self.dtype.names or ()}
        )

    def _column(self, name: str | None, page: int) -> Array:
        start, stop = page * PAGE_ROWS, min((page + 1) * PAGE_ROWS, self._entries)
        if name is None:
            return np.zeros(stop - start, np.int64)
        if name == "sample" and self.is_counted:
            return np.arange(start, stop)
        values = reopened(self._file).column(self._tree, name, start, stop)
        if name in self._limits and values.dtype.kind == "f":
            values = np.rint(values)
        is_number = name in (*self._limits, self._channel_branch)
        return whole_numbers(self._file.path, name, values) if is_number else values

    def _index(self) -> dict[int, Array]:
        runs: dict[int, list[tuple[int, ...]]] = {}
        for page in range(math.ceil(self._entries / PAGE_ROWS)):
            starts = self._column(self._limits[0], page)
            stops = self._column("stop", page) if self._limits[1] == "stop" else starts + 1
            offset = 0
            for channel, rows in rows_by_channel(self._column(self._channel_branch, page)):
                runs.setdefault(channel, []).append(
                    (page, offset, len(rows), starts[rows].min(), stops[rows].max())
                )
                offset += len(rows)
        return {channel: np.array(rows, np.int64) for channel, rows in runs.items()}


@dataclass
class _TableFile:
    name: str
    tables: dict[str, _TreeRows]
    summaries: dict[int, dict[str, float]]
    """What the file says of each channel that is read."""
    numbered: bool
    simulated: bool
    raw_data: Sequence[Record] = ()
    notes: list[str] = field(default_factory=list)
    shift: int = 0

    def extent(self, channel: int) -> tuple[int, int]:
        runs = [table.runs[channel] for table in self.tables.values() if channel in table.runs]
        if not runs:
            return self.shift, self.shift + 1
        every = np.concatenate(runs)
        return int(every[:, 3].min()) + self.shift, int(every[:, 4].max()) + self.shift


class TableSource(Source):
    """The rows of one or more files, one file after the other."""

    has_stream = False

    def __init__(self, files: Sequence[_TableFile], given: RootOptions) -> None:
        self._files = files
        notes = [note for file in files for note in file.notes]
        extents: dict[int, tuple[int, int]] = {}
        for file in files:
            known = [number for number in file.summaries if number in extents]
            file.shift = max([0, *(extents[number][1] - file.extent(number)[0] for number in known)])
            if file.shift and not file.tables["events"].is_counted:
                notes.append(
                    f"{file.name}: {file.shift} was added to its sample numbers, to follow the last file."
                )
            for number in file.summaries:
                start, stop = file.extent(number)
                extents[number] = (extents.get(number, (start, stop))[0], stop)
        if given.channel is not None and len(extents) > 1:
            raise InputError(
                f"{files[0].name}: `channel` renumbers a lone channel, but it has {listed(extents)}."
            )
        self._stored_as = {n if given.channel is None else given.channel: n for n in sorted(extents)}
        self.channels = {
            number: self._describe(number, stored, extents[stored], given)
            for number, stored in self._stored_as.items()
        }
        self.tables = frozenset.intersection(*(frozenset(file.tables) for file in files))
        for file in files:
            for name in self.tables:
                if file.tables[name].dtype != files[0].tables[name].dtype:
                    raise InputError(
                        f"{file.name}: its '{name}' has other columns than that of {files[0].name}."
                    )
        self.simulated = all_simulated({file.name: file.simulated for file in files})
        self.numbered = files[0].numbered or given.channel is not None
        self.notes = tuple(limited_notes(notes))

    def read(self, channel: int, start: int, stop: int) -> Array:
        raise InputError(f"{self._files[0].name}: it has tables of events, and no samples.")

    def read_table(self, name: str, channel: int, start: int, stop: int) -> Table:
        parts, stored = [], self._stored_as[channel]
        for file in self._files:
            if stored in file.summaries:
                rows = file.tables[name].between(stored, start - file.shift, stop - file.shift)
                moved = ("start", "stop") if rows.holds_intervals else ("sample",)
                parts.append(rows.with_columns(**{key: rows[key] + file.shift for key in moved}))
        return Table.concat(parts).between(start, stop)

    def _describe(self, number: int, stored: int, extent: tuple[int, int], given: RootOptions) -> ChannelInfo:
        summaries = {file.name: file.summaries[stored] for file in self._files if stored in file.summaries}
        rates_hz = [(name, row.get("sample_rate_hz", math.nan)) for name, row in summaries.items()]
        rate_hz = agreed_rate_hz(given, number, [pair for pair in rates_hz if not math.isnan(pair[1])])
        metadata = _combined(list(summaries.values())) | given_scale(given, number)
        metadata.pop("has_clock", None)
        has_clock = all(row.get("has_clock", 1) for row in summaries.values())
        return ChannelInfo(number, rate_hz, np.array([extent], np.int64), False, metadata, has_clock)


def _combined(summaries: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Times add up over files. Any other figure holds only if the files agree on it."""
    combined = {}
    for key, first in summaries[0].items():
        values = [summary.get(key, math.nan) for summary in summaries]
        if key.endswith("_time_s"):
            combined[key] = sum(values)
        else:
            combined[key] = first if all(value == first for value in values) else math.nan
    return combined


def open_tables(paths: Sequence[Path], given: RootOptions) -> TableSource:
    defaults = type(given)()
    unused = [key for key, value in given if key not in _FOR_TABLES and value != getattr(defaults, key)]
    unused += ["tree"] * bool(given.table and given.tree not in (None, given.table))
    if unused:
        raise InputError(
            f"{paths[0]}: it is read as a table of events, to which `{unused[0]}` does not apply."
        )
    files = []
    for path in paths:
        with naming_the_file(path):
            root = reopened(DataFile.at(path))
            files.append(_output(root, given) if root.provenance() else _flat_tree(root, given))
    if repeat := first_repeat([(file.raw_data, set(file.summaries)) for file in files]):
        earlier, later, shared = repeat
        raise InputError(
            f"{files[later].name}: it was made from the same raw data as {files[earlier].name} ({shared}), "
            "so its events and live time would count twice. Leave one of them out."
        )
    return TableSource(files, given)


def _flat_tree(root: RootFile, given: RootOptions) -> _TableFile:
    if given.table is None:
        raise InputError(f"{root.path}: it is not an output of chainrun, as the first file is.")
    branches = root.branches(given.table)
    where = f"{root.path}: the tree '{given.table}'"
    if all(branch.shape for branch in branches.values()):
        raise InputError(f"{where} is not flat: no branch has one number in each entry.")
    channel_branch = branch_for(where, branches, "channel_branch", given.channel_branch)
    rows = _TreeRows(root, given.table, channel_branch, intervals=False)
    simulated = root.classes.get(SIMULATED_MARKER) == "TObjString"
    summaries = {number: {"has_clock": float(not rows.is_counted)} for number in rows.runs or [0]}
    file = _TableFile(str(root.path), {"events": rows}, summaries, channel_branch is not None, simulated)
    if rows.is_counted:
        file.notes.append(
            f"'{given.table}' has no branch `sample`, so each row has its entry number for one."
        )
    if left_out := [name for name, branch in branches.items() if branch.shape]:
        file.notes.append(f"The arrays {listed(left_out)} of '{given.table}' were not read.")
    return file


def _output(root: RootFile, given: RootOptions) -> _TableFile:
    provenance = root.provenance() or {}
    root.check_output(provenance)
    tables = {}
    for name in root.trees:
        columns = root.branches(name).keys()
        intervals = "sample" not in columns and columns >= {"start", "stop"}
        if name != "summary" and "channel" in columns and (intervals or "sample" in columns):
            tables[name] = _TreeRows(root, name, "channel", intervals)
    if (chosen := given.table or given.tree or "events") not in tables:
        raise InputError(f"{root.path}: it has no table '{chosen}'. Set `table` to one of: {listed(tables)}.")
    tables["events"] = tables[chosen]
    summary = root.flat_columns("summary")
    rows = {
        int(number): {key: float(values[index]) for key, values in summary.items() if key != "channel"}
        for index, number in enumerate(summary["channel"])
    }
    good = {number: row for number, row in rows.items() if row.get("status", 0) == 0}
    if not good:
        raise InputError(f"{root.path}: every channel failed in the run that wrote it.")
    file = _TableFile(
        str(root.path), tables, good, True, bool(provenance.get("simulated")), raw_data_of(provenance)
    )
    if failed := sorted(rows.keys() - good.keys()):
        file.notes.append(
            f"{root.path}: channel {listed(failed)} failed in the run that wrote it, and is left out."
        )
    return file
