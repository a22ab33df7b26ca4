"""Arrays saved by `numpy.save`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.binary.coding import Coding
from chainrun.io.runs.axes import Axes, Axis, array_content, choose_axes, guess_notes
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile, RawSamples
from chainrun.io.runs.pages import Interleaved
from chainrun.io.runs.reader import FileReader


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

        if axes[0 if self.fortran_order else -1] == "channel" and "record" not in axes:
            stored = Coding(self.dtype).in_turn(self.file, self.offset, math.prod(self.shape))
            rounds = Interleaved(stored, size["channel"] or 1)
            return array_content(self.file.path, self.shape, axes, rounds.channel)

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
        axes = choose_axes(path, array.shape, self.axes, self.records)
        return replace(array.content(axes), notes=guess_notes(array.shape, axes, self.axes))
