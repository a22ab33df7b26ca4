"""HDF5 datasets, through the optional h5py."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import Array, InputError
from chainrun.core.model.errors import did_you_mean
from chainrun.io.runs.axes import Axes, Axis, array_content, choose_axes, numbers_in
from chainrun.io.runs.content import FileContent
from chainrun.io.runs.files import DataFile, listed, naming_the_file
from chainrun.io.runs.reader import FileReader

_RATE_ATTRIBUTE = "sample_rate_hz"


@contextmanager
def _opened(file: DataFile) -> Iterator[Any]:
    """Open for one read: the HDF5 library's handles survive neither a fork nor a pickle."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{file.path}: reading HDF5 needs h5py. Install the extra `chainrun[hdf5]`."
        ) from None
    with naming_the_file(file.path, "it is cut, unclosed, corrupt or not HDF5"):
        file.check_unchanged()
        with h5py.File(file.path, "r") as opened:
            yield opened


@dataclass(frozen=True)
class _DatasetSamples:
    file: DataFile
    dataset: str
    dtype: np.dtype[Any]
    size: dict[Axis, int]
    """The length of each axis, in their stored order."""
    channel: int

    def __len__(self) -> int:
        return self.size.get("record", 1) * self.size["sample"]

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(len(self))
        if start == stop:
            return np.empty(0, self.dtype)
        length, parts = self.size["sample"], []
        with _opened(self.file) as opened:
            while start < stop:
                record, within = divmod(start, length)
                records = 1 if within else max(1, (stop - start) // length)
                index = {
                    "channel": self.channel,
                    "record": slice(record, record + records),
                    "sample": slice(within, min(length, within + stop - start)),
                }
                values = opened[self.dataset][tuple(index[axis] for axis in self.size)]
                records_last = [axis for axis in self.size if axis != "channel"] == ["sample", "record"]
                parts.append((values.T if records_last else values).reshape(-1))
                start += len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Hdf5Reader(FileReader):
    """Datasets of an HDF5 file. An attribute `sample_rate_hz` of the dataset or the file gives the rate."""

    name: ClassVar[str] = "hdf5"

    dataset: str | Annotated[list[str] | dict[int, str], Field(min_length=1)] | None = None
    """The dataset of samples, or a list with one for each channel, or a map of channel number to dataset."""
    axes: Axes | None = None
    """What each axis counts, such as [channel, sample], [sample, channel] or [record, sample]."""

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        with _opened(file) as opened:
            names = self._datasets(path, opened)
            contents = {number: self._content(file, opened, name) for number, name in names.items()}
        first = next(iter(contents.values()))
        if len(contents) == 1 and not isinstance(self.dataset, dict):
            return replace(
                first, found_options={"dataset": next(iter(names.values())), **first.found_options}
            )
        if any(len(each.tracks) != 1 or each.records != first.records for each in contents.values()):
            raise InputError(
                f"{path}: each of {listed(names.values())} must be one channel. Pick one `dataset`."
            )
        return replace(
            first,
            tracks={number: content.tracks[0] for number, content in contents.items()},
            numbered=True,
            found_options={"dataset": names, **first.found_options},
        )

    def _datasets(self, path: Path, opened: Any) -> dict[int, str]:
        everything: list[str] = []
        opened.visit(everything.append)
        candidates = [name for name in everything if _holds_samples(opened.get(name))]
        names: Sequence[str] = candidates
        numbers = None
        if isinstance(self.dataset, dict):
            names, numbers = list(self.dataset.values()), list(self.dataset)
        elif self.dataset is not None:
            names = [self.dataset] if isinstance(self.dataset, str) else self.dataset
        elif not candidates:
            raise InputError(f"{path}: it has no dataset of integers or floats.")
        elif len(candidates) > 1 and not (numbers_in(candidates) and "ch" in candidates[0].lower()):
            raise InputError(
                f"{path}: it could have its samples in {listed(candidates)}. Set `dataset` to one of them, "
                "or to a list with one for each channel."
            )
        for name in names:
            if not _holds_samples(opened.get(name)):
                raise InputError(
                    f"{path}: it has no dataset of numbers '{name}'. {did_you_mean(name, candidates)}"
                )
        return dict(zip(numbers or numbers_in(names) or range(len(names)), names, strict=True))

    def _content(self, file: DataFile, opened: Any, name: str) -> FileContent:
        dataset, where = opened[name], f"{file.path}, dataset '{name}'"
        axes = choose_axes(where, dataset.shape, self.axes, self.records)
        size = dict(zip(axes, dataset.shape, strict=True))
        rate_hz = dataset.attrs.get(_RATE_ATTRIBUTE, opened.attrs.get(_RATE_ATTRIBUTE))
        return array_content(
            where,
            dataset.shape,
            axes,
            lambda channel: _DatasetSamples(file, name, dataset.dtype, size, channel),
            None if rate_hz is None else float(np.asarray(rate_hz).item()),
        )


def _holds_samples(item: Any) -> bool:
    return bool(getattr(item, "shape", None)) and item.dtype.kind in "iuf"
