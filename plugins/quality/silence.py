"""Finds where a stream has far less noise than the working detector gives.

That is so while the sensor is off, and where other software has bridged a gap with a line. The measure is the
roughness of short blocks: their mean squared second difference, which slopes and pulses' tails hardly move.
"""

from collections.abc import Sequence

import numpy as np

from chainrun.core import Array, Stream
from chainrun.core.compiled.loops import compiled, readable
from chainrun.plugins.dsp.intervals import runs, union
from chainrun.plugins.dsp.robust import quantiles, row_medians

# Enough second differences to compare, and few enough for a block to be short.
_SAMPLES_A_BLOCK = 16
# Blocks are a 16th and a quarter of a window. The long ones see noise that is lost only at low frequencies.
_STRIDES_A_WINDOW = (256, 64)
# Runs of 1, 2, 4, 8 and 16 blocks are judged: the longer the run, the smaller the drop that shows.
_RUN_LENGTHS = 5
# The limit lies this many times as far under the lowest tenth of the runs as that lies under their median, in
# logarithms. For a chi-square of any degrees of freedom, chance takes under one run in a million that low.
_EXTRAPOLATION = 6
# Pulses and bursts lift the median of the longest runs, and so sink their limit. It stays over this share of
# the highest allowed: chance does not keep noise that low for so long.
_LEAST_SHARE_OF_HIGHEST = 1 / 8
# The fewest runs that show a lowest tenth.
_FEWEST_RUNS = 20
# Noise levels beside fewer pulses do not tell a working sensor, as one or two may be knocks on the readout.
_FEWEST_PULSES = 3
# This share of the pulses may lie right beside a silent stretch, so their calm proves nothing.
_CALMEST_PULSES = 0.15
# In the RMS of the noise: far beyond what a burst of noise gives.
_PULSE_SIGMAS = 10
# Of the samples of a block. They give its level to a fifth of the noise.
_ENOUGH_FOR_A_LEVEL = 32


def strides(window: int) -> list[int]:
    return sorted({max(window // count, 1) for count in _STRIDES_A_WINDOW})


def reach(window: int) -> int:
    return ((1 << (_RUN_LENGTHS - 1)) + 2) * _SAMPLES_A_BLOCK * strides(window)[-1]


def roughness(samples: Array, stride: int) -> Array:
    """For each whole block of every `stride`th sample. NaN for a flat one, which is another fault."""
    values = np.empty(-(-len(samples) // stride) // _SAMPLES_A_BLOCK)
    _fill_roughness(readable(samples), stride, values, np.empty(_SAMPLES_A_BLOCK))
    return values


@compiled
def _fill_roughness(samples: Array, stride: int, values: Array, taken: Array) -> None:
    for block in range(len(values)):
        own, total = samples[block * _SAMPLES_A_BLOCK * stride :], 0.0
        for index in range(_SAMPLES_A_BLOCK):
            # Unsigned, which spares a test for a negative index.
            taken[index] = own[np.uint64(index * stride)]
        for index in range(_SAMPLES_A_BLOCK - 2):
            total += (taken[index + 2] - taken[index + 1] - (taken[index + 1] - taken[index])) ** 2
        is_flat = total == 0 and taken[0] == taken[1]
        values[block] = np.nan if is_flat else np.inf if np.isnan(total) else total / (_SAMPLES_A_BLOCK - 2)


def _run_means(values: Array) -> list[Array]:
    """Element i of array k is the mean of the 2**k values from i on, with the flat blocks counted as 0."""
    means = [np.where(np.isnan(values), 0, values)]
    for length in 2 ** np.arange(_RUN_LENGTHS - 1):
        means.append((means[-1][:-length] + means[-1][length:]) / 2)
    return means


def noise_level(piece: Array, stride: int) -> float:
    """The roughness that a quarter of the blocks stay under, or NaN."""
    values = roughness(piece, stride)
    values = values[np.isfinite(values)]
    return quantiles(values, 0.25)[0] if len(values) >= 4 else np.nan


def round_a_pulse(piece: Array, window: int) -> Array:
    """The two windows round where the samples leave their baseline by far and come back; else nothing."""
    size = max(window // 16, 2)
    stride = size // _ENOUGH_FOR_A_LEVEL or 1
    blocks = piece[: len(piece) // size * size].reshape(-1, size)[:, ::stride].astype(float)
    if len(blocks) < 8 or not np.isfinite(blocks).all():
        return piece[:0]
    levels = row_medians(blocks)
    away = np.abs(levels - row_medians(levels))
    noise = row_medians(np.array([blocks.std(axis=1), away])).max()
    is_brief = np.count_nonzero(away > away.max() / 2) <= 8 and max(away[0], away[-1]) < away.max() / 4
    top, is_pulse = size * int(away.argmax()), is_brief and away.max() > _PULSE_SIGMAS * noise
    return piece[max(top - window, 0) : top + window] if is_pulse else piece[:0]


def limits(pieces: Sequence[Array], window: int, share: float) -> Array:
    """For each stride and run length, the roughness under which the detector is not working.

    `share` is the part of its RMS under which the noise must fall. A working sensor shows itself by its
    pulses, so the noise beside those counts, for however small a part of the run. With none, the usual one.
    """
    pulses = [near for piece in pieces if len(near := round_a_pulse(piece, window))]
    found = np.zeros((len(strides(window)), _RUN_LENGTHS))
    for row, stride in zip(found, strides(window), strict=True):
        levels = np.array([noise_level(piece, stride) for piece in pieces])
        if share == 0 or not (levels > 0).any():
            continue
        beside = sorted(level for near in pulses if (level := noise_level(near, stride)) > 0)
        enough = len(beside) >= _FEWEST_PULSES
        working = (
            beside[max(int(_CALMEST_PULSES * len(beside)), 1)] if enough else np.median(levels[levels > 0])
        )
        alike = np.flatnonzero((levels > working * share**2) & (levels < working / share**2))
        means = [_run_means(roughness(pieces[index], stride)) for index in alike.tolist()]
        highest = working * share**2
        for length, parts in enumerate(zip(*means, strict=True)):
            values = np.concatenate(parts)
            if len(values := values[np.isfinite(values)]) >= _FEWEST_RUNS * 2**length:
                low, middle = quantiles(values, 0.1, 0.5)
                # Every long run may hold a pulse. Only the calmest single blocks surely show the noise.
                highest = min(highest, low * share)
                row[length] = min(low * (low / middle) ** _EXTRAPOLATION, highest) if low else 0
                if length == _RUN_LENGTHS - 1:
                    row[length] = max(row[length], _LEAST_SHARE_OF_HIGHEST * highest)
    return found


def silent_intervals(stream: Stream, window: int, lowest: Array) -> tuple[Array, Array]:
    """The (starts, stops) of the runs under the limits `lowest`, as indices, with a block added each side."""
    found = [np.empty((2, 0), int)]
    for stride, row in zip(strides(window), lowest, strict=True):
        block = stride * _SAMPLES_A_BLOCK
        skipped = -stream.start % block  # blocks are anchored to sample numbers
        values = roughness(stream.samples[skipped:], stride)
        is_silent = np.zeros(len(values), bool)
        _mark_silent(values, readable(row), np.fmax(values, 0), is_silent)
        starts, stops = runs(is_silent)
        found.append(skipped + block * np.array([starts - 1, stops + 1]))
    return union(*np.hstack(found))


@compiled
def _mark_silent(values: Array, limits: Array, means: Array, is_silent: Array) -> None:
    """`means` begins as the first of `_run_means`, and becomes each of the others in turn."""
    for power in range(len(limits)):
        length, limit, is_low = 2**power, limits[power], False
        count, later = max(len(values) - length + 1, 0), means[length // 2 :]
        for block in range(count):
            means[block] = (means[block] + later[block]) / 2
            is_low |= means[block] < limit
        for block in range(count * is_low):
            if means[block] < limit:
                # A long run may take in a working block or two at its ends.
                for each in range(block, block + length):
                    is_silent[each] |= values[each] < 2 * limit
