"""Looks for the changes of the gain that are still in the lines after the correction."""

import math

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.gain.sharpness import common_shift, membership

_FEWEST_PULSES = 12
# Pulses are compared with the next one, and with later ones. The spline follows any slower drift.
_LAGS = ((1,), range(4, 33, 4))
# Two pulses whose log amplitudes differ by less may be of one line. Groups are set apart by far more.
_ONE_LINE, _GROUPS_APART = 0.03, 100
# In standard errors. Chance then gives a warning in one run of 30,000.
_SIGNIFICANT = 4.0
# A block of this many pulses of the lines shows which lines are there at its time.
_PULSES_A_BLOCK, _MOST_BLOCKS = 60, 40
# A heater pulse that is this far from its usual height, as a fraction, shows a step and not a drift.
_HEATER_STEP = 0.1


def blur_left(logs: Array, groups: Array) -> float:
    """Return the factor by which pulses of one line differ more if they are further apart in time.

    The pulses are in time order. It needs no lines, since drift can break one into several peaks. The result
    is 1 unless it is significant.
    """
    logs = (logs + _GROUPS_APART * groups)[np.argsort(groups, kind="stable")]
    gaps = [np.concatenate([np.abs(logs[lag:] - logs[:-lag]) for lag in lags]) for lags in _LAGS]
    near, far = (np.log(each[(each > 0) & (each < _ONE_LINE)]) for each in gaps)
    if min(len(near), len(far)) < _FEWEST_PULSES:
        return 1.0
    growth, error = far.mean() - near.mean(), far.std() * math.sqrt(1 / len(near) + 1 / len(far))
    return math.exp(growth) if growth > _SIGNIFICANT * error else 1.0


def step_left(samples: Array, logs: Array, groups: Array, lines: Table) -> tuple[int, float] | None:
    """Return about the first sample at which all lines, or a heater's pulses, move together, and the factor.

    The run is cut into blocks. Each is compared with the last but one, since a step may lie inside a block.
    """
    for group in np.unique(groups[groups > 0]):
        rows = np.flatnonzero(groups == group)
        blocks = np.array_split(rows, np.clip(len(rows) // _FEWEST_PULSES, 1, _MOST_BLOCKS))
        levels = np.array([np.median(logs[block]) for block in blocks])
        if (moved := np.abs(levels - levels[0]) > _HEATER_STEP).any():
            return int(samples[blocks[moved.argmax()][0]]), math.exp(levels[moved.argmax()] - levels[0])
    line, weights = membership(logs, groups, lines)
    rows = np.flatnonzero((weights > 0) & (groups == 0))
    if len(rows) < 2 * _PULSES_A_BLOCK:
        return None
    blocks = np.array_split(rows, np.clip(len(rows) // _PULSES_A_BLOCK, 3, _MOST_BLOCKS))
    counts = np.array([np.bincount(line[block], minlength=len(lines)) for block in blocks])
    is_there = counts > counts.max(axis=0) / 4
    for earlier, later, between in zip(is_there, is_there[2:], blocks[1:], strict=False):
        if 2 * np.sum(earlier & later) >= min(earlier.sum(), later.sum()):
            continue
        before, after = lines.where(earlier), lines.where(later)
        if len(before) == len(after) == 1:
            return int(np.median(samples[between])), math.exp(after["centre"][0] - before["centre"][0])
        if shift := common_shift(before, after):
            return int(np.median(samples[between])), math.exp(shift[0])
    return None
