"""The binary files of CAEN's programs CoMPASS, WaveDump and WaveDump 2."""

import struct
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.binary.coding import Coding
from chainrun.io.binary.headers import RecordLayout, RecordReader, find_records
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
# The top bit of WaveDump's time tag only says that it has wrapped.
_TIME_TAG_BITS = 2**31 - 1
_WAVEDUMP2_HEADER = [("event", "<u4"), ("time", "<u8"), ("length", "<u4"), ("period_ns", "<u8")]


class CompassReader(RecordReader):
    """The binary lists of CoMPASS 2, saved with waveforms. A channel's number is 1000 x board + channel."""

    name: ClassVar[str] = "compass"

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        mark = int.from_bytes(file.head(2), "little")
        if mark >> 4 != 0xCAE:
            raise InputError(
                f"{path}: it does not start as the files of CoMPASS 2 do, with 0xCAE. For one of CoMPASS 1, "
                "set `reader: binary` and describe its `record_header`."
            )
        if not mark & _COMPASS_HAS_WAVEFORMS:
            raise InputError(f"{path}: CoMPASS saved this list without waveforms, so it holds no samples.")
        fields = [("board", "<u2"), ("channel", "<u2"), ("time", "<u8")]
        fields += [each for bit, each in enumerate(_COMPASS_ENERGIES) if mark >> bit & 1]
        fields += [("flags", "<u4"), ("probe", "u1"), ("length", "<u4")]
        found = find_records(file, RecordLayout(np.dtype(fields), Coding.of("uint16"), offset=2))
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
        found = find_records(DataFile.at(path), layout)
        _check_channels(path, found.headers["channel"])
        content = self._content(found, times=found.headers["time"] & _TIME_TAG_BITS)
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


def _check_channels(path: Path, numbers: Array) -> None:
    if len(bad := np.flatnonzero(numbers >= CAEN_MOST_CHANNELS)):
        raise InputError(
            f"{path}: record {bad[0] + 1} names a board or channel {numbers[bad[0]]}. The file is corrupt "
            "there, or was saved without headers."
        )
