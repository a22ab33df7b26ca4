"""Opening an HDF5 file, checking that a dataset is all there, and reading it."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.runs.axes import Axis
from chainrun.io.runs.files import DataFile, naming_the_file

# Virtual datasets may be made of others, but not without end.
_DEEPEST_VIRTUAL = 8
# A dataset of more values, of which a smaller fraction is stored, would take memory and time for nothing.
_FEW_VALUES, _LEAST_WRITTEN = 2**20, 0.01


@contextmanager
def opened(file: DataFile) -> Iterator[Any]:
    """Open for one read: the HDF5 library's handles survive neither a fork nor a pickle."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{file.path}: reading HDF5 needs h5py. Install the extra `chainrun[hdf5]`."
        ) from None
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  # Importing it registers ZSTD, LZ4, Blosc and more.
    with naming_the_file(file.path, "it is cut, unclosed, corrupt or not HDF5"):
        file.check_unchanged()
        with h5py.File(file.path, "r") as handle:
            yield handle


def check_stored(where: str, dataset: Any, depth: int = 0) -> list[str]:
    """Refuse, or warn of, what HDF5 would silently read as zeros; and name a compression that is missing."""
    import h5py

    if dataset.is_virtual:
        return _check_virtual(where, dataset, depth)
    storage = dataset.id.get_create_plist()
    for number, _, _, name in map(storage.get_filter, range(storage.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{where}: it is compressed by the plugin {number} ({name.decode(errors='replace')[:40]}), "
                "which is not installed. Most come with hdf5plugin, in the extra `chainrun[hdf5]`."
            )
    # An axis of length 0 stores nothing, and must not hide what the others claim.
    claimed = math.prod(max(size, 1) for size in dataset.shape)
    if dataset.chunks:
        needed = math.prod(
            math.ceil(size / chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
        )
        fraction = dataset.id.get_num_chunks() / needed if needed else 1
    else:
        fraction = (
            dataset.id.get_storage_size() / dataset.nbytes if dataset.nbytes and not dataset.external else 1
        )
    if claimed > _FEW_VALUES and fraction * dataset.size < _LEAST_WRITTEN * claimed and dataset.shape[0]:
        raise InputError(
            f"{where}: it claims the shape {dataset.shape}, but under {_LEAST_WRITTEN:.0%} of that was ever "
            "written. Copy the part that was written to a dataset of its own."
        )
    return [f"{where}: parts of it were never written, and read as {dataset.fillvalue}."] * (fraction < 1)


def _check_virtual(where: str, dataset: Any, depth: int) -> list[str]:
    own, warnings, covered = Path(dataset.file.filename), [], 0
    for space, file_name, name, source_space in dataset.virtual_sources():
        # As HDF5 does, look beside the file for one that has moved.
        places = [own] if file_name == "." else [own.parent / file_name, own.parent / Path(file_name).name]
        if (path := next(filter(Path.is_file, places), None)) is None:
            raise InputError(
                f"{where}: it is virtual, and its source file {places[0]} is missing. Put it there."
            )
        with opened(DataFile.at(path)) as handle:
            source = handle.get(name)
            if depth > _DEEPEST_VIRTUAL or not _fills(source, source_space, space.get_select_npoints()):
                raise InputError(
                    f"{where}: it is virtual, and its source '{name}' in {path} is missing or short."
                )
            warnings += check_stored(f"{path}, dataset '{name}'", source, depth + 1)
        covered += space.get_select_npoints()
    if covered < dataset.size:
        raise InputError(
            f"{where}: it is virtual, and {dataset.size - covered} of its values have no source. "
            "Give the source files as the input instead."
        )
    return warnings


def _fills(source: Any, selection: Any, count: int) -> bool:
    import h5py

    if not isinstance(source, h5py.Dataset) or source.size < count:
        return False
    is_part = selection.get_select_type() == h5py.h5s.SEL_HYPERSLABS
    return not is_part or bool(np.all(np.less(selection.get_select_bounds()[1], source.shape)))


@dataclass(frozen=True)
class DatasetSamples:
    """One channel of datasets that follow each other, or of one field of a compound dataset."""

    file: DataFile
    names: Sequence[str]
    sizes: Sequence[dict[Axis, int]]
    """The length of each axis of each dataset, in their stored order."""
    dtype: np.dtype[Any]
    channel: int = 0
    field: str | None = None

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *accumulate(size.get("record", 1) * size["sample"] for size in self.sizes)]

    def __len__(self) -> int:
        return self._edges[-1]

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(len(self))
        if start == stop:
            return np.empty(0, self.dtype)
        parts: list[Array] = []
        with opened(self.file) as handle:
            for n in range(bisect_right(self._edges, start) - 1, bisect_left(self._edges, stop)):
                low, high = self._edges[n : n + 2]
                parts += self._parts(
                    handle[self.names[n]], self.sizes[n], max(start - low, 0), min(stop, high) - low
                )
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _parts(self, dataset: Any, size: dict[Axis, int], start: int, stop: int) -> Iterator[Array]:
        length = size["sample"]
        while start < stop:
            record, within = divmod(start, length)
            records = 1 if within else max(1, (stop - start) // length)
            place = {
                "channel": self.channel,
                "record": slice(record, record + records),
                "sample": slice(within, min(length, within + stop - start)),
            }
            index = tuple(place[axis] for axis in size)
            if self.field is None:
                values = dataset[index]
            else:
                outer, inner = index[: dataset.ndim], index[dataset.ndim :]
                values = dataset.fields(self.field)[outer][(..., *inner)]
            records_last = [axis for axis in size if axis != "channel"] == ["sample", "record"]
            yield (values.T if records_last else values).reshape(-1)
            start += values.size


@dataclass(frozen=True)
class DatasetRounds:
    """The values of a dataset of two axes, row after row. Only whole rows may be asked for."""

    file: DataFile
    name: str
    shape: Sequence[int]
    dtype: np.dtype[Any]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(len(self))
        if start == stop:
            return np.empty(0, self.dtype)
        with opened(self.file) as handle:
            return np.ravel(handle[self.name][start // self.shape[1] : stop // self.shape[1]])
