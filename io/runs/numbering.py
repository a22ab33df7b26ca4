"""Gives every block of every file of a run its sample number."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import numpy as np

from chainrun.core import InputError
from chainrun.io.runs.content import FileContent, Remarks
from chainrun.io.runs.files import listed
from chainrun.io.runs.timing import Placed as Placed, by_channel, in_range, number_by_clock

Join = Literal["auto", "contiguous", "apart"]
Files = Sequence[tuple[str, FileContent]]
"""The files of a run in order, each with its name."""


def number_blocks(
    files: Files, rates_hz: Mapping[int, float], records: bool | None, join: Join, remarks: Remarks
) -> dict[int, list[Placed]]:
    """Each channel's tracks, placed. They may still overlap or be out of order."""
    clocks = {_clock(content): name for name, content in files if _holds_samples(content)}
    if len(clocks) > 1 and join == "auto":
        raise InputError(
            f"{listed(clocks.values())}: these files do not mark time in the same way. "
            "Set `join: apart`, or `join: contiguous` if each starts where the last one ended."
        )
    shared_clock = join == "auto" and "none" not in clocks
    placed = [list(_in_own_numbering(name, content, records)) for name, content in files]
    for group in [[part for parts in placed for part in parts]] if shared_clock else placed:
        number_by_clock(group, rates_hz, remarks)
    if not shared_clock:
        apart = join == "apart" or (join == "auto" and any(_are_records(c, records) for _, c in files))
        followed = _put_in_turn(files, placed, apart)
        if followed and join == "auto" and not apart:
            remarks.notes.append(
                f"The {len(files)} files have no clock, and were joined as one stream in the order given. "
                "Set `join: apart` if time passed between them."
            )
    return by_channel([part for parts in placed for part in parts])


def _holds_samples(content: FileContent) -> bool:
    return any(len(track.samples) for track in content.tracks.values())


def _clock(content: FileContent) -> str:
    if any(track.times_s is not None for track in content.tracks.values()):
        return "times"
    numbers = any(track.starts is not None for track in content.tracks.values())
    return "numbers" if numbers and not content.restarts else "none"


def _are_records(content: FileContent, records: bool | None) -> bool:
    return content.records if records is None else records


def _in_own_numbering(name: str, content: FileContent, records: bool | None) -> Iterator[Placed]:
    are_records = _are_records(content, records)
    is_made_up = are_records and _clock(content) == "none"
    for channel, track in content.tracks.items():
        if len(track.samples) == 0:
            continue
        lengths = np.asarray([len(track.samples)] if track.lengths is None else track.lengths, np.int64)
        if lengths.min() < 0 or lengths.sum() != len(track.samples):
            raise InputError(f"{name}: the block lengths of channel {channel} do not add up to its samples.")
        for marks in (track.starts, track.times_s):
            if marks is not None and (len(marks) != len(lengths) or not in_range(marks)):
                raise InputError(f"{name}: a block of channel {channel} has no valid start.")
        if track.starts is None:
            steps = lengths + are_records
            starts = np.cumsum(steps) - steps
        else:
            starts = np.asarray(track.starts, np.int64)
        yield Placed(name, channel, track, lengths, starts, are_records, track.has_clock and not is_made_up)


def _put_in_turn(files: Files, placed: Sequence[Sequence[Placed]], apart: bool) -> bool:
    """Move each file to after the earlier ones that have its channels. Tell whether any had to move."""
    stops: dict[int, int] = {}
    companions: dict[int, tuple[str, set[int]]] = {}
    moved = False
    for (name, content), parts in zip(files, placed, strict=True):
        channels = {part.channel for part in parts}
        if earlier := channels & stops.keys():
            moved = True
            # Without a clock, a file may end in the middle of a round of channels.
            each_alone = not apart and _clock(content) == "none"
            other, others = companions[min(earlier)]
            if others != channels and (each_alone or not content.numbered):
                raise InputError(
                    f"{name}: it has channels {listed(sorted(channels))}, but {other} has "
                    f"{listed(sorted(others))}, so they cannot be joined. Give them as separate runs."
                )
            first = min(int(part.starts.min()) for part in parts)
            shift = max(stops[channel] for channel in earlier) + apart - first
            for part in parts:
                part.shift = stops[part.channel] if each_alone else shift
                part.starts = part.starts + part.shift
        for part in parts:
            stops[part.channel] = part.stop
            companions[part.channel] = (name, channels)
    return moved
