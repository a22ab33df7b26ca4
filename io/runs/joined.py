"""A run as the engine sees it: the blocks of all its files, in order and each sample once."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from chainrun.core import Array, ChannelInfo, InputError, Source, Table
from chainrun.core.model.source import masked_as_nan
from chainrun.io.runs.files import naming_the_file
from chainrun.io.runs.numbering import Placed

# Blocks that agree for this many samples are copies.
_MOST_COMPARED = 2**20
_NO_FLAGS = Table(sample=np.empty(0, np.int64), energy_kev=np.empty(0))

REPAIRS = {
    "sorted": "Blocks that were out of order were sorted ({} of them).",
    "repeated": "Where blocks repeat samples of the block before ({} of them), each sample was taken once.",
    "trimmed": "Some records overlap in time with the one before ({} of them), so a pulse may be in two. "
    "A chain for records reads each whole. In the stream, the later one loses its start.",
    "widened": "Channels whose sample type differs between files ({} of them) are read in the wider type.",
}


class JoinedChannel:
    """Finds a channel's samples, by number, in the files that hold them."""

    def __init__(self, parts: Sequence[Placed], repairs: Counter[str]) -> None:
        self.holds_records = any(part.records for part in parts)
        self.has_clock = all(part.has_clock for part in parts)
        self._files = [part.file for part in parts]
        self._stores = [masked_as_nan(part.track.samples) for part in parts]
        types = {self._stored(index, 0, 0).dtype.newbyteorder("=") for index in range(len(parts))}
        self._dtype = np.result_type(*types) if types else np.dtype(float)
        repairs["widened"] += len(types) > 1
        if self._dtype.kind not in "iuf":
            raise InputError(f"{self._files[0]}: samples must be integers or floats, not {self._dtype}.")

        # One column for each block: its start, its stop, its file, and its place among the stored samples.
        blocks = np.hstack([np.empty((4, 0), np.int64), *(_blocks(*pair) for pair in enumerate(parts))])
        numbers = np.flatnonzero(blocks[1] > blocks[0])
        if disordered := int(np.count_nonzero(np.diff(blocks[0, numbers]) < 0)):
            numbers = numbers[np.argsort(blocks[0, numbers], kind="stable")]
        repairs["sorted"] += disordered
        if disordered or len(numbers) < blocks.shape[1]:
            blocks = blocks[:, numbers]
        trimmed, is_copy = self._without_overlaps(blocks, parts, repairs)
        if is_copy.any():
            blocks, numbers = blocks[:, ~is_copy], numbers[~is_copy]
        # As records, the blocks stay whole and apart.
        self.record_bounds, self.record_numbers, self._record_places = blocks[:2].T, numbers, blocks[2:]
        start, stop, file, place = trimmed
        touches = (start[1:] == stop[:-1]) & (not self.holds_records)
        self.segments = np.column_stack(_merged(start, stop, touches)[1:])
        stored_in_turn = (np.diff(file) == 0) & (np.diff(place) == np.diff(start))
        opens, self._starts, self._stops = _merged(start, stop, touches & stored_in_turn)
        self._file, self._place = file[opens], place[opens]

    def read(self, start: int, stop: int) -> Array:
        pieces = []
        index = int(np.searchsorted(self._stops, start, side="right"))
        while start < stop:
            if index == len(self._starts) or start < self._starts[index]:
                raise IndexError(f"sample {start} was not recorded")
            count = min(stop, int(self._stops[index])) - start
            place = int(self._place[index] + start - self._starts[index])
            pieces.append(self._stored(int(self._file[index]), place, count))
            start += count
            index += 1
        return self._joined(pieces)

    def read_records(self, first: int, last: int) -> Array:
        """Records that are stored in turn are read at once."""
        files, places = self._record_places[:, first:last]
        ends = places + np.diff(self.record_bounds[first:last]).ravel()
        opens, starts, stops = _merged(places, ends, (np.diff(files) == 0) & (places[1:] == ends[:-1]))
        runs = np.column_stack([files[opens], starts, stops - starts]).tolist()
        return self._joined([self._stored(*run) for run in runs])

    def _joined(self, pieces: Sequence[Array]) -> Array:
        if len(pieces) == 1:
            return pieces[0].astype(self._dtype, copy=False)
        return np.concatenate([np.empty(0, self._dtype), *pieces], dtype=self._dtype)

    def _stored(self, file: int, place: int, count: int) -> Array:
        with naming_the_file(self._files[file]):
            samples = np.asarray(self._stores[file][place : place + count])
        if samples.shape != (count,):
            raise InputError(f"{self._files[file]}: {count} samples were asked of it, not {samples.shape}.")
        return samples

    def _without_overlaps(
        self, blocks: Array, parts: Sequence[Placed], repairs: Counter[str]
    ) -> tuple[Array, Array]:
        """The blocks with each sample once, and which of the given blocks only repeat an earlier one."""
        start, stop, file, place = blocks
        is_copy = np.zeros(len(start), bool)
        reached = np.maximum.accumulate(stop)
        overlapping = np.flatnonzero(start[1:] < reached[:-1]) + 1
        if len(overlapping) == 0:
            return blocks, is_copy
        furthest = np.maximum.accumulate(np.where(stop == reached, np.arange(len(stop)), 0))
        cut = np.zeros_like(start)
        for later in overlapping:
            earlier = furthest[later - 1]
            shared = int(min(stop[earlier], stop[later]) - start[later])
            one, other = parts[file[earlier]], parts[file[later]]
            is_inside = stop[later] <= stop[earlier]
            # Records on one clock may overlap, so their samples are read only if one could be a copy.
            may_differ = self.holds_records and (one is other or other.is_clocked)
            count = min(shared, _MOST_COMPARED)
            same = (is_inside or not may_differ) and np.array_equal(
                self._stored(file[earlier], int(place[earlier] + start[later] - start[earlier]), count),
                self._stored(file[later], int(place[later]), count),
                equal_nan=True,
            )
            # A coarse clock can misplace a record by a few samples, but not by half of its length.
            misplaced = other.track.times_s is not None and 2 * shared < stop[later] - start[later]
            if not (same or misplaced or may_differ):
                raise _overlap_error(one, other, int(start[later]), shared)
            is_copy[later] = same and is_inside
            separate = not is_copy[later] and (self.holds_records or not same)
            cut[later] = shared + separate
            repairs["trimmed" if separate else "repeated"] += 1
        return np.array([start + cut, stop, file, place + cut])[:, start + cut < stop], is_copy


def _blocks(file: int, part: Placed) -> Array:
    places = np.cumsum(part.lengths) - part.lengths
    return np.array([part.starts, part.starts + part.lengths, np.full_like(places, file), places])


def _merged(start: Array, stop: Array, continues: Array) -> tuple[Array, Array, Array]:
    """Which intervals open a run of intervals that continue each other, and the limits of those runs."""
    opens = np.append(True, ~continues)[: len(start)]
    if opens.all():  # as for records, of which there may be millions: no copies
        return opens, start, stop
    return opens, start[opens], stop[np.roll(opens, -1)]


def _overlap_error(one: Placed, other: Placed, start: int, count: int) -> InputError:
    where = f"samples {start} to {start + count} of channel {one.channel}"
    if one is other:
        return InputError(
            f"{one.file}: two blocks overlap, with different values for {where}. Mend the file's numbering, "
            "or set `records: true` if its blocks are triggered records."
        )
    return InputError(
        f"{other.file}: it overlaps {one.file}, with different values for {where}. If the numbering restarts "
        "in each file, set `join: apart`, or `join: contiguous` if no time passed between them."
    )


class JoinedSource(Source):
    """The streams and heater flags of a run."""

    def __init__(
        self,
        channels: Mapping[int, ChannelInfo],
        streams: Mapping[int, JoinedChannel],
        heater: Mapping[int, Table],
    ) -> None:
        self.channels = channels
        self._streams = streams
        self.holds_records = all(each.holds_records for each in streams.values() if len(each.segments))
        self._heater = {channel: flags.sorted_by("sample") for channel, flags in heater.items() if len(flags)}
        self.tables = frozenset({"heater"} if self._heater else ())

    def read(self, channel: int, start: int, stop: int) -> Array:
        return self._streams[channel].read(int(start), int(stop))

    def record_bounds(self, channel: int) -> Array:
        return self._streams[channel].record_bounds

    def record_numbers(self, channel: int, first: int, last: int) -> Array:
        return self._streams[channel].record_numbers[first:last]

    def read_records(self, channel: int, first: int, last: int) -> Array:
        return self._streams[channel].read_records(first, last)

    def read_table(self, name: str, channel: int, start: int, stop: int) -> Table:
        if name != "heater":
            raise KeyError(name)
        flags = self._heater.get(channel, _NO_FLAGS)
        return flags.where(slice(*np.searchsorted(flags["sample"], [start, stop])))
