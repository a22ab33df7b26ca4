"""Reading bytes from a file, in a way that survives pickling, forks and threads."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chainrun.core import Array, ChainrunError, InputError
from chainrun.core.config.remote import RemoteFile

# Bounds the memory that reading samples which lie far apart takes.
_MOST_BYTES_AT_ONCE = 2**22
# Little to read of a sound file, and enough to pass gigabytes of zeros in seconds.
_TAIL_BYTES = 2**18
# A library's message may quote a whole block of the file.
_LONGEST_CAUSE = 200


@contextmanager
def naming_the_file(path: Path | str, fault: str = "it is corrupt") -> Iterator[None]:
    """Turn whatever a library raises over a damaged file into one line that names the file."""
    try:
        yield
    except ChainrunError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: cannot read it: {error.strerror[:_LONGEST_CAUSE]}.") from error
        cause = str(error).strip().partition("\n")[0][:_LONGEST_CAUSE] or type(error).__name__
        raise InputError(f"{path}: {fault} ({cause}).") from error


def listed(names: Any, most: int = 12) -> str:
    """Names for a message, cut short if they are many."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def cut_warnings(path: Path, rest: str, allow_cut: bool, check: str = "") -> list[str]:
    """Refuse a file that ends in the middle of something, or warn if the user allows it."""
    if not allow_cut:
        raise InputError(f"{path}: it is cut: {rest}. {check}Set `allow_cut: true` to read what is whole.")
    return [f"{path}: it is cut: {rest}. Only what is whole was read."]


def left_over(file: DataFile, rest: int, records: int) -> str:
    """Describe the bytes that follow the whole records of a file."""
    zeros = ", ending in zeros as after a crash," * (rest >= 64 and not any(file.read(file.size - 64, 64)))
    return f"{rest} bytes{zeros} follow its {records} whole records"


@dataclass(frozen=True)
class DataFile:
    """A file as it was when the run began. It holds no descriptor, so there is no offset to share."""

    path: Path
    size: int
    modified_ns: int

    @classmethod
    def at(cls, path: Path) -> DataFile:
        if isinstance(path, RemoteFile):
            return cls(path, *path.stat())
        with naming_the_file(path):
            status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: it is a folder or a device, not a file.")
        if status.st_size == 0:
            raise InputError(f"{path}: the file is empty.")
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    def check_unchanged(self, status: os.stat_result | None = None) -> None:
        status = status or self.path.stat()
        if (status.st_size, status.st_mtime_ns) != (self.size, self.modified_ns):
            raise InputError(f"{self.path}: the file changed during the run. Run again once it is complete.")

    def read(self, offset: int, count: int) -> bytes:
        return self.read_many([(offset, count)])[0]

    def read_many(self, pieces: Iterable[tuple[int, int]]) -> list[bytes]:
        """The bytes of each (offset, count)."""
        pieces = list(pieces)
        for offset, count in pieces:
            if offset < 0 or count < 0 or offset + count > self.size:
                raise InputError(
                    f"{self.path}: it is cut or corrupt: it points to bytes {offset} to "
                    f"{offset + count}, but has {self.size}."
                )
        if isinstance(self.path, RemoteFile):
            return self.path.read_many(pieces)
        found = []
        with naming_the_file(self.path), self.path.open("rb") as handle:
            self.check_unchanged(os.fstat(handle.fileno()))
            for offset, count in pieces:
                handle.seek(offset)
                found.append(handle.read(count))
        return found

    def head(self, count: int) -> bytes:
        return self.read(0, min(count, self.size))

    def end_of_content(self) -> int:
        """Find the place after the last byte that is not zero. A crash can leave a long tail of zeros."""
        for stop in range(self.size, 0, -_TAIL_BYTES):
            start = max(stop - _TAIL_BYTES, 0)
            if (stored := self.read(start, stop - start)) != bytes(stop - start):
                return start + len(stored.rstrip(b"\0"))
        return 0


@dataclass(frozen=True)
class RawSamples:
    """Uncompressed samples at regular places in a file: `blocks` runs of `block_samples` each."""

    file: DataFile
    dtype: np.dtype[Any]
    offset: int
    block_samples: int
    sample_step: int
    """Bytes from one sample to the next."""
    blocks: int = 1
    block_step: int = 0

    def __len__(self) -> int:
        return self.blocks * self.block_samples

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(len(self))
        samples = np.empty(stop - start, self.dtype.newbyteorder("="))
        done = 0
        while done < len(samples):
            stored = self._some(start + done, len(samples) - done)
            samples[done : done + stored.size].reshape(stored.shape)[...] = stored
            done += stored.size
        return samples

    def _some(self, start: int, wanted: int) -> Array:
        """As many of the wanted samples as one read of bounded size brings."""
        block, within = divmod(start, self.block_samples)
        most = max(1, _MOST_BYTES_AT_ONCE // self.sample_step)
        columns = min(self.block_samples - within, wanted, most)
        rows = 1
        if columns == self.block_samples and self.block_step:
            rows = max(1, min(wanted // columns, _MOST_BYTES_AT_ONCE // self.block_step))
        stored = self.file.read(
            self.offset + block * self.block_step + within * self.sample_step,
            (rows - 1) * self.block_step + (columns - 1) * self.sample_step + self.dtype.itemsize,
        )
        return np.ndarray((rows, columns), self.dtype, stored, strides=(self.block_step, self.sample_step))
