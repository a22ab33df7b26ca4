"""The baskets of a TTree's branch, read as they are stored. That is 3 to 4 times quicker than arrays."""

import struct
import zlib
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import uproot

from chainrun.core import Array
from chainrun.io.runs.files import DataFile

KEY_START = struct.Struct(">ihiIh")
_KEY_END = struct.Struct(">iix")


def _decompressed(content: Array, size: int) -> Array:
    chunk = uproot.source.chunk.Chunk.wrap(SimpleNamespace(file_path="a basket"), content)
    cursor = uproot.source.cursor.Cursor(0)
    return np.asarray(uproot.compression.decompress(chunk, cursor, {}, len(content), size).raw_data)


@cache
def _can_decompress() -> bool:
    """Tries uproot's internals on a block of our own, so that a change in them is not blamed on a file."""
    packed = zlib.compress(b"test")
    block = b"ZL\x08" + len(packed).to_bytes(3, "little") + b"\4\0\0" + packed
    try:
        return _decompressed(np.frombuffer(block, np.uint8), 4).tobytes() == b"test"
    except Exception:
        return False


def has_raw_baskets(tree: Any, branch: str) -> bool:
    """Whether `Baskets` can read this branch. If not, uproot's public call does."""
    is_stored = isinstance(tree, uproot.TTree) and branch in tree
    return is_stored and not getattr(tree[branch], "embedded_baskets", True) and _can_decompress()


class Baskets:
    """Use it inside `naming_the_file`: a basket that does not match the tree's index raises `ValueError`."""

    def __init__(self, file: DataFile, branch: Any) -> None:
        self._file = file
        self._seeks = np.array(branch.member("fBasketSeek")[: branch.num_baskets], np.int64)
        self._bytes = np.array(branch.member("fBasketBytes")[: branch.num_baskets], np.int64)
        self._entries = np.diff(branch.entry_offsets)

    def data_bytes(self) -> Array:
        """The size of the entries in each, from its key alone."""
        seeks = self._seeks.tolist()
        keys = [
            KEY_START.unpack(each)[4] for each in self._file.read_many((at, KEY_START.size) for at in seeks)
        ]
        stored = self._file.read_many(zip(seeks, keys, strict=True))
        return np.array([self._sizes(basket, each)[2] for basket, each in enumerate(stored)])

    def read(self, basket: int) -> tuple[Array, Array]:
        """The bytes of its entries, and the edges between them if it lists those."""
        stored = self._file.read(int(self._seeks[basket]), int(self._bytes[basket]))
        data, rest, key = self._unpack(basket, stored)
        starts = rest.view(">i4")[1 : self._entries[basket] + 1]
        return data, np.append(starts - key, len(data))

    def column(self, dtype: np.dtype[Any]) -> Array:
        """All entries of a branch that has one number in each."""
        stored = self._file.read_many(zip(self._seeks.tolist(), self._bytes.tolist(), strict=True))
        parts = [self._unpack(basket, each)[0] for basket, each in enumerate(stored)]
        return np.concatenate([np.empty(0, np.uint8), *parts]).view(dtype).astype(dtype.newbyteorder("="))

    def _sizes(self, basket: int, stored: bytes) -> tuple[int, int, int]:
        """The bytes of a basket's key, of its content when unpacked, and of the entries in that."""
        total, _, unpacked, _, key = KEY_START.unpack_from(stored)
        entries, last = _KEY_END.unpack_from(stored, key - _KEY_END.size)
        if (total, entries) != (
            self._bytes[basket],
            self._entries[basket],
        ) or not 0 <= last - key <= unpacked:
            raise ValueError(f"basket {basket} does not match the tree's index")
        return key, unpacked, last - key

    def _unpack(self, basket: int, stored: bytes) -> tuple[Array, Array, int]:
        key, unpacked, data_bytes = self._sizes(basket, stored)
        content = np.frombuffer(stored, np.uint8)[key:]
        if len(content) != unpacked:
            content = _decompressed(content, unpacked)
        return content[:data_bytes], content[data_bytes:], key
