"""Uncompressed samples: `.npy` files, and binary files with no header that we know."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from chainrun.core import Array, InputError
from chainrun.io.runs.axes import MOST_CHANNELS, Axes, Axis, array_content, choose_axes
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile, RawSamples
from chainrun.io.runs.reader import FileReader

SampleType = Literal[
    "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]


@dataclass(frozen=True)
class StoredArray:
    """An array of numbers that fills a file from `offset` on."""

    file: DataFile
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    fortran_order: bool = False

    @classmethod
    def from_npy(cls, file: DataFile) -> StoredArray:
        with file.path.open("rb") as handle:
            major, _ = np.lib.format.read_magic(handle)
            read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            shape, fortran_order, dtype = read(handle)
            offset = handle.tell()
        if dtype.kind not in "iuf":
            raise InputError(f"{file.path}: it holds {dtype}. Save a plain array of integers or floats.")
        size = offset + math.prod(shape) * dtype.itemsize
        if file.size != size or min(shape, default=0) < 0:
            fault = "it is cut" if file.size < size else "it holds more than one array, or is corrupt"
            raise InputError(
                f"{file.path}: {fault}: its header promises {size} bytes, and it has {file.size}."
            )
        return cls(file, dtype, offset, shape, fortran_order)

    def whole(self) -> Array:
        values = np.frombuffer(self.file.read(self.offset, self.file.size - self.offset), self.dtype)
        return values.reshape(self.shape, order="F" if self.fortran_order else "C")

    def content(self, axes: Sequence[Axis]) -> FileContent:
        size = dict(zip(axes, self.shape, strict=True))
        step, stride = {}, self.dtype.itemsize
        for axis in axes if self.fortran_order else reversed(axes):
            step[axis], stride = stride, stride * max(1, size[axis])

        def samples_of(channel: int) -> RawSamples:
            offset = self.offset + channel * step.get("channel", 0)
            blocks = (size.get("record", 1), step.get("record", 0))
            return RawSamples(self.file, self.dtype, offset, size["sample"], step["sample"], *blocks)

        return array_content(self.file.path, self.shape, axes, samples_of)


class NpyReader(FileReader):
    """An array saved by `numpy.save`."""

    name: ClassVar[str] = "npy"

    axes: Axes | None = None
    """What each axis counts, such as [channel, sample], [sample, channel] or [record, sample]."""

    def open_file(self, path: Path) -> FileContent:
        array = StoredArray.from_npy(DataFile.at(path))
        return array.content(choose_axes(path, array.shape, self.axes, self.records))


class BinaryReader(FileReader):
    """Bare samples, such as CRESST's `.csmpl` streams."""

    name: ClassVar[str] = "binary"

    dtype: SampleType | None = None
    """The type of a sample. It is never guessed, but `.csmpl` means int16."""
    byte_order: Literal["little", "big"] = "little"
    """Which byte of a sample comes first."""
    header_bytes: int = Field(default=0, ge=0)
    """Bytes to skip at the start of each file."""
    interleaved: int = Field(default=1, ge=1, le=MOST_CHANNELS)
    """The number of channels whose samples alternate."""
    record_samples: int | None = Field(default=None, ge=1)
    """The length of each record, if the file holds triggered records."""
    allow_cut: bool = False
    """Read what is whole of a file that ends in the middle of a sample, a round of channels or a record."""

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        type_name = self.dtype or ("int16" if path.suffix.lower() == ".csmpl" else None)
        if type_name is None:
            raise InputError(
                f"{path}: a binary file does not say what it holds. Set `dtype`, such as int16 or float32, "
                "and `sample_rate`; and `byte_order`, `header_bytes` and `interleaved` where they apply."
            )
        if self.header_bytes >= file.size:
            raise InputError(f"{path}: its {file.size} bytes leave no samples after `header_bytes`.")
        dtype = np.dtype(type_name).newbyteorder("<" if self.byte_order == "little" else ">")
        unit_bytes = dtype.itemsize * self.interleaved * (self.record_samples or 1)
        count, rest = divmod(file.size - self.header_bytes, unit_bytes)
        fault = f"{path}: it is cut: {rest} bytes are left over after {count} times {unit_bytes}."
        if rest and not self.allow_cut:
            raise InputError(
                f"{fault} Check `dtype`, `header_bytes` and `interleaved`, or set `allow_cut: true`."
            )
        size: dict[Axis, int] = {"sample": count}
        if self.record_samples:
            size = {"record": count, "sample": self.record_samples}
        size["channel"] = self.interleaved
        content = StoredArray(file, dtype, self.header_bytes, tuple(size.values())).content(list(size))
        return replace(content, notes=[fault] if rest else [], found_options={"dtype": type_name})
