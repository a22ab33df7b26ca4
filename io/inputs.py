"""Opens an input for a look at its samples, with no chain."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chainrun.core import Array, ChainrunError, ChannelInfo, InputError
from chainrun.core.config.chain_file import load_plugins
from chainrun.core.config.inputs import DATA
from chainrun.core.config.yaml_tree import Origin, from_python
from chainrun.core.library.arguments import GivenInput, PathLike, checked_input, input_options
from chainrun.core.library.notebook_table import notebook_table
from chainrun.core.library.waveforms import MOST_VALUES, raw_reading, waveforms
from chainrun.core.model.errors import NotFoundError, did_you_mean
from chainrun.core.model.source import ALL_SAMPLES
from chainrun.core.model.spans import cut_windows, spans_between
from chainrun.core.running.prepare import some_numbers


class Input:
    """An opened input. Samples are read when they are asked for, and nothing needs closing."""

    def __init__(self, options: Mapping[str, Any], plugins: Sequence[PathLike] = ()) -> None:
        origin = Origin("open_input", Path.cwd())
        checked = checked_input(DATA, options, origin, load_plugins(from_python(plugins, origin))[1])
        self._options, self._label, self._source = options, checked.label, checked.open()
        if unknown := set(checked.channels or ()) - self._source.channels.keys():
            raise self._no_channel(min(unknown), self._source.channels)
        self.channels: Mapping[int, ChannelInfo] = {
            number: self._source.channels[number] for number in checked.channels or self._source.channels
        }
        self.tables = sorted(self._source.tables)
        self.notes, self.warnings = list(self._source.notes), list(self._source.warnings)
        self.simulated = self._source.simulated

    def __repr__(self) -> str:
        return f"Input({self._label}: channel {some_numbers(self.channels)})"

    def _repr_html_(self) -> str:
        rows = [
            [n, f"{info.rate_hz:.9g}", info.recorded_samples, *_extent(info), len(info.segments)]
            for n, info in self.channels.items()
        ]
        titles = ["Channel", "Rate [Hz]", "Samples", "First", "End", "Segments"]
        title = self._label + " (simulated data)" * self.simulated
        return notebook_table(title, titles, rows, [*self.warnings, *self.notes])

    def as_input(self) -> Mapping[str, Any]:
        """What `inputs.NAME` would hold. With this, `run` takes an `Input`."""
        return self._options

    def read(self, channel: int, start: int | None = None, stop: int | None = None) -> Array:
        """The samples [start, stop), by default all, in their own type.

        If some of them were not recorded, as in a gap, the type is float64 and those are NaN.
        """
        info = self._with_samples(channel)
        start, stop = (
            end if n is None else _whole(n) for n, end in zip((start, stop), _extent(info), strict=True)
        )
        if (span := next(spans_between(info.segments, start, stop), None)) is None or stop <= start:
            raise InputError(
                f"{self._label}: channel {channel} has no samples from {start} to {stop}. It runs from "
                f"{' to '.join(map(str, _extent(info)))}, and `channels[{channel}].segments` has its gaps."
            )
        if stop - start > MOST_VALUES:
            raise InputError(f"{self._label}: {stop - start:,} samples are too many to hold. Read a part.")
        if (span.start, span.stop) == (start, stop):
            return np.array(self._source.read(info.number, start, stop))
        reading = raw_reading(self._source)(info.number)
        return np.asarray(cut_windows(reading, info.segments, np.array([start]), stop - start)[0])

    def waveforms(self, events: Any, before: int | str, after: int | str) -> Array:
        """For each event, the samples [sample - before, sample + after), with NaN where there are none."""
        return waveforms(self._source, events, before, after, raw_reading(self._source))

    def table(self, name: str, channel: int) -> Any:
        """One channel's rows of one of `tables`, such as `heater`, as an awkward array."""
        import awkward as ak

        if name not in self.tables:
            raise NotFoundError(
                f"{self._label} has no table '{name}'. {did_you_mean(str(name), self.tables)}"
            )
        return ak.Array(dict(self._source.read_table(name, self._info(channel).number, *ALL_SAMPLES).columns))

    def _info(self, channel: int) -> ChannelInfo:
        if not isinstance(channel, int | np.integer) or channel not in self.channels:
            raise self._no_channel(channel, self.channels)
        return self.channels[channel]

    def _with_samples(self, channel: int) -> ChannelInfo:
        if not self._source.has_stream:
            raise InputError(f"{self._label} has tables and no samples. Use `table`, or `open_output`.")
        return self._info(channel)

    def _no_channel(self, channel: object, known: Mapping[int, ChannelInfo]) -> NotFoundError:
        return NotFoundError(f"{self._label} has no channel {channel!r}. It has: {some_numbers(known)}.")


def open_input(path: GivenInput | None = None, *, plugins: Sequence[PathLike] = (), **options: Any) -> Input:
    """Open anything that a chain can: a path, a pattern, a list of them, or an array.

    `options` are the keys of `inputs.NAME`, such as `sample_rate` and `reader`. `plugins` names local files
    with readers of your own.
    """
    opened = Input(({} if path is None else input_options(path)) | options, plugins)
    for text in opened.warnings:
        warnings.warn(text, stacklevel=2)
    return opened


def _extent(info: ChannelInfo) -> tuple[int, int]:
    return (int(info.segments[0, 0]), int(info.segments[-1, 1])) if len(info.segments) else (0, 0)


def _whole(number: object) -> int:
    if isinstance(number, int | np.integer) or (isinstance(number, float) and number.is_integer()):
        return int(number)
    raise ChainrunError(f"`start` and `stop` are sample numbers, which {number!r} is not.")
