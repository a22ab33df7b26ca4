"""The streams of CRESST's VDAQ2 and VDAQ3."""

import json
import struct
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from chainrun.core import InputError
from chainrun.io.binary.coding import Coding
from chainrun.io.runs.content import FileContent, Samples, Track
from chainrun.io.runs.files import DataFile, RawSamples, cut_warnings
from chainrun.io.runs.formats import VDAQ2_KNOWN_BITS, VDAQ3_PLAIN, VDAQ3_WITH_TRAILER
from chainrun.io.runs.reader import FileReader

_VDAQ2_HEADER = struct.Struct("<8xiIQ")
# What each row starts with, in order, by the bit that switches it on: a time, a counter and settings.
_TIME_BIT, _COUNTER_BIT, _SETTINGS_BIT = 0, 9, 1
# The DACs get numbers that no ADC has.
_DAC_BITS = {101: 2, 102: 3, 103: 4, 104: 5}
_ADC_BITS = {1: 6, 2: 7, 3: 8}
_WIDE_DAC_BIT, _WIDE_ADC_BIT = 16, 17

# The first three bytes of a sample are the top of an int32, and a fourth is its lowest.
_VDAQ3_CODINGS = {3: Coding(np.dtype("<i4"), (1, 2, 3)), 4: Coding(np.dtype("<i4"), (1, 2, 3, 0))}
# Real headers have a few kB.
_LONGEST_HEADER = 2**20


class Vdaq2Reader(FileReader):
    """VDAQ2 streams. ADC 1 to 3 are channels 1 to 3, and DAC 1 to 4 the auxiliary channels 101 to 104."""

    name: ClassVar[str] = "vdaq2"

    allow_cut: bool = False
    """Read what is whole of a file that ends in the middle of a round of channels."""

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        if file.size < _VDAQ2_HEADER.size:
            raise InputError(f"{path}: it is cut, inside its header.")
        period_us, bits, began_ns = _VDAQ2_HEADER.unpack(file.head(_VDAQ2_HEADER.size))
        fields = [("time", _TIME_BIT, "<u8"), ("counter", _COUNTER_BIT, "<u4"), ("set", _SETTINGS_BIT, "<i4")]
        for numbers, wide in ((_DAC_BITS, _WIDE_DAC_BIT), (_ADC_BITS, _WIDE_ADC_BIT)):
            fields += [(str(n), bit, "<i4" if bits >> wide & 1 else "<i2") for n, bit in numbers.items()]
        row = np.dtype([(name, kind) for name, bit, kind in fields if bits >> bit & 1])
        places = {name: each[:2] for name, each in (row.fields or {}).items()}
        if period_us <= 0 or bits & ~VDAQ2_KNOWN_BITS or not any(map(str.isdigit, places)):
            raise InputError(
                f"{path}: its header gives a period of {period_us} us and the format {bits:#x}. "
                "It is corrupt, or not from VDAQ2."
            )
        count, rest = divmod(file.size - _VDAQ2_HEADER.size, row.itemsize)
        left = f"{rest} bytes follow its {count} whole rounds of channels"
        warnings = cut_warnings(path, left, self.allow_cut) if rest else []
        columns = {
            name: RawSamples(file, dtype, _VDAQ2_HEADER.size + offset, count, row.itemsize)
            for name, (dtype, offset) in places.items()
        }
        if "counter" in columns and count > 2 and not _counts_evenly(columns["counter"]):
            warnings.append(
                f"{path}: its sample counter is uneven, so samples may be missing. No gap was left."
            )
        tracks = {
            int(name): _stream(samples, period_us * 1000, began_ns, auxiliary=int(name) in _DAC_BITS)
            for name, samples in columns.items()
            if name.isdigit()
        }
        return FileContent(tracks, numbered=True, warnings=warnings)


class Vdaq3Reader(FileReader):
    """VDAQ3 streams, which have a file for each channel. Samples span the range of int32."""

    name: ClassVar[str] = "vdaq3"

    allow_cut: bool = False
    """Read the whole samples of a file that ends in the middle of one, or before its trailer."""

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        head, text_start = file.head(_LONGEST_HEADER), 2 + len(VDAQ3_PLAIN)
        if head.startswith(VDAQ3_PLAIN, 2):
            start, stop = int.from_bytes(head[:2], "little"), file.size
        elif head.startswith(VDAQ3_WITH_TRAILER, 2) and len(head) >= text_start + 16:
            start, stop = struct.unpack_from("<2Q", head, text_start)
            text_start += 16
        else:
            raise InputError(f"{path}: it is cut, or does not start as a single-channel file of VDAQ3 does.")
        try:
            header = json.loads(head[text_start:start].partition(b"\0")[0])
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or start > file.size:
            raise InputError(f"{path}: its VDAQ3 header is cut or corrupt.")
        coding = _VDAQ3_CODINGS[_stated(path, header, "sample_size_bytes", 3, 4)]
        has_end = start <= stop <= file.size
        count, rest = divmod((stop if has_end else file.size) - start, coding.size)
        left = f"{rest} bytes follow its {count} whole samples" if has_end else "its trailer is missing"
        warnings = cut_warnings(path, left, self.allow_cut) if rest or not has_end else []
        track = _stream(
            coding.in_turn(file, start, count),
            _stated(path, header, "timestep_ns", 1, 10**12),
            _stated(path, header, "ts_ns", 0, 2**64),
        )
        channel = _stated(path, header, "channel_id", 0, 2**31 - 1)
        return FileContent({channel: track}, numbered=True, warnings=warnings)


def _stream(samples: Samples, period_ns: int, began_ns: int, auxiliary: bool = False) -> Track:
    return Track(
        samples=samples, rate_hz=1e9 / period_ns, times_s=np.array([began_ns / 1e9]), auxiliary=auxiliary
    )


def _counts_evenly(counter: Samples) -> bool:
    (first, second), last = counter[:2].tolist(), int(counter[-1:][0])
    return bool((last - first - (len(counter) - 1) * (second - first)) % 2**32 == 0)


def _stated(path: Path, header: dict[str, Any], key: str, low: int, high: int) -> int:
    value = header.get(key)
    if isinstance(value, str) and value.isdecimal() and len(value) <= 20:
        value = int(value)
    if not isinstance(value, int | float) or not low <= value <= high or value != int(value):
        raise InputError(
            f"{path}: '{key}' in the VDAQ3 header is {str(value)[:40]}; expected a whole number "
            f"from {low} to {high}."
        )
    return int(value)
