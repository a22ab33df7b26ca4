"""Finds where a raw stream is not a faithful record. Positions are indices into the samples given."""

from __future__ import annotations

import math

import numpy as np

from chainrun.core import Array
from chainrun.plugins.maths.intervals import pairs_within, runs

SHORTEST_FLAT = 3
SAMPLES_A_LEVEL = 16
LEVELS_A_WINDOW = 8
SETTLING_LEVELS = 2 * LEVELS_A_WINDOW

_STEEP_SIGMAS = 20
_CHANCE_OF_A_NATURAL_RUN = 1e-14
_FEWEST_ADC_BITS = 10


def flat_runs(samples: Array) -> tuple[Array, Array]:
    """The [start, stop) of each run of `SHORTEST_FLAT` or more equal samples."""
    repeats = samples[1:] == samples[:-1]
    triples = np.flatnonzero(repeats[1:] & repeats[:-1])
    if len(triples) == 0:
        return triples, triples
    breaks = np.diff(triples) > 1
    return triples[np.append(True, breaks)], triples[np.append(breaks, True)] + SHORTEST_FLAT


def longest_natural_run(windows: Array) -> int:
    """How many equal samples in a row noise can give, judged from windows that are not flat."""
    repeats = windows[:, 1:] == windows[:, :-1]
    chance = float(np.clip(np.median(repeats.mean(axis=1)), 0.02, 0.999))
    if_independent = math.log(_CHANCE_OF_A_NATURAL_RUN) / math.log(chance)
    # Slow noise repeats for longer than that.
    longest = [np.max(stops - starts, initial=0) for starts, stops in map(runs, repeats)]
    return math.ceil(max(if_independent, 8 * float(np.median(longest))))


def dropouts_and_clips(
    samples: Array, natural_run: int, step_sigma: float, window: int
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Flat runs that noise cannot explain, split into (dropouts, clipped tops), each as (starts, stops).

    A clipped top is left gradually, towards the side from which it was entered, within two windows.
    """
    starts, stops = flat_runs(samples)

    def below(positions: Array) -> Array:
        return np.asarray(samples[starts].astype(float) - samples.take(positions, mode="clip"))

    steep = _STEEP_SIGMAS * step_sigma
    suspect = (stops - starts > natural_run) | (np.abs(below(starts - 2)) > steep)
    starts, stops = starts[suspect], stops[suspect]
    entry, leaving = below(starts - 2), below(stops + 1)
    is_fault = (stops - starts > natural_run) | (np.abs(leaving) > steep)
    depth = below(stops + window // 2)
    gradual = (np.abs(depth) > steep) & (np.abs(below(stops)) < np.abs(depth) / 2)
    is_clip = is_fault & gradual & (entry * depth > 0) & (stops - starts <= 2 * window)
    is_dropout = is_fault & ~is_clip
    return (starts[is_dropout], stops[is_dropout]), (starts[is_clip], stops[is_clip])


def wraps(samples: Array, adc_range: float | None, step_sigma: float, window: int) -> Array:
    """The samples after which the value goes round the ADC's range.

    With no stated range, that is a pair of opposite steps, each of nearly the same power of two.
    """
    smallest = adc_range / 2 if adc_range else max(0.75 * 2**_FEWEST_ADC_BITS, 100 * step_sigma)
    exact = samples.dtype if samples.dtype.kind == "f" else np.int32 if samples.itemsize < 4 else None
    steps = np.subtract(samples[1:], samples[:-1], dtype=exact or _wide_enough(samples))
    at = np.flatnonzero(np.abs(steps) > smallest)
    at = at[np.isfinite(steps[at])]
    if adc_range or len(at) < 2:
        return at if adc_range else at[:0]
    # A wrap goes against the slope on both of its sides; a pulse's own rise does not.
    size = steps[at].astype(float)
    beside = steps.take(at - 1, mode="clip").astype(float) + steps.take(at + 1, mode="clip")
    bits = np.ceil(np.log2(np.abs(size)))
    likely = (np.abs(size) > 0.7 * 2**bits) & (beside * size < 0) & (np.abs(beside) < 0.7 * np.abs(size))
    at, size, bits = at[likely], size[likely], bits[likely]
    one, other = pairs_within(at, at, 2 * window, 2 * window)
    paired = (bits[one] == bits[other]) & (size[one] * size[other] < 0)
    return np.unique(at[one[paired]])


def _wide_enough(samples: Array) -> type[np.signedinteger]:
    fits = samples.dtype == np.int32 and int(samples.max(initial=0)) - int(samples.min(initial=0)) < 2**31
    return np.int32 if fits else np.int64


def level_stride(window: int) -> int:
    return max(window // (LEVELS_A_WINDOW * SAMPLES_A_LEVEL), 1)


def levels(samples: Array, stride: int) -> Array:
    """The mean of every `SAMPLES_A_LEVEL` samples, of those taken `stride` apart."""
    taken = samples[::stride]
    blocks = taken[: len(taken) // SAMPLES_A_LEVEL * SAMPLES_A_LEVEL].reshape(-1, SAMPLES_A_LEVEL)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.einsum("ij->i", blocks.astype(float)) / SAMPLES_A_LEVEL)


def jumps(level: Array, smallest: float) -> Array:
    """The indices of the levels across which the baseline moves by over `smallest`, and stays there."""
    with np.errstate(invalid="ignore"):
        steps = level[2:] - level[:-2]
    sizes = np.abs(steps)
    at = (
        np.flatnonzero((sizes[1:-1] > smallest) & (sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:])) + 2
    )
    at = at[(at >= SETTLING_LEVELS) & (at < len(level) - SETTLING_LEVELS)]
    offsets = np.arange(1, SETTLING_LEVELS + 1)
    with np.errstate(invalid="ignore"):
        # In units of the step, a true jump has 0 before it and 1 after it.
        before = (level[at[:, None] - offsets] - level[at - 1, None]) / steps[at - 1, None]
        after = (level[at[:, None] + offsets] - level[at - 1, None]) / steps[at - 1, None]
    # Half of the levels may hold pulses.
    settled = (np.abs(before) < 0.35).sum(axis=1) >= SETTLING_LEVELS // 2
    for part in np.split(np.abs(after - 1) < 0.35, 2, axis=1):
        settled &= part.sum(axis=1) >= SETTLING_LEVELS // 4
    return np.asarray(at[settled])
