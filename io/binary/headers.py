"""Files of records that each start with a header: the one description that all such readers use."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from chainrun.core import Array, InputError, Seconds
from chainrun.io.binary.coding import Coding, Decoded
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile, RawSamples, cut_warnings
from chainrun.io.runs.reader import FileReader
from chainrun.io.runs.records import InPages, record_content

LengthUnit = Literal["samples", "bytes", "record_bytes"]

# Bounds the memory of looking ahead for headers.
_MOST_BYTES_AHEAD = 2**22


@dataclass(frozen=True)
class RecordLayout:
    """The fields of `header` that are called `channel`, `time` and `length` have those roles."""

    header: np.dtype[Any]
    coding: Coding
    offset: int = 0
    """Of the first record."""
    length_unit: LengthUnit = "samples"
    samples: int = 0
    """Of each channel in a record, if no field has the length."""
    width: int = 1
    """The number of channels in a record."""
    alternate: bool = True
    """Whether those alternate sample by sample, or come one after the other."""
    trailer_bytes: int = 0
    constants: Mapping[str, int] = field(default_factory=dict)
    """Fields that have one value in every header."""

    def column(self, headers: Array, role: str) -> Array | None:
        return headers[role] if role in (self.header.names or ()) else None

    def data_bytes(self, length: int) -> int:
        if self.length_unit == "samples":
            return length * self.coding.size * self.width
        return length - (self.header.itemsize + self.trailer_bytes) * (self.length_unit == "record_bytes")


@dataclass(frozen=True)
class Records:
    """The whole records of a file."""

    file: DataFile
    layout: RecordLayout
    headers: Array
    lengths: Array
    """The samples of one channel in each."""
    rest: int
    """The bytes after the last."""

    @cached_property
    def _bytes(self) -> InPages:
        return InPages(RawSamples(self.file, np.dtype(np.uint8), 0, self.file.size, 1))

    def samples_of(self, rows: Array, column: int) -> Decoded:
        layout, channel_bytes = self.layout, self.lengths * self.layout.coding.size
        sizes = layout.header.itemsize + channel_bytes * layout.width + layout.trailer_bytes
        offsets = (layout.offset + layout.header.itemsize + np.cumsum(sizes) - sizes)[rows]
        counts = channel_bytes[rows]
        if layout.alternate:
            return Decoded(
                self._bytes.runs(offsets, counts * layout.width), layout.coding, layout.width, column
            )
        return Decoded(self._bytes.runs(offsets + column * counts, counts), layout.coding)


def find_records(file: DataFile, layout: RecordLayout) -> Records:
    """Walk from header to header. No length is believed beyond the bytes that the file has."""
    headers, lengths = [np.empty(0, layout.header)], [np.empty(0, np.int64)]
    place, count, ahead, round_bytes = layout.offset, 0, 1, layout.coding.size * layout.width
    while place + layout.header.itemsize <= file.size:
        where = f"{file.path}: record {count + 1}, at byte {place},"
        first = np.frombuffer(file.read(place, layout.header.itemsize), layout.header)
        for name, value in layout.constants.items():
            if first[name][0] != value:
                raise InputError(
                    f"{where} has {first[name][0]} for its `{name}`, not {value}. The file is corrupt there, "
                    "or has another layout."
                )
        stated = layout.column(first, "length")
        data_bytes = layout.data_bytes(layout.samples if stated is None else int(stated[0]))
        size = layout.header.itemsize + data_bytes + layout.trailer_bytes
        if data_bytes < 0 or data_bytes % round_bytes or (place + size > file.size and not count):
            raise InputError(
                f"{where} would have {data_bytes} bytes of samples, which cannot be. The file is cut or "
                "corrupt there, or has another layout."
            )
        if place + size > file.size:
            break
        # Most files have records of one size, so guess that the next are like this one.
        ahead = min(ahead, (file.size - place) // size, 1 + _MOST_BYTES_AHEAD // size)
        found = _like_the_first(file, layout, place, size, ahead) if ahead > 1 else first
        headers.append(found)
        lengths.append(np.full(len(found), data_bytes // round_bytes))
        place, count = place + len(found) * size, count + len(found)
        ahead = 4 * ahead if len(found) == ahead else 1
    return Records(file, layout, np.concatenate(headers), np.concatenate(lengths), file.size - place)


def _like_the_first(file: DataFile, layout: RecordLayout, place: int, size: int, count: int) -> Array:
    """Of `count` headers that lie `size` bytes apart, those up to the first that has another length."""
    stored = file.read(place, (count - 1) * size + layout.header.itemsize)
    headers: Array = np.ndarray(count, layout.header, stored, strides=(size,))
    alike = np.ones(count, bool)
    for name in {"length", *layout.constants} & set(layout.header.names or ()):
        alike &= headers[name] == headers[name][0]
    return headers[: count if alike.all() else np.argmin(alike)].copy()


class RecordReader(FileReader):
    """The base of readers of records with headers."""

    time_unit: Seconds | None = Field(default=None, gt=0)
    """One count of the time in a record's header, such as `8 ns`. It lets the times place the records."""
    allow_cut: bool = False
    """Read what is whole of a file that ends in the middle of a sample, a round of channels or a record."""

    def _content(self, found: Records, **stated: Any) -> FileContent:
        """`stated` takes the place of what `record_content` would be told from the headers and options."""
        path, layout = found.file.path, found.layout
        left = f"{found.rest} bytes follow its {len(found.lengths)} whole records"
        warnings = cut_warnings(path, left, self.allow_cut) if found.rest else []
        usual: dict[str, Any] = {
            "channels": layout.column(found.headers, "channel"),
            "times": layout.column(found.headers, "time"),
            "time_unit_s": self.time_unit,
        }
        content = record_content(
            path, found.samples_of, found.lengths, records=self.records, width=layout.width, **usual | stated
        )
        return replace(content, warnings=[*warnings, *content.warnings])
