"""All that the page knows of one channel. Each part is read when it is first needed, and kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from chainrun.core import Array, ChainrunError, ChannelInfo, Table
from chainrun.core.library.earlier_run import Streams, partners_of
from chainrun.core.library.viewed import Viewed
from chainrun.core.library.waveforms import raw_reading
from chainrun.core.model.errors import NotFoundError
from chainrun.core.model.table import Columns
from chainrun.core.planning.recorded_columns import recorded_columns
from chainrun.plugins.viewer.extremes import Trace

# To go back and forth between two, while an array's events need not fit in memory together.
_CHANNELS_KEPT = 2


@dataclass(frozen=True)
class Sensor:
    """The channel itself, or a partner in its module."""

    streams: Streams
    info: ChannelInfo
    module: int
    role: str
    """Empty for the channel itself."""

    @property
    def prefix(self) -> str:
        """Of the names of its columns and histograms."""
        return f"{self.role}_" if self.role else ""

    @property
    def title(self) -> str:
        return f"channel {self.info.number}" + f" ({self.role})" * bool(self.role)

    @cached_property
    def raw(self) -> Trace:
        return Trace(raw_reading(self.streams.source)(self.info.number), self.info.segments)

    @property
    def filtered(self) -> Trace | None:
        return self._filtered[0]

    @property
    def why_unfiltered(self) -> str:
        return self._filtered[1]

    @cached_property
    def _filtered(self) -> tuple[Trace | None, str]:
        try:
            reading = self.streams.filtered(self.module, self.role)
        except NotFoundError:
            return None, f"There is no filtered stream: the output has no kernel for {self.title}."
        except ChainrunError as error:
            return None, f"There is no filtered stream of {self.title}: {error}"
        return Trace(reading, self.info.segments), ""


class ViewedChannel:
    def __init__(self, viewed: Viewed, number: int) -> None:
        self._viewed, self.number = viewed, number
        self._is_in_origin = number in viewed.origin.channels

    @cached_property
    def events(self) -> Table:
        events = self._viewed.output.rows("events", self.number)
        return events.sorted_by("sample") if "sample" in events else events

    @cached_property
    def described(self) -> Columns:
        """The units and descriptions of the columns of `events`."""
        return recorded_columns(self._viewed.output.provenance).get("events", {})

    def rows(self, tree: str) -> Table:
        """Of the run that read the samples."""
        return self._viewed.origin.rows(tree, self.number)

    @cached_property
    def curves(self) -> dict[str, Array]:
        return dict(self._viewed.origin.curves(self.number)) if self._is_in_origin else {}

    @cached_property
    def summary(self) -> dict[str, float]:
        """Only what was measured."""
        columns = self.rows("summary").columns.items()
        return {name: float(each[0]) for name, each in columns if len(each) and math.isfinite(each[0])}

    @cached_property
    def sensors(self) -> list[Sensor]:
        """Its own comes first. There are none if the samples cannot be reached."""
        streams = self._viewed.streams
        members = {"": self.number} | partners_of(self._viewed.origin.provenance, self.number)
        infos = {role: streams.source.channels.get(n) for role, n in members.items()} if streams else {}
        present = {role: info for role, info in infos.items() if info and len(info.segments)}
        if not streams or "" not in present:
            return []
        return [Sensor(streams, info, self.number, role) for role, info in present.items()]

    @property
    def heights(self) -> Array:
        """Of the events as the filter saw them, before any correction of the gain."""
        names = [name for name in ("amplitude_raw", "amplitude") if name in self.events]
        return self.events[names[0]] if names else np.broadcast_to(np.nan, len(self.events))


def channels_of(viewed: Viewed) -> Callable[[int], ViewedChannel]:
    """By number, shared by all open pages."""
    return lru_cache(_CHANNELS_KEPT)(partial(ViewedChannel, viewed))
