"""The binary files of CAEN's programs CoMPASS, WaveDump and WaveDump 2."""

import struct
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from chainrun.core import Array, InputError, Source
from chainrun.io.binary.coding import Coding
from chainrun.io.binary.headers import RecordLayout, RecordReader, Records, find_records
from chainrun.io.binary.plausibility import doubt, excerpts
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile
from chainrun.io.runs.formats import CAEN_MOST_CHANNELS
from chainrun.io.runs.records import with_board

# The fields that the lowest bits of a CoMPASS file's first word switch on, in their order.
_COMPASS_ENERGIES = (("energy", "<u2"), ("calibrated_energy", "<f8"), ("short_energy", "<u2"))
_COMPASS_HAS_WAVEFORMS = 8
_WAVEDUMP_HEADER = np.dtype(
    [(name, "<u4") for name in ("length", "board", "pattern", "channel", "event", "time")]
)
# The x742 adds two words of 16 bits: the DC offset, and the cell at which the record starts.
_X742_HEADER = np.dtype([*_WAVEDUMP_HEADER.descr, ("settings", "<u4", (2,))])
# The top bit of WaveDump's time tag only says that it has wrapped.
_TIME_TAG_BITS = 2**31 - 1
# The start cell differs from record to record, so it is not 0 in so many.
_RECORDS_CHECKED = 16
_WAVEDUMP2_HEADER = [("event", "<u4"), ("time", "<u8"), ("length", "<u4"), ("period_ns", "<u8")]


class CompassReader(RecordReader):
    """The binary lists of CoMPASS 2, saved with waveforms. A channel's number is 1000 x board + channel."""

    name: ClassVar[str] = "compass"

    def open(self, paths: Sequence[Path]) -> Source:
        # Of a run that was split, only the first file starts with the word that says which fields there are.
        marks = set(filter(None, (_compass_mark(DataFile.at(path)) for path in paths)))
        return self._open_each(paths, partial(self._open_part, marks.pop() if len(marks) == 1 else None))

    def open_file(self, path: Path) -> FileContent:
        return self._open_part(None, path)

    def _open_part(self, run_mark: int | None, path: Path) -> FileContent:
        file = DataFile.at(path)
        own_mark = _compass_mark(file)
        if not (mark := own_mark or run_mark):
            raise InputError(
                f"{path}: it does not start as the files of CoMPASS 2 do, with 0xCAE. If it continues a run, "
                "give it together with the first file of that run, and of no other. For a file of CoMPASS 1, "
                "set `reader: binary` and describe its `record_header`."
            )
        if not mark & _COMPASS_HAS_WAVEFORMS:
            raise InputError(f"{path}: CoMPASS saved this list without waveforms, so it holds no samples.")
        fields = [("board", "<u2"), ("channel", "<u2"), ("time", "<u8")]
        fields += [each for bit, each in enumerate(_COMPASS_ENERGIES) if mark >> bit & 1]
        fields += [("flags", "<u4"), ("probe", "u1"), ("length", "<u4")]
        found = find_records(
            file, RecordLayout(np.dtype(fields), Coding.of("uint16"), offset=2 if own_mark else 0)
        )
        _check_channels(path, np.maximum(found.headers["board"], found.headers["channel"]))
        channels = with_board(found.headers["board"], found.headers["channel"])
        return self._content(found, channels=channels, time_unit_s=self.time_unit or 1e-12)


class WaveDumpReader(RecordReader):
    """The binary files of WaveDump, saved with headers."""

    name: ClassVar[str] = "wavedump"

    dtype: Literal["uint8", "uint16", "float32"] | None = None
    """The type of a sample, if it is not uint16: uint8 for the x721 and x731, float32 for the x742."""

    def open_file(self, path: Path) -> FileContent:
        layout = RecordLayout(_WAVEDUMP_HEADER, Coding.of(self.dtype or "uint16"), length_unit="record_bytes")
        found = find_records(file := DataFile.at(path), layout)
        if self.dtype == "float32" and _has_x742_words(found):
            found = find_records(file, replace(layout, header=_X742_HEADER))
        _check_channels(path, found.headers["channel"])
        content = self._content(
            found, times=found.headers["time"] & _TIME_TAG_BITS, boards=[None, found.headers["board"]]
        )
        for track in content.tracks.values() if self.dtype is None else ():
            if doubt(parts := excerpts(track.samples), [part.byteswap() for part in parts]):
                raise InputError(
                    f"{path}: its samples look misread as uint16. Set `dtype` to what the digitiser writes: "
                    "uint8, uint16 or float32."
                )
        return content


class WaveDump2Reader(RecordReader):
    """The binary files of WaveDump 2, with one channel or several."""

    name: ClassVar[str] = "wavedump2"

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        if file.size < 28:
            raise InputError(f"{path}: it is cut, inside its first record.")
        period_ns, channels = struct.unpack_from("<Qi", file.head(28), 16)
        if period_ns == 0:
            raise InputError(f"{path}: its sampling period is 0. It is corrupt, or not from WaveDump 2.")
        # A file of one channel has a sample in this place, and no float that is a sample reads as so few.
        counted = {"channels": channels} if 0 < channels <= CAEN_MOST_CHANNELS else {}
        layout = RecordLayout(
            np.dtype(_WAVEDUMP2_HEADER + [(name, "<i4") for name in counted]),
            Coding.of("float32"),
            width=counted.get("channels", 1),
            alternate=False,
            constants={"period_ns": period_ns, **counted},
        )
        return self._content(find_records(file, layout), rate_hz=1e9 / period_ns)


def _compass_mark(file: DataFile) -> int | None:
    mark = int.from_bytes(file.head(2), "little")
    return mark if mark >> 4 == 0xCAE else None


def _has_x742_words(found: Records) -> bool:
    """Tell whether the records start with two small whole numbers, which as floats would be below 1e-40."""
    rows = np.flatnonzero(found.lengths > 2)[:_RECORDS_CHECKED]
    stored = found.samples_of(rows, 0)
    firsts = (np.cumsum(found.lengths[rows]) - found.lengths[rows]).tolist()
    words = np.array([stored[first : first + 2].view(np.uint32) for first in firsts])
    return bool(words.any() and words.max() < 2**16)


def _check_channels(path: Path, numbers: Array) -> None:
    if len(bad := np.flatnonzero(numbers >= CAEN_MOST_CHANNELS)):
        raise InputError(
            f"{path}: record {bad[0] + 1} names a board or channel {numbers[bad[0]]}. The file is corrupt "
            "there, or was saved without headers."
        )
