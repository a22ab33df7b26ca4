"""LJH 2.1 and 2.2, the record files of NIST's microcalorimeter systems."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.binary.plausibility import excerpts, has_wrong_sign
from chainrun.io.runs.content import FileContent, Track
from chainrun.io.runs.files import DataFile, RawSamples, cut_warnings, left_over
from chainrun.io.runs.reader import FileReader

# Real headers have about 1 kB.
_LONGEST_HEADER = 2**16
# A header that states more is corrupt, and must not size memory.
_LONGEST_RECORD = 2**24
# The fine clock of LJH 2.1.
_TICK_S = 4e-6
# Free text, whose lines may look like keys.
_DESCRIPTION = re.compile(rb"description of this file:.*?#End of Description", re.IGNORECASE | re.DOTALL)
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
        head = _DESCRIPTION.sub(lambda found: b"#" * len(found[0]), head)
        # The first byte of the data may be a line feed, so the line before tells how this one ends.
        end = re.search(rb"(\r\n|\n|\r)#End of Header", head, re.IGNORECASE)
        ending = end and re.match(rb"\r" if end[1] == b"\r" else rb"\r?\n|\r", head[end.end() :])
        if not end or not ending:
            raise InputError(f"{path}: the LJH header is cut or corrupt: it has no line '#End of Header'.")
        self.size = end.end() + ending.end()
        lines = (line.decode("latin-1").partition(":") for line in head[: end.start()].splitlines())
        self._values: dict[str, set[str]] = {}
        for key, _, value in lines:
            self._values.setdefault(key.strip().lower(), set()).add(value.strip())

    def text(self, key: str) -> str | None:
        values = sorted(self._values.get(key.lower(), ()))
        if len(values) > 1:
            raise InputError(
                f"{self._path}: the LJH header gives '{key}' as both {values[0][:40]!r} and "
                f"{values[1][:40]!r}. Remove the line that is wrong."
            )
        return values[0] if values else None

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key)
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
        text = (self.text(key) or "")[:40]
        return InputError(f"{self._path}: '{key}' in the LJH header is {text!r}; expected {expected}.")


class LjhReader(FileReader):
    """LJH 2.1 and 2.2: triggered records, or noise records that follow each other without a gap."""

    name: ClassVar[str] = "ljh"

    allow_cut: bool = False
    """Read the whole records of a file that ends in the middle of one."""
    signed: bool | None = None
    """Whether the samples are int16, not uint16. By default only those of error channels are."""

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        header = _Header(file, path)
        version = ".".join((header.text("Save File Format Version") or "").split(".")[:2])
        if version not in _PREFIXES:
            raise header.fault("Save File Format Version", "2.1 or 2.2")
        if header.number("Digitized Word Size In Bytes", 2) != 2:
            raise header.fault("Digitized Word Size In Bytes", "2")
        frame_s = header.number("Timebase")
        if not 1e-12 <= frame_s <= 1e6:
            raise header.fault("Timebase", "the sample period in seconds")
        length = header.count("Total Samples", 1, _LONGEST_RECORD)
        prefix = _PREFIXES[version]
        record_bytes = prefix.itemsize + 2 * length
        # A crash leaves zeros, which may have begun inside a record. No prefix is all zeros.
        count = (file.size - header.size) // record_bytes
        if (filled := file.end_of_content() + 1 - header.size) <= (count - 1) * record_bytes + 1:
            count = filled // record_bytes
        rest = file.size - header.size - count * record_bytes
        left = f"{left_over(file, rest, count)} of {length} samples"
        warnings = cut_warnings(path, left, self.allow_cut) if rest else []

        name = header.text("Channel name") or ""
        is_error = name.lower().startswith("err")
        dtype = np.dtype("<i2" if self.signed or (self.signed is None and is_error) else "<u2")
        samples = RawSamples(file, dtype, header.size + prefix.itemsize, length, 2, count, record_bytes)
        if self.signed is None and not is_error and has_wrong_sign(excerpts(samples)):
            raise InputError(
                f"{path}: its samples jump between 0 and 65535, as signed ones do. Set `signed: true`, "
                "or `signed: false` if they are unsigned and overflow."
            )
        track = Track(
            samples=samples,
            rate_hz=1 / (frame_s * header.count("Number of samples per point", 1, 2**20, default=1)),
            lengths=np.full(count, length),
            name=name and f"the `Channel name` '{name}'",
        )
        prefixes = _prefixes(path, range(header.size, file.size - rest, record_bytes), prefix)
        notes: list[str] = []
        if version == "2.1":
            track = _timed_by_ticks(track, prefixes, header)
        elif count:
            track = _timed_by_counter(track, prefixes, header, frame_s, notes)
        if track.times_s is None and self.records is not False:
            notes.append(
                f"{path}: its record times do not rise, so each record stands alone. "
                "Set `records: false` if they follow each other without a gap."
            )
        return FileContent(
            {header.count("Channel", 0, 2**31 - 1, default=0): track},
            numbered=header.text("Channel") is not None,
            records=track.times_s is None,
            notes=notes,
            warnings=warnings,
        )


def _prefixes(path: Path, places: range, prefix: np.dtype[np.void]) -> Array:
    stored = bytearray()
    with path.open("rb") as handle:
        for place in places:
            handle.seek(place)
            stored += handle.read(prefix.itemsize)
    return np.frombuffer(stored, prefix)


def _timed_by_counter(
    track: Track, prefixes: Array, header: _Header, frame_s: float, notes: list[str]
) -> Track:
    """LJH 2.2. The counter is exact, but restarts with the server; the POSIX time is a host's."""
    key = "Subframe divisions" if header.text("Subframe divisions") else "Number of rows"
    divisions = header.count(key, 0, 2**20, default=0)
    posix_s = prefixes["posix_us"] * 1e-6
    if divisions and _rise(times_s := prefixes["counter"] // divisions * frame_s):
        return replace(track, times_s=times_s, epoch_s=posix_s[0] - times_s[0] if posix_s[0] > 0 else None)
    if not _rise(posix_s):
        return track
    notes.append("The records have no counter that can be used, and were placed by their POSIX times.")
    return replace(track, times_s=posix_s, epoch_s=0.0, jitter_s=1e-6)


def _timed_by_ticks(track: Track, prefixes: Array, header: _Header) -> Track:
    """LJH 2.1. Its millisecond counter wraps after 50 days."""
    milliseconds = np.unwrap(prefixes["ms"].astype(np.float64), period=2**32)
    times_s = milliseconds * 1e-3 + prefixes["ticks"] * _TICK_S + header.number("Timestamp offset (s)", 0.0)
    return replace(track, times_s=times_s, jitter_s=1.01 * _TICK_S) if _rise(times_s) else track


def _rise(times_s: Array) -> bool:
    return bool(np.all(np.diff(times_s) > 0))
