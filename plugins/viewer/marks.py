"""What is drawn over a stream: its triggers, its threshold and its dead time."""

from itertools import pairwise

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.dsp.intervals import covered, union
from chainrun.plugins.quality.reasons import VetoReason

# More marks than this run into each other.
_MOST_MARKS = 600
_REASONS = {int(reason): reason.name.lower().replace("_", " ") for reason in VetoReason}


def triggers_shown(samples: Array, heights: Array, start: int, stop: int) -> Array:
    """The rows in [start, stop). If they are too many, the highest in each of equal parts of that time."""
    first, last = np.searchsorted(samples, [start, stop])
    if last - first <= _MOST_MARKS:
        return np.arange(first, last)
    inner = np.searchsorted(samples, np.linspace(start, stop, _MOST_MARKS + 1)[1:-1].astype(np.int64))
    edges = np.unique([first, *inner, last])
    return np.array([a + heights[a:b].argmax() for a, b in pairwise(edges)])


class Intervals:
    """A set of samples."""

    def __init__(self, starts: Array, stops: Array) -> None:
        self.starts, self.stops = union(starts, stops)
        self._sums = np.append(0, np.cumsum(self.stops - self.starts))

    def counts(self, edges: Array) -> Array:
        """How many of its samples lie between each two edges."""
        opened = np.searchsorted(self.starts, edges)
        overhang = np.where(opened > 0, np.maximum(self.stops[opened - 1] - edges, 0), 0)
        return np.asarray(np.diff(self._sums[opened] - overhang))

    def bands(self, start: int, stop: int) -> Table:
        """Those in [start, stop). If they are too many, equal parts of that time and the `share` of each."""
        rows = slice(np.searchsorted(self.stops, start, "right"), np.searchsorted(self.starts, stop))
        if (count := rows.stop - rows.start) <= _MOST_MARKS // 2:
            return Table(start=self.starts[rows], stop=self.stops[rows], share=np.ones(count))
        edges = start + np.arange(_MOST_MARKS // 2 + 1) * -((start - stop) // (_MOST_MARKS // 2))
        shares = self.counts(edges) / np.diff(edges)
        return Table(start=edges[:-1], stop=edges[1:], share=shares).where(shares > 0)


def dead_time(vetoes: Table) -> dict[str, Intervals]:
    """By the name of the reason. A plugin's own reason has only its number."""
    found = {}
    for reason in np.unique(vetoes["reason"]).tolist() if len(vetoes) else ():
        own = vetoes.where(vetoes["reason"] == reason)
        found[_REASONS.get(reason, f"reason {reason}")] = Intervals(own["start"], own["stop"])
    return found


class Threshold:
    """The threshold along a run: the usual one, but where `NoiseMonitor` raised it.

    `loud` has those stretches, each with a `level`. They are in order, and do not overlap.
    """

    def __init__(self, usual: float, loud: Table) -> None:
        self._edges = np.column_stack([loud["start"], loud["stop"]]).ravel()
        self._levels = np.full(len(self._edges) + 1, usual)
        self._levels[1::2] = loud["level"]

    def steps(self, start: int, stop: int) -> tuple[Array, Array]:
        """The corners of its line from `start` to `stop`."""
        first, last = np.searchsorted(self._edges, [start, stop], "right")
        edges = np.concatenate([[start], self._edges[first:last], [stop]])
        is_long = np.repeat(np.diff(edges) > 0, 2)
        return np.repeat(edges, 2)[1:-1][is_long], np.repeat(self._levels[first : last + 1], 2)[is_long]


def mean_raised_levels(usual: float, loud: Intervals, history: Table, rate_hz: float) -> Table:
    """The loud stretches, each at the mean level of those in its part of `history`; NaN if there is none.

    A part's `threshold` is the mean over all of its recorded time, of which only the loud time is raised.
    """
    if len(history) == 0:
        return Table(start=loud.starts, stop=loud.stops, level=np.full(len(loud.starts), np.nan))
    parts = np.append(history["start"], history["stop"][-1])
    loud_share = np.maximum(loud.counts(parts), 1) / (history["recorded_time_s"] * rate_hz)
    levels = usual + (history["threshold"] - usual) / loud_share
    edges = np.unique(np.concatenate([loud.starts, loud.stops, parts]))
    part = np.searchsorted(parts[1:-1], edges[:-1], "right")
    pieces = Table(start=edges[:-1], stop=edges[1:], level=levels[part])
    return pieces.where(covered(pieces["start"], loud.starts, loud.stops))
