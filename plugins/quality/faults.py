"""Finds where a raw stream is not a faithful record. Positions are indices into the samples given."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.differences import CACHED_SAMPLES, differences, exceeds
from chainrun.plugins.dsp.intervals import pairs_within, runs, union

# Any noise gives two equal samples.
SHORTEST_FLAT = 3

# In the RMS step between samples, as are the next: far beyond noise.
_STEEP_SIGMAS = 20
# For each sample: about one false dropout in a thousand days of a whole array.
_CHANCE_OF_A_LONGER_RUN = 1e-14
# A smaller glitch does not spoil its FFT block, and is left to the veto.
_GLITCH_SIGMAS = 1000
# Beyond the range of a 24-bit ADC.
_IMPOSSIBLE_SIGMAS = 1e7
# A smaller step is not taken for a wrap.
_FEWEST_ADC_BITS = 10


@dataclass(frozen=True)
class Survey:
    """The little of a stream that needs a closer look."""

    not_finite: tuple[Array, Array]
    at_limit: tuple[Array, Array]
    """Both as (starts, stops)."""
    leaps: Array
    """Samples after which the stream moves by enough to have wrapped, or to be wild."""
    flat_starts: Array
    flat_stops: Array
    """Runs of equal samples, among them all that are long or steeply entered."""


def survey(samples: Array, limits: tuple[float, float], noise_run: int, step_sigma: float) -> Survey:
    """The one pass over all samples, a cacheful at a time."""
    group = next(size for size in (8, 4, 2, 1) if 2 * size - 1 <= max(noise_run, 1))
    all_repeat = np.frombuffer(b"\1" * group, f"u{group}")[0]
    limit = _STEEP_SIGMAS * step_sigma / 2
    leap = min(smallest_wrap(limits, step_sigma), _GLITCH_SIGMAS * step_sigma)
    leaps, entered, still = ([np.empty(0, int)] for _ in range(3))
    not_finite, at_limit = [np.empty((2, 0), int)], [np.empty((2, 0), int)]
    for first in range(0, max(len(samples) - 1, 1), CACHED_SAMPLES):
        values = samples[first : first + CACHED_SAMPLES + 1]
        lowest, highest = float(values.min()), float(values.max())
        if not limits[0] < lowest <= highest < limits[1]:
            finite = np.isfinite(values)
            not_finite.append(np.add(runs(~finite), first))
            at_limit.append(np.add(runs(finite & ((values <= limits[0]) | (values >= limits[1]))), first))
        steps = differences(values, 1, highest - lowest)
        repeats = (steps == 0)[: len(steps) // group * group]
        still.append((repeats.view(all_repeat.dtype) == all_repeat).nonzero()[0] * group + first)
        steep = exceeds(np.abs(steps, out=steps), limit).nonzero()[0]
        leaps.append(steep[steps[steep] > leap] + first)
        entered.append(steep[(steps.take(steep + 2, mode="clip") == 0) | (steep + 2 >= len(steps))] + first)
    groups, entries = np.concatenate(still), np.concatenate(entered)
    starts, stops = union(groups, groups + group)
    long = stops - starts + 2 * group > noise_run
    near = union(
        np.maximum(np.append(starts[long] - group, entries), 0),
        np.append(stops[long], entries) + noise_run + 2 * group + SHORTEST_FLAT,
    )
    flats = [np.array(flat_runs(samples[start:stop])) + start for start, stop in zip(*near, strict=True)]
    flat_starts, flat_stops = np.concatenate([np.empty((2, 0), int), *flats], axis=1)
    bad, clipped = union(*np.hstack(not_finite)), union(*np.hstack(at_limit))
    return Survey(bad, clipped, np.concatenate(leaps), flat_starts, flat_stops)


def has_range(limits: tuple[float, float]) -> bool:
    """Whether these are an ADC's limits, and not those of a type that is wider than any ADC."""
    return limits[1] - limits[0] < 2**31


def smallest_wrap(limits: tuple[float, float], step_sigma: float) -> float:
    return (
        (limits[1] - limits[0]) / 2 if has_range(limits) else max(0.7 * 2**_FEWEST_ADC_BITS, 100 * step_sigma)
    )


def flat_runs(samples: Array) -> tuple[Array, Array]:
    """The [start, stop) of each run of `SHORTEST_FLAT` or more equal samples."""
    starts, stops = runs(samples[1:] == samples[:-1])
    long = stops + 1 - starts >= SHORTEST_FLAT
    return starts[long], stops[long] + 1


def longest_run_of_noise(windows: Array) -> int:
    """How many equal samples in a row noise can give, judged from windows that are not flat."""
    repeats = windows[:, 1:] == windows[:, :-1]
    chance = float(np.clip(np.median(repeats.mean(axis=1)), 0.02, 0.999))
    if_independent = math.log(_CHANCE_OF_A_LONGER_RUN) / math.log(chance)
    # Slow noise repeats for longer than that.
    longest = [np.max(stops - starts, initial=0) for starts, stops in map(runs, repeats)]
    return math.ceil(max(if_independent, 8 * float(np.median(longest))))


def dropouts_and_clips(
    samples: Array, seen: Survey, noise_run: int, step_sigma: float, resolution: float, window: int
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Flat runs that noise cannot explain, split into (dropouts, clipped tops), each as (starts, stops).

    A clipped top is left gradually, towards the side from which it was entered, within two windows.
    """
    finite = np.isfinite(samples[seen.flat_starts])
    starts, stops = seen.flat_starts[finite], seen.flat_stops[finite]

    def below(positions: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray(samples[starts].astype(float) - samples.take(positions, mode="clip"))

    steep = _STEEP_SIGMAS * step_sigma
    suspect = (stops - starts > noise_run) | (np.abs(below(starts - 2)) > steep)
    starts, stops = starts[suspect], stops[suspect]
    entry, leaving = below(starts - 2), below(stops + 1)
    # Smooth, quiet noise can rest for a little longer where it turns.
    turns = np.maximum(np.abs(entry), np.abs(leaving)) <= 3 * resolution
    is_fault = (stops - starts > np.where(turns, 3, 1) * noise_run) | (np.abs(leaving) > steep)
    depth = below(stops + window // 2)
    gradual = (np.abs(depth) > steep) & (np.abs(below(stops)) < np.abs(depth) / 2)
    is_clip = is_fault & gradual & (entry * depth > 0) & (stops - starts <= 2 * window)
    is_dropout = is_fault & ~is_clip
    return (starts[is_dropout], stops[is_dropout]), (starts[is_clip], stops[is_clip])


def _steps_at(samples: Array, at: Array) -> Array:
    """The change from each of these samples to the next, or 0 if that is not finite."""
    with np.errstate(invalid="ignore"):
        steps = samples.take(at + 1, mode="clip").astype(float) - samples.take(at, mode="clip")
    return np.where(np.isfinite(steps), steps, 0.0)


def wild_samples(samples: Array, seen: Survey, step_sigma: float) -> tuple[Array, Array]:
    """The (starts, stops) of one or two samples so far out that they are no reading, such as a marker.

    Left in, they would swamp the precision of their whole FFT block.
    """
    size = _steps_at(samples, seen.leaps)
    at, size = (values[np.abs(size) > _GLITCH_SIGMAS * step_sigma] for values in (seen.leaps, size))
    returns = (np.diff(at) <= 2) & (np.abs(size[1:] + size[:-1]) < 0.1 * np.abs(size[1:]))
    impossible = at[np.abs(size) > _IMPOSSIBLE_SIGMAS * step_sigma]
    return np.append(at[:-1][returns] + 1, impossible), np.append(at[1:][returns] + 1, impossible + 2)


def wraps(samples: Array, seen: Survey, limits: tuple[float, float], step_sigma: float, window: int) -> Array:
    """The samples after which the value goes round the ADC's range.

    A wrap goes against the slope that led to it; a pulse's own rise does not. With no stated range, it must
    be a power of two, or near one and have an opposite step for a partner.
    """
    size = _steps_at(samples, seen.leaps)
    at, size = (values[np.abs(size) > smallest_wrap(limits, step_sigma)] for values in (seen.leaps, size))
    before, after = (-np.sign(size) * _steps_at(samples, at + lag) for lag in (-1, 1))
    against = before > 4 * step_sigma
    if has_range(limits):
        clips = np.isin(samples[at], limits) | np.isin(samples[at + 1], limits)
        return np.asarray(at[~clips & (against | (np.abs(size) > 0.97 * (limits[1] - limits[0])))])
    span = 2 ** np.ceil(np.log2(np.abs(size)))
    exact = against & (after > 0) & (np.abs(np.abs(size) + (before + after) / 2 - span) < 0.02 * span)
    likely = np.flatnonzero(
        (np.abs(size) > 0.7 * span) & (before + after > 0) & (before + after < 0.7 * span)
    )
    one, other = (likely[index] for index in pairs_within(at[likely], at[likely], 2 * window, 2 * window))
    return np.union1d(at[exact], at[one[(span[one] == span[other]) & (size[one] * size[other] < 0)]])
