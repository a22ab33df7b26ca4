"""Records that lie here and there in a file, each with its board, its channel and its time."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.runs.content import Address, FileContent, Samples, Track
from chainrun.io.runs.heater import rows_by_channel, whole_numbers
from chainrun.io.runs.pages import PagedSamples, Pages

# Many short records are then read at once, and a long one brings little that is not wanted.
_PAGE_VALUES = 2**17
# The usual names of the columns for the crate, and for the board. Of several, the first here is used.
_PLACES = (("crate",), ("board", "card", "slot", "module"))
# A channel's number is its crate, board and channel as digits of this base, so that all can still be read.
_BASE = 1000

_Column = TypeVar("_Column")


class InPages(Pages):
    """Values that hold records, read a page at a time."""

    def __init__(self, stored: Samples, shared: bool = False) -> None:
        super().__init__(stored[0:0].dtype)
        self._stored, self.shared = stored, shared

    def decode(self, page: int) -> Array:
        return self._stored[page * _PAGE_VALUES : (page + 1) * _PAGE_VALUES]

    def runs(self, offsets: Array, lengths: Array) -> PagedSamples:
        """The `lengths` values that start at each of `offsets`, one run after the other."""
        starts, stops = offsets.astype(np.int64), offsets.astype(np.int64) + lengths
        counts = (stops - 1) // _PAGE_VALUES - starts // _PAGE_VALUES + 1
        run = np.repeat(np.arange(len(counts)), counts)
        page = starts[run] // _PAGE_VALUES + np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
        low, high = ((edges[run] - page * _PAGE_VALUES).clip(0, _PAGE_VALUES) for edges in (starts, stops))
        return PagedSamples(self, page, low, high - low)


def record_content(
    name: Path | str,
    samples_of: Callable[[Array, int], Samples],
    lengths: Array,
    *,
    records: bool | None,
    channels: Array | None = None,
    boards: Sequence[Array | None] = (),
    width: int = 1,
    times: Array | None = None,
    time_unit_s: float | None = None,
    delays_s: Array | None = None,
    rate_hz: float | None = None,
) -> FileContent:
    """From a row for each record, which holds `width` channels. `records` is the user's option.

    `samples_of` gives the samples of some rows, for one of those channels. A record starts `delays_s` after
    its time. `boards` has the crate and the board of each record, or None for either.
    """
    if channels is not None and width > 1:
        raise InputError(
            f"{name}: each record has {width} channels, and also one channel number. Drop either."
        )
    numbers = np.zeros(len(lengths), int) if channels is None else whole_numbers(name, "channel", channels)
    if len(bad := np.flatnonzero((numbers < 0) | (numbers >= 2**31))):
        raise InputError(f"{name}: record {bad[0] + 1} has the channel number {numbers[bad[0]]}.")
    numbers, addresses = addressed(name, numbers, () if channels is None else boards)
    lengths = np.asarray(lengths, np.int64)
    times_s = None if times is None or time_unit_s is None else times.astype(np.float64) * time_unit_s
    if times_s is not None and delays_s is not None:
        times_s += delays_s
    # Numbered by row, so that records of different rows never seem simultaneous.
    starts = np.cumsum(lengths + 1) - (lengths + 1) if times_s is None and records is not False else None
    tracks = {
        number + column: Track(
            samples=samples_of(rows, column),
            rate_hz=rate_hz,
            lengths=lengths[rows],
            starts=None if starts is None else starts[rows],
            times_s=None if times_s is None else times_s[rows],
            jitter_s=0 if times is None or time_unit_s is None else rounding_of(times) * time_unit_s,
            tick=None if times_s is None else time_unit_s,
            address=addresses.get(number),
        )
        for number, rows in rows_by_channel(numbers)
        for column in range(width)
    }
    unused = "The records were numbered one after the other. Set `time_unit` to place them by their times."
    empty = np.count_nonzero(lengths == 0)
    return FileContent(
        tracks,
        numbered=channels is not None,
        records=True,
        restarts=times_s is None,
        notes=[unused] * (times is not None and times_s is None),
        warnings=[f"{name}: {empty} of its records hold no samples, and were left out."] * bool(empty),
    )


def rounding_of(times: Array) -> float:
    """How far the step between two stored times can be wrong, in their own unit."""
    return float(np.spacing(np.abs(times).max(initial=0))) if times.dtype.kind == "f" else 0.99


def board_columns(names: Iterable[str], read: Callable[[str], _Column]) -> list[_Column | None]:
    """Read the crate and the board of each record, as far as columns of the usual names give them."""
    plain = {re.sub(r".*[./]|[_ ]?(id|no|num|number)$", "", name.lower()): name for name in names}
    return [next((read(plain[word]) for word in words if word in plain), None) for words in _PLACES]


def with_board(boards: Array, channels: Array) -> Array:
    """Give one number to each channel of several digitisers, as CoMPASS's files always have it."""
    numbers: Array = _BASE * boards.astype(np.float64) + channels
    return numbers


def addressed(
    name: Path | str, channels: Array, boards: Sequence[Array | None]
) -> tuple[Array, dict[int, Address]]:
    """Return the channel number of each record, and the address behind each number."""
    if all(column is None for column in boards):
        return channels, {}
    columns = [0 * channels if each is None else whole_numbers(name, "board", each) for each in boards]
    found, which = np.unique(np.column_stack([*columns, channels]), axis=0, return_inverse=True)
    numbers = _numbers(name, [Address(*row) for row in found.tolist()])
    by_record: Array = np.array(list(numbers.values()), np.int64)[which.ravel()]
    return by_record, {number: address for address, number in numbers.items()}


def numbered_by_address(
    files: Sequence[tuple[str, FileContent]], notes: list[str]
) -> list[tuple[str, FileContent]]:
    """Give a detector one number in all files of a run, even if some of them lack the other boards."""
    found = {track.address for _, content in files for track in content.tracks.values() if track.address}
    numbers = _numbers(files[0][0], found)
    if any(number != address.channel for address, number in numbers.items()):
        notes.append(
            "Several boards have the same channels, so a channel's number is 1,000,000 x crate + "
            "1000 x board + channel."
        )

    def renumbered(content: FileContent) -> FileContent:
        tracks = content.tracks.items()
        return replace(
            content, tracks={numbers[each.address] if each.address else n: each for n, each in tracks}
        )

    return [(name, renumbered(content)) for name, content in files]


def _numbers(name: Path | str, addresses: Collection[Address]) -> dict[Address, int]:
    """Use the channels alone if they tell the detectors apart, and else the whole addresses."""
    if len({each.channel for each in addresses}) == len(addresses):
        return {each: each.channel for each in addresses}
    for each in addresses:
        if not 0 <= min(each) <= max(each) < _BASE:
            raise InputError(
                f"{name}: several boards have the same channels, and crate {each.crate}, board {each.board}, "
                f"channel {each.channel} cannot be made one number, since each must be under {_BASE}. "
                "Give each board as an input of its own."
            )
    return {each: (each.crate * _BASE + each.board) * _BASE + each.channel for each in addresses}
