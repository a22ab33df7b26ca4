"""Keeps the rows of a table that pass declared cuts, and counts what each cut removes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import field_validator, model_validator

from chainrun.core import (
    Array,
    Channel,
    Curve,
    Options,
    Processor,
    Result,
    Span,
    Table,
    describes,
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.spectra import columns
from chainrun.plugins.spectra.tally import Name, in_unit_of, numbers, tally, totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIME_COLUMNS = ("sample", "time_s")


class Cut(Options):
    """The values of one column that pass. NaN never does."""

    min: int | float | None = None
    """The lowest value that passes."""
    max: int | float | None = None
    """The highest value that passes."""
    equals: bool | int | float | None = None
    """The only value that passes."""

    @model_validator(mode="after")
    def _can_pass(self) -> Self:
        if (self.equals is None) == (self.min is None and self.max is None):
            raise ValueError("give `min`, `max` or both, or else `equals` alone")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` is above `max`, so nothing could pass")
        return self

    def passes(self, values: Array) -> Array:
        low, high = (self.min, self.max) if self.equals is None else (self.equals, self.equals)
        return np.asarray(
            (True if low is None else values >= low) & (True if high is None else values <= high)
        )

    def describe(self, column: str) -> str:
        if self.equals is not None:
            return f"{column} = {self.equals:.15g}"
        if self.max is None:
            return f"{column} >= {self.min:.15g}"
        return f"{'' if self.min is None else f'{self.min:.15g} <= '}{column} <= {self.max:.15g}"


@dataclass(frozen=True)
class CutCount(Result):
    column: str
    text: str
    before: int
    after: int


@dataclass(frozen=True)
class CutFlow(Result):
    """Every cut made on one table so far, in order."""

    table: str
    cuts: tuple[CutCount, ...]

    @property
    def left(self) -> list[int]:
        """The number of rows before the first cut, and after each."""
        return [self.cuts[0].before, *(cut.after for cut in self.cuts)]

    @describes(lambda self: columns.of_cut_flow(self.table, [cut.column for cut in self.cuts]))
    def summary(self) -> Mapping[str, float]:
        after = {f"{self.table}_after_{cut.column}": cut.after for cut in self.cuts}
        return {f"{self.table}_before_cuts": self.left[0], **after, f"{self.table}_selected": self.left[-1]}

    def headline(self) -> Mapping[str, str]:
        return {f"Selected {self.table}": f"{self.left[-1]:,} of {self.left[0]:,}"}

    def objects(self) -> Mapping[str, Curve]:
        title = ", ".join(["0: all", *(f"{n}: {cut.text}" for n, cut in enumerate(self.cuts, start=1))])
        edges, left = np.arange(len(self.left) + 1) - 0.5, np.array(self.left, float)
        return {f"{self.table}_cut_flow": Curve(title, "Cuts applied", "Rows left", edges, left, left)}


class Select(Processor):
    """Keeps the rows of a table that pass every cut, and counts the rows left after each."""

    cuts: dict[str, Cut | None]
    """For each column, in order: `{min: 1, max: 2}` (either or both, ends included), or the one value to
    keep. NaN fails. A column named `*_kev`, `*_s` or `*_hz` takes units. `null` switches a cut off."""
    table: Name = "events"
    """The table to cut. Later steps, and the output, get the rows that pass."""

    @field_validator("cuts", mode="before")
    @classmethod
    def _spell_out(cls, cuts: object) -> object:
        def spelled(column: str, cut: object) -> object:
            if isinstance(cut, list | tuple):
                raise ValueError(f"write the range of '{column}' as {{min: LOW, max: HIGH}}")
            if cut is None or isinstance(cut, Cut):
                return cut
            limits = cut if isinstance(cut, Mapping) else {"equals": cut}
            return {key: in_unit_of(column, value) for key, value in limits.items()}

        if not isinstance(cuts, Mapping):
            return cuts
        if all(cut is None for cut in cuts.values()):
            raise ValueError("give at least one cut, such as `shape_indicator: {max: 3}`")
        return {column: spelled(column, cut) for column, cut in cuts.items()}

    @property
    def _active(self) -> list[tuple[str, Cut]]:
        return [(column, cut) for column, cut in self.cuts.items() if cut is not None]

    def _fates(self, rows: Table) -> Array:
        """For each row, twice the number of cuts that it gets through, plus 1 if NaN then stops it."""
        fates = np.full(len(rows), 2 * len(self._active))
        for position, (column, cut) in reversed(list(enumerate(self._active))):
            values = numbers(rows, column, self.table)
            fates = np.where(cut.passes(values), fates, 2 * position + np.isnan(values))
        return fates

    @makes_table(
        "_{table}_cut_tally",
        needs={"rows": "{table}"},
        adds=columns.TALLY,
        uses=lambda self: [name for name, _ in self._active],
    )
    def count(self, rows: Table, span: Span) -> Table:
        return tally(span, self._fates(rows))

    @makes_table("{table}", needs={"rows": "{table}"}, adds={})
    def keep(self, rows: Table) -> Table:
        return rows.where(self._fates(rows) == 2 * len(self._active))

    @makes_result("{table}_cut_flow", needs={"tallies": "_{table}_cut_tally", "earlier": "{table}_cut_flow"})
    def add_up(
        self,
        tallies: Table,
        channel: Channel,
        earlier: CutFlow | None = None,
        rate_spectrum: Result | None = None,
    ) -> CutFlow:
        if rate_spectrum and self.table == "events":
            channel.warn(
                "These cuts come after RateSpectrum, so they are not in its spectrum. Move them before it."
            )
        fates = totals(tallies, 2 * len(self._active) + 2).reshape(-1, 2)
        left = np.cumsum(fates.sum(axis=1)[::-1])[::-1].tolist()
        counts = []
        for position, (column, cut) in enumerate(self._active):
            count, nans = (
                CutCount(column, cut.describe(column), *left[position : position + 2]),
                fates[position, 1],
            )
            counts.append(count)
            channel.note(f"{count.text} keeps {count.after:,} of {count.before:,} rows of '{self.table}'.")
            if nans:
                channel.warn(f"{nans:,} of {count.before:,} rows fail {count.text} because it is NaN.")
            if column in _TIME_COLUMNS:
                channel.warn(
                    f"The cut on {column} leaves the live time as it was, so rates come out too low."
                )
        return CutFlow(self.table, (*(earlier.cuts if earlier else ()), *counts))

    @draws("Rows left after each cut", needs={"flow": "{table}_cut_flow"})
    def plot(self, figure: Figure, flow: CutFlow) -> None:
        own = [cut.describe(column) for column, cut in self._active]
        if own != [cut.text for cut in flow.cuts[-len(own) :]]:
            return  # A later Select of the same table draws these cuts with its own.
        figure.set_figheight(min(0.9 + 0.35 * len(flow.left), 12))
        axes = figure.subplots()
        bars = axes.barh(range(len(flow.left)), flow.left, height=0.6, color="C2")
        removed = ["", *(f"  ({cut.before - cut.after:,} removed)" for cut in flow.cuts)]
        axes.bar_label(bars, [f"{n:,}{more}" for n, more in zip(flow.left, removed, strict=True)], padding=4)
        labels = [f"all {self.table}", *(cut.text for cut in flow.cuts)]
        axes.set_yticks(range(len(labels)), labels, parse_math=False)
        axes.set(xlabel="Rows", xlim=(0, 1.25 * max(*flow.left, 1)))
        axes.yaxis.grid(False)
        axes.invert_yaxis()
