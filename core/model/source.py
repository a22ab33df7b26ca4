"""Inputs: what a reader opens, and what the engine reads from it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from chainrun.core.model.options import Options
from chainrun.core.model.stream import Array
from chainrun.core.model.table import Table

# Wide enough for 208333 Hz to stand for 1 / 4.8 us.
RATE_TOLERANCE = 1e-5
# Every sample number, with room to add to it in int64.
ALL_SAMPLES = (-(2**62), 2**62)


def masked_as_nan(values: Any) -> Any:
    """Put NaN for masked values, also inside lists and tuples, whose masks `numpy.asarray` would drop."""
    if isinstance(values, list | tuple):
        is_nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, values)))
        return [masked_as_nan(each) for each in values] if is_nested else values
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf" and np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data.astype(np.float64))
    return values


@dataclass(frozen=True, eq=False)
class ChannelInfo:
    """One channel of an input."""

    number: int
    rate_hz: float
    """NaN only for an input that has tables and no stream."""
    segments: Array
    """Rows of [start, stop) as int64, in order. Two may touch but never overlap, and no read spans two."""
    auxiliary: bool = False
    """Other channels' processors may read it, but the chain does not run on it."""
    metadata: Mapping[str, float] = field(default_factory=dict)
    """Whatever else the input states, such as `adc_per_kev`, `adc_min` and `adc_max`."""
    has_clock: bool = True
    """False if the records have no times, so that their sample numbers were made up and show only order."""

    @property
    def recorded_samples(self) -> int:
        return int((self.segments[:, 1] - self.segments[:, 0]).sum())

    @property
    def looks_like_records(self) -> bool:
        """Whether there are several segments, and most have one length."""
        lengths = self.segments[:, 1] - self.segments[:, 0]
        return len(lengths) > 2 and bool(np.mean(lengths == np.median(lengths)) > 0.5)

    def segment_at(self, sample: int) -> int:
        """The index of the segment that holds `sample`."""
        index = int(np.searchsorted(self.segments[:, 0], sample, side="right")) - 1
        if index < 0 or sample >= self.segments[index, 1]:
            raise IndexError(f"channel {self.number} has no sample {sample}")
        return index


class Source(ABC):
    """An opened input. It is sent to workers, so it must pickle, and open its files again there."""

    channels: Mapping[int, ChannelInfo]
    has_stream: bool = True
    holds_records: bool = False
    """True if the input is known to hold triggered records, which must be kept whole and apart."""
    tables: frozenset[str] = frozenset()
    """The names that `read_table` serves, such as `heater`."""
    simulated: bool = False
    numbered: bool = True
    """False if the format has no channel numbers, so that a lone channel can stand for any."""
    notes: Sequence[str] = ()
    """What the user should know about how the input was read."""
    warnings: Sequence[str] = ()
    """What casts doubt on the samples, such as blocks that were reordered or dropped."""
    found_options: Mapping[str, object] = {}
    """Reader options that were worked out from the file, for `--inspect` to print."""

    @abstractmethod
    def read(self, channel: int, start: int, stop: int) -> Array:
        """Samples [start, stop), which lie in one segment, in their own type and native byte order."""

    def read_table(self, name: str, channel: int, start: int, stop: int) -> Table:
        """The rows of one channel that lie in [start, stop), with no `channel` column."""
        raise NotImplementedError

    def record_bounds(self, channel: int) -> Array:
        """Rows of [start, stop) in order of start, which may overlap. By default each segment is a record."""
        return self.channels[channel].segments

    def record_numbers(self, channel: int, first: int, last: int) -> Array:
        """The places of the records [first, last) in the order in which they are stored."""
        return np.arange(first, last)

    def read_records(self, channel: int, first: int, last: int) -> Array:
        """The samples of the records [first, last), one record after the other."""
        return np.concatenate([self.read(channel, *each) for each in self.record_bounds(channel)[first:last]])


class Reader(Options):
    """Opens one kind of input. Its options are the keys under `inputs.NAME`."""

    name: ClassVar[str]
    """What `reader:` calls it."""
    reads_files: ClassVar[bool] = True
    _is_specific: ClassVar[bool] = False
    """Whether it recognises a file by what it holds, and so goes before the reader of that file's format."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether to take this file when no `reader:` is given. `head` is its first 4 kB."""
        return False

    @abstractmethod
    def open(self, paths: Sequence[Path]) -> Source:
        """Index the files, which are in the order of the run. Raise `InputError` for a bad one."""
