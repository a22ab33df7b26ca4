"""Finds where a raw stream is not a faithful record. Positions are indices into the samples given."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.core.compiled.loops import compiled, readable
from chainrun.core.compiled.marks import GROUP, list_marked, new_marks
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
_EXACT_IN_FLOAT32 = 2**24


@dataclass(frozen=True)
class Survey:
    """The little of a stream that needs a closer look."""

    not_finite: tuple[Array, Array]
    at_limit: tuple[Array, Array]
    """Both as (starts, stops)."""
    leaps: Array
    leap_sizes: Array
    """Samples after which the stream moves by enough to have wrapped, or to be wild; and by how much."""
    flat_starts: Array
    flat_stops: Array
    """Runs of equal samples, among them all that are long or steeply entered."""

    def leaps_over(self, size: float) -> tuple[Array, Array]:
        rows = np.flatnonzero(np.abs(self.leap_sizes) > size)
        return self.leaps[rows], self.leap_sizes[rows]


def survey(samples: Array, limits: tuple[float, float], noise_run: int, step_sigma: float) -> Survey:
    """The one pass over all samples."""
    leap = min(smallest_wrap(limits, step_sigma), _GLITCH_SIGMAS * step_sigma)
    at = _odd_samples(samples, limits, leap, _STEEP_SIGMAS * step_sigma, max(noise_run, 2))
    values = samples[at].astype(float)
    is_finite, following = np.isfinite(values), samples.take(at + 1, mode="clip")
    bad, clipped = at[~is_finite], at[is_finite & ((values <= limits[0]) | (values >= limits[1]))]
    with np.errstate(invalid="ignore"):
        steps = following - values
    is_leap = (np.abs(steps) > leap) & np.isfinite(steps)
    flats = np.empty((2, len(at)), np.int64)
    flat_starts, flat_stops = flats[:, : _find_flats(readable(samples), at, flats)]
    return Survey(
        union(bad, bad + 1), union(clipped, clipped + 1), at[is_leap], steps[is_leap], flat_starts, flat_stops
    )


def _odd_samples(samples: Array, limits: tuple[float, float], leap: float, steep: float, run: int) -> Array:
    """All that are out of range, leap, or begin a long or a steeply entered flat; and a few more."""
    if len(samples) <= run + 2:
        return np.arange(len(samples))
    # float32 is twice as quick. Whole numbers beyond those that it holds exactly are all listed.
    is_small = samples.dtype.kind in "iu" and abs(int(samples[len(samples) // 2])) < _EXACT_IN_FLOAT32 / 2
    with np.errstate(over="ignore"):
        bounds = np.array([*limits, leap, steep], "f" if is_small or samples.dtype == "f" else "d")
    if is_small:
        bounds[:2] = bounds[:2].clip(-_EXACT_IN_FLOAT32, _EXACT_IN_FLOAT32)
    found = np.empty(len(samples), np.int64)
    inner = found[: _find_odd(readable(samples), bounds, run, new_marks(), found)]
    return np.concatenate([[0, 1], inner, np.arange(len(samples) - run, len(samples))])


@compiled
def _find_odd(samples: Array, bounds: Array, run: int, marks: Array, found: Array) -> int:
    low, high, leap, steep, real, count = bounds[0], bounds[1], bounds[2], bounds[3], bounds.dtype.type, 0
    for first in range(2, len(samples) - run, GROUP):
        earlier, own = samples[first - 2 :], samples[first:]
        second, third, halfway, beyond = own[1:], own[2:], own[run // 2 :], own[run:]
        for at in range(min(GROUP, len(beyond))):
            value, number = own[at], real(own[at])
            is_usual = (low < number) & (number < high) & (abs(real(second[at]) - number) < leap)
            is_flat = (value == second[at]) & (value == third[at])
            is_long = (value == halfway[at]) & (value == beyond[at])
            marks[at] = (not is_usual) | is_flat & (is_long | (abs(number - real(earlier[at])) >= steep))
        count = list_marked(marks, first, found, count)
    return count


@compiled
def _find_flats(samples: Array, places: Array, flats: Array) -> int:
    """The start and stop of each run of `SHORTEST_FLAT` or more equal samples that holds one of `places`."""
    count = stop = 0
    for place in places:
        if place >= stop:
            start, stop = place, place + 1
            while start > 0 and samples[start - 1] == samples[place]:
                start -= 1
            while stop < len(samples) and samples[stop] == samples[place]:
                stop += 1
            flats[0, count], flats[1, count] = start, stop
            count += stop - start >= SHORTEST_FLAT
    return count


def has_range(limits: tuple[float, float]) -> bool:
    """Whether these are an ADC's limits, and not those of a type that is wider than any ADC."""
    return limits[1] - limits[0] < 2**31


def smallest_wrap(limits: tuple[float, float], step_sigma: float) -> float:
    return (
        (limits[1] - limits[0]) / 2 if has_range(limits) else max(0.7 * 2**_FEWEST_ADC_BITS, 100 * step_sigma)
    )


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
    if len(none := seen.flat_starts) == 0:
        return (none, none), (none, none)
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


def wild_samples(seen: Survey, step_sigma: float) -> tuple[Array, Array]:
    """The (starts, stops) of one or two samples so far out that they are no reading, such as a marker.

    Left in, they would swamp the precision of their whole FFT block.
    """
    at, size = seen.leaps_over(_GLITCH_SIGMAS * step_sigma)
    if len(at) == 0:
        return at, at
    returns = (np.diff(at) <= 2) & (np.abs(size[1:] + size[:-1]) < 0.1 * np.abs(size[1:]))
    impossible = at[np.abs(size) > _IMPOSSIBLE_SIGMAS * step_sigma]
    return np.append(at[:-1][returns] + 1, impossible), np.append(at[1:][returns] + 1, impossible + 2)


def wraps(samples: Array, seen: Survey, limits: tuple[float, float], step_sigma: float, window: int) -> Array:
    """The samples after which the value goes round the ADC's range.

    A wrap goes against the slope that led to it; a pulse's own rise does not. With no stated range, it must
    be a power of two, or near one and have an opposite step for a partner.
    """
    at, size = seen.leaps_over(smallest_wrap(limits, step_sigma))
    if len(at) == 0:
        return at
    before, after = (-np.sign(size) * _steps_at(samples, at + lag) for lag in (-1, 1))
    against = before > 4 * step_sigma
    if has_range(limits):
        clips = (samples[at + np.array([[0], [1]])][..., None] == limits).any(axis=(0, 2))
        return np.asarray(at[~clips & (against | (np.abs(size) > 0.97 * (limits[1] - limits[0])))])
    at, size, before, after, against = (x[before + after > 0] for x in (at, size, before, after, against))
    span = 2 ** np.ceil(np.log2(np.abs(size)))
    exact = against & (after > 0) & (np.abs(np.abs(size) + (before + after) / 2 - span) < 0.02 * span)
    likely = np.flatnonzero((np.abs(size) > 0.7 * span) & (before + after < 0.7 * span))
    one, other = (likely[index] for index in pairs_within(at[likely], at[likely], 2 * window, 2 * window))
    return np.union1d(at[exact], at[one[(span[one] == span[other]) & (size[one] * size[other] < 0)]])
