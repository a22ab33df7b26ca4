"""Stretches of a run with no pulse in them, for checking a threshold against real noise."""

import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from chainrun.core import Array, Probe, Span, Stream, Table
from chainrun.plugins.dsp.intervals import union
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.filters.linear_filter import Filter

# Enough noise to measure its RMS to well under 1%, from up to sixteen parts of the run.
TRIAL_SAMPLING = Sampling(span=(128, 2**19), total=(2048, 2**22))
# To check a reused threshold: the RMS to about 1%, from four parts.
_BRIEF_SAMPLING = Sampling(span=(128, 2**18), total=(512, 2**20))
# Beyond the tail of the longest lobes.
_MARGIN_WINDOWS = 8
# Noise does not reach this, so leaving out what does cannot bias the RMS.
_PULSE_SIGMAS = 6.0
# Steady noise does not take the RMS of this many windows this far over the usual one.
_BLOCK_WINDOWS, _LOUD_RATIO = 8, 1.3
# If less of the run has the noise of the spectrum, that is not the usual noise.
_LEAST_USUAL_SHARE = 0.25
_MARKED_SAMPLES = 1024


def trial_spans(filtered: Probe[Stream], window: int, sampling: Sampling = TRIAL_SAMPLING) -> Iterator[Span]:
    """The trigger, the veto and the monitor learn from the same spans, so each is read and filtered once."""
    for span in sampling.spans(filtered, window):
        filtered.read(span.widened(_MARGIN_WINDOWS * window, _MARGIN_WINDOWS * window))
        yield span


def run_mark(filtered: Probe[Stream]) -> int:
    """Tells one run from another, by its length and a few of its samples."""
    some = filtered.read(next(filtered.spans(_MARKED_SAMPLES))).samples
    return zlib.crc32(some.tobytes(), filtered.channel.recorded_samples % 2**32)


def quiet_spans(
    filtered: Probe[Stream],
    filter: Filter,
    faults: Probe[Table] | None,
    heater: Probe[Table] | None,
    brief: bool = False,
) -> list[tuple[Span, Array, Array]]:
    """Spans from all over the run, their filtered samples, and which of those are the usual noise."""
    window = filter.window
    places = _BRIEF_SAMPLING.spans(filtered, window) if brief else trial_spans(filtered, window)
    spans, length = list(_far_from_pulses(places, filtered, filter, faults, heater)), _BLOCK_WINDOWS * window
    blocks = [
        (values[first : first + length], quiet[first : first + length])
        for _, values, quiet in spans
        for first in range(0, len(quiet), length)
    ]
    blocks = [(values, quiet) for values, quiet in blocks if quiet.sum() >= filter.window // 2]
    levels = np.array([np.sqrt(np.mean(np.square(values[quiet], dtype=float))) for values, quiet in blocks])
    if len(levels):
        is_expected = np.abs(levels / filter.sigma - 1) < _LOUD_RATIO - 1
        usual = filter.sigma if is_expected.mean() > _LEAST_USUAL_SHARE else np.median(levels)
        # A burst's ends reach into the blocks beside it.
        is_loud = np.convolve(levels > _LOUD_RATIO * usual, np.ones(3))[1:-1]
        for index in np.flatnonzero(is_loud).tolist():
            blocks[index][1][:] = False
    return spans


def _far_from_pulses(
    places: Iterable[Span],
    filtered: Probe[Stream],
    filter: Filter,
    faults: Probe[Table] | None,
    heater: Probe[Table] | None,
) -> Iterator[tuple[Span, Array, Array]]:
    window = filter.window
    for span in places:
        wider = span.widened(2 * window, window)
        part = filtered.read(wider)
        both_signs = (part.peaks(sign * _PULSE_SIGMAS * filter.sigma) for sign in (1, -1))
        peaks, heights = map(np.concatenate, zip(*both_signs, strict=True))
        tails = np.where(np.abs(heights) > 100 * filter.sigma, 2 * window, window // 2)
        starts = [peaks - window // 2, [span.segment_start, span.segment_stop - window // 2]]
        stops = [peaks + tails, [span.segment_start + window // 2, span.segment_stop]]
        if faults:
            bad = faults.read(wider)
            starts, stops = [*starts, bad["start"] - window // 2], [*stops, bad["stop"] + window]
        if heater:
            flags = heater.read(wider)["sample"]
            starts, stops = [*starts, flags - window // 4], [*stops, flags + window // 4]
        quiet = np.ones(span.stop - span.start, bool)
        bounds = np.column_stack(union(np.concatenate(starts), np.concatenate(stops))) - span.start
        for start, stop in np.maximum(bounds, 0).tolist():
            quiet[start:stop] = False
        yield span, part.between(span.start, span.stop).samples, quiet
