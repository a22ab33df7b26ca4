"""Tells apart detectors that have the same channel number on different boards or in different crates."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.runs.content import Address, FileContent
from chainrun.io.runs.heater import whole_numbers

# The usual names of the columns for the crate, and for the board. Of several, the first here is used.
_PLACES = (("crate",), ("board", "card", "slot", "module"))
# A channel's number is its crate, board and channel as digits of this base, so that all can still be read.
_BASE = 1000

_Column = TypeVar("_Column")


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
