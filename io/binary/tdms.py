"""NI's TDMS files, through the optional npTDMS."""

import io
import logging
import os
import re
import sys
import threading
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from chainrun.core import Array, InputError
from chainrun.core.config.inputs import OpenChoiceError
from chainrun.core.model.errors import did_you_mean
from chainrun.io.binary.tdms_segments import (
    Statements,
    after_a_break,
    check_steady,
    stated_starts,
    statements_in,
)
from chainrun.io.runs.axes import TIME_NAME, numbers_in
from chainrun.io.runs.content import FileContent, Track
from chainrun.io.runs.files import DataFile, cut_warnings, listed
from chainrun.io.runs.reader import FileReader

# Real channels have a few. npTDMS makes a list as long as the file says.
_MOST_SCALES = 1000
_SCALE_KEY = re.compile(r"NI_Scale\[(\d+)\]")

_Groups = Mapping[str, Mapping[str, Any]]
"""The channels that hold numbers, by their group and their name."""


class _BoundedReader(io.BufferedReader):
    """A corrupt length must not size memory."""

    def __init__(self, file: DataFile) -> None:
        super().__init__(io.FileIO(file.path))
        self._size = file.size

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, self._size))


class _Opened(NamedTuple):
    tdms: Any
    groups: _Groups
    warnings: list[str]
    lock: threading.Lock


@lru_cache(maxsize=4)
def _opened(file: DataFile, process: int) -> _Opened:
    """Once in each process, since opening walks through every segment."""
    try:
        import nptdms
    except ImportError:
        raise InputError(
            f"{file.path}: reading TDMS needs npTDMS. Install the extra `chainrun[tdms]`."
        ) from None
    nptdms.log.log_manager.console_handler.setLevel(logging.ERROR)
    logging.getLogger("nptdms").addHandler(said := BufferingHandler(capacity=sys.maxsize))
    try:
        # Given a handle, it ignores the index file beside this one, which may be stale.
        tdms = nptdms.TdmsFile.open(handle := _BoundedReader(file))
        weakref.finalize(tdms, handle.close)
        channels = [each for group in tdms.groups() for each in group.channels()]
        for owner in [tdms, *tdms.groups(), *channels]:
            numbered = [int(found[1]) + 1 for key in owner.properties if (found := _SCALE_KEY.match(key))]
            if (
                count := max([int(owner.properties.get("NI_Number_Of_Scales", 0)), *numbered])
            ) > _MOST_SCALES:
                raise InputError(f"{file.path}: it claims {count} scalings of a channel, so it is corrupt.")
        groups = {group.name: _numeric(group) for group in tdms.groups()}
    finally:
        logging.getLogger("nptdms").removeHandler(said)
    warnings = [f"{file.path}: npTDMS says: {record.getMessage()}" for record in said.buffer]
    return _Opened(tdms, {name: group for name, group in groups.items() if group}, warnings, threading.Lock())


@dataclass(frozen=True)
class _ChannelSamples:
    file: DataFile
    group: str
    name: str
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(self.length)
        self.file.check_unchanged()
        opened = _opened(self.file, os.getpid())
        with opened.lock:
            channel = opened.groups[self.group][self.name]
            return np.asarray(channel.read_data(start, stop - start) if start < stop else [], channel.dtype)


class TdmsReader(FileReader):
    """The channels of one group of a TDMS file, with their scaling applied."""

    name: ClassVar[str] = "tdms"

    group: str | None = None
    """The group of channels, if there are several."""
    signals: str | Annotated[list[str] | dict[int, str], Field(min_length=1)] | None = None
    """The name of a channel in it, or a list, or a map of channel number to name. By default all but time."""
    record_samples: int | None = Field(default=None, ge=1)
    """The length of each record, if the channels hold triggered records."""
    allow_cut: bool = False
    """Read what is whole of a file that ends in the middle of a segment."""

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        if file.head(4) != b"TDSm":
            raise InputError(f"{path}: it is not a TDMS file, which starts with 'TDSm'.")
        opened = _opened(file, os.getpid())
        is_cut = opened.tdms.file_status.incomplete_final_segment
        warnings = cut_warnings(path, "its last segment is not complete", self.allow_cut) if is_cut else []
        group = self._group(path, opened.groups)
        channels = self._channels(f"{path}: the group '{group}'", opened.groups[group])
        notes = [f"The channels are {listed(f'{number}: {each.name}' for number, each in channels.items())}."]
        first = next(iter(channels.values()))
        if self.records is None and not self.record_samples and 1 < _block_samples(first) < len(first):
            notes.append(
                f"The blocks of {_block_samples(first)} samples were joined as one stream. "
                "Set `records: true` if they are triggered records."
            )
        with _BoundedReader(file) as handle:
            statements = statements_in(handle)
        return FileContent(
            {number: self._track(file, each, statements[each.path]) for number, each in channels.items()},
            numbered=len(channels) > 1 or isinstance(self.signals, dict),
            records=bool(self.record_samples),
            notes=notes,
            warnings=warnings + opened.warnings,
            found_options={"group": group},
        )

    def _group(self, path: Path, groups: _Groups) -> str:
        names = sorted(groups, key=lambda name: -sum(map(len, groups[name].values())))
        if not names:
            raise InputError(f"{path}: it holds no samples.")
        if self.group is None and len(names) > 1:
            text = f"{path}: it has the groups {listed(names)}. Set `group` to one."
            raise OpenChoiceError(text, "group", names)
        if (name := self.group or names[0]) not in names:
            raise InputError(f"{path}: it has no group of numbers '{name}'. {did_you_mean(name, names)}")
        return name

    def _channels(self, where: str, group: Mapping[str, Any]) -> dict[int, Any]:
        given = [self.signals] if isinstance(self.signals, str) else self.signals
        names = given or [name for name in group if not TIME_NAME.fullmatch(name.split(" (")[0])]
        if not names:
            raise InputError(f"{where} holds only times, and no samples.")
        if not isinstance(names, dict):
            names = dict(zip(numbers_in(names) or range(len(names)), names, strict=True))
        for name in names.values():
            if name not in group:
                raise InputError(f"{where} has no signal '{name}'. {did_you_mean(name, group)}")
        return {number: group[name] for number, name in names.items()}

    def _track(self, file: DataFile, channel: Any, statements: Statements) -> Track:
        where, stated = f"{file.path}: the channel '{channel.name}'", channel.properties
        if len(channel) > file.size:
            raise InputError(f"{where} claims {len(channel)} samples, so the file is corrupt.")
        samples = _ChannelSamples(file, channel.group_name, channel.name, len(channel))
        # LabVIEW writes 1 where it was told no period.
        period_s = float(stated.get("wf_increment", 1))
        rate_hz = float(f"{1 / period_s:.15g}") if period_s not in (0, 1) else None
        check_steady(where, statements, len(channel))
        track = Track(samples=samples, rate_hz=rate_hz)
        period_s = 1 / (rate_hz or self.sample_rate or 1)
        firsts, times_s = stated_starts(statements, len(channel), period_s)
        if (length := self.record_samples or (_block_samples(channel) if self.records else 0)) > 1:
            if len(channel) % length:
                raise InputError(
                    f"{where} has {len(channel)} samples, which do not make whole records of {length}."
                )
            if len(firsts) < 2 or not np.array_equal(firsts, np.arange(0, len(channel), length)):
                return replace(track, lengths=np.full(len(channel) // length, length))
        elif len(firsts) == 0:
            return track
        else:
            opens = after_a_break(firsts, times_s, period_s)
            firsts, times_s = firsts[opens], times_s[opens]
        return replace(track, lengths=np.diff(firsts, append=len(channel)), times_s=times_s, jitter_s=1e-6)


def _block_samples(channel: Any) -> int:
    return int(channel.properties.get("wf_samples", 0))


def _numeric(group: Any) -> dict[str, Any]:
    return {each.name: each for each in group.channels() if len(each) and each.dtype.kind in "iuf"}
