"""Rows of numbers, held as columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core.model.errors import did_you_mean
from chainrun.core.model.stream import Array


@dataclass(frozen=True)
class Column:
    """What a column of a table holds. The output, the report, the viewer and the manual show it.

    Parameters
    ----------
    description : str
        One short phrase, such as `Fitted height of the pulse`.
    unit : str, optional
        For example `keV`, `s` or `input units`. Counts, flags and ratios have none.
    """

    description: str
    unit: str = ""

    def labelled(self, name: str) -> str:
        """Return `name` with the unit in brackets, as on an axis."""
        return f"{name} [{self.unit}]" if self.unit else name


Columns = Mapping[str, Column]
# By name; or, for several tables, by table and then by name.
DeclaredColumns = Mapping[str, Column] | Mapping[str, Columns]


def columns_by_table(
    declared: DeclaredColumns, first: str, values: Mapping[str, Any] | None = None
) -> dict[str, Columns]:
    """Sort declared columns by table. Those of no named table belong to `first`.

    If `values` are given, they replace each `{name}` in the names, the descriptions and the units.
    """

    def filled(text: str) -> str:
        return re.sub(r"\{(\w+)\}", lambda match: str((values or {}).get(match[1], match[0])), text)

    found: dict[str, Columns] = {}
    for key, entry in declared.items():
        table, columns = (first, {key: entry}) if isinstance(entry, Column) else (filled(key), entry)
        if not isinstance(columns, Mapping) or not all(isinstance(c, Column) for c in columns.values()):
            raise TypeError(f"'{key}' must be declared as Column(description, unit), not as {entry!r}")
        own = {filled(n): Column(filled(c.description), filled(c.unit)) for n, c in columns.items()}
        found[table] = {**found.get(table, {}), **own}
    return found


class MissingColumnError(KeyError):
    """A table lacks the column that was asked for."""

    def __str__(self) -> str:
        return str(self.args[0])


class Table:
    """Named numpy columns of equal length.

    A table that a processor makes for a span places its rows in time: by a `sample` column, or as
    intervals [`start`, `stop`). Intervals that touch and agree in every other column are one interval.
    """

    def __init__(self, columns: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> None:
        self._columns = {name: np.asarray(values) for name, values in {**(columns or {}), **more}.items()}
        if len(found := {values.shape[:1] for values in self._columns.values()}) > 1 or () in found:
            lengths = {name: values.shape[:1] for name, values in self._columns.items()}
            raise ValueError(f"the columns of a table must be arrays of one length, not {lengths}")

    @property
    def columns(self) -> Mapping[str, Array]:
        return MappingProxyType(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            raise MissingColumnError(f"there is no column '{name}'. {did_you_mean(name, self._columns)}")
        return self._columns[name]

    def __repr__(self) -> str:
        return f"Table({len(self)} rows: {', '.join(self._columns)})"

    def where(self, rows: Array | slice) -> Table:
        """The rows picked by a mask, an index array or a slice."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.shape == (len(self),):
            rows = rows.nonzero()[0]  # Else each column would search the mask again.
        return Table({name: values[rows] for name, values in self._columns.items()})

    def with_columns(self, **columns: ArrayLike) -> Table:
        """A copy with columns added or replaced."""
        return Table(self._columns, **columns)

    def without(self, *names: str) -> Table:
        return Table({name: values for name, values in self._columns.items() if name not in names})

    def sorted_by(self, name: str) -> Table:
        keys = self[name]
        return self if (keys[1:] >= keys[:-1]).all() else self.where(np.argsort(keys, kind="stable"))

    @staticmethod
    def concat(tables: Iterable[Table]) -> Table:
        """The rows of all the tables, in turn. They must have the same columns."""
        parts = [table for table in tables if table.columns]
        if len(parts) < 2:
            return parts[0] if parts else Table()
        for part in parts:
            if part.columns.keys() != parts[0].columns.keys():
                raise ValueError(f"cannot join {parts[0]} and {part}: their columns differ")
        filled = [part for part in parts if len(part)] or parts[:1]
        return Table({name: np.concatenate([part[name] for part in filled]) for name in parts[0].columns})

    @property
    def holds_intervals(self) -> bool:
        return "sample" not in self and "start" in self and "stop" in self

    def between(self, start: int, stop: int) -> Table:
        """The rows that lie in [start, stop), in time order. Intervals are cut to fit."""
        if not self.holds_intervals:
            rows = self.sorted_by("sample")
            return rows.where(slice(*rows["sample"].searchsorted([start, stop])))
        if len(self) == 0:
            return self
        cut = self.with_columns(start=np.maximum(self["start"], start), stop=np.minimum(self["stop"], stop))
        return cut.where(cut["start"] < cut["stop"]).sorted_by("start")

    def coalesced(self) -> Table:
        """The same intervals, with those that touch or overlap, and are otherwise equal, made one."""
        if len(self) < 2:
            return self
        labels = list(self.without("start", "stop").columns.values())
        rows = self.where(np.lexsort([self["start"], *labels]))
        new_label = np.zeros(len(rows) - 1, bool)
        for values in rows.without("start", "stop").columns.values():
            new_label |= values[1:] != values[:-1]
        parts = np.split(rows["stop"], np.flatnonzero(new_label) + 1)
        furthest = np.concatenate([np.maximum.accumulate(part) for part in parts])
        opens = np.append(True, new_label | (rows["start"][1:] > furthest[:-1]))
        return rows.where(opens).with_columns(stop=furthest[np.append(opens[1:], True)]).sorted_by("start")


def with_channel(rows: Table, channel: int) -> Table:
    return Table({"channel": np.full(len(rows), channel, np.int32), **rows.without("channel").columns})
