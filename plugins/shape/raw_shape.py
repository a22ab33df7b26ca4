"""What the raw samples show of a pulse: its baseline, height, rise, decay, and misfit to the template.

    baseline   |  left  |        right        |
    ___________      .-'''-..__
               `----'  |       `''--..____  30%
                    middle                `'''----.......______
               |<- the peak is sought ->|

Rows hold positive pulses, with the middle of the rise near one index, and NaN where there is no sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Result, Table
from chainrun.plugins.dsp.averaging import crossing

# The height is the mean of the samples where the template is over this, which takes the noise out of it.
_TOP = 0.995
# Pulses up to this many times slower than the template are still measured.
_SLOWEST = 3
# A decay is followed down to this share of the height, by when noise no longer takes it back over 30%.
_DECAYED = 0.15
# A line and the scatter about it need more.
_FEWEST_BASELINE_SAMPLES = 4
# To a four-thousandth of a sample.
_BISECTIONS = 12


@dataclass(frozen=True)
class Regions(Result):
    """Where the parts of a pulse lie in a row, as indices."""

    template: Array
    middle: float
    """Of the rise, as an index into `template`."""
    before: int
    """The index of the event's sample in a row."""
    baseline_stop: int
    peak: int
    right_stop: int
    length: int
    top_samples: int

    @classmethod
    def of(cls, template: Array, most_baseline: int) -> Regions:
        middle, peak = crossing(template, 0.5), int(template.argmax())
        # Room for a slow foot, and for the trigger's jitter.
        foot = math.ceil(3 * (middle - crossing(template, 0.1))) + 3
        before, rise = foot + most_baseline, math.ceil(peak - middle)
        fall = int(np.append(template[peak:] < 0.3, True).argmax())
        return cls(
            template=template,
            middle=middle,
            before=before,
            baseline_stop=most_baseline,
            peak=before + rise,
            right_stop=before + rise + fall + 1,
            length=before + _SLOWEST * (rise + fall) + 4,
            top_samples=(int(np.count_nonzero(template > _TOP)) - 1) | 1,
        )


def measure(rows: Array, regions: Regions, amplitudes: Array, delays: Array) -> Table:
    """Times are in samples. `delays` are from each event's sample to the middle of its rise."""
    with np.errstate(invalid="ignore", divide="ignore"):
        level, slope, rms = _baseline(rows[:, : regions.baseline_stop])
        rows = rows - level[:, None]
        peaks, heights = _peaks(rows, regions)
        shares = rows / np.where(heights > 0, heights, np.nan)[:, None]
        rising = [_rise(shares, peaks, regions.baseline_stop, share) for share in (0.1, 0.9)]
        falling = [_fall(shares, peaks, share) for share in (0.9, 0.3)]
        left, right = _misfits(rows, regions, amplitudes, delays)
    return Table(
        rise=rising[1] - rising[0],
        decay=falling[1] - falling[0],
        height=heights,
        slope=slope,
        rms=rms,
        left=left,
        right=right,
    )


def _mean(rows: Array) -> Array:
    return np.asarray(np.nansum(rows, axis=1) / np.isfinite(rows).sum(axis=1))


def _baseline(rows: Array) -> tuple[Array, Array, Array]:
    """The mean, the slope of a fitted line, and the RMS about that line."""
    times, counts = (
        np.where(np.isfinite(rows), np.arange(rows.shape[1]), np.nan),
        np.isfinite(rows).sum(axis=1),
    )
    level = np.where(counts >= _FEWEST_BASELINE_SAMPLES, _mean(rows), np.nan)
    times, rest = times - _mean(times)[:, None], rows - level[:, None]
    slope = _mean(times * rest) / _mean(times**2)
    return level, slope, np.sqrt(_mean((rest - slope[:, None] * times) ** 2) * counts / (counts - 2))


def _peaks(rows: Array, regions: Regions) -> tuple[Array, Array]:
    """The index of each maximum, and its height between samples."""
    width, start = regions.top_samples, regions.baseline_stop
    stop = regions.before + _SLOWEST * (regions.peak - regions.before) + width + 2
    sums = np.cumsum(np.pad(rows[:, start:stop], ((0, 0), (1, 0))), axis=1)
    means = (sums[:, width:] - sums[:, :-width]) / width
    top = np.nan_to_num(means[:, 1:-1], nan=-np.inf).argmax(axis=1) + 1
    left, middle, right = (means[np.arange(len(rows)), top + side] for side in (-1, 0, 1))
    is_peak = (middle >= np.maximum(left, right)) & (2 * middle > left + right)
    gain = np.where(is_peak, (right - left) ** 2 / (8 * (2 * middle - left - right)), 0)
    return start + top + width // 2, middle + gain


def _rise(shares: Array, peaks: Array, start: int, level: float) -> Array:
    """Samples over the level are counted: under noise, the first to pass it would come too early."""
    index = np.arange(shares.shape[1])
    over = np.count_nonzero((shares >= level) & (index >= start) & (index <= peaks[:, None]), axis=1)
    return np.where((over > 0) & (over <= peaks - start), _between(shares, peaks - over, level), np.nan)


def _fall(shares: Array, peaks: Array, level: float) -> Array:
    is_after = np.arange(shares.shape[1]) >= peaks[:, None]
    is_followed = is_after & (np.cumsum(is_after & ~(shares >= _DECAYED), axis=1) == 0)
    over = np.count_nonzero(is_followed & (shares >= level), axis=1)
    # A pulse that is still over the level where its samples end has not shown its decay.
    last = np.minimum(peaks + is_followed.sum(axis=1), shares.shape[1] - 1)
    ends = np.fmin(*(shares[np.arange(len(shares)), at] for at in (last, last - 1)))
    return np.where((over > 0) & (ends < level), _between(shares, peaks + over - 1, level), np.nan)


def _between(shares: Array, firsts: Array, level: float) -> Array:
    """Where the cubic through four samples passes the level, between `firsts` and the next."""
    near = np.clip(firsts[:, None] + np.arange(-1, 3), 0, shares.shape[1] - 1)
    a, b, c, d = (np.take_along_axis(shares, near, axis=1) - level).T
    a, d = np.where(np.isfinite(a), a, 2 * b - c), np.where(np.isfinite(d), d, 2 * c - b)
    t = np.full(len(firsts), 0.5)
    for step in 0.5 ** np.arange(2, _BISECTIONS + 2):
        value = b + t * (c - b) - t * (1 - t) * ((2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)) / 6
        t += np.where(value * b > 0, step, -step)
    return np.asarray(firsts + np.where(b * c <= 0, t, 0.5))


def _misfits(rows: Array, regions: Regions, amplitudes: Array, delays: Array) -> tuple[Array, Array]:
    """The mean square of what the template leaves, to each side of its peak."""
    from scipy.interpolate import CubicSpline

    start, stop = regions.baseline_stop, regions.right_stop
    times = np.arange(start, stop) - regions.before + regions.middle - np.nan_to_num(delays)[:, None]
    spline = CubicSpline(np.arange(len(regions.template)), regions.template, extrapolate=False)
    squares = (rows[:, start:stop] - amplitudes[:, None] * spline(times)) ** 2
    return _mean(squares[:, : regions.peak - start]), _mean(squares[:, regions.peak - start :])
