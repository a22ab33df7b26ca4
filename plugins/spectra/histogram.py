"""Histograms one column of a table, as counts or as a rate per live time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from chainrun.core import (
    Array,
    ChainError,
    Channel,
    ChannelError,
    Curve,
    Processor,
    Result,
    Span,
    Status,
    Table,
    describes,
    draws,
    makes_result,
    makes_table,
)
from chainrun.core.model.options import TIME
from chainrun.plugins.spectra import columns
from chainrun.plugins.spectra.tally import Name, dimension_of, in_unit_of, numbers, tally, totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More error bars would merge into a band.
_MOST_BINS_WITH_ERRORS = 500


class Timed(Protocol):
    @property
    def live_time_s(self) -> float: ...


@dataclass(frozen=True)
class Binned(Result):
    """A histogram of counts, and the rate that follows from it if one was asked for."""

    name: str
    counts: Curve
    rate: Curve | None = None
    live_time_s: float | None = None

    @describes(columns.BINNED)
    def summary(self) -> Mapping[str, float]:
        inside = {f"{self.name}_entries": int(self.counts.values.sum())}
        return inside if self.live_time_s is None else inside | {"live_time_s": self.live_time_s}

    def headline(self) -> Mapping[str, str]:
        return {f"In {self.name}": f"{int(self.counts.values.sum()):,}"}

    def objects(self) -> Mapping[str, Curve]:
        if self.rate is None:
            return {self.name: self.counts}
        return {self.name: self.rate, f"{self.name}_counts": self.counts}


class Histogram(Processor):
    """Histograms one column of a table, with errors from the counts."""

    column: str
    """The column to histogram."""
    range: tuple[float, float]
    """`[low, high]`. A bin holds its lower edge, as in ROOT, and what lies outside is kept as underflow and
    overflow. A column named `*_kev`, `*_s` or `*_hz` takes units."""
    bins: int = Field(100, ge=1, le=1_000_000)
    """How many bins."""
    scale: Literal["linear", "log"] = "linear"
    """Whether the bins have equal widths or equal ratios."""
    per_live_time: bool = False
    """Divide each bin by its width and by the live time. The counts are then kept as `OUTPUT_counts`."""
    time_unit: Literal["s", "h", "d"] = "s"
    """The unit of time in that rate."""
    table: Name = "events"
    """The table that has the column."""
    output: Name = "histogram"
    """The histogram's name in each channel's folder. By default, `COLUMN_histogram`."""

    @model_validator(mode="before")
    @classmethod
    def _name_after_column(cls, options: Any) -> Any:
        if isinstance(options, dict) and isinstance(column := options.get("column"), str):
            plain = "".join(c if c.isascii() and c.isalnum() else "_" for c in column).lstrip("_0123456789")
            return {"output": f"{plain[:80] or 'column'}_histogram", **options}
        return options

    @field_validator("range", mode="before")
    @classmethod
    def _convert_units(cls, ends: object, info: ValidationInfo) -> object:
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ValueError("write it as [LOW, HIGH]")
        return [in_unit_of(info.data.get("column"), end) for end in ends]

    @model_validator(mode="after")
    def _has_bins(self) -> Self:
        low, high = self.range
        if self.scale == "log" and low <= 0:
            raise ValueError("with `scale: log`, `range` must start above 0")
        if not (0 < high - low < math.inf and np.all(np.diff(self._edges) > 0)):
            raise ValueError("`range` must run from a lower value to a higher one, with room for the bins")
        return self

    @property
    def _edges(self) -> Array:
        low, high = self.range
        if self.scale == "log":
            return np.geomspace(low, high, self.bins + 1)
        # Dividing last puts an edge such as 0.3 on the very number that is written 0.3.
        return np.append(low + (high - low) * np.arange(self.bins) / self.bins, high)

    @makes_table("_{output}_tally", needs={"rows": "{table}"}, adds=columns.TALLY, uses=("{column}",))
    def count(self, rows: Table, span: Span, channel: Channel) -> Table:
        """The slots are the underflow, the bins, the overflow and NaN."""
        values = numbers(rows, self.column, self.table).astype(float)
        if self.per_live_time and "in_veto" in rows and rows["in_veto"].any():
            channel.warn(
                "Events in dead time are counted, so the rate is too high. Select `in_veto: 0` first."
            )
        return tally(span, np.searchsorted(self._edges, values, side="right") + np.isnan(values))

    @makes_result("{output}_bins", needs={"tallies": "_{output}_tally", "namesake": "{output}_bins"})
    def add_up(
        self, tallies: Table, channel: Channel, exposure: Timed | None = None, namesake: Binned | None = None
    ) -> Binned:
        if namesake is not None:
            raise ChainError(f"two histograms are named '{self.output}'. Give one of them its own `output:`.")
        slots = totals(tallies, self.bins + 3)
        self._tell_of_rows_left_out(slots, channel)
        inside, underflow, overflow = slots[1:-2].astype(float), float(slots[0]), float(slots[-2])
        dimension = dimension_of(self.column)
        declared = channel.columns.get(self.table, {}).get(self.column)
        unit = declared.unit if declared else dimension.unit if dimension else ""
        words = (self.column.rpartition("_")[0] if dimension else self.column).replace("_", " ")
        x_title = words[:1].upper() + words[1:] + (f" [{unit}]" if unit else "")
        title, edges = f"{self.column} of {self.table}", self._edges
        counts = Curve(title, x_title, "Counts per bin", edges, inside, inside, underflow, overflow)
        if not self.per_live_time:
            return Binned(self.output, counts)

        live_time_s = self._live_time_s(channel, exposure)
        live_time = live_time_s / TIME.factors[self.time_unit]
        channel.note(f"Divided by {live_time_s:,.6g} s of live time; no efficiency is corrected for.")
        weights = 1 / (live_time * np.diff(edges))
        y_title = f"Rate [counts / ({unit or 'unit'} {self.time_unit})]"
        outside = underflow / live_time, overflow / live_time
        rate = Curve(title, x_title, y_title, edges, inside * weights, inside * weights**2, *outside)
        return Binned(self.output, counts, rate, live_time_s)

    def _tell_of_rows_left_out(self, slots: Array, channel: Channel) -> None:
        total, nans, inside = slots.sum(), slots[-1], slots[1:-2].sum()
        if nans and nans == total:
            reason = f"'{self.column}' is NaN in all {total:,} rows of '{self.table}'."
            if self.column != "energy_kev":
                raise ChannelError(f"{reason} Histogram another column.")
            raise ChannelError(
                f"{reason} The channel has no energy scale: calibrate it, or histogram `amplitude`.",
                Status.NO_CALIBRATION,
            )
        if nans:
            channel.warn(f"{nans:,} of {total:,} rows are left out because '{self.column}' is NaN.")
        tell = channel.note if inside else channel.warn
        tell(f"{inside:,} rows lie in the range, {slots[0]:,} below it and {slots[-2]:,} above.")

    @staticmethod
    def _live_time_s(channel: Channel, exposure: Timed | None) -> float:
        live_time_s = channel.metadata.get("live_time_s") if exposure is None else exposure.live_time_s
        if live_time_s is None or math.isnan(live_time_s):
            raise ChannelError(
                "the live time is unknown: neither the input nor an earlier step states it. "
                "Set `per_live_time: false` for plain counts."
            )
        if live_time_s <= 0:
            raise ChannelError("there is no live time to divide by.", Status.NO_DATA)
        return float(live_time_s)

    @draws("Histogram", needs={"binned": "{output}_bins"})
    def plot(self, figure: Figure, binned: Binned) -> None:
        curve, counts = binned.rate or binned.counts, binned.counts.values
        axes = figure.subplots(subplot_kw={"xscale": self.scale})
        axes.stairs(curve.values, curve.edges, color="C2")
        filled = counts > 0
        if self.bins <= _MOST_BINS_WITH_ERRORS:
            middles, values = ((curve.edges[1:] + curve.edges[:-1]) / 2)[filled], curve.values[filled]
            errors = values / np.sqrt(counts[filled])
            axes.vlines(middles, values - errors, values + errors, color="C2", linewidth=0.6, alpha=0.6)
        if filled.any() and curve.values.max() > 30 * (lowest := curve.values[filled].min()):
            axes.set(yscale="log", ylim=(lowest / 2, curve.values.max() * 2))
        outside = f"{binned.counts.underflow:,.0f} below the range, {binned.counts.overflow:,.0f} above"
        axes.set_title(f"{self.output}: {counts.sum():,.0f} entries; {outside}")
        axes.set_xlabel(curve.x_title, parse_math=False)
        axes.set(xlim=self.range, ylabel=curve.y_title)
