"""LJH 2.1 and 2.2, the record files of NIST's microcalorimeter systems."""

import math
import re
from pathlib import Path
from typing import ClassVar

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.runs.content import FileContent, Track
from chainrun.io.runs.files import DataFile, RawSamples
from chainrun.io.runs.reader import FileReader

# Real headers have about 1 kB.
_LONGEST_HEADER = 2**16
# A header that states more is corrupt, and must not size memory.
_LONGEST_RECORD = 2**24
# The fine clock of LJH 2.1.
_TICK_S = 4e-6
_PREFIXES = {
    "2.1": np.dtype([("ticks", "u1"), ("spare", "u1"), ("ms", "<u4")]),
    "2.2": np.dtype([("counter", "<i8"), ("posix_us", "<i8")]),
}


class _Header:
    """The lines `key: value` at the start of the file."""

    def __init__(self, file: DataFile, path: Path) -> None:
        self._path = path
        head = file.head(_LONGEST_HEADER)
        if not head.startswith(b"#LJH"):
            raise InputError(f"{path}: it is not an LJH file, which starts with '#LJH'.")
        # The first byte of the data may be a line feed, so the line before tells how this one ends.
        end = re.search(rb"(\r\n|\n|\r)#End of Header", head, re.IGNORECASE)
        ending = end and re.match(rb"\r" if end[1] == b"\r" else rb"\r?\n|\r", head[end.end() :])
        if not end or not ending:
            raise InputError(f"{path}: the LJH header is cut or corrupt: it has no line '#End of Header'.")
        self.size = end.end() + ending.end()
        lines = (line.decode("latin-1").partition(":") for line in head[: end.start()].splitlines())
        self.values = {key.strip().lower(): value.strip() for key, _, value in lines}

    def number(self, key: str, default: float | None = None) -> float:
        text = self.values.get(key.lower())
        if text is None and default is not None:
            return default
        if text is None:
            raise InputError(f"{self._path}: the LJH header has no line '{key}'.")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.fault(key, "a number")
        return value

    def count(self, key: str, low: int, high: int, default: int | None = None) -> int:
        value = float(self.number(key, default))
        if not value.is_integer() or not low <= value <= high:
            raise self.fault(key, f"a whole number from {low} to {high}")
        return int(value)

    def fault(self, key: str, expected: str) -> InputError:
        text = self.values.get(key.lower(), "")[:40]
        return InputError(f"{self._path}: '{key}' in the LJH header is {text!r}; expected {expected}.")


class LjhReader(FileReader):
    """LJH 2.1 and 2.2: triggered records, or noise records that follow each other without a gap."""

    name: ClassVar[str] = "ljh"

    allow_cut: bool = False
    """Read the whole records of a file that ends in the middle of one."""

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        header = _Header(file, path)
        version = ".".join(header.values.get("save file format version", "").split(".")[:2])
        if version not in _PREFIXES:
            raise header.fault("Save File Format Version", "2.1 or 2.2")
        if header.number("Digitized Word Size In Bytes", 2) != 2:
            raise header.fault("Digitized Word Size In Bytes", "2")
        period_s = header.number("Timebase")
        if not 1e-12 <= period_s <= 1e6:
            raise header.fault("Timebase", "the sample period in seconds")
        length = header.count("Total Samples", 1, _LONGEST_RECORD)
        prefix = _PREFIXES[version]
        record_bytes = prefix.itemsize + 2 * length
        count, rest = divmod(file.size - header.size, record_bytes)
        notes = []
        if rest:
            fault = f"{path}: it is cut: {rest} bytes follow its {count} whole records of {length} samples."
            if not self.allow_cut:
                raise InputError(f"{fault} Set `allow_cut: true` to read those records.")
            notes.append(fault)

        places = range(header.size, header.size + count * record_bytes, record_bytes)
        times_s = _times_s(_prefixes(path, places, prefix), header, period_s)
        clock_runs = bool(np.all(np.diff(times_s) > 0))
        if not clock_runs and self.records is not False:
            notes.append(
                f"{path}: its record times do not rise, so each record stands alone. "
                "Set `records: false` if they follow each other without a gap."
            )
        track = Track(
            samples=RawSamples(
                file, np.dtype("<u2"), header.size + prefix.itemsize, length, 2, count, record_bytes
            ),
            rate_hz=1 / period_s,
            lengths=np.full(count, length),
            times_s=times_s if clock_runs else None,
            jitter_s=1.01 * _TICK_S if version == "2.1" else 0.0,
        )
        channel = header.count("Channel", 0, 2**31 - 1, default=0)
        return FileContent(
            {channel: track}, numbered="channel" in header.values, records=not clock_runs, notes=notes
        )


def _prefixes(path: Path, places: range, prefix: np.dtype[np.void]) -> Array:
    stored = bytearray()
    with path.open("rb") as handle:
        for place in places:
            handle.seek(place)
            stored += handle.read(prefix.itemsize)
    return np.frombuffer(stored, prefix)


def _times_s(prefixes: Array, header: _Header, period_s: float) -> Array:
    if prefixes.dtype == _PREFIXES["2.2"]:
        key = "Subframe divisions" if "subframe divisions" in header.values else "Number of rows"
        return np.asarray(prefixes["counter"] // header.count(key, 1, 2**20) * period_s)
    # The millisecond counter wraps after 50 days.
    milliseconds = np.unwrap(prefixes["ms"].astype(np.float64), period=2**32)
    times_s = milliseconds * 1e-3 + prefixes["ticks"] * _TICK_S
    return np.asarray(times_s + header.number("Timestamp offset (s)", 0.0))
