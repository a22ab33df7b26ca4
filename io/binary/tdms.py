"""NI's TDMS files, through the optional npTDMS."""

import io
import logging
import os
import threading
import weakref
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import Array, InputError
from chainrun.core.config.inputs import OpenChoiceError
from chainrun.core.model.errors import did_you_mean
from chainrun.io.runs.axes import TIME_NAME, numbers_in
from chainrun.io.runs.content import FileContent, Track
from chainrun.io.runs.files import DataFile, cut_warnings, listed
from chainrun.io.runs.reader import FileReader

# LabVIEW's clock starts in 1904, so an earlier start than this is a relative one.
_POSIX_EPOCH = np.datetime64("1970")
# Real channels have a few. npTDMS makes a list as long as the file says.
_MOST_SCALES = 1000


class _BoundedReader(io.BufferedReader):
    """A corrupt length must not size memory."""

    def __init__(self, file: DataFile) -> None:
        super().__init__(io.FileIO(file.path))
        self._size = file.size

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, self._size))


@lru_cache(maxsize=4)
def _opened(file: DataFile, process: int) -> tuple[Any, threading.Lock]:
    """Once in each process, since opening walks through every segment."""
    try:
        import nptdms
    except ImportError:
        raise InputError(
            f"{file.path}: reading TDMS needs npTDMS. Install the extra `chainrun[tdms]`."
        ) from None
    nptdms.log.log_manager.set_level(logging.ERROR)  # What it warns of is checked below.
    # Given a handle, it ignores the index file beside this one, which may be stale.
    opened = nptdms.TdmsFile.open(handle := _BoundedReader(file))
    weakref.finalize(opened, handle.close)
    for owner in [
        opened,
        *opened.groups(),
        *(each for group in opened.groups() for each in group.channels()),
    ]:
        if (count := int(owner.properties.get("NI_Number_Of_Scales", 0))) > _MOST_SCALES:
            raise InputError(f"{file.path}: it claims {count} scalings of a channel, so it is corrupt.")
    return opened, threading.Lock()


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
        opened, lock = _opened(self.file, os.getpid())
        with lock:
            channel = opened[self.group][self.name]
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
        opened, _ = _opened(file, os.getpid())
        is_cut = opened.file_status.incomplete_final_segment
        warnings = cut_warnings(path, "its last segment is not complete", self.allow_cut) if is_cut else []
        group = self._group(path, opened)
        names = self._names(path, group)
        notes = [f"The channels are {listed(f'{number}: {name}' for number, name in names.items())}."]
        if self.signals is None and (
            rest := [each.name for each in group.channels() if each.name not in names.values()]
        ):
            notes.append(f"{listed(rest)} of '{group.name}' hold times or no numbers, and were not read.")
        first = group[next(iter(names.values()))]
        if (
            not self.record_samples
            and self.records is None
            and 1 < first.properties.get("wf_samples", 0) < len(first)
        ):
            notes.append(
                f"The blocks of {first.properties['wf_samples']} samples were joined as one stream. "
                "Set `record_samples` if they are triggered records."
            )
        return FileContent(
            {number: self._track(file, group[name]) for number, name in names.items()},
            numbered=len(names) > 1 or isinstance(self.signals, dict),
            records=bool(self.record_samples),
            notes=notes,
            warnings=warnings,
            found_options={"group": group.name},
        )

    def _group(self, path: Path, opened: Any) -> Any:
        sizes = {group.name: sum(map(len, _numeric(group).values())) for group in opened.groups()}
        names = sorted(filter(sizes.__getitem__, sizes), key=lambda name: -sizes[name])
        if not names:
            raise InputError(f"{path}: it holds no samples.")
        if self.group is None and len(names) > 1:
            raise OpenChoiceError(
                f"{path}: it has the groups {listed(names)}. Set `group` to one.", "group", names
            )
        if self.group not in (None, *names):
            raise InputError(
                f"{path}: it has no group of numbers '{self.group}'. {did_you_mean(str(self.group), names)}"
            )
        return opened[self.group or names[0]]

    def _names(self, path: Path, group: Any) -> dict[int, str]:
        known = _numeric(group)
        given = [self.signals] if isinstance(self.signals, str) else self.signals
        names = given or [name for name in known if not TIME_NAME.fullmatch(name.split(" (")[0])]
        if not isinstance(names, dict):
            names = dict(zip(numbers_in(names) or range(len(names)), names, strict=True))
        if not names:
            raise InputError(f"{path}: '{group.name}' holds only times, and no samples.")
        for name in names.values():
            if name not in known:
                raise InputError(
                    f"{path}: '{group.name}' has no signal '{name}'. {did_you_mean(name, known)}"
                )
        return names

    def _track(self, file: DataFile, channel: Any) -> Track:
        where, stated = f"{file.path}: the channel '{channel.name}'", channel.properties
        if len(channel) > file.size:
            raise InputError(f"{where} claims {len(channel)} samples, so the file is corrupt.")
        samples = _ChannelSamples(file, channel.group_name, channel.name, len(channel))
        # LabVIEW writes 1 where it was told no period.
        period_s = float(stated.get("wf_increment", 1))
        rate_hz = float(f"{1 / period_s:.15g}") if period_s not in (0, 1) else None
        length = self.record_samples or (
            self.records and stated.get("wf_samples", 0) > 1 and stated["wf_samples"]
        )
        if length:
            if len(channel) % length:
                raise InputError(
                    f"{where} has {len(channel)} samples, which are no whole records of {length}."
                )
            return Track(samples=samples, rate_hz=rate_hz, lengths=np.full(len(channel) // length, length))
        began = stated.get("wf_start_time")
        if not isinstance(began, np.datetime64) or not began > _POSIX_EPOCH:
            return Track(samples=samples, rate_hz=rate_hz)
        began_s = (began - _POSIX_EPOCH) / np.timedelta64(1, "s") + float(stated.get("wf_start_offset", 0))
        return Track(samples=samples, rate_hz=rate_hz, times_s=np.array([began_s]), jitter_s=1e-6)


def _numeric(group: Any) -> dict[str, Any]:
    return {each.name: each for each in group.channels() if len(each) and each.dtype.kind in "iuf"}
