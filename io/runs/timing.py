"""Turns the marks of a clock that files share into sample numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.runs import clocks
from chainrun.io.runs.content import Remarks, Track

# Two of them can be added in int64.
_LARGEST_SAMPLE = 2**62
# A host's clock and a counter that never stopped agree to this, and to a part in 1000 of the time between.
_EPOCH_ERROR_S = 1.0
# Ten years. Later times count from 1970, and cannot have restarted.
_POSIX_S = 3e8
# Stamps that scatter like a Gaussian make no false gap in any run.
_GAP_SIGMAS = 6


@dataclass(eq=False)
class Placed:
    """A track, and where its blocks lie in the run."""

    file: str
    channel: int
    track: Track
    lengths: Array
    starts: Array
    records: bool = False
    has_clock: bool = True
    shift: int = 0
    """What was added to the file's own sample numbers."""

    @property
    def is_clocked(self) -> bool:
        """Whether the blocks are placed by times or by a digitiser's counter."""
        return self.track.times_s is not None or bool(self.track.tick)

    @property
    def stop(self) -> int:
        return int((self.starts + self.lengths).max())


def by_channel(parts: Sequence[Placed]) -> dict[int, list[Placed]]:
    grouped: dict[int, list[Placed]] = {}
    for part in parts:
        grouped.setdefault(part.channel, []).append(part)
    return grouped


def in_range(marks: Array) -> bool:
    return bool(np.all(np.abs(np.asarray(marks, np.float64)) < _LARGEST_SAMPLE))


def number_by_clock(parts: Sequence[Placed], rates_hz: Mapping[int, float], remarks: Remarks) -> None:
    """Set the `starts` of the parts that have times or a counter. Times are counted from the earliest."""
    clocked = [part for part in parts if part.is_clocked]
    shifts_s = _epoch_shifts_s(clocked, remarks)
    channels = [_Blocks(group, rates_hz[n], shifts_s, remarks) for n, group in by_channel(clocked).items()]
    if len({blocks.mend_counter() for blocks in channels}) > 1:
        remarks.warnings.append(
            "The counter wraps or restarts more often in some channels than in others, so times may not "
            "compare between channels."
        )
    origin_s = min((float(blocks.marks.min()) for blocks in channels if blocks.timed), default=0.0)
    for blocks in channels:
        blocks.number(origin_s)


def _epoch_shifts_s(parts: Sequence[Placed], remarks: Remarks) -> dict[Placed, float]:
    """What brings each part onto the earliest counter. It is zero unless the counter restarted in between."""
    began = {
        part: (part.track.epoch_s + float(part.track.times_s[0]), part.track.epoch_s)
        for part in parts
        if part.track.epoch_s is not None and part.track.times_s is not None
    }
    shifts_s: dict[Placed, float] = {}
    last_s = last_epoch_s = shift_s = 0.0
    for part, (began_s, epoch_s) in sorted(began.items(), key=lambda item: item[1]):
        if shifts_s and abs(epoch_s - last_epoch_s) > _EPOCH_ERROR_S + 1e-3 * (began_s - last_s):
            shift_s += epoch_s - last_epoch_s
            remarks.notes.append(
                "The counter restarts between files, which were placed by their POSIX times."
            )
        shifts_s[part], last_s, last_epoch_s = shift_s, began_s, epoch_s
    return shifts_s


class _Blocks:
    """The blocks of one channel, in the order of the files. Their `marks` are seconds or sample numbers."""

    def __init__(
        self, parts: Sequence[Placed], rate_hz: float, shifts_s: Mapping[Placed, float], remarks: Remarks
    ) -> None:
        self._parts, self._remarks = parts, remarks
        self.timed = parts[0].track.times_s is not None
        self._samples_per_mark = rate_hz if self.timed else 1
        self._records = any(part.records for part in parts)
        self._lengths = np.concatenate([part.lengths for part in parts])
        self._file = np.repeat(np.arange(len(parts)), [len(part.lengths) for part in parts])
        self.marks = np.concatenate(
            [
                np.asarray(part.track.times_s, np.float64) + shifts_s.get(part, 0)
                if self.timed
                else part.starts
                for part in parts
            ]
        )

    def mend_counter(self) -> int:
        """Make the marks go on where the counter wraps, or restarts in a file. Returns how often it does."""
        tick, spans = self._parts[0].track.tick, np.maximum(self._lengths, 1) / self._samples_per_mark
        if tick is None or np.all(np.diff(self.marks) >= 0) or clocks.are_shuffled(self.marks, spans):
            return 0
        opens_file = np.diff(self._file) > 0
        wraps, bits = clocks.find_wraps(self.marks / tick, spans / tick, opens_file)
        restarts = clocks.find_restarts(self.marks) & ~wraps & ~opens_file
        for step in np.flatnonzero(restarts).tolist():
            restarts[step] = not self._is_copy(step + 1)
        # After a restart, one block's length stands for the time that is not known.
        added = wraps * 2.0**bits * tick + restarts * (2 * spans[:-1] - np.diff(self.marks))
        self.marks = self.marks + np.cumsum(np.append(0, added)).astype(self.marks.dtype)
        if wraps.any():
            self._remarks.notes.append(
                f"The clock is a counter of {bits} bits, and was followed past its wraps."
            )
        for file in np.unique(self._file[1:][restarts]):
            self._remarks.warnings.append(
                f"{self._parts[file].file}: its clock restarts. The blocks were kept in their stored order, "
                "with a gap there whose true length is unknown."
            )
        return int(np.count_nonzero(wraps | restarts))

    def number(self, origin_s: float) -> None:
        order = np.argsort(self.marks, kind="stable")
        starts, lengths = self.marks[order], self._lengths[order]
        if self.timed:
            starts = self._from_times((starts - origin_s) * self._samples_per_mark, lengths)
        self._check_files_do_not_mingle(order, starts)
        if self._records and 2 * np.count_nonzero(np.diff(starts) == 0) > len(starts):
            self._remarks.warnings.append(
                "Most records have the same time as the one before, so the clock is too coarse or does not "
                "run. They were moved apart in their stored order, and their times are not true ones."
            )
            starts = clocks.kept_apart(starts, lengths)
            for part in self._parts:
                part.has_clock = False
        ends = np.cumsum([len(part.lengths) for part in self._parts])
        for part, own in zip(self._parts, np.split(starts[np.argsort(order)], ends[:-1]), strict=True):
            part.starts = own

    def _is_copy(self, block: int) -> bool:
        """Whether an earlier block has the same mark and the same samples."""

        def samples(index: int) -> Array:
            part = self._parts[self._file[index]]
            place = int(self._lengths[np.searchsorted(self._file, self._file[index]) : index].sum())
            return np.asarray(part.track.samples[place : place + int(self._lengths[index])])

        twins = np.flatnonzero(self.marks[:block] == self.marks[block])
        return len(twins) > 0 and np.array_equal(samples(twins[0]), samples(block))

    def _from_times(self, times: Array, lengths: Array) -> Array:
        """From sorted times, in samples. Blocks that follow within the clock's error are contiguous."""
        if not in_range(times):
            raise InputError(
                f"{self._parts[0].file}: the times of channel {self._parts[0].channel} are corrupt."
            )
        steps = np.diff(np.rint(times).astype(np.int64), prepend=0)
        if not self._records and len(times) > 1:
            spans = lengths[:-1]
            follows = self._follow(np.diff(times) - spans, spans)
            steps[1:][follows] = spans[follows]
        return np.cumsum(steps)

    def _follow(self, waits: Array, spans: Array) -> Array:
        stated_s = max(part.track.jitter_s for part in self._parts)
        rounding_s = stated_s + 2 * np.spacing(np.abs(self.marks).max())
        error = max(0.5, rounding_s * self._samples_per_mark)
        follows: Array = np.abs(waits) <= error
        if self._parts[0].track.loses_whole_blocks:
            return follows | (np.abs(clocks.lasting(waits)) <= error)
        if error > 1 and follows.any():
            self._remarks.warnings.append(
                f"The times are too coarse to show a gap of up to {rounding_s:.2g} s. Blocks that follow "
                "within that were joined. Set `records: true` to keep them apart."
            )
        # A reader that states no error has an exact counter, and no host's clock.
        if follows.all() or not stated_s or (sigma := clocks.jitter_of(waits, spans)) is None:
            return follows
        lasting, limit = clocks.lasting(waits), np.minimum(_GAP_SIGMAS * sigma, spans / 2)
        said = self._remarks.notes if np.median(limit) == _GAP_SIGMAS * sigma else self._remarks.warnings
        said.append(
            f"The times jitter, as a host's clock does, so a gap of under "
            f"{np.median(limit) / self._samples_per_mark:.1g} s does not show."
        )
        return follows | (np.abs(lasting) <= np.maximum(error, limit))

    def _check_files_do_not_mingle(self, order: Array, starts: Array) -> None:
        """Blocks that lie in the gaps of another file mean that the clock restarted in between."""
        file = self._file[order]
        changes = np.flatnonzero(np.diff(file))
        steps = np.diff(starts)[changes]
        is_posix = self.timed and (self.marks.min() > _POSIX_S or self._parts[0].track.epoch_s is not None)
        # Copies of a stream start together, and are read once later on.
        in_gaps = np.any(steps > self._lengths[order][changes]) and (self._records or np.all(steps > 0))
        # Coarse times would let the blocks of a copy pass for the next ones.
        may_not_mingle = (in_gaps and not is_posix) or self._parts[0].track.loses_whole_blocks
        if len(changes) >= len(self._parts) and may_not_mingle:
            place = changes[np.argmin(np.diff(file)[changes])]
        elif self._records and np.any(steps == 0) and self._is_copy(order[changes[np.argmin(steps)] + 1]):
            place = changes[np.argmin(steps)]
        else:
            return
        one, other = (self._parts[index].file for index in sorted(file[place : place + 2]))
        raise InputError(
            f"{other}: it overlaps {one} in time. If the clock restarts in each file, set `join: apart`. "
            "If one is a copy of the other, leave it out."
        )
