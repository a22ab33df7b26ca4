"""HDF5 datasets as labs write them, LH5 and pytesdaq among them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from chainrun.core import InputError
from chainrun.core.config.inputs import OpenChoiceError
from chainrun.core.model.errors import did_you_mean
from chainrun.io.hdf5.contents import Hdf5Options, events_content, holder_content
from chainrun.io.hdf5.datasets import opened
from chainrun.io.hdf5.finding import (
    CHANNEL_NUMBER,
    EVENT_NUMBER,
    Holder,
    all_holders,
    holders_at,
    likely_waveforms,
    matching,
)
from chainrun.io.runs.axes import numbers_in
from chainrun.io.runs.content import FileContent, Track
from chainrun.io.runs.files import DataFile, listed

_DETECTOR_NUMBER = re.compile(r"((?:det|adc|pixel|sensor)[a-z]*[\W_]*)(\d{1,9})", re.IGNORECASE)


class Hdf5Reader(Hdf5Options):
    """Datasets of an HDF5 file: arrays, compound datasets, LH5 waveforms, or a dataset for each event."""

    name: ClassVar[str] = "hdf5"

    dataset: str | Annotated[list[str] | dict[int, str], Field(min_length=1)] | None = None
    """The dataset of samples, or a list with one for each channel, or a map of channel number to dataset.

    A name may have wildcards, as in `adc1/event_*`, or end in a field of a compound dataset.
    """
    each_dataset: Literal["channel", "record"] | None = None
    """What each dataset that a wildcard matches is, if their names do not tell."""

    def open_file(self, path: Path) -> FileContent:
        file = DataFile.at(path)
        with opened(file) as handle:
            given = self.dataset or _only_waveform(path, handle)
            if isinstance(given, str):
                content = self._named(file, handle, given)
            else:
                names = list(given.values()) if isinstance(given, dict) else given
                numbers = list(given) if isinstance(given, dict) else numbers_in(names) if names[1:] else None
                content = _merged(path, {name: self._named(file, handle, name) for name in names}, numbers)
        return replace(content, found_options={"dataset": given, **content.found_options})

    def _named(self, file: DataFile, handle: Any, name: str) -> FileContent:
        """What one name or pattern stands for."""
        holders = holders_at(handle, name)
        if len(holders) > 1:
            raise InputError(
                f"{file.path}: '{name}' has several fields. "
                f"Set `dataset` to one of {listed(each.name for each in holders)}."
            )
        if holders:
            return holder_content(file, holders[0], self)
        everything = all_holders(handle)
        if not (holders := matching(everything, name)):
            hint = did_you_mean(name, everything)
            hint = hint if hint.startswith("Did") else f"It has {listed(_waveforms(everything)) or 'none'}."
            raise InputError(f"{file.path}: it has no dataset of numbers '{name}'. {hint}")
        numbers = _channel_numbers([each.name for each in holders])
        is_event = all(EVENT_NUMBER.search(each.name) and not each.has_rows for each in holders)
        if self.each_dataset == "record" or (is_event and not self.each_dataset):
            groups: dict[int, list[Holder]] = {}
            for number, holder in zip(numbers or [0] * len(holders), holders, strict=True):
                groups.setdefault(number, []).append(holder)
            contents = {group[0].name: events_content(file, group, self) for group in groups.values()}
            return _merged(file.path, contents, numbers and list(groups))
        if not (self.each_dataset or numbers or len(holders) == 1 or holders[0].has_rows):
            raise InputError(
                f"{file.path}: '{name}' matches {listed((each.name for each in holders), 3)}. "
                "Set `each_dataset` to channel or record."
            )
        contents = {each.name: holder_content(file, each, self) for each in holders}
        # A number in a name such as batch7 is no channel if the table has a column of channels.
        if not numbers and len(holders) > 1 and not all(each.numbered for each in contents.values()):
            numbers = numbers_in(list(contents))
        return _merged(file.path, contents, numbers)


def _waveforms(holders: Mapping[str, Holder]) -> list[str]:
    return likely_waveforms([each for name, each in holders.items() if name == each.name])


def _only_waveform(path: Path, handle: Any) -> str:
    holders = all_holders(handle)
    if not holders:
        raise InputError(f"{path}: it has no dataset of integers or floats.")
    if not (names := _waveforms(holders)):
        raise InputError(
            f"{path}: it has no waveform, only LH5 tables with one number for each event, such as "
            f"{listed(holders, 3)}. Give the file of the raw tier."
        )
    if len(names) > 1:
        raise OpenChoiceError(
            f"{path}: it could have its samples in {listed(names)}. Set `dataset` to one of them, "
            "or to a list with one for each channel.",
            "dataset",
            names,
        )
    return names[0]


def _channel_numbers(names: Sequence[str]) -> list[int] | None:
    """The channel that each name tells of, if they tell of several."""
    for pattern in (CHANNEL_NUMBER, _DETECTOR_NUMBER):
        numbers = [int(match[2]) for name in names if (match := pattern.search(name))]
        if len(numbers) == len(names) and len(set(numbers)) > 1:
            return numbers
    return None


def _merged(path: Path, contents: Mapping[str, FileContent], numbers: Sequence[int] | None) -> FileContent:
    """The channels of several datasets, under `numbers`, or else under their own or in turn."""
    parts = list(contents.values())
    if len(parts) == 1 and not numbers:
        return parts[0]
    # A table with no rows has no channel, and leaves the numbers of the others as they are.
    filled = [(n, part) for n, part in zip(numbers or range(len(parts)), parts, strict=True) if part.tracks]
    tracks: list[Track] = [track for _, part in filled for track in part.tracks.values()]
    if all(part.numbered for _, part in filled) and (not numbers or len(tracks) > len(filled)):
        numbers = [number for _, part in filled for number in part.tracks]
    else:
        numbers, tracks = [n for n, _ in filled], [replace(track, address=None) for track in tracks]
    kinds = {(part.records, track.times_s is None) for part in parts for track in part.tracks.values()}
    if not len(tracks) == len(numbers) == len(set(numbers)) or len(kinds) > 1:
        raise InputError(
            f"{path}: each of {listed(contents)} must be one channel of its own, and all of one kind. "
            "Pick one `dataset`, or number them, as in `dataset: {1: first, 2: second}`."
        )
    return replace(
        filled[0][1] if filled else parts[0],
        tracks=dict(zip(numbers, tracks, strict=True)),
        numbered=True,
        warnings=[text for part in parts for text in part.warnings],
    )
