"""What a processor is told about where it runs."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chainrun.core.model.options import Length
from chainrun.core.model.result import Curve
from chainrun.core.model.source import ChannelInfo, Source
from chainrun.core.model.stream import Array
from chainrun.core.model.table import Columns


@dataclass(frozen=True)
class Message:
    """Something that a step tells the user about one channel."""

    step: str
    text: str
    is_warning: bool


class Channel:
    """The channel that a processor is working on, in one input."""

    def __init__(
        self,
        info: ChannelInfo,
        input: str,
        step: str,
        tell: Callable[[Message], None],
        curves: Callable[..., Curve] | None = None,
        role: str = "",
        columns: Mapping[str, Columns] | None = None,
    ) -> None:
        self.number = info.number
        self.rate_hz = info.rate_hz
        self.segments = info.segments
        self.metadata = info.metadata
        self.has_clock = info.has_clock
        self.input = input
        self.role = role
        self.columns = columns or {}
        self._info = info
        self._step = step
        self._tell = tell
        self._curves = curves

    @property
    def recorded_samples(self) -> int:
        return self._info.recorded_samples

    @property
    def longest_segment(self) -> int:
        """In samples."""
        return int(np.ptp(self.segments, axis=1).max())

    def samples(self, length: Length | None, default: float = 0) -> int:
        """An option of type `Length` in samples, or `default` if it was left out."""
        return round(default) if length is None else length.samples(self.rate_hz)

    def note(self, text: str) -> None:
        """Say what was done. Notes go to the report and the provenance."""
        self._tell(Message(self._step, text, is_warning=False))

    def warn(self, text: str) -> None:
        """Say what casts doubt on the numbers. Warnings are also printed."""
        self._tell(Message(self._step, text, is_warning=True))

    def load_curve(self, path: Path, name: str | None, default_name: str) -> Curve:
        """A curve from the user's file. `edges` is empty if the file has no x axis.

        `name` is the object that the user chose, if any; `default_name` is its name in an earlier output.
        """
        if self._curves is None:
            raise TypeError("only a channel that the engine supplies can load curves")
        return self._curves(path=path, name=name, default_name=default_name, channel=self.number)


@dataclass(frozen=True)
class Span:
    """The samples [start, stop) for which a processor must be right, and the segment that holds them."""

    start: int
    stop: int
    segment_start: int
    segment_stop: int

    def holds(self, other: Span) -> bool:
        return self.start <= other.start and other.stop <= self.stop

    def widened(self, before: int, after: int) -> Span:
        """A longer span, as far as the segment allows."""
        start, stop = max(self.start - before, self.segment_start), min(self.stop + after, self.segment_stop)
        return Span(start, stop, self.segment_start, self.segment_stop)


class Recording:
    """The raw samples of every channel of an input, auxiliary ones included."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def channels(self) -> Mapping[int, ChannelInfo]:
        return self._source.channels

    def read(self, channel: int, start: int, stop: int) -> Array:
        """Samples [start, stop) as float64, with NaN where the channel has none."""
        samples = np.full(stop - start, np.nan)
        segments = self.channels[channel].segments
        touched = slice(bisect_right(segments[:, 1], start), bisect_left(segments[:, 0], stop))
        for first, last in segments[touched].tolist():
            first, last = max(first, start), min(last, stop)
            samples[first - start : last - start] = self._source.read(channel, first, last)
        return samples
