"""The variables that the gain may follow, and the functions of one variable that add up to its logarithm."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chainrun.core import Array, Result, Table
from chainrun.plugins.dsp.robust import mad_sigma, row_medians

TIME, LOG_AMPLITUDE = "sample", "log_amplitude"
BASELINES = ("baseline", "quick")
SHAPE_TERMS = ("shape_1", "shape_2", "shape_3", "shape_4")

# The median of this many baselines on each side of a jump is not moved by a pulse on a tail.
_EVENTS_A_SIDE = 7
# A jump of the offset is this many times the usual change from one such median to the next.
_JUMP_SIGMAS = 12.0
# The trend of a variable with the amplitude is taken from bins of this relative width, which hold whole
# lines.
_TREND_BIN = 0.08


@dataclass(frozen=True)
class GainTerm(Result):
    """A function of one column, as a table that is interpolated, and is constant beyond its ends."""

    column: str
    knots: Array = field(default_factory=lambda: np.zeros(1))
    values: Array = field(default_factory=lambda: np.zeros(1))
    less: GainTerm | None = None
    """What is subtracted from the column first: the jumps of its offset, or its trend with the amplitude."""

    def variable(self, pulses: Table) -> Array:
        return np.asarray(pulses[self.column] - (self.less.at(pulses) if self.less else 0.0))

    def at(self, pulses: Table) -> Array:
        """Return the term for each pulse, and 0 where its column is not known."""
        return np.nan_to_num(np.interp(self.variable(pulses), self.knots, self.values))


def log_gain(terms: Iterable[GainTerm], pulses: Table) -> Array:
    return sum((term.at(pulses) for term in terms), np.zeros(len(pulses)))


def staircase(starts: Array, levels: Array) -> GainTerm:
    """Return the function of time that has `levels[i + 1]` from the sample `starts[i]` on."""
    if len(starts) == 0:
        return GainTerm(TIME)
    return GainTerm(TIME, (starts[:, None] - np.array([1.0, 0.0])).ravel(), np.repeat(levels, 2)[1:-1])


def offset_jumps(samples: Array, baselines: Array) -> GainTerm | None:
    """Return how far the readout's offset lies from that of the longest stretch, or None with no jump."""
    samples, baselines, side = (
        samples[np.isfinite(baselines)],
        baselines[np.isfinite(baselines)],
        _EVENTS_A_SIDE,
    )
    if len(baselines) < 6 * side:
        return None
    medians = row_medians(sliding_window_view(baselines, side))
    changes = medians[side:] - medians[:-side]
    usual = max(float(mad_sigma(changes)), float(mad_sigma(np.diff(baselines))) / 2)
    # Drift can be as large as a jump, but it does not happen between two events.
    at_once = np.diff(baselines)[side - 1 : len(baselines) - side]
    is_jump = (np.abs(changes) > _JUMP_SIGMAS * usual) & (np.abs(at_once - changes) < np.abs(changes) / 4)
    found = np.flatnonzero(is_jump)
    found = found[np.diff(found, prepend=-side) >= side]
    if len(found) == 0:
        return None
    levels = np.append(0, np.cumsum(changes[found]))
    longest = np.diff([0, *(found + side), len(baselines)]).argmax()
    jumps = staircase(samples[found + side], levels - levels[longest])
    # A baseline that jumps and drifts back, as when a sensor recovers, is better left as it is.
    levelled = baselines - jumps.at(Table({TIME: samples}))
    before, after = (np.ptp(np.quantile(each, [0.02, 0.98])) for each in (baselines, levelled))
    return jumps if after < before else None


def variables_of(pulses: Table, jumps: GainTerm | None) -> list[GainTerm]:
    """Return an empty term for each variable, other than time, that the gain might follow."""
    variables = []
    for column, values in pulses.without(TIME, LOG_AMPLITUDE, "group").columns.items():
        is_known = np.isfinite(values)
        if not is_known.any() or np.ptp(values[is_known]) == 0:
            continue
        if column in BASELINES:
            variables.append(GainTerm(column, less=jumps))
        else:
            trend = _trend(pulses[LOG_AMPLITUDE][is_known], values[is_known])
            follows_amplitude = (
                mad_sigma((values - trend.at(pulses))[is_known]) < mad_sigma(values[is_known]) / 2
            )
            variables.append(GainTerm(column, less=trend if follows_amplitude else None))
    return variables


def _trend(logs: Array, values: Array) -> GainTerm:
    """Return a variable's median against the amplitude.

    Without this, a variable that rises with the amplitude would sharpen the spectrum by compressing it.
    """
    order = np.argsort(logs)
    bins = np.round((logs[order] - np.median(logs)) / _TREND_BIN)
    parts = np.split(order, np.flatnonzero(np.diff(bins)) + 1)
    parts = [part for part in parts if len(part) >= _EVENTS_A_SIDE] or [order]
    knots, medians = (np.array([np.median(each[part]) for part in parts]) for each in (logs, values))
    return GainTerm(LOG_AMPLITUDE, knots, medians)
