"""Finds where the gain steps, from one reference's pulses in time order, and cuts the run there."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyval

from chainrun.core import Array, Result, Table
from chainrun.plugins.calibration.gain import fit_gain
from chainrun.plugins.dsp.intervals import is_largest_within
from chainrun.plugins.dsp.robust import mad_sigma

# How many pulses to each side are compared: few for a large step, and many for one within the scatter.
_SIDES = (6, 24, 96)
# In sigmas. There are thousands of places to try.
_SIGNIFICANCE = 6.0
# A smaller step, as a share of the gain, is well within the width of any line.
_SMALLEST_STEP = 3e-4
# Two lines that take turns are no step. They change by a step's size in over this share of the pulses.
_MOST_TURNS = 0.02
# The slope against the baseline comes from pulses this share of the run apart, of which a step spoils few.
_SLOPE_LAG_SHARE = 0.025
# A pulse belongs to the reference if two of its six neighbours lie within this many sigmas of it.
_AGREEMENT_SIGMAS = 4.0


@dataclass(frozen=True)
class Pieces(Result):
    """The parts of a run between steps, each against the longest."""

    starts: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """The first sample of each but the first."""
    gains: Array = field(default_factory=lambda: np.ones(1))
    offsets: Array = field(default_factory=lambda: np.zeros(1))
    """How far the baseline jumped with the steps, if it did."""
    unsure_samples: int = 0
    """Between the pulses that enclose a step, unless a gap there shows its place."""

    def gains_at(self, samples: Array) -> Array:
        return np.asarray(self.gains[np.searchsorted(self.starts, samples, side="right")])

    def levelled(self, events: Table) -> Table:
        """The events as they would be in the longest piece. They come from `with_thermometers`."""
        piece = np.searchsorted(self.starts, events["sample"], side="right")
        baselines = {name: events[name] - self.offsets[piece] for name in ("baseline", "quick")}
        return events.with_columns(amplitude=events["amplitude"] / self.gains[piece], **baselines)


def find_pieces(pulses: Table, segment_starts: Array) -> Pieces:
    """`pulses` are near one amplitude, and may include others than the reference's."""
    if len(pulses) < 4 * _SIDES[0]:
        return Pieces()
    logs = np.log(pulses["amplitude"])
    steadied = {
        name: logs - _local_slope(pulses[name], logs) * pulses[name] for name in ("baseline", "quick")
    }
    best = min(steadied, key=lambda name: neighbour_scatter(steadied[name]))
    is_reference = _agree_with_neighbours(steadied[best])
    pulses, logs = pulses.where(is_reference), steadied[best][is_reference]
    baselines, firsts = pulses[best], _steps(logs)
    if len(firsts) == 0:
        return Pieces()
    piece = np.searchsorted(firsts, np.arange(len(logs)), side="right")
    longest = np.bincount(piece).argmax()
    offsets = np.append(0, np.cumsum([_baseline_jump(baselines, first) for first in firsts]))
    offsets -= offsets[longest]
    levels = _levels(baselines - offsets[piece], pulses["amplitude"], piece)
    earlier, later = pulses["sample"][firsts - 1], pulses["sample"][firsts]
    gap = np.append(segment_starts, 2**62)[np.searchsorted(segment_starts, earlier, side="right")]
    starts = np.where(gap <= later, gap, (earlier + later) // 2)
    return Pieces(starts, levels / levels[longest], offsets, int(np.sum((later - earlier)[gap > later])))


def neighbour_scatter(logs: Array) -> float:
    """The sigma of one pulse, from the closest quarter of neighbours. Steps and outliers do not move it."""
    return max(float(np.quantile(np.abs(np.diff(logs)), 0.25)) / (0.319 * math.sqrt(2)), 1e-9)


def _agree_with_neighbours(logs: Array) -> Array:
    near = sliding_window_view(np.pad(logs, 3, constant_values=np.inf), 7)
    return np.asarray(
        (np.abs(near - logs[:, None]) < _AGREEMENT_SIGMAS * neighbour_scatter(logs)).sum(axis=1) > 2
    )


def _local_slope(baselines: Array, logs: Array) -> float:
    """How the gain follows the baseline over short times."""
    lag = max(round(_SLOPE_LAG_SHARE * len(logs)), 2)
    run, rise = baselines[lag:] - baselines[:-lag], logs[lag:] - logs[:-lag]
    wide = np.abs(run) > np.median(np.abs(run))
    return float(np.median(rise[wide] / run[wide])) if wide.any() else 0.0


def _steps(levels: Array) -> Array:
    """The index of the first pulse after each step."""
    found, sigma = list[int](), neighbour_scatter(levels)
    for side in (side for side in _SIDES if (4 if side == _SIDES[0] else 8) * side <= len(levels)):
        medians = np.median(sliding_window_view(levels, side), axis=1)
        changes = medians[side:] - medians[:-side]
        # What is left of the drift changes the medians too, and shows all along the run.
        wander = float(mad_sigma(changes)) if len(levels) >= 8 * side else 0.0
        limit = max(_SIGNIFICANCE * max(1.25 * sigma * math.sqrt(2 / side), wander), _SMALLEST_STEP)
        over = np.flatnonzero(np.abs(changes) > limit)
        for at in over[is_largest_within(over, np.abs(changes[over]), side)].tolist():
            before, after, near = medians[at], medians[at + side], levels[at : at + 2 * side]
            first = at + 1 + int(np.cumsum(np.abs(near - before) - np.abs(near - after))[:-1].argmin())
            if all(abs(first - other) > side for other in found) and _is_rare(levels, after - before, sigma):
                found.append(first)
    return np.array(sorted(found), int)


def _is_rare(levels: Array, step: float, sigma: float) -> bool:
    """Whether consecutive pulses differ by `step` or more hardly more often than their scatter makes them."""
    size = 0.7 * abs(step)
    turns = np.count_nonzero(np.abs(np.diff(levels)) > size)
    return bool(turns <= 2 + len(levels) * (_MOST_TURNS + 1.5 * math.erfc(size / (2 * sigma))))


def _baseline_jump(baselines: Array, first: int) -> float:
    """Zero, unless the baseline changes at this pulse by far more than it does at others."""
    jump = float(np.median(baselines[first:][:3]) - np.median(baselines[:first][-3:]))
    return jump if abs(jump) > _SIGNIFICANCE * mad_sigma(baselines[3:] - baselines[:-3]) else 0.0


def _levels(baselines: Array, amplitudes: Array, piece: Array) -> Array:
    """Each piece's gain, with one curve against the baseline for all."""

    def medians(values: Array) -> Array:
        return np.array([np.median(part) for part in np.split(values, np.flatnonzero(np.diff(piece)) + 1)])

    x = (baselines - np.median(baselines)) / (baselines.std() or 1)
    # Within a piece, the slope does not depend on the levels.
    terms = fit_gain(x - medians(x)[piece], amplitudes / medians(amplitudes)[piece])[0][:2]
    for _ in range(3):
        levels = medians(amplitudes / polyval(x, terms))
        terms = fit_gain(x, amplitudes / levels[piece])[0]
    return levels
