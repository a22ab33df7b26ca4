"""Averages pulses into the signal shape s_i of section 3 of the paper."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, InputError
from chainrun.plugins.dsp.convolution import as_numbers
from chainrun.plugins.dsp.robust import mad_sigma

# Each round starts from a sharper median; after three the shifts stand still.
_ALIGNMENT_ROUNDS = 3
# Loses under 1% of good pulses.
_OUTLIER_SIGMAS = 3.0
# With fewer, one piled-up pulse would shape the mean.
_FEWEST_FOR_A_TAIL = 5
# Of the time since the rise: follows any sum of exponentials, and not the noise.
_KNOTS_AN_OCTAVE = 5
# A tail bends less and less; this leaves room for its noise.
_BEND_RATIO = 3.0
# The shortest window; a quarter of it must be baseline.
_FEWEST_SAMPLES = 16


def trace_extent(window: int) -> tuple[int, int]:
    """How many samples a pulse shape holds before its peak, and from its peak on."""
    return window // 2, 2 * window


def crossing(shape: Array, level: float) -> float:
    """Where the rise last passes `level` of the maximum, between samples."""
    peak = int(np.nanargmax(shape))
    target = level * shape[peak]
    below = np.flatnonzero(shape[:peak] < target)
    if len(below) == 0:
        return 0.0
    last = int(below[-1])
    return last + float((target - shape[last]) / (shape[last + 1] - shape[last]))


def average_pulse(pulses: ArrayLike, window: int | None = None) -> Array:
    """The mean of rows that each hold one pulse, aligned between samples and without outliers.

    It has `window` samples, by default as many as a row, and a peak of 1 or -1 at `window // 2`. Each row
    needs some baseline before its pulse, and may have NaN at its ends.
    """
    rows = as_numbers("pulses", pulses, 2).astype(float)
    window = window or rows.shape[1]
    before, after = trace_extent(window)
    if np.isinf(rows).any() or np.any(np.isfinite(rows).sum(axis=1) < _FEWEST_SAMPLES):
        raise InputError(f"each row of `pulses` needs {_FEWEST_SAMPLES} samples or more, and none infinite.")
    leads = [row[np.isfinite(row)][: _FEWEST_SAMPLES // 4].mean() for row in rows]
    rows -= np.array(leads)[:, None]
    sign = 1 if np.median(np.nanmax(rows, axis=1) + np.nanmin(rows, axis=1)) >= 0 else -1
    peaks = np.nanargmax(sign * rows, axis=1)
    if not np.all(np.nanmax(sign * rows, axis=1) > 0) or peaks.min() < _FEWEST_SAMPLES // 4:
        raise InputError("each row of `pulses` must hold a pulse of the same sign, after some baseline.")
    padded = np.pad(sign * rows, ((0, 0), (before, after)), constant_values=np.nan)
    traces = np.take_along_axis(padded, peaks[:, None] + np.arange(before + after), axis=1)
    return np.asarray(sign * mean_shape(traces, window)[0][:window])


def mean_shape(traces: Array, window: int) -> tuple[Array, int]:
    """The mean shape, with a maximum of 1 at `window // 2`, and how many traces went into it.

    Each trace is a positive pulse cut by `trace_extent`, with NaN where nothing was recorded.
    """
    aligned, heights = _align(traces, window)
    shapes = aligned / heights[:, None]
    good = _agree(shapes[:, :window], heights)
    shapes, heights = shapes[good], heights[good]
    # The far tail is piled up more often than the window, so it has a cut of its own.
    shapes[~_agree(shapes[:, window:], heights), window:] = np.nan
    # Equal weights: the largest pulses have the least noise, but are the least like those at threshold.
    counts = np.isfinite(shapes).sum(axis=0)
    needed = np.where(np.arange(len(counts)) < window, max(len(shapes) // 2, 1), _FEWEST_FOR_A_TAIL)
    shares = 1 / np.maximum(counts, 1)
    mean = np.where(counts >= needed, np.nansum(shares * shapes, axis=0), np.nan)
    # Flipping every other pulse cancels the signal, and leaves noise like that of the mean.
    signs = np.resize([1.0, -1.0], len(shapes))[:, None]
    noise = np.nansum(signs * shares * (shapes - mean), axis=0)
    mean[_next_rise(mean, noise, window) :] = np.nan
    return finish_shape(denoised(mean, noise), window), len(shapes)


def _next_rise(mean: Array, noise: Array, window: int) -> int:
    """Where the far tail bends more sharply than a tail can: a pulse that follows most at one delay."""
    lag = max(window // 32, 1)
    bends, scatter = (np.abs(x[2 * lag :] - 2 * x[lag:-lag] + x[: -2 * lag]) for x in (mean, noise))
    first = window - 2 * lag
    limit = max(_BEND_RATIO * bends[3 * window // 4 : first].max(initial=0), 2 * scatter[first:].max())
    sharp = np.flatnonzero(bends[first:] > limit)
    return max(first + int(sharp[0]), window) if len(sharp) else len(mean)


def finish_shape(shape: Array, window: int) -> Array:
    """Cuts a positive pulse by `trace_extent`, scales it to 1, and lets its tail die away past its end."""
    before, after = trace_extent(window)
    peak = int(np.nanargmax(shape))
    unknown = np.flatnonzero(np.isnan(shape[peak:]))
    tail = shape[peak : peak + min(after, int(unknown[0]) if len(unknown) else after)] / shape[peak]
    lead = np.nan_to_num(shape[max(peak - before, 0) : peak]) / shape[peak]
    return np.concatenate([np.zeros(before - len(lead)), lead, _extended(tail, after)])


def _extended(tail: Array, length: int) -> Array:
    part = max(len(tail) // 8, 1)
    earlier, later = tail[-2 * part : -part or None].mean(), tail[-part:].mean()
    decays = 0 < later < earlier or earlier < later < 0
    decay = min(part / np.log(earlier / later), len(tail)) if decays else part
    return np.append(tail, tail[-1] * np.exp(-np.arange(1, length - len(tail) + 1) / decay))


def _align(traces: Array, window: int) -> tuple[Array, Array]:
    """Shifts each trace onto the median shape, by least squares on the shape and its slope."""
    peak = window // 2
    lead_end = peak - max(4 * _half_rise(traces, peak), 4)
    lead_end = max(lead_end, int(np.isnan(traces[:, :peak]).sum(axis=1).max()) + 2)
    traces = traces - np.nanmean(traces[:, :lead_end], axis=1, keepdims=True)
    heights = traces[:, peak]
    middles = np.array([crossing(trace[: peak + 1], 0.5) for trace in traces])
    target = round(float(np.median(middles)))
    shifts = middles - target
    rise = max(peak - target, 2)
    fitted = slice(max(target - 3 * rise, 0), min(peak + 6 * rise, window))
    near = slice(max(fitted.start - 2 * rise - 8, 0), fitted.stop + 2 * rise + 8)
    for _ in range(_ALIGNMENT_ROUNDS):
        rows = np.nan_to_num(_shifted(traces[:, near], shifts)[:, fitted.start - near.start :])
        rows = rows[:, : fitted.stop - fitted.start]
        shape = np.median(rows / heights[:, None], axis=0)
        shape /= shape.max()
        scale, along_slope = np.linalg.lstsq(np.column_stack([shape, np.gradient(shape)]), rows.T)[0]
        heights = np.maximum(scale, 0.1 * traces[:, peak])
        # The last term puts the middle of the rise on a whole sample.
        shifts += np.clip(-along_slope / heights, -rise, rise) + fitted.start + crossing(shape, 0.5) - target
    return _shifted(traces, shifts), heights


def _half_rise(traces: Array, peak: int) -> int:
    shape = _median_rows(traces[:, : peak + 1] - np.nanmedian(traces[:, :peak], axis=1, keepdims=True))
    return int(np.ceil(peak - crossing(shape, 0.5)))


def _shifted(traces: Array, shifts: Array) -> Array:
    """Each trace read `shift` samples later, by spline interpolation."""
    from scipy.ndimage import shift as spline_shift

    moved = np.full(traces.shape, np.nan)
    for row, trace, shift in zip(moved, traces, shifts, strict=True):
        known = np.flatnonzero(np.isfinite(trace))
        row[known[0] : known[-1] + 1] = spline_shift(trace[known[0] : known[-1] + 1], -shift, mode="nearest")
    return moved


def _median_rows(rows: Array) -> Array:
    """Each column's median over its finite values, or NaN."""
    ordered = np.sort(rows, axis=0)
    counts = np.isfinite(rows).sum(axis=0)
    columns = np.arange(rows.shape[1])
    return np.asarray((ordered[(counts - 1) // 2, columns] + ordered[counts // 2 % len(rows), columns]) / 2)


def _agree(shapes: Array, heights: Array) -> Array:
    """Which rows are no further from the median shape than is usual for their height."""
    known = np.isfinite(shapes)
    residuals = np.where(known, shapes - _median_rows(shapes), 0.0)
    misfit = np.sqrt((residuals**2).sum(axis=1) / np.maximum(known.sum(axis=1), 1))
    good = misfit > 0
    if good.sum() < _FEWEST_FOR_A_TAIL:
        return np.ones(len(shapes), bool)
    # Halfway between a misfit from noise, which is fixed, and one of shape, which grows with the height.
    score = np.log(np.where(good, misfit, misfit[good].min()) * np.sqrt(heights))
    good &= score <= np.quantile(score[good], 0.5)
    for _ in range(4):
        good = score <= np.median(score[good]) + _OUTLIER_SIGMAS * max(float(mad_sigma(score[good])), 0.1)
    return np.asarray(good)


def denoised(mean: Array, noise: Array) -> Array:
    """Replaces the mean by a smooth curve wherever the two differ only by noise.

    Noise left in the shape would be matched by the filter, and make its resolution look too good.
    """
    from scipy.interpolate import make_lsq_spline

    peak = int(np.nanargmax(mean))
    onset = int(crossing(mean, 0.5))
    rise = max(peak - onset, 2)
    smooth = np.where(np.arange(len(mean)) < onset - rise, 0.0, mean)
    unknown = np.flatnonzero(np.isnan(mean[peak:]))
    first, end = peak + rise, peak + int(unknown[0]) if len(unknown) else len(mean)
    if end - first >= 32:
        count = max(round(_KNOTS_AN_OCTAVE * np.log2((end - onset) / (first - onset))), 2)
        inner = np.unique((onset + np.geomspace(first - onset, end - 1 - onset, count)) // 3 * 3)
        inner = inner[(inner >= first + 3) & (inner <= end - 4)]
        knots = np.concatenate([[first] * 4, inner, [end - 1] * 4])
        times = np.arange(first, end, dtype=float)
        smooth[first:end] = make_lsq_spline(times, mean[first:end], knots)(times)
    octaves = rise * 2 ** np.arange(32)
    edges = np.unique(np.clip([*(onset - octaves), *(peak + octaves)], 0, end))
    result = mean.copy()
    for start, stop in pairwise(edges):
        if np.nansum((mean - smooth)[start:stop] ** 2) <= 9 * np.sum(noise[start:stop] ** 2):
            result[start:stop] = smooth[start:stop]
    return result
