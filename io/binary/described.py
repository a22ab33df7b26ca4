"""Binary files that the user describes: bare samples, or records with headers."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from chainrun.core import InputError
from chainrun.core.model.options import Options
from chainrun.io.binary.coding import ByteOrder, Coding, NumberType, SampleType
from chainrun.io.binary.headers import LengthUnit, RecordLayout, RecordReader, find_records
from chainrun.io.binary.plausibility import doubt, excerpts
from chainrun.io.runs.axes import MOST_CHANNELS
from chainrun.io.runs.content import FileContent, Samples, Track
from chainrun.io.runs.files import DataFile, cut_warnings
from chainrun.io.runs.formats import format_of
from chainrun.io.runs.pages import Interleaved

_WITH_HEADERS = ("root", "ljh", "npy", "hdf5", "tdms", "compass", "wavedump", "wavedump2", "vdaq2", "vdaq3")
# The channels of a file share their type, so a few show a fault in it.
_CHANNELS_CHECKED = 4


def _from_hex(value: object) -> object:
    return int(value, 16) if isinstance(value, str) and value.lower().startswith("0x") else value


class HeaderField(Options):
    """One field of a record's header."""

    type: NumberType
    role: Literal["channel", "time", "length"] | None = None
    """What it tells of the record. A field with no role is skipped."""
    count: int = Field(default=1, ge=1, le=2**16)
    """How many of this type to skip."""
    equals: Annotated[int, BeforeValidator(_from_hex)] | None = None
    """The value that it has in every header, such as a sync word."""
    name: str | None = None
    """What messages call it."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.count > 1 and (self.role or self.equals is not None):
            raise ValueError("a field with a `role` or `equals` is one number, so leave out `count`")
        if (self.role == "length" or self.equals is not None) and self.type.startswith("float"):
            raise ValueError("a length, or a field with `equals`, must have an integer type")
        return self


class BinaryReader(RecordReader):
    """Bare samples, such as CRESST's `.csmpl` streams, or records with headers that you describe."""

    name: ClassVar[str] = "binary"

    dtype: SampleType | None = None
    """The type of a sample. It is never guessed, but `.csmpl` means int16."""
    byte_order: ByteOrder = "little"
    """Which byte of a number comes first."""
    header_bytes: int = Field(default=0, ge=0)
    """Bytes to skip at the start of each file."""
    interleaved: int = Field(default=1, ge=1, le=MOST_CHANNELS)
    """The number of channels whose samples alternate."""
    record_samples: int | None = Field(default=None, ge=1)
    """The length of each record, if the file holds triggered records and no header field gives it."""
    record_header: Annotated[list[HeaderField], Field(min_length=1, max_length=1000)] | None = None
    """The fields before each record's samples, in order, such as `{type: uint32, role: length}`."""
    length_unit: LengthUnit = "samples"
    """What the length counts: the samples of one channel, the bytes of samples, or those of the record."""
    record_trailer_bytes: int = Field(default=0, ge=0)
    """Bytes to skip after the samples of each record that has a header."""
    check_samples: bool = True
    """Refuse samples that look as if their type, byte order or layout were stated wrongly."""

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        roles = [each.role for each in self.record_header or () if each.role]
        if len(set(roles)) < len(roles):
            raise ValueError("each role can be given to only one field of `record_header`")
        if self.record_header and ("length" in roles) == (self.record_samples is not None):
            raise ValueError("give either `record_samples` or a field of `record_header` the role `length`")
        if (self.time_unit and "time" not in roles) or (
            self.length_unit != "samples" and "length" not in roles
        ):
            raise ValueError(
                "`time_unit` and `length_unit` each need a field of `record_header` with that role"
            )
        if self.record_trailer_bytes and not self.record_header:
            raise ValueError("`record_trailer_bytes` needs `record_header`")
        return self

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        type_name = self.dtype or ("int16" if path.suffix.lower() == ".csmpl" else None)
        known = format_of(path, file.head(4096))
        if self.check_samples and not (self.header_bytes or self.record_header) and known in _WITH_HEADERS:
            raise InputError(
                f"{path}: it has the headers of the format '{known}', so it is not bare samples. "
                f"Set `reader: {known}`, or `check_samples: false` if that is chance."
            )
        if type_name is None:
            raise InputError(
                f"{path}: a binary file does not say what it holds. Set `dtype`, such as int16 or float32, "
                "and `sample_rate`; and `byte_order`, `header_bytes`, `interleaved` and `record_header` "
                "where they apply."
            )
        if self.header_bytes >= file.size:
            raise InputError(f"{path}: its {file.size} bytes leave no samples after `header_bytes`.")
        coding = Coding.of(type_name, self.byte_order)
        content = self._with_headers(file, coding) if self.record_header else self._bare(file, coding)
        for number, track in list(content.tracks.items())[:_CHANNELS_CHECKED] if self.check_samples else ():
            if fault := _doubt(track.samples, coding):
                raise InputError(
                    f"{path}: the samples of channel {number} look misread as {self.byte_order}-endian "
                    f"{type_name}: {fault}, or set `check_samples: false` if they are right."
                )
        return replace(content, found_options={"dtype": type_name})

    def _bare(self, file: DataFile, coding: Coding) -> FileContent:
        step, length = coding.size * self.interleaved, self.record_samples or 1
        count, rest = divmod(file.size - self.header_bytes, step * length)
        left = f"{rest} bytes are left over after {count} times {step * length}"
        check = "Check `dtype`, `header_bytes` and `interleaved`. "
        lengths = np.full(count, length) if self.record_samples and count else None
        stored = coding.in_turn(file, self.header_bytes, count * length * self.interleaved)
        rounds = Interleaved(stored, self.interleaved)
        tracks = {n: Track(samples=rounds.channel(n), lengths=lengths) for n in range(self.interleaved)}
        warnings = cut_warnings(file.path, left, self.allow_cut, check) if rest else []
        return FileContent(tracks, records=bool(self.record_samples), warnings=warnings)

    def _with_headers(self, file: DataFile, coding: Coding) -> FileContent:
        fields = {
            each.role or f"{each.name or 'field'} ({place})": each
            for place, each in enumerate(self.record_header or (), 1)
        }
        types = [(name, each.type, (each.count,) * (each.count > 1)) for name, each in fields.items()]
        layout = RecordLayout(
            np.dtype(types).newbyteorder(self.byte_order),
            coding,
            offset=self.header_bytes,
            length_unit=self.length_unit,
            samples=self.record_samples or 0,
            width=self.interleaved,
            trailer_bytes=self.record_trailer_bytes,
            constants={name: each.equals for name, each in fields.items() if each.equals is not None},
        )
        return self._content(find_records(file, layout))


def _doubt(samples: Samples, coding: Coding) -> str | None:
    # Samples of 24 bits are moved to the top of their words, to span the range of the type.
    parts = [part << coding.shift if coding.shift else part for part in excerpts(samples)]
    swapped = [part.byteswap() << coding.shift if coding.shift else part.byteswap() for part in parts]
    return doubt(parts, swapped)
