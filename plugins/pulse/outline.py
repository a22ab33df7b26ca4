"""A first look at triggered records: the sign, place and rough shape of the pulse that they share."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.scan import DISCOVERY_SIGMAS
from chainrun.plugins.dsp.robust import mad_sigma, row_medians

# Fewer cannot show that they agree.
FEWEST_PULSES = 3
# An edge is a step between the means of two stretches of this fraction of a row, and of so many sigmas.
_EDGE_WIDTH, _EDGE_SIGMAS = 1 / 128, 12.0
# A trigger puts the edges of at least this fraction of the rows into one eighth of the row.
_TRIGGERED, _FEWEST_EDGES = 0.5, 10


def common_pulse(rows: Array) -> tuple[int, Array] | None:
    """The polarity, and the pulse made positive with a height of 1. None if the rows share no pulse."""
    rows = rows[np.isfinite(rows).all(axis=1)].astype(float)
    sizes = np.ptp(rows, axis=1)
    if np.count_nonzero(sizes) < FEWEST_PULSES:
        return None
    # Where nearly all records are empty, only the largest show the pulse.
    return _shared(rows[sizes > 0]) or _shared(rows[sizes > 2 * np.median(sizes)])


def scattered_pulses(rows: Array) -> int:
    """Return how many rows hold a clear pulse if those lie anywhere in the rows, and 0 if they gather."""
    from scipy.ndimage import maximum_filter1d

    rows = rows[np.isfinite(rows).all(axis=1)].astype(float)
    width = max(round(_EDGE_WIDTH * rows.shape[1]), 1)
    # A third difference of the sums is blind to the slope of a tail. Records may begin with a spike.
    sums = np.cumsum(rows[:, width:], axis=1)[:, ::width]
    bends = np.diff(sums, 3, axis=1)
    if len(rows) == 0 or bends.shape[1] < 16:
        return 0
    sizes = np.abs(bends - row_medians(bends)[:, None])
    is_edge = sizes > np.maximum(_EDGE_SIGMAS * mad_sigma(bends, axis=1), sizes.max(axis=1) / 2)[:, None]
    count = int(is_edge.any(axis=1).sum())
    gathered = maximum_filter1d(is_edge, bends.shape[1] // 8).sum(axis=0).max()
    return count if count >= _FEWEST_EDGES and gathered < _TRIGGERED * count else 0


def _shared(rows: Array) -> tuple[int, Array] | None:
    if len(rows) < FEWEST_PULSES:
        return None
    # Each record has one vote, however large its pulse. Even a short lead is longer than 1/128 of it.
    rows -= rows[:, : rows.shape[1] // 128 + 2].mean(axis=1, keepdims=True)
    rows /= np.ptp(rows, axis=1, keepdims=True)
    mean = rows.mean(axis=0)
    polarity = 1 if mean.max() > -mean.min() else -1
    # Records that are empty, or ruled by another pulse, are unlike the mean.
    likeness = rows @ (mean - mean.mean())
    alike = rows[likeness >= np.sort(likeness)[-max(FEWEST_PULSES, len(rows) // 50)] / 2]
    shape = polarity * np.median(alike, axis=0)
    peak = int(shape.argmax())
    shape -= np.median(shape[: int(np.argmax(shape > shape[peak] / 2)) // 2 + 1])
    # A few records must agree closely; of many, a small share may hold all the pulses.
    agree = any(
        polarity * each[:, peak].mean() > DISCOVERY_SIGMAS * each[:, peak].std() / np.sqrt(len(each))
        for each in (rows, alike[: len(alike) * (2 * len(alike) > len(rows))])
        if len(each) >= FEWEST_PULSES
    )
    return (polarity, shape / shape[peak]) if agree and shape[peak] > 0 else None
