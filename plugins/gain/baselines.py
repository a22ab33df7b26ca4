"""Two readings of the temperature at an event, both without the tails of earlier pulses, and their range."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Result, Stream
from chainrun.plugins.dsp.intervals import covered, largest_within

# After this long, even a large pulse no longer moves the baseline.
TAIL_WINDOWS = 2
# The search, the tail of a pulse just beyond it, and a window to spare.
SLOW_REACH_WINDOWS = 13

# Finds quiet stretches in a calibration run, and is still short against thermal drift.
_SEARCH_WINDOWS = 10
# Blocks fit between pulses. Each side takes the median of three windows' worth, or at least of half of one.
_BLOCKS_A_WINDOW, _BLOCKS_A_SIDE, _FEWEST_BLOCKS = 8, 24, 4
# The tail of a smaller pulse is lost in the noise within half a window.
_LONG_TAIL_SNR = 100.0
# Drift between two runs can be several times the drift within either.
_SAME_SETTING_SPREADS = 8.0


@dataclass(frozen=True)
class BaselineRange(Result):
    """Where a run's baseline lay: its mean without outliers, and the RMS that Gaussian drift would have."""

    former_names = ("chainrun.plugins.calibration.line_spectrum.BaselineRange",)

    centre: float
    spread: float

    @classmethod
    def of(cls, baselines: Array) -> BaselineRange:
        if len(baselines := baselines[np.isfinite(baselines)]) == 0:
            return cls(math.nan, 1.0)
        low, high = np.quantile(baselines, [0.05, 0.95]).tolist()
        centre = baselines.clip(low - (high - low) / 2, high + (high - low) / 2).mean()
        return cls(float(centre), (high - low) / 3.29 or 1.0)

    def scaled(self, baselines: Array | float) -> Array:
        return np.asarray((baselines - self.centre) / self.spread)

    def is_near(self, other: BaselineRange) -> bool:
        """Whether drift explains the step between two runs. If not, the offset was probably set anew."""
        return abs(other.centre - self.centre) <= _SAME_SETTING_SPREADS * max(self.spread, other.spread)


def resting_baselines(samples: Array, baselines: Array, polarity: int, window: int) -> Array:
    """The lowest baseline among each event and those just before it. It follows quick changes."""
    depths = np.where(np.isfinite(baselines), -polarity * baselines, -np.inf)
    return np.asarray(baselines[largest_within(samples, samples, depths, TAIL_WINDOWS * window, 0)])


def slow_baselines(stream: Stream, samples: Array, snr: Array, window: int) -> Array:
    """The level of the nearest pulse-free stretches on both sides, interpolated. It has far less noise.

    NaN where a side has too few. Blocks are anchored to sample numbers.
    """
    block = max(window // _BLOCKS_A_WINDOW, 1)
    first, last = -(-stream.start // block), stream.stop // block
    if len(samples) == 0 or last <= first:
        return np.full(len(samples), np.nan)
    middles = np.arange(first, last) * block + block // 2
    with np.errstate(invalid="ignore"):
        levels = (
            stream.between(first * block, last * block).samples.reshape(-1, block).mean(axis=1, dtype=float)
        )
    tails = np.where(snr > _LONG_TAIL_SNR, TAIL_WINDOWS * window, window // 2)
    quiet = np.isfinite(levels) & ~covered(middles, samples - 2 * block, samples + tails)
    middles, levels = np.append(middles[quiet], 0), np.append(levels[quiet], np.nan)
    following = np.searchsorted(middles[:-1], samples)[:, None]
    sides = []
    for near in (following - 1 - np.arange(_BLOCKS_A_SIDE), following + np.arange(_BLOCKS_A_SIDE)):
        near = near.clip(-1, len(levels) - 1)
        lags = middles[near] - samples[:, None]
        known = np.isfinite(levels[near]) & (np.abs(lags) <= _SEARCH_WINDOWS * window)
        sides.append((_medians(lags, known), _medians(levels[near], known)))
    (before, earlier), (after, later) = sides
    return np.asarray(earlier + (later - earlier) * before / (before - after))


def _medians(rows: Array, known: Array) -> Array:
    ordered, counts = np.sort(np.where(known, rows, np.nan), axis=1), known.sum(axis=1)
    middle = np.take_along_axis(ordered, np.column_stack([(counts - 1) // 2, counts // 2]), axis=1)
    return np.where(counts >= _FEWEST_BLOCKS, middle.mean(axis=1), np.nan)
