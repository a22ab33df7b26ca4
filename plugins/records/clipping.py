"""Tells the records whose pulse reached the limit of the digitiser or the amplifier."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array, Result

# How often noise may give a record a top that counts as flat.
_CHANCE_OF_A_FLAT_TOP = 1e-6
# Fewer records can share the highest top by chance.
_FEWEST_AT_A_RAIL = 5


@dataclass(frozen=True)
class Clipping(Result):
    polarity: int
    flat_length: int
    """So many equal samples in a row are more than noise gives."""
    rail: float = math.nan
    """The level at which pulses were seen to clip. One that only touches it is clipped too."""

    @classmethod
    def of(cls, rows: Array, polarity: int, repeat_chance: float) -> Clipping:
        """`repeat_chance` is how often a sample of noise equals the one before."""
        repeats = math.log(_CHANCE_OF_A_FLAT_TOP) / math.log(np.clip(repeat_chance, 0.002, 0.999))
        clipping = cls(polarity, math.ceil(repeats) + 1)
        tops, is_flat = clipping._tops(rows)
        heights, counts = np.unique(polarity * tops[np.isfinite(tops)], return_counts=True)
        is_crowded = counts[-1] >= max(_FEWEST_AT_A_RAIL, 2 * counts[-3:-1].sum())
        rail = polarity * float(heights[-1])
        return replace(clipping, rail=rail) if is_crowded or is_flat[tops == rail].any() else clipping

    def flags(self, rows: Array, limits: Mapping[str, float]) -> Array:
        """Return which rows are clipped. `limits` are as in `Records.limits`."""
        tops, is_flat = self._tops(rows)
        limit = limits.get("adc_max" if self.polarity > 0 else "adc_min", math.nan)
        return np.asarray(is_flat | (tops == self.rail) | (self.polarity * tops >= self.polarity * limit))

    def _tops(self, rows: Array) -> tuple[Array, Array]:
        """Each record's extreme, and whether it rises to that and stays there."""
        first = rows.argmax(axis=1) if self.polarity > 0 else rows.argmin(axis=1)
        places = first[:, None] + np.arange(self.flat_length)
        run = np.take_along_axis(rows, np.minimum(places, rows.shape[1] - 1), axis=1)
        is_flat = (run == run[:, :1]).all(axis=1) & (first > 0) & (places[:, -1] < rows.shape[1])
        return run[:, 0].astype(float), is_flat
