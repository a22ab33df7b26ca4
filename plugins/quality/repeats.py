"""Finds samples that are an exact copy of earlier ones, as when a DAQ writes a stale buffer again.

Comparing at every lag would be far too slow, so the search is by winnowing. Each position gets a hash of the
samples there, and the lowest hash of every few is a landmark. A copy has the landmarks of its original, so
sorting the landmarks gives the lags that are worth a comparison.

The search uses only numpy, so that it adds nothing to the time that the first run takes to compile.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chainrun.core import Array, Stream
from chainrun.plugins.dsp.intervals import runs, union

# A landmark is the lowest of 32 hashes, and is known by the 15 samples from there on. So a copy of this
# length is sure to hold one.
SHORTEST_COPY = 48
_KEY_SAMPLES = 15
# A buffer of 2**17 samples fits, with room to spare. Every read of the stream grows by this much.
LONGEST_LAG = 140_000
# Copies are judged cell by cell, with a margin. Cells are anchored to sample numbers.
_CELL, _MARGIN = 2048, 256
# A noise line nearly repeats at many lags, and it would take long to judge them all.
_LAGS_A_CELL = 4
# Enough to predict several noise lines.
_PREDICTION_ORDER = 16
# Chance then gives one copy in about 10**14 samples, at any of the lags.
_LEAST_BITS = 64
# Arrays of this length stay in the processor's cache.
_BLOCK = 2**16
# It is odd and near 2**64 over the golden ratio, so the top bits of a product depend on all of the factor.
_MIXER = 0x9F3779B97F4A7C15

_JUDGED = _CELL + 2 * _MARGIN + 2 * SHORTEST_COPY
REACH = (LONGEST_LAG + _JUDGED, _JUDGED)


def repeated_intervals(stream: Stream) -> tuple[Array, Array]:
    """Return the (starts, stops) of the copies, as indices. The original of each copy is left out."""
    samples = stream.samples.astype(float) if stream.samples.itemsize > 8 else stream.samples
    # As bits, a NaN equals its copy.
    words = np.ascontiguousarray(samples).view(f"u{samples.itemsize}")
    places, lags = _matching_landmarks(words)
    found = []
    for cell, lag in _commonest_lags((places + stream.start) // _CELL, lags):
        first = max(cell * _CELL - _MARGIN - stream.start, lag)
        last = min((cell + 1) * _CELL + _MARGIN - stream.start, len(words))
        equal = first + np.column_stack(runs(words[first:last] == words[first - lag : last - lag]))
        for start, stop in equal[equal[:, 1] - equal[:, 0] >= SHORTEST_COPY].tolist():
            # Further turns of a short buffer are no further evidence.
            if _noise_bits(samples[start : min(stop, start + lag)]) > _LEAST_BITS:
                found.append((start, stop))
    return union(*np.array(found, np.int64).reshape(-1, 2).T)


def _landmarks(words: Array, first: int) -> Array:
    """Return the landmarks of the block from `first` on, each as 32 bits of hash over 32 bits of position."""
    origin, bits = max(first - 31, 0), 8 * words.itemsize
    mixed = words[origin : first + _BLOCK + 31 + _KEY_SAMPLES] * words.dtype.type(_MIXER >> (64 - bits) | 1)
    mixed >>= bits - 8
    hashes = mixed.astype(np.uint8)
    if len(hashes) < 63 + _KEY_SAMPLES:
        return np.empty(0, np.uint64)
    for step, factor in ((1, 29), (2, 83), (4, 166)):
        hashes = hashes[:-step] * np.uint8(factor) + hashes[step:]
    # A running minimum and then a running maximum leave unchanged just the hashes that are lowest of 32.
    opened = hashes[:-8]
    for extreme in (np.minimum, np.maximum):
        for step in (1, 2, 4, 8, 16):
            opened = extreme(opened[:-step], opened[step:])
    own, following = hashes[31 : 31 + len(opened)], hashes[32 : 32 + len(opened)]
    at = np.flatnonzero((own == opened) & (own != following))  # A flat stretch has no landmark.
    eight_hashes: Array = np.ndarray(len(opened), np.uint64, hashes, offset=31, strides=1)
    keys = eight_hashes[at] * np.uint64(_MIXER) & np.uint64(2**64 - 2**32)
    return np.asarray(keys | (at + origin + 31).view(np.uint64))


def _matching_landmarks(words: Array) -> tuple[Array, Array]:
    """Return the position and lag of each landmark whose surroundings equal those of its last occurrence."""
    marks = np.concatenate([_landmarks(words, first) for first in range(0, len(words) + 1, _BLOCK)])
    marks.sort()
    at = np.flatnonzero(marks[1:] - marks[:-1] <= LONGEST_LAG)
    places, lags = (marks[at + 1] % 2**32).astype(np.int64), (marks[at + 1] - marks[at]).astype(np.int64)
    is_match = (lags >= SHORTEST_COPY) & (lags <= places - 31)
    # A copy extends at least this far to one side of a landmark's own samples.
    side = (SHORTEST_COPY - _KEY_SAMPLES) // 2
    for first in range(0, len(places), _BLOCK):
        rows = first + np.flatnonzero(is_match[first : first + _BLOCK])
        around = sliding_window_view(words, _KEY_SAMPLES + 2 * side)
        own = around[places[rows] - side]
        same = own == around[places[rows] - lags[rows] - side]
        is_moving = np.count_nonzero(own[:, 1:] != own[:, :-1], axis=1) > own.shape[1] // 2
        is_match[rows] = is_moving & (same[:, side:].all(axis=1) | same[:, :-side].all(axis=1))
    return places[is_match], lags[is_match]


def _commonest_lags(cells: Array, lags: Array) -> list[tuple[int, int]]:
    """Return (cell, lag) for the few lags that most of each cell's landmarks have."""
    pairs, counts = np.unique(cells * (LONGEST_LAG + 1) + lags, return_counts=True)
    cells, lags = np.divmod(pairs, LONGEST_LAG + 1)
    order = np.lexsort([-counts, cells])
    kept = order[np.arange(len(cells)) - np.searchsorted(cells, cells) < _LAGS_A_CELL]
    return list(zip(cells[kept].tolist(), lags[kept].tolist(), strict=True))


def _noise_bits(samples: Array) -> float:
    """Return a low estimate of the information in the part of these samples that cannot be predicted.

    Noise of b bits recurs with a chance of 2**-b. Noise lines, and noise under one count, recur by themselves
    and get no bits: what a linear prediction leaves of them is only the rounding.
    """
    values = samples[np.isfinite(samples)].astype(float)
    if len(values) < SHORTEST_COPY or len(levels := np.unique(values)) < 2:
        return 0.0
    levels, values = levels / np.abs(levels).max(), values / np.abs(levels).max()
    # Floats have no fixed step, and the prediction has rounding errors of its own.
    resolution = max(np.diff(levels).min(), 1e-6 * np.ptp(levels))
    steps, order = np.diff(values), min(_PREDICTION_ORDER, len(values) // 6)
    rows = sliding_window_view(steps - np.median(steps), order + 1)
    residuals = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    # The median ignores the onsets of pulses. Rounding alone gives a sigma of 0.29 steps.
    sigma = 1.48 * np.median(np.abs(residuals))
    return float(len(values) * np.log2(max(sigma / (resolution / 2), 1)))
