"""What a reader says about one file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from chainrun.core import Array, Table


class Samples(Protocol):
    """Anything that pickles, has a length and gives a numpy array for a slice. A 1-D array will do."""

    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> Array: ...


class Address(NamedTuple):
    """Where a detector is plugged in."""

    crate: int
    board: int
    channel: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Track:
    """One channel in one file."""

    samples: Samples
    """Every stored sample, block after block."""
    rate_hz: float | None = None
    """Only if the file states it."""
    lengths: Array | None = None
    """The number of samples in each block or record. By default there is one block."""
    starts: Array | None = None
    """The sample number at which each block starts, if the file has them."""
    times_s: Array | None = None
    """Or else the time at which each starts, on a clock that the files of a run share."""
    jitter_s: float = 0.0
    """How far the step between two of those times can be wrong."""
    tick: float | None = None
    """One count, in the unit of `starts` or `times_s`, if they come from a clock that may wrap or restart."""
    epoch_s: float | None = None
    """About the POSIX time at which `times_s` was zero, if the file tells."""
    metadata: Mapping[str, float] = field(default_factory=dict)
    auxiliary: bool = False
    heater: Table | None = None
    """Heater flags, as `sample` and `energy_kev`."""
    has_clock: bool = True
    """False if the file says that its `starts` were made up."""
    address: Address | None = None
    """Set if the file names a board, so that the same channel of another board is kept apart."""
    name: str | None = None
    """What the file calls the signal, if that must be the same in every file that has this channel."""
    loses_whole_blocks: bool = False
    """True if the DAQ can lose only whole blocks, so that coarse times cast no doubt on the samples."""


@dataclass(frozen=True, eq=False)
class FileContent:
    """The channels of one file, by number."""

    tracks: Mapping[int, Track]
    numbered: bool = False
    """Whether those numbers come from the file."""
    records: bool = False
    """Whether the blocks are triggered records, not parts of one stream."""
    restarts: bool = False
    """Whether `starts` were made up for this file alone, so that the next file must be put after it."""
    simulated: bool = False
    notes: Sequence[str] = ()
    found_options: Mapping[str, object] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    """What casts doubt on the samples, such as bytes that were left out."""


@dataclass(frozen=True)
class Remarks:
    """What the user is told of how a run was read."""

    notes: list[str]
    warnings: list[str]
