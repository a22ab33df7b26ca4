"""Finds where a raw stream is not a faithful record. Positions are indices into the samples given."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.core.compiled.loops import compiled, readable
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
# Samples that are first looked at together, since few groups hold anything odd.
_GROUP = 256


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
    """The one pass over all samples."""
    leap, run = min(smallest_wrap(limits, step_sigma), _GLITCH_SIGMAS * step_sigma), max(noise_run, 2)
    found = np.empty(len(samples), np.int64)
    at = found[
        : _find_odd(readable(samples), *limits, float(leap), _STEEP_SIGMAS * float(step_sigma), run, found)
    ]
    values = samples[at].astype(float)
    is_finite, following = np.isfinite(values), samples.take(at + 1, mode="clip")
    bad, clipped = at[~is_finite], at[is_finite & ((values <= limits[0]) | (values >= limits[1]))]
    with np.errstate(invalid="ignore"):
        leaps = at[np.abs(following - values) > leap]
    repeats = at[following == samples[at]]
    near = union(np.maximum(repeats - 2, 0), repeats + run + SHORTEST_FLAT)
    flats = [np.array(flat_runs(samples[start:stop])) + start for start, stop in zip(*near, strict=True)]
    flat_starts, flat_stops = np.concatenate([np.empty((2, 0), int), *flats], axis=1)
    return Survey(union(bad, bad + 1), union(clipped, clipped + 1), leaps, flat_starts, flat_stops)


@compiled
def _find_odd(
    samples: Array, low: float, high: float, leap: float, steep: float, run: int, found: Array
) -> int:
    """Lists the samples that are out of range, that leap, or that may begin a long or a steeply entered flat.

    The first and the last few, which cannot be judged so, are listed too.
    """
    count, last = 0, max(len(samples) - run, 0)
    for first in range(2, last, _GROUP):
        near, size, is_odd = samples[first - 2 :], min(_GROUP, last - first), False
        following, halfway, beyond = near[3:], near[2 + run // 2 :], near[2 + run :]
        for index in range(size):
            is_odd |= _is_odd(
                near[index],
                near[index + 2],
                following[index],
                near[index + 4],
                halfway[index],
                beyond[index],
                low,
                high,
                leap,
                steep,
            )
        for index in range(size * is_odd):
            found[2 + count] = first + index
            count += _is_odd(
                near[index],
                near[index + 2],
                following[index],
                near[index + 4],
                halfway[index],
                beyond[index],
                low,
                high,
                leap,
                steep,
            )
    for at in range(min(2, len(samples))):
        found[at] = at
    count += min(2, len(samples))
    for at in range(max(last, 2), len(samples)):
        found[count] = at
        count += 1
    return count


@compiled
def _is_odd(
    earlier: float,
    value: float,
    first: float,
    second: float,
    halfway: float,
    beyond: float,
    low: float,
    high: float,
    leap: float,
    steep: float,
) -> bool:
    exact = np.float64(value)
    is_usual = (low < exact) & (exact < high) & (abs(np.float64(first) - exact) <= leap)
    is_long, is_steep = (value == halfway) & (value == beyond), abs(exact - np.float64(earlier)) > steep
    return (not is_usual) | ((value == first) & (value == second) & (is_long | is_steep))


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
