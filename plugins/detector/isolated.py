"""Finds the pulses of a filtered stream that stand alone, for the steps that learn from them."""

import numpy as np

from chainrun.core import Array, Stream
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.intervals import covered, is_largest_within


def isolated_peaks(filtered: Stream, level: float, distance: int) -> tuple[Array, Array]:
    """Return the positions and signed heights of the peaks and dips beyond `level`, in order of time.

    Only those are kept that have no larger one within `distance` samples, which drops most side lobes.
    """
    positions, heights = map(np.concatenate, zip(filtered.peaks(level), filtered.peaks(-level), strict=True))
    order = np.argsort(positions, kind="stable")
    order = order[is_largest_within(positions[order], np.abs(heights[order]), distance)]
    return positions[order], heights[order]


def is_heater_pulse(peak_samples: Array, flags: Array, window: int) -> Array:
    """Return which peaks lie where the pulse of a heater flag may have its peak."""
    return covered(peak_samples, flags - window // 8, flags + window // 4)


def peak_offsets(filtered: Stream, positions: Array) -> Array:
    """Return the time from each peak's sample to its maximum between samples, or 0 at the stream's ends."""
    half, offsets = peaks.HALF_WIDTH, np.zeros(len(positions))
    inside = (positions >= filtered.start + half) & (positions < filtered.stop - half)
    offsets[inside] = peaks.refine(filtered.windows(positions[inside] - half, 2 * half + 1))[0]
    return offsets


def template_times(filtered: Stream, positions: Array, response: Array, window: int) -> Array:
    """Return where the template's middle sample lies, for these peaks after a filter with `response`."""
    top = np.array([response.argmax()])
    lag = top + peak_offsets(Stream(0, response), top) - 2 * (window // 2)
    return np.asarray(positions + peak_offsets(filtered, positions) - lag)
