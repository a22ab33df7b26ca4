"""Measures records in batches that do not depend on how the run is cut."""

from collections.abc import Callable

from chainrun.core import Array, Records, Table

# Spreads numpy's cost for each call over many records, and still fits the processor's cache.
_SAMPLES_A_BATCH = 2**19


def measured(records: Records, first: int, last: int, measure: Callable[[Array], Table]) -> Table:
    """Return what `measure` makes of the records [first, last), with one row for each.

    The last digits of a matrix product depend on its other rows, so the batches are anchored to the index.
    """
    length = int(records.bounds[0, 1] - records.bounds[0, 0])
    size = 2 ** (max(_SAMPLES_A_BATCH // length, 1).bit_length() - 1)
    firsts = range(min(first, len(records) - 1) // size * size, max(last, min(first + 1, len(records))), size)
    rows = Table.concat(measure(records.read(at, min(at + size, len(records)))) for at in firsts)
    return rows.where(slice(first - firsts[0], last - firsts[0]))
