"""Records that lie here and there in a file, each with its channel and its time."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.runs.addresses import addressed
from chainrun.io.runs.content import FileContent, Samples, Track
from chainrun.io.runs.heater import rows_by_channel, whole_numbers
from chainrun.io.runs.pages import PagedSamples, Pages

# Many short records are then read at once, and a long one brings little that is not wanted.
_PAGE_VALUES = 2**17


class InPages(Pages):
    """Values that hold records, read a page at a time."""

    def __init__(self, stored: Samples, shared: bool = False) -> None:
        super().__init__(stored[0:0].dtype)
        self._stored, self.shared = stored, shared

    def decode(self, page: int) -> Array:
        return self._stored[page * _PAGE_VALUES : (page + 1) * _PAGE_VALUES]

    def runs(self, offsets: Array, lengths: Array) -> PagedSamples:
        """The `lengths` values that start at each of `offsets`, one run after the other."""
        starts, stops = offsets.astype(np.int64), offsets.astype(np.int64) + lengths
        counts = (stops - 1) // _PAGE_VALUES - starts // _PAGE_VALUES + 1
        run = np.repeat(np.arange(len(counts)), counts)
        page = starts[run] // _PAGE_VALUES + np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
        low, high = ((edges[run] - page * _PAGE_VALUES).clip(0, _PAGE_VALUES) for edges in (starts, stops))
        return PagedSamples(self, page, low, high - low)


def record_content(
    name: Path | str,
    samples_of: Callable[[Array, int], Samples],
    lengths: Array,
    *,
    records: bool | None,
    channels: Array | None = None,
    boards: Sequence[Array | None] = (),
    width: int = 1,
    times: Array | None = None,
    time_unit_s: float | None = None,
    delays_s: Array | None = None,
    rate_hz: float | None = None,
) -> FileContent:
    """From a row for each record, which holds `width` channels. `records` is the user's option.

    `samples_of` gives the samples of some rows, for one of those channels. A record starts `delays_s` after
    its time. `boards` has the crate and the board of each record, or None for either.
    """
    if channels is not None and width > 1:
        raise InputError(
            f"{name}: each record has {width} channels, and also one channel number. Drop either."
        )
    numbers = np.zeros(len(lengths), int) if channels is None else whole_numbers(name, "channel", channels)
    if len(bad := np.flatnonzero((numbers < 0) | (numbers >= 2**31))):
        raise InputError(f"{name}: record {bad[0] + 1} has the channel number {numbers[bad[0]]}.")
    numbers, addresses = addressed(name, numbers, () if channels is None else boards)
    lengths = np.asarray(lengths, np.int64)
    times_s = None if times is None or time_unit_s is None else times.astype(np.float64) * time_unit_s
    if times_s is not None and delays_s is not None:
        times_s += delays_s
    # Numbered by row, so that records of different rows never seem simultaneous.
    starts = np.cumsum(lengths + 1) - (lengths + 1) if times_s is None and records is not False else None
    tracks = {
        number + column: Track(
            samples=samples_of(rows, column),
            rate_hz=rate_hz,
            lengths=lengths[rows],
            starts=None if starts is None else starts[rows],
            times_s=None if times_s is None else times_s[rows],
            jitter_s=0 if times is None or time_unit_s is None else rounding_of(times) * time_unit_s,
            tick=None if times_s is None else time_unit_s,
            address=addresses.get(number),
        )
        for number, rows in rows_by_channel(numbers)
        for column in range(width)
    }
    unused = "The records were numbered one after the other. Set `time_unit` to place them by their times."
    empty = np.count_nonzero(lengths == 0)
    return FileContent(
        tracks,
        numbered=channels is not None,
        records=True,
        restarts=times_s is None,
        notes=[unused] * (times is not None and times_s is None),
        warnings=[f"{name}: {empty} of its records hold no samples, and were left out."] * bool(empty),
    )


def rounding_of(times: Array) -> float:
    """How far the step between two stored times can be wrong, in their own unit."""
    return float(np.spacing(np.abs(times).max(initial=0))) if times.dtype.kind == "f" else 0.99
