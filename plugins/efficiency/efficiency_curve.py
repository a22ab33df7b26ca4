"""An efficiency curve, however its pulses were made."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Array, PassFraction, Result, Table
from chainrun.plugins.efficiency import statistics as maths

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class EfficiencyCurve(Result):
    """How many pulses of each size were made, and how many were found."""

    sizes: Array
    """In order."""
    in_kev: bool
    fired: Array
    detected: Array

    @cached_property
    def plateau(self) -> maths.Plateau:
        return maths.plateau(self.sizes, self.detected, self.fired)

    @property
    def efficiency(self) -> Array:
        return np.asarray(self.detected / self.fired)

    @property
    def axis_title(self) -> str:
        return "Energy [keV]" if self.in_kev else "Amplitude [input units]"

    def rows(self) -> Table:
        low, high = maths.clopper_pearson(self.detected, self.fired)
        return Table(fired=self.fired, detected=self.detected, efficiency=self.efficiency, low=low, high=high)

    def pass_fraction(self, title: str) -> PassFraction:
        edges, bins = maths.centred_bins(self.sizes)
        passed, total = (np.bincount(bins, each).astype(each.dtype) for each in (self.detected, self.fired))
        return PassFraction(title, self.axis_title, edges, passed, total)

    def figures(self, prefix: str) -> dict[str, float]:
        """Columns for `summary`."""
        unit = "kev" if self.in_kev else "amplitude"
        return {
            f"{prefix}plateau_efficiency": self.plateau.efficiency,
            f"{prefix}plateau_error": self.plateau.error,
            f"{prefix}plateau_{unit}": self.plateau.reached_at,
            f"{prefix}half_efficiency_{unit}": maths.half_point(self.sizes, self.efficiency),
        }

    def plateau_text(self) -> str:
        unit = " keV" if self.in_kev else ""
        if len(self.sizes) == 1:
            return f"{self.efficiency[0]:.1%} at {self.sizes[0]:.3g}{unit}"
        if math.isnan(self.plateau.efficiency):
            return "not reached"
        return f"{self.plateau.efficiency:.1%} from {self.plateau.reached_at:.3g}{unit}"

    def draw(self, axes: Axes, label: str, colour: str, filled: bool = True) -> None:
        rows = self.rows()
        errors = np.abs([self.efficiency - rows["low"], rows["high"] - self.efficiency])
        axes.errorbar(
            self.sizes,
            self.efficiency,
            errors,
            fmt="o",
            color=colour,
            markerfacecolor=colour if filled else "white",
            markersize=4 if filled else 7,
            zorder=3 if filled else 2,
            label=f"{label}: {self.plateau_text()}",
        )
        axes.set(xscale="log", xlabel=self.axis_title, ylabel="Detection efficiency", ylim=(-0.03, 1.03))
        axes.legend(loc="lower right")
