"""Columns of events on the axes of a plot: their ranges, the points to draw, and histograms."""

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array

# A browser draws so many points in a tenth of a second.
_MOST_POINTS = 10_000
# Beyond that, one point stands for each cell of this grid. A cell is about as large as a point.
_GRID = (160, 110)
# Keeps the outermost points off the frame.
_MARGIN = 0.04
# A column needs a logarithmic axis if its top percent lies this far above its median.
_LONG_TAIL = 10


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    is_log: bool

    @classmethod
    def around(cls, values: Array, is_log: bool = False) -> "Axis":
        """One that holds all values that can be drawn."""
        values = values[can_be_drawn(values, is_log)]
        ends = np.array([values.min(), values.max()] if len(values) else [1, 1], float)
        low, high = np.log10(ends) if is_log else ends
        margin = _MARGIN * (high - low) or max(0.5, _MARGIN * abs(low))
        low, high = cls._undone(np.array([low - margin, high + margin]), is_log).tolist()
        return cls(low, high, is_log)

    def places(self, values: Array) -> Array:
        """From 0 to 1 along the axis, and not finite for what cannot be drawn."""
        low, high = self._scaled(np.array([self.low, self.high]))
        with np.errstate(all="ignore"):
            return np.asarray((self._scaled(values) - low) / (high - low))

    def values(self, places: Array) -> Array:
        low, high = self._scaled(np.array([self.low, self.high]))
        return self._undone(low + places * (high - low), self.is_log)

    def _scaled(self, values: Array) -> Array:
        return np.log10(values, dtype=float) if self.is_log else np.asarray(values, float)

    @staticmethod
    def _undone(scaled: Array, is_log: bool) -> Array:
        return np.asarray(10.0 ** np.clip(scaled, -300, 300)) if is_log else scaled


def can_be_drawn(values: Array, is_log: bool) -> Array:
    return np.asarray(np.isfinite(values) & (values > 0 if is_log else True))


def suits_log(values: Array) -> bool:
    """Whether nearly all values are positive, and have a long tail."""
    some = values[:: len(values) // _MOST_POINTS + 1].astype(float)
    if len(some := some[np.isfinite(some)]) == 0:
        return False
    low, median, high = np.percentile(some, [5, 50, 99])
    return bool(low > 0 and high > _LONG_TAIL * median)


def thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """Of places on two axes, the rows to draw, and for how many each stands. A lone point is always drawn."""
    rows = np.flatnonzero((x >= 0) & (x < 1) & (y >= 0) & (y < 1))
    if len(rows) <= _MOST_POINTS:
        return rows, np.ones(len(rows), int)
    cells = (x[rows] * _GRID[0]).astype(int) * _GRID[1] + (y[rows] * _GRID[1]).astype(int)
    counts = np.bincount(cells)
    chosen = np.empty(len(counts), int)
    chosen[cells] = rows
    return chosen[counts > 0], counts[counts > 0]


def histogram(places: Array, bins: int) -> Array:
    """Of the places that lie on the axis."""
    return np.bincount((places[(places >= 0) & (places < 1)] * bins).astype(int), minlength=bins)
