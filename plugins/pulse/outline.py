"""A first look at triggered records: the sign, place and rough shape of the pulse that they share."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.scan import DISCOVERY_SIGMAS

# Fewer cannot show that they agree.
FEWEST_PULSES = 3


def common_pulse(rows: Array) -> tuple[int, Array] | None:
    """The polarity, and the pulse made positive with a height of 1. None if the rows share no pulse."""
    rows = rows[np.isfinite(rows).all(axis=1)].astype(float)
    sizes = np.ptp(rows, axis=1)
    if np.count_nonzero(sizes) < FEWEST_PULSES:
        return None
    # Where nearly all records are empty, only the largest show the pulse.
    return _shared(rows[sizes > 0]) or _shared(rows[sizes > 2 * np.median(sizes)])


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
