"""What `Select` and `Histogram` share: reading a column, and counting its rows span by span.

A tally has one row for each span and slot. Its rows depend on how the run is cut, but their sums do not.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from chainrun.core import Array, ChainError, Span, Table
from chainrun.core.model.options import ENERGY, FREQUENCY, TIME, Dimension

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=100)]

_DIMENSIONS = {"kev": ENERGY, "s": TIME, "hz": FREQUENCY}


def dimension_of(column: str) -> Dimension | None:
    """What a column measures, if its name ends in a unit."""
    stem, _, ending = column.rpartition("_")
    return _DIMENSIONS.get(ending.lower()) if stem else None


def in_unit_of(column: object, value: object) -> object:
    """A value such as `1 MeV` as a number in the column's unit. Anything else is left as it is."""
    dimension = dimension_of(str(column))
    return dimension.parse(value) if dimension and isinstance(value, str) else value


def numbers(rows: Table, column: str, table: str) -> Array:
    """A column that holds one number for each row."""
    if rows.holds_intervals:
        raise ChainError(
            f"'{table}' holds stretches of time, which cannot be counted. Name a table of events."
        )
    values = rows[column]
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise ChainError(f"the column '{column}' of '{table}' does not hold one number a row. Name another.")
    return values


def tally(span: Span, slots: Array) -> Table:
    """How often each slot occurs in one span."""
    slot, count = np.unique(slots, return_counts=True)
    return Table(sample=np.full(len(slot), span.start), slot=slot.astype(np.int64), count=count)


def totals(tallies: Table, slots: int) -> Array:
    """The count in each slot, over all spans."""
    counts = np.zeros(slots, np.int64)
    np.add.at(counts, tallies["slot"], tallies["count"])
    return counts
