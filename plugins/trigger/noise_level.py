"""Follows the power of the filtered noise along a run, from its mean square in short blocks.

Powers are in units of the usual one. NaN marks a block that holds more than noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chainrun.core import Array, Result
from chainrun.core.compiled.loops import compiled, readable
from chainrun.plugins.dsp.intervals import union
from chainrun.plugins.dsp.robust import MAD_TO_SIGMA

# A pulse and its nearest lobes then cost only a few blocks.
BLOCKS_A_WINDOW = 8
# Each scale averages over this many times more blocks than the last.
_SCALE_STEP = 4
# Steady noise passes a scale's limit about once in ten thousand windows: a negligible dead time.
_SIGNIFICANCE = 4.0
# Over the noise beside it, as that is roughly known, a peak this high is a pulse.
PULSE_SIGMAS = 4.0
# Of the 16 blocks beyond a peak's lobes, the one this far from the quietest shows the noise, even if other
# pulses fill half of them.
_QUIET_RANK = 6
# Longer scales take no block for louder than noise is at this significance, so no one pulse moves them.
_LOUDEST_BLOCK = 3.0
# One pulse just too small to be masked fills this many blocks, which alone must not raise its threshold.
_BLOCKS_OF_A_PULSE = 3
# How far into a burst its own peaks can hide it.
_BURST_EDGE_BLOCKS = 3 * BLOCKS_A_WINDOW // 2
# Sums are made in whole multiples of this, so that they do not depend on where a span begins.
_POWER_STEP = 2.0**-10
# Levels are rounded to 2%, so that steady loud noise makes few rows.
_LEVEL_STEP = 0.02


def _near_any(blocks: Array, half: int, count: int) -> Array:
    """Which of `count` blocks lie within `half` of one of these."""
    near = np.zeros(count, bool)
    for start, stop in zip(*union(blocks - half, blocks + half + 1), strict=True):
        near[max(start, 0) : stop] = True
    return near


def running_mean(powers: Array, half: int) -> tuple[Array, Array]:
    """The mean of the known powers within `half` blocks of each, 0 if there is none, and their number."""
    means, counts = np.empty(len(powers)), np.empty(len(powers), np.int64)
    _fill_running_mean(readable(powers, float), half, means, counts)
    return means, counts


@compiled
def _fill_running_mean(powers: Array, half: int, means: Array, counts: Array) -> None:
    total = count = 0
    for block in range(-half, len(powers)):
        enters, leaves = block + half, block - half - 1
        if enters < len(powers) and math.isfinite(powers[enters]):
            total, count = total + int(min(powers[enters], 2.0**30) / _POWER_STEP + 0.5), count + 1
        if leaves >= 0 and math.isfinite(powers[leaves]):
            total, count = total - int(min(powers[leaves], 2.0**30) / _POWER_STEP + 0.5), count - 1
        if block >= 0:
            means[block], counts[block] = total * _POWER_STEP / max(count, 1), count


def block_powers(values: Array, stride: int, count: int, sigma: float) -> tuple[Array, Array]:
    """The mean square and the largest modulus, in sigmas, of each `count` of the values `stride` apart."""
    powers, tops = np.empty((2, -(-len(values) // stride) // count))
    _fill_powers(readable(values), stride, count, powers, tops)
    return powers / (count * sigma**2), tops / sigma


@compiled
def _fill_powers(values: Array, stride: int, count: int, powers: Array, tops: Array) -> None:
    for block in range(len(powers)):
        own, total, top = values[block * count * stride :], 0.0, 0.0
        for index in range(count):
            size = abs(np.float64(own[np.uint64(index * stride)]))
            total, top = total + size * size, size if size > top else top
        powers[block], tops[block] = total, top


def chi_square_limit(freedom: Array | float, sigmas: float) -> Array:
    """The mean square that noise passes as rarely as a Gaussian does `sigmas`, after Wilson and Hilferty."""
    variance = 2 / (9 * np.asarray(freedom))
    return np.asarray(np.maximum(1 - variance + sigmas * np.sqrt(variance), 0.05) ** 3)


def _sorted_neighbours(values: Array, blocks: Array, lags: Array, fill: float) -> Array:
    """For each of these blocks, a sorted row of the values at `lags` from it."""
    places = blocks[:, None] + lags
    near = values.take(places, mode="clip")
    return np.sort(np.where(np.isnan(near) | (places < 0) | (places >= len(values)), fill, near), axis=1)


def holds_pulse(powers: Array, tops: Array, freedom: float) -> Array:
    """Whether each block's largest sample, `tops` in sigmas, stands out of the noise round it.

    In a burst the neighbours are loud too, so its peaks are not taken for pulses.
    """
    is_pulse = np.zeros(len(powers), bool)
    # That rank lies a fifth of a sigma under the median.
    _mark_pulses(powers, tops, float(chi_square_limit(max(freedom, 1), -0.2)), is_pulse)
    return is_pulse


@compiled
def _mark_pulses(powers: Array, tops: Array, usual_at_rank: float, is_pulse: Array) -> None:
    """A neighbour that is not known counts as usual."""
    for block in range(len(powers)):
        if tops[block] > PULSE_SIGMAS:
            limit, quieter = usual_at_rank * (tops[block] / PULSE_SIGMAS) ** 2, 0
            for lag in range(BLOCKS_A_WINDOW // 2 + 1, BLOCKS_A_WINDOW // 2 + 1 + BLOCKS_A_WINDOW):
                for place in (block - lag, block + lag):
                    power = powers[place] if 0 <= place < len(powers) else np.nan
                    quieter += (1.0 if math.isnan(power) else power) < limit
            is_pulse[block] = quieter > _QUIET_RANK


@dataclass(frozen=True)
class NoiseTest(Result):
    """Tells where the noise is higher than usual."""

    freedom: float
    """The independent samples in a block."""
    tolerance: float
    """The smallest rise of the RMS that counts."""
    most_blocks: int
    """To either side, in the longest scale."""

    @cached_property
    def scales(self) -> list[int]:
        """Blocks to either side: from a window, up to the scale that shows the smallest rise."""
        halves = [BLOCKS_A_WINDOW, _SCALE_STEP * BLOCKS_A_WINDOW]
        while (
            chi_square_limit(2 * halves[-1] * self.freedom, _SIGNIFICANCE) > (1 + self.tolerance) ** 2
            and _SCALE_STEP * halves[-1] <= self.most_blocks
        ):
            halves.append(_SCALE_STEP * halves[-1])
        return halves

    @property
    def reach(self) -> int:
        """In blocks."""
        return sum(self.scales) + self.scales[1] + 2 * BLOCKS_A_WINDOW + _BURST_EDGE_BLOCKS

    def _limit(self, counts: Array | int) -> Array:
        limit = chi_square_limit(np.maximum(counts, 1) * self.freedom, _SIGNIFICANCE)
        # The usual power is known only to a few percent, which adds to the chance of each scale.
        return np.asarray(np.maximum(limit * (1 + self.tolerance / 2), (1 + self.tolerance) ** 2))

    def loud(self, powers: Array) -> Array:
        """Which blocks have significantly more noise round them than usual, on any scale."""
        loud, held = np.zeros(len(powers), bool), powers
        for half in self.scales:
            means, counts = running_mean(held, half)
            over = np.flatnonzero(means > self._limit(2 * half + 1))  # The limit is lowest for a full count.
            over = over[means[over] > self._limit(counts[over])]
            if half == BLOCKS_A_WINDOW:
                near = _sorted_neighbours(powers, over, np.arange(-half, half + 1), 0.0)
                rest = near[:, :-_BLOCKS_OF_A_PULSE].sum(axis=1)
                left = np.maximum(counts[over] - _BLOCKS_OF_A_PULSE, 1)
                over = over[rest / left > self._limit(left)]
                held = np.minimum(held, chi_square_limit(self.freedom, _LOUDEST_BLOCK))
                # The first and last peaks of a burst stand out of the calm beside them, and were masked.
                loud = _near_any(over, _BURST_EDGE_BLOCKS, len(powers))
            loud[over] = True
            # Longer scales see these only as just loud, or a strong burst would spread over their length.
            held[over[np.isfinite(held[over])]] = self._limit(2 * half + 1)
        return loud

    def levels(self, powers: Array) -> Array:
        """For each block, the RMS of the noise over the usual one; exactly 1 where it is not higher."""
        from scipy.ndimage import maximum_filter1d

        loud = self.loud(powers)
        if not loud.any():
            return np.ones(len(powers))
        steady, counts = running_mean(np.where(loud, powers, np.nan), self.scales[1])
        steady = np.where(counts > 0, steady, running_mean(powers, self.scales[-1])[0])
        # A short burst is louder than that mean. Its own estimate scatters, so two sigmas are taken off it.
        brief, counts = running_mean(powers, BLOCKS_A_WINDOW // 2)
        brief /= chi_square_limit(np.maximum(counts, 1) * self.freedom, 2)
        power = np.maximum(steady, maximum_filter1d(brief, 2 * (BLOCKS_A_WINDOW + _BURST_EDGE_BLOCKS) + 1))
        logs = np.log(np.maximum(power, (1 + self.tolerance) ** 2)) / 2
        return np.where(loud, np.exp(np.rint(logs / _LEVEL_STEP) * _LEVEL_STEP), 1.0)


def measured_freedom(pieces: list[Array]) -> float:
    """The independent samples in a block, from how the power differs between one stretch and the next.

    Slow changes do not show in that. Infinite if the pieces are too short to tell.
    """
    half, scaled = 2 * BLOCKS_A_WINDOW, [np.empty(0)]
    for powers in pieces:
        means, counts = (each[half :: 2 * half + 1] for each in running_mean(powers, half))
        usable = (np.minimum(counts[1:], counts[:-1]) >= BLOCKS_A_WINDOW) & (means[1:] * means[:-1] > 0)
        changes = np.log(means[1:][usable] / means[:-1][usable])
        scaled.append(changes / np.sqrt(2 / counts[1:][usable] + 2 / counts[:-1][usable]))
    sizes = np.abs(np.concatenate(scaled))
    return float((MAD_TO_SIGMA * np.median(sizes)) ** -2) if np.count_nonzero(sizes) >= 30 else math.inf


def usual_power(pieces: list[Array]) -> float:
    """The median of the powers over 8 windows, or 1 if none is known."""
    half, found = _SCALE_STEP * BLOCKS_A_WINDOW, [np.empty(0)]
    for powers in pieces:
        means, counts = (each[::half] for each in running_mean(powers, half))
        found.append(means[counts >= BLOCKS_A_WINDOW])
    means = np.concatenate(found)
    return float(np.median(means)) if len(means) else 1.0
