"""Files of records that each start with a header: the one description that all such readers use."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from chainrun.core import Array, InputError, Seconds
from chainrun.io.binary.coding import ByteOrder, Coding, Decoded
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile, RawSamples, cut_warnings, left_over
from chainrun.io.runs.reader import FileReader
from chainrun.io.runs.records import InPages, record_content

LengthUnit = Literal["samples", "bytes", "record_bytes"]

# Brings many short records at once, and little of a long one.
_BYTES_AHEAD = 2**16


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

    @cached_property
    def _fields(self) -> dict[str, tuple[slice, ByteOrder, bool]]:
        """Where each lies, and how it is read if it is an integer."""
        return {
            name: (slice(at, at + kind.itemsize), "big" if kind.str[0] == ">" else "little", kind.kind == "i")
            for name, (kind, at, *_) in (self.header.fields or {}).items()
        }

    @property
    def is_timed(self) -> bool:
        return "time" in self._fields

    def number(self, header: bytes, name: str) -> int:
        where, order, signed = self._fields[name]
        return int.from_bytes(header[where], order, signed=signed)

    def data_bytes(self, header: bytes) -> int:
        length = self.number(header, "length") if "length" in self._fields else self.samples
        if self.length_unit == "samples":
            return length * self.coding.size * self.width
        return length - (len(header) + self.trailer_bytes) * (self.length_unit == "record_bytes")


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
    headers, sizes, place = bytearray(), list[int](), layout.offset
    round_bytes, header_bytes = layout.coding.size * layout.width, layout.header.itemsize
    window, base, content_stop = b"", place, file.end_of_content()
    while place + header_bytes <= file.size:
        if place + header_bytes > base + len(window):
            window, base = file.read(place, min(header_bytes + _BYTES_AHEAD, file.size - place)), place
        header = window[place - base : place - base + header_bytes]
        if not any(header) and (
            place >= content_stop or (layout.is_timed and layout.data_bytes(header) <= 0)
        ):
            # A crash leaves zeros, which may have begun in the last record.
            if sizes and not any(file.read(place - layout.trailer_bytes - round_bytes, round_bytes)):
                place -= header_bytes + sizes.pop() + layout.trailer_bytes
                del headers[-header_bytes:]
            break
        for name, expected in layout.constants.items():
            if (value := layout.number(header, name)) != expected:
                raise _fault(file, len(sizes), place, f"has {value} for its `{name}`, not {expected}")
        size = layout.data_bytes(header)
        stop = place + header_bytes + size + layout.trailer_bytes
        if size < 0 or size % round_bytes or (stop > file.size and not sizes):
            raise _fault(file, len(sizes), place, f"would have {size} bytes of samples, which cannot be")
        if stop > file.size:
            break
        headers += header
        sizes.append(size)
        place = stop
    lengths = np.array(sizes, np.int64) // round_bytes
    return Records(file, layout, np.frombuffer(headers, layout.header), lengths, file.size - place)


def _fault(file: DataFile, index: int, place: int, text: str) -> InputError:
    return InputError(
        f"{file.path}: record {index + 1}, at byte {place}, {text}. The file is cut or corrupt there, "
        "or has another layout."
    )


class RecordReader(FileReader):
    """The base of readers of records with headers."""

    time_unit: Seconds | None = Field(default=None, gt=0)
    """One count of the time in a record's header, such as `8 ns`. It lets the times place the records."""
    allow_cut: bool = False
    """Read what is whole of a file that ends in the middle of a sample, a round of channels or a record."""

    def _content(self, found: Records, **stated: Any) -> FileContent:
        """`stated` takes the place of what `record_content` would be told from the headers and options."""
        path, layout = found.file.path, found.layout
        left = left_over(found.file, found.rest, len(found.lengths))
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
