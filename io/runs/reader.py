"""The options that every format shares, and the joining of a run's files."""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from pydantic import Field, PositiveFloat

from chainrun.core import ChannelInfo, Hertz, InputError, Reader, Source, Table
from chainrun.core.config.registry import installed
from chainrun.core.model.source import RATE_TOLERANCE
from chainrun.io.runs.content import FileContent, Remarks, Track
from chainrun.io.runs.files import DataFile, listed, naming_the_file
from chainrun.io.runs.formats import format_of
from chainrun.io.runs.heater import HeaterClock, HeaterColumn, flags_by_channel, own_flags, place_flags
from chainrun.io.runs.joined import REPAIRS, JoinedChannel, JoinedSource
from chainrun.io.runs.numbering import Files, Join, Placed, number_blocks
from chainrun.io.runs.records import numbered_by_address

SCALE_OPTIONS = ("adc_per_kev", "adc_min", "adc_max", "mass_kg")
# A run of a thousand files can have a note for each.
_MOST_NOTES = 20

_Tracks = Sequence[tuple[str, Track]]


class SampleReader(Reader):
    """The base of readers of samples, from files or not."""

    sample_rate: Hertz | None = Field(default=None, gt=0)
    """Samples per second. Needed unless the file states it, and then the two must agree."""
    adc_per_kev: PositiveFloat | dict[int, PositiveFloat] | None = None
    """The energy scale, in input units per keV: one number, or one for each channel number."""
    adc_min: float | dict[int, float] | None = None
    """The value at which the digitiser clips from below: one number, or one for each channel number."""
    adc_max: float | dict[int, float] | None = None
    """The value at which it clips from above."""
    mass_kg: PositiveFloat | dict[int, PositiveFloat] | None = None
    """The detector's mass, for a rate per kg: one number, or one for each channel number."""
    auxiliary: list[int] | None = None
    """Channels that other channels' processors may read, but on which the chain does not run."""
    channel: int | None = Field(default=None, ge=0, lt=2**31)
    """The number to give the channel of an input that has only one."""
    records: bool | None = None
    """True if the blocks of samples are triggered records, false if they are parts of one stream."""
    join: Join = "auto"
    """How each file follows the last: by their clock if they have one, or `contiguous`, or `apart`."""
    heater: Path | None = None
    """A ROOT file or a text table of heater flags: `sample` or `time_s`, `energy_kev` and `channel`."""
    heater_tree: str | None = None
    """The tree of heater flags, if it is not called `heater`."""
    heater_columns: dict[HeaterColumn, str] = Field(default_factory=dict)
    """What the heater table calls those columns, such as `{sample: flag}`."""
    heater_clock: HeaterClock = "auto"
    """Whether the flags' `time_s` counts from the run's `start`, or is on the clock of the `data`'s times."""

    def _join(self, files: Files) -> Source:
        notes = [note for _, content in files for note in content.notes]
        files = [(name, self._renumbered(name, each)) for name, each in numbered_by_address(files, notes)]
        run = files[0][0] + (f" and {len(files) - 1} more files" if len(files) > 1 else "")
        tracks: dict[int, list[tuple[str, Track]]] = {}
        for name, content in files:
            for number, track in content.tracks.items():
                tracks.setdefault(number, []).append((name, track))
        if not any(len(track.samples) for group in tracks.values() for _, track in group):
            raise InputError(f"{run}: it holds no samples.")
        self._check_channel_numbers(run, tracks)
        for number, group in tracks.items():
            _check_one_signal(number, group)
        warnings = [text for _, content in files for text in content.warnings]
        rates_hz = {number: self._rate_hz(number, tracks[number]) for number in sorted(tracks)}
        placed = number_blocks(files, rates_hz, self.records, self.join, Remarks(notes, warnings))
        repairs: Counter[str] = Counter()
        streams = {n: JoinedChannel(placed.get(n, ()), repairs) for n in rates_hz}
        for kind, count in (+repairs).items():
            # A wider type changes no value. Every other repair reorders or drops samples.
            (notes if kind == "widened" else warnings).append(REPAIRS[kind].format(count))
        channels = {
            number: self._describe(number, rate_hz, streams[number], tracks[number])
            for number, rate_hz in rates_hz.items()
        }
        name, flags = self._heater_flags(run, channels, placed, notes)
        flags = place_flags(name, flags, channels, placed, self.heater_clock, Remarks(notes, warnings))
        source = JoinedSource(channels, streams, flags)
        source.simulated = all_simulated({name: content.simulated for name, content in files})
        source.numbered = self.channel is not None or files[0][1].numbered
        source.found_options = dict(files[0][1].found_options)
        source.notes, source.warnings = tuple(limited_notes(notes)), tuple(limited_notes(warnings))
        return source

    def _renumbered(self, name: str, content: FileContent) -> FileContent:
        if self.channel is None:
            return content
        if len(content.tracks) > 1:
            raise InputError(
                f"{name}: `channel` renumbers a lone channel, but it has {listed(content.tracks)}. "
                "To pick some of them, use `channels`."
            )
        return replace(content, tracks=dict(zip([self.channel], content.tracks.values(), strict=False)))

    def _check_channel_numbers(self, run: str, numbers: Collection[int]) -> None:
        for option in (*SCALE_OPTIONS, "auxiliary"):
            value = getattr(self, option)
            if isinstance(value, dict | list) and (unknown := [n for n in value if n not in numbers]):
                raise InputError(
                    f"{run}: `{option}` names channel {listed(unknown)}, but the channels are "
                    f"{listed(sorted(numbers))}."
                )

    def _rate_hz(self, number: int, tracks: _Tracks) -> float:
        stated = [(name, track.rate_hz) for name, track in tracks if track.rate_hz is not None]
        if self.sample_rate is None and len(stated) < len(tracks):
            name = next(name for name, track in tracks if track.rate_hz is None)
            raise InputError(
                f"{name}: it does not state the sample rate of channel {number}. Set `sample_rate` on this "
                "input, such as `sample_rate: 125 Hz`, or `--set inputs.data.sample_rate=125`."
            )
        return agreed_rate_hz(self, number, stated)

    def _describe(self, number: int, rate_hz: float, stream: JoinedChannel, tracks: _Tracks) -> ChannelInfo:
        given = given_scale(self, number)
        metadata: dict[str, float] = {}
        for name, track in tracks:
            for key, value in track.metadata.items():
                if metadata.setdefault(key, value) != value and key in SCALE_OPTIONS and key not in given:
                    raise InputError(
                        f"{name}: its `{key}` of channel {number} is {value:g}, but an earlier file has "
                        f"{metadata[key]:g}. Set `{key}` on this input, or give them as separate runs."
                    )
        metadata |= given
        if metadata.get("adc_min", -math.inf) >= metadata.get("adc_max", math.inf):
            raise InputError(f"{tracks[0][0]}: `adc_min` of channel {number} is not below its `adc_max`.")
        marked = any(track.auxiliary for _, track in tracks)
        auxiliary = marked if self.auxiliary is None else number in self.auxiliary
        return ChannelInfo(number, rate_hz, stream.segments, auxiliary, metadata, stream.has_clock)

    def _given_flags(self, rates_hz: Mapping[int, float]) -> tuple[str, dict[int, Table]] | None:
        """The flags that the `heater` option names, and what to call them."""
        if self.heater is None:
            return None
        name = str(self.heater)
        columns = installed().hook.chainrun_heater_columns(path=self.heater, tree=self.heater_tree)
        return name, flags_by_channel(name, columns, self.heater_columns, rates_hz)

    def _heater_flags(
        self,
        run: str,
        channels: Mapping[int, ChannelInfo],
        placed: Mapping[int, Sequence[Placed]],
        notes: list[str],
    ) -> tuple[str, dict[int, Table]]:
        given = self._given_flags({number: info.rate_hz for number, info in channels.items()})
        if given is None:
            return run, {number: own_flags(parts) for number, parts in placed.items()}
        name, flags = given
        if strangers := sorted(flags.keys() - channels.keys()):
            fault = f"{name}: it has flags for channel {listed(strangers)}, which the input does not have"
            if len(strangers) == len(flags):
                raise InputError(
                    f"{fault}. The input has {listed(channels)}; `channel` renumbers a lone one."
                )
            notes.append(f"{fault}.")
        return name, {number: flags[number] for number in flags if number in channels}


class FileReader(SampleReader):
    """The base of readers of files. A subclass sets `name`, and says how to open one file."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return format_of(path, head) == cls.name

    @abstractmethod
    def open_file(self, path: Path) -> FileContent:
        """Index one file. Raise `InputError` for a bad one."""

    def open(self, paths: Sequence[Path]) -> Source:
        return self._open_each(paths, self.open_file)

    def _open_each(self, paths: Sequence[Path], open_file: Callable[[Path], FileContent]) -> Source:
        if not paths:
            raise InputError(f"the reader '{self.name}' needs a `path`.")
        files = []
        for path in paths:
            DataFile.at(path)
            with naming_the_file(
                path, f"the reader '{self.name}' cannot read it; it is cut, corrupt or foreign"
            ):
                files.append((str(path), open_file(path)))
        return self._join(files)


def agreed_rate_hz(given: SampleReader, number: int, stated: Sequence[tuple[str, float]]) -> float:
    """The rate on which the files and the option agree, or NaN if none gives one."""
    for name, rate_hz in stated:
        says = f"{name}: it states a sample rate of {rate_hz:.9g} Hz for channel {number}"
        if not 0 < rate_hz < math.inf:
            raise InputError(f"{says}, which cannot be.")
        if not math.isclose(rate_hz, stated[0][1], rel_tol=RATE_TOLERANCE):
            raise InputError(
                f"{says}, but {stated[0][0]} states {stated[0][1]:.9g} Hz. Give them as separate runs."
            )
        if given.sample_rate and not math.isclose(rate_hz, given.sample_rate, rel_tol=RATE_TOLERANCE):
            raise InputError(f"{says}, but `sample_rate` is {given.sample_rate:.9g} Hz. Leave that out.")
    return float(stated[0][1] if stated else given.sample_rate or math.nan)


def given_scale(given: SampleReader, number: int) -> dict[str, float]:
    """What the options say of one channel."""
    values = {option: getattr(given, option) for option in SCALE_OPTIONS}
    values = {key: each.get(number) if isinstance(each, dict) else each for key, each in values.items()}
    return {key: float(value) for key, value in values.items() if value is not None}


def limited_notes(notes: Sequence[str]) -> list[str]:
    """Each note once, and no more of them than anyone reads."""
    distinct = list(dict.fromkeys(notes))
    rest = len(distinct) - _MOST_NOTES
    return distinct if rest <= 0 else [*distinct[:_MOST_NOTES], f"{rest} more are left out."]


def all_simulated(files: Mapping[str, bool]) -> bool:
    """Whether a run is simulated. It may not be so in part."""
    examples = {simulated: name for name, simulated in files.items()}
    if len(examples) > 1:
        raise InputError(f"{examples[True]}: it is simulated, but {examples[False]} of the same run is not.")
    return True in examples


def _check_one_signal(number: int, tracks: _Tracks) -> None:
    named = {track.name: file for file, track in tracks if track.name}
    if len(named) > 1:
        (one, one_file), (other, other_file) = list(named.items())[:2]
        raise InputError(
            f"{other_file}: it has {other}, but {one_file} has {one}, and both are channel {number}. "
            "They are different signals, so give them as separate inputs."
        )
