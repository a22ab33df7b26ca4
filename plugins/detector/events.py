"""What the steps that measure each event's traces share."""

from collections.abc import Callable

from chainrun.core import Table

# The columns with which `Traces` finds an event in its record.
RECORD_PLACE = ("sample", "record", "arrival")
# 4 MB of float64, of which a measurement makes some copies.
_SAMPLES_A_BATCH = 2**19


def in_batches(events: Table, length: int, measure: Callable[[Table], Table]) -> Table:
    """Apply `measure` to a few events at a time, whose traces have `length` samples, and join its rows."""
    size = max(_SAMPLES_A_BATCH // length, 1)
    return Table.concat(
        measure(events.where(slice(at, at + size))) for at in range(0, max(len(events), 1), size)
    )
