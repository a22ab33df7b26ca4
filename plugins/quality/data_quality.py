"""Marks the parts of a raw stream that cannot be trusted."""

import math
from dataclasses import dataclass, replace
from itertools import islice
from typing import ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Column,
    Length,
    Probe,
    Processor,
    Result,
    Span,
    Status,
    Stream,
    Table,
    makes_result,
    makes_stream,
    makes_table,
)
from chainrun.plugins.dsp.intervals import covered, union
from chainrun.plugins.dsp.robust import clipped_rms
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.quality import baseline_steps, faults as find, repeats, silence
from chainrun.plugins.quality.reasons import VetoReason, intervals

# Gives the usual changes of the baseline to a few percent.
_WINDOWS_STUDIED = 256
# Bounds the time that long windows take.
_MOST_SAMPLES_STUDIED = 2**20
# They give the usual step from one sample to the next to well under a percent.
_ENOUGH_STEPS = 2**18
# If none of this many moves, the channel is dead.
_MOST_WINDOWS_SEARCHED = 8192
# The first shows noise that differs in a twentieth of the run; the second holds a hundred pulses or so.
_FIRST_LOOK = Sampling(span=(8, 2**20), total=(384, 2**21), least_span_windows=4)
_CLOSER_LOOK = replace(_FIRST_LOOK, total=(3072, 2**23))
# With fewer calm pieces, the usual noise is that of a working sensor.
_CALM_SHARE = 0.25
# Each record of a triggered run is a piece, and costs a read.
_MOST_PIECES = 384


@dataclass(frozen=True)
class Normal(Result):
    """What this channel does when all is well."""

    window: int
    noise_run: int
    """The most equal samples in a row that noise can give."""
    step_sigma: float
    """The RMS change from one sample to the next."""
    resolution: float
    smallest_jump: float
    least_roughness: Array
    """The limits of `silence`."""


def _near_reach(normal: Normal) -> int:
    """Return the reach of every search but that for repeats."""
    level = baseline_steps.level_stride(normal.window) * baseline_steps.SAMPLES_A_LEVEL
    steps = (baseline_steps.SLIP_LEVELS + 2 * baseline_steps.LEVELS_A_WINDOW) * level
    return max(4 * normal.window + 3 * normal.noise_run + 8, steps, silence.reach(normal.window))


class DataQuality(Processor):
    """Finds NaN and wild samples, dropouts, silent or repeated data, baseline steps, and clipped pulses.

    It lists them in `faults`, which the veto turns into dead time, and blanks dropouts in the stream.
    """

    not_for_records: ClassVar[str] = (
        "Its faults are stretches of time. RecordFitter flags each record that clips or is not finite."
    )

    flat_length: Length | None = None
    """More equal samples in a row than this are a fault. By default, more than the noise can give."""
    jump_sigmas: float = Field(8.0, gt=0)
    """The smallest baseline jump, in standard deviations of the baseline's usual change."""
    silent_share: float = Field(0.5, ge=0, lt=1)
    """A stretch is dead if its noise is clearly under this share of the working detector's. 0 turns that
    off."""
    find_repeats: bool = True
    """Whether an exact copy of earlier samples is dead, as when the DAQ writes a buffer again. Without the
    search, a run from a file takes about a quarter less time."""

    def _reach(self, normal: Normal) -> tuple[int, int]:
        before, after = repeats.REACH if self.find_repeats else (0, 0)
        return max(before, _near_reach(normal)), max(after, _near_reach(normal))

    @makes_result("normal")
    def learn(self, channel: Channel, stream: Probe[Stream], window: int) -> Normal:
        length = min(window, channel.longest_segment)
        lowest = silence.limits(_pieces(stream, window, self.silent_share), window, self.silent_share)
        rows = _moving_windows(stream, length, window, lowest)
        if len(rows) == 0 or length < 8:
            raise ChannelError(
                f"'{channel.input}' is constant or not finite: the channel is dead", Status.NO_DATA
            )
        level = np.array([baseline_steps.levels(row, baseline_steps.level_stride(window)) for row in rows])
        changes = (level[:, 2:] - level[:, :-2]).ravel()
        rows = rows[:: min(-(-rows.size // _ENOUGH_STEPS), max(len(rows) // 4, 1))]
        steps = np.abs(np.diff(rows)).ravel()
        resolution = float(steps[steps > 0].min())  # noise under one count still moves by whole counts
        return Normal(
            window,
            channel.samples(self.flat_length, find.longest_run_of_noise(rows)),
            max(clipped_rms(steps), resolution),
            resolution,
            self.jump_sigmas * max(clipped_rms(changes), resolution) if len(changes) else math.inf,
            lowest,
        )

    @makes_table("faults", reach=_reach, adds={"reason": Column("Kind of fault, as a VetoReason")})
    def inspect(self, channel: Channel, stream: Stream, normal: Normal, span: Span) -> Table:
        near = span.widened(_near_reach(normal), _near_reach(normal))
        copies = np.array(repeats.repeated_intervals(stream) if self.find_repeats else ([], []), int)
        copies += stream.start - near.start
        stream = stream.between(near.start, near.stop)
        samples = stream.samples
        limits = _adc_limits(channel, samples.dtype)
        seen = find.survey(samples, limits, normal.noise_run, normal.step_sigma)
        dropouts, flat_tops = find.dropouts_and_clips(
            samples, seen, normal.noise_run, normal.step_sigma, normal.resolution, normal.window
        )
        dropouts = union(*np.hstack([dropouts, find.wild_samples(seen, normal.step_sigma)]))
        wraps = find.wraps(samples, seen, limits, normal.step_sigma, normal.window)
        wraps = wraps[~covered(wraps, dropouts[0] - 1, dropouts[1])]
        # A dropout to zero can sit at the limit of an unsigned type.
        starts, stops = seen.at_limit
        is_clip = ~covered(starts, *dropouts)
        found = {
            VetoReason.NOT_FINITE: seen.not_finite,
            VetoReason.DROPOUT: dropouts,
            VetoReason.CLIPPED: union(*np.hstack([flat_tops, (starts[is_clip], stops[is_clip])])),
            **_baseline_steps(stream, normal),
            VetoReason.SILENT: silence.silent_intervals(stream, normal.window, normal.least_roughness),
            # The wrap that was seen may be the one in the tail, long after the rise.
            VetoReason.WRAPPED: (wraps - normal.window // 2, wraps + 2),
            VetoReason.REPEATED: (copies[0], copies[1]),
        }
        starts, stops = (np.concatenate(ends) + stream.start for ends in zip(*found.values(), strict=True))
        return intervals(starts, stops, np.repeat(list(found), [len(each) for each, _ in found.values()]))

    @makes_stream("stream")
    def blank(self, stream: Stream, faults: Table) -> Stream:
        dropouts = faults.where(faults["reason"] == VetoReason.DROPOUT)
        if len(dropouts) == 0:
            return stream
        samples = stream.samples.astype(float)
        for start, stop in zip(dropouts["start"], dropouts["stop"], strict=True):
            samples[start - stream.start : stop - stream.start] = np.nan
        return Stream(stream.start, samples)


def _pieces(stream: Probe[Stream], window: int, share: float) -> list[Array]:
    """Samples from all over the run. If many are far calmer, more are read, to see which have the pulses."""
    pieces = [stream.read(span).samples for span in islice(_FIRST_LOOK.spans(stream, window), _MOST_PIECES)]
    for stride in silence.strides(window):
        levels = np.array([silence.noise_level(piece, stride) for piece in pieces])
        if np.mean(levels < share**2 * np.nanmax(levels, initial=0)) > _CALM_SHARE:
            spans = islice(_CLOSER_LOOK.spans(stream, window), len(pieces), _MOST_PIECES)
            return pieces + [stream.read(span).samples for span in spans]
    return pieces


def _moving_windows(stream: Probe[Stream], length: int, window: int, lowest: Array) -> Array:
    """Windows from all over the run that are finite, not silent, and change at both ends."""
    found: list[Array] = [np.empty((0, length))]
    wanted = max(min(_WINDOWS_STUDIED, _MOST_SAMPLES_STUDIED // length), 4)
    for span in stream.spans(
        min(_WINDOWS_STUDIED // 8, wanted // 4) * length, _MOST_WINDOWS_SEARCHED * length
    ):
        part = stream.read(span)
        samples, (starts, stops) = part.samples, silence.silent_intervals(part, window, lowest)
        rows = samples[: len(samples) // length * length].reshape(-1, length).astype(float)
        is_silent = covered(length * np.arange(len(rows)), starts - length, stops)
        rows = rows[np.isfinite(rows).all(axis=1) & ~is_silent]
        end = max(length // 4, 2)
        rows = rows[(np.ptp(rows[:, :end], axis=1) > 0) & (np.ptp(rows[:, -end:], axis=1) > 0)]
        found.append(rows - rows[:, :1])
        if sum(map(len, found)) >= wanted:
            break
    return np.concatenate(found)


def _adc_limits(channel: Channel, dtype: np.dtype) -> tuple[float, float]:
    lowest, highest = (
        (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-math.inf, math.inf)
    )
    stated = channel.metadata.get("adc_min", math.nan), channel.metadata.get("adc_max", math.nan)
    return float(np.fmax(lowest, stated[0])), float(np.fmin(highest, stated[1]))


def _baseline_steps(stream: Stream, normal: Normal) -> dict[VetoReason, tuple[Array, Array]]:
    stride = baseline_steps.level_stride(normal.window)
    block = stride * baseline_steps.SAMPLES_A_LEVEL
    skipped = -stream.start % block  # blocks are anchored to sample numbers
    level = baseline_steps.levels(stream.samples[skipped:], stride)
    at = baseline_steps.steepest(level, normal.smallest_jump)
    if len(at) == 0:
        return {}
    slips = baseline_steps.slips(level, at, normal.smallest_jump, stream.samples[skipped:], block)
    jumps = baseline_steps.jumps(level, at)
    jumps = jumps[~covered(jumps, slips - 2, slips + baseline_steps.LEVELS_A_WINDOW)]
    found = {VetoReason.JUMP: jumps, VetoReason.SLIP: slips}
    return {reason: (skipped + (at - 1) * block, skipped + (at + 2) * block) for reason, at in found.items()}
