"""From stored bytes to samples, for numpy's types and for those of 24 bits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from chainrun.core import Array
from chainrun.io.runs.content import Samples
from chainrun.io.runs.files import DataFile, RawSamples

NumberType = Literal[
    "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
SampleType = Literal[NumberType, "int24", "uint24"]
ByteOrder = Literal["little", "big"]


@dataclass(frozen=True)
class Coding:
    """How one sample is stored."""

    dtype: np.dtype[Any]
    places: tuple[int, ...] = ()
    """Where each stored byte goes among those of `dtype`, unless it is stored as that."""
    shift: int = 0
    """The bits by which the result is then moved down."""

    @classmethod
    def of(cls, name: SampleType, byte_order: ByteOrder = "little") -> Coding:
        if not name.endswith("24"):
            return cls(np.dtype(name).newbyteorder(byte_order))
        dtype = np.dtype("<i4" if name == "int24" else "<u4")
        return cls(dtype, (1, 2, 3) if byte_order == "little" else (3, 2, 1), shift=8)

    @property
    def size(self) -> int:
        return len(self.places) or self.dtype.itemsize

    def decode(self, stored: Array) -> Array:
        """From bytes, with a row for each sample."""
        if not self.places:
            return np.ascontiguousarray(stored).view(self.dtype)[:, 0].astype(self.dtype.newbyteorder("="))
        words = np.zeros((len(stored), self.dtype.itemsize), np.uint8)
        words[:, self.places] = stored
        samples: Array = words.view(self.dtype)[:, 0] >> self.shift
        return samples

    def in_turn(self, file: DataFile, offset: int, count: int) -> Samples:
        """`count` samples that follow each other in a file."""
        if not self.places:
            return RawSamples(file, self.dtype, offset, count, self.size)
        return Decoded(RawSamples(file, np.dtype(np.uint8), offset, count * self.size, 1), self)


@dataclass(frozen=True)
class Decoded:
    """One of `width` channels whose samples alternate in `stored`, which gives bytes."""

    stored: Samples
    coding: Coding
    width: int = 1
    column: int = 0

    def __len__(self) -> int:
        return len(self.stored) // (self.coding.size * self.width)

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(len(self))
        size = self.coding.size
        stored = self.stored[start * size * self.width : stop * size * self.width]
        return self.coding.decode(stored.reshape(-1, self.width, size)[:, self.column])
