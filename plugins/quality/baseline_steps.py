"""Finds where the baseline steps and stays: alone, as a jump, or during a pulse, as a slip."""

import numpy as np

from chainrun.core import Array
from chainrun.core.compiled.loops import compiled, readable
from chainrun.plugins.dsp.robust import row_medians

# A level is the mean of this many samples: enough to see a jump, and cheap.
SAMPLES_A_LEVEL = 8
# Places a jump to within an eighth of a window.
LEVELS_A_WINDOW = 8
# Two windows, by when a pulse has returned and a jump has not.
SETTLING_LEVELS = 2 * LEVELS_A_WINDOW
# Levels from a pulse's rise until its tail is over, and until the baseline after it has been measured.
_TAIL_LEVELS = 3 * LEVELS_A_WINDOW // 2
SLIP_LEVELS = _TAIL_LEVELS + SETTLING_LEVELS
# Of the pulse's height. A smaller step may be a very slow part of the pulse itself.
_SMALLEST_SLIP_SHARE = 0.05
# Of the step. A jump rings by this much in the filters of the readout.
_LEAST_OVERSHOOT = 0.15


def level_stride(window: int) -> int:
    return max(window // (LEVELS_A_WINDOW * SAMPLES_A_LEVEL), 1)


def levels(samples: Array, stride: int) -> Array:
    """The mean of every `SAMPLES_A_LEVEL` samples, of those taken `stride` apart."""
    means = np.empty(-(-len(samples) // stride) // SAMPLES_A_LEVEL)
    _fill_levels(readable(samples), stride, SAMPLES_A_LEVEL, means)
    return means


@compiled
def _fill_levels(samples: Array, stride: int, count: int, means: Array) -> None:
    """Were `count` a constant, the compiler would fetch the samples in a far slower way."""
    for level in range(len(means)):
        total = 0.0
        for index in range(count):
            total += samples[np.uint64((level * count + index) * stride)]
        means[level] = total / count


def steepest(level: Array, smallest: float) -> Array:
    """The levels, with room round them, across which the change peaks and is over `smallest`."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(level[2:] - level[:-2])
    at = np.flatnonzero(sizes[SETTLING_LEVELS : -SETTLING_LEVELS + 1] > smallest) + SETTLING_LEVELS
    is_peak = (sizes[at] > sizes[at - 1]) & (sizes[at] >= sizes[at + 1]) & np.isfinite(sizes[at])
    return np.asarray(at[is_peak] + 1)


def slips(level: Array, at: Array, smallest: float, samples: Array, block: int) -> Array:
    """Those of the `steepest` levels at which a pulse begins that ends on another baseline than it left.

    Each level stands for a `block` of the samples.
    """
    at = at[at < len(level) - SLIP_LEVELS]
    before = level[at[:, None] - np.arange(2, SETTLING_LEVELS + 2)]
    after = level[at[:, None] + np.arange(_TAIL_LEVELS, SLIP_LEVELS)]
    with np.errstate(invalid="ignore"):
        base = row_medians(before)[:, None]
        size = row_medians(after)[:, None] - base
        # Drift over this long is larger than across the two levels of a jump.
        if not (is_large := np.abs(size[:, 0]) > 2 * smallest).any():
            return at[:0]
        at, before, after, base, size = (each[is_large] for each in (at, before, after, base, size))
        # In units of the step, the baseline is 0 before the pulse and 1 after it.
        sides = np.stack([(before - base) / size, (after - base) / size - 1])
    is_level = (np.abs(sides) < 0.25).mean(axis=2) >= 0.75
    halves = row_medians(sides.reshape(2, len(at), 2, LEVELS_A_WINDOW))
    is_level &= np.abs(halves[..., 0] - halves[..., 1]) < 0.15  # else it is drift, or a long tail
    found = []
    for row in np.flatnonzero(is_level.all(axis=0)).tolist():
        near = samples[(at[row] - 1 - LEVELS_A_WINDOW) * block : (at[row] + LEVELS_A_WINDOW) * block]
        noise, pulse = np.split((near - base[row]) / size[row], [(LEVELS_A_WINDOW - 1) * block])
        # A jump goes from 0 to 1 and no further; a pulse overshoots, to one side or the other.
        height = max(pulse.max() - 1, -pulse.min())
        if max(np.ptp(noise), _LEAST_OVERSHOOT) < height < 1 / _SMALLEST_SLIP_SHARE:
            found.append(at[row])
    return np.array(found, int)


def jumps(level: Array, at: Array) -> Array:
    """Those of the `steepest` levels across which the baseline moves, and stays there."""
    steps, offsets = level[at + 1] - level[at - 1], np.arange(1, SETTLING_LEVELS + 1)
    with np.errstate(invalid="ignore"):
        # In units of the step, a true jump has 0 before it and 1 after it.
        before = (level[at[:, None] - 1 - offsets] - level[at - 1, None]) / steps[:, None]
        after = (level[at[:, None] + offsets] - level[at - 1, None]) / steps[:, None]
    # Half of the levels may hold pulses.
    settled = np.abs((level[at] - level[at - 1]) / steps - 0.5) < 0.85  # else a pulse lies between
    is_near = (np.abs(np.hstack([before, after - 1])) < 0.35).reshape(len(at), 4, SETTLING_LEVELS // 2)
    return np.asarray(at[settled & (is_near.sum(axis=2) >= SETTLING_LEVELS // 4).all(axis=1)])
