"""Follows the spectrum along the run, and finds the places where all of its lines step together."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from chainrun.core import Array, Result, Table
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.gain.gain_terms import TIME, GainTerm, staircase
from chainrun.plugins.gain.sharpness import lines_of, membership

# The spectrum is followed while its gain stays within this fraction of that at the start.
_FURTHEST = 0.3
# The widths of lines that are tried, as fractions of the amplitude.
_WIDTHS = 2e-4 * 1.5 ** np.arange(13)
_FEWEST_A_BLOCK, _MOST_BLOCKS, _MOST_FOLLOWED = 16, 300, 6000
# The log of the likelihood ratio that a jump needs. A smooth move costs 1 for each sigma of the lines.
_JUMP_COST = 14.0
# The drift on which a jump lies is the median move over this many blocks.
_BLOCKS_OF_DRIFT = 9
# The lines on each side of a step are taken from this many pulses.
_PULSES_A_SIDE = 800
# A line is missing if it has a fifth of its counts. With fewer expected than this, that can be chance.
_CLEAR_COUNTS = 8


@dataclass(frozen=True)
class Pieces(Result):
    """The parts of a run between the steps of its gain."""

    former_names = ("chainrun.plugins.calibration.gain_steps.Pieces",)

    starts: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """The first sample of each but the first."""
    gains: Array = field(default_factory=lambda: np.ones(1))
    """The gain of each, against that of the longest."""
    unsure_samples: int = 0
    """The time between the pulses that enclose the steps, unless something else shows their places."""
    offsets: Array | None = None
    """The baseline's offset in each. Only results of version 1 of `GainStabilizer` have it."""

    @property
    def term(self) -> GainTerm:
        return staircase(self.starts, np.log(self.gains))


def follow(samples: Array, logs: Array, groups: Array, width: float) -> GainTerm | None:
    """Return a rough log gain against time, which keeps each block of pulses on the spectrum before it.

    `width` is the sigma of the lines. The result is None if they never move. A change of source can mislead
    it.
    """
    rows = np.flatnonzero(groups == 0)
    rows = np.union1d(rows[:: len(rows) // _MOST_FOLLOWED + 1], np.flatnonzero(groups)[: _MOST_FOLLOWED * 4])
    samples, logs, groups = samples[rows], logs[rows], groups[rows]
    if len(logs) < 3 * _FEWEST_A_BLOCK:
        return None
    blocks = np.array_split(np.arange(len(logs)), min(len(logs) // _FEWEST_A_BLOCK, _MOST_BLOCKS))
    reach = math.ceil(_FURTHEST / width)
    places, size = np.zeros(len(logs), int), 0
    for own in (groups == group for group in np.unique(groups)):
        places[own] = size + 2 * reach + np.rint((logs[own] - logs[own].min()) / width)
        size = int(places.max()) + 2 * reach
    smooth = np.cumsum(np.bincount(places, minlength=size))
    continuum = (np.roll(smooth, -reach) - np.roll(smooth, reach)).clip(0) / (2 * reach * len(logs))
    seen, shifts = np.zeros(size), np.arange(-reach, reach + 1)
    scores, path = -np.abs(shifts).astype(float), []
    for block in blocks:
        tried = places[block, None] - shifts
        scores += np.log1p(seen[tried] / (continuum[tried] * block[0] + 0.5)).sum(axis=0)
        path.append(shifts[scores.argmax()])
        for offset, weight in enumerate((0.05, 0.25, 0.4, 0.25, 0.05), -2):
            np.add.at(seen, places[block] - path[-1] + offset, weight)
        upward = np.maximum.accumulate(scores + shifts) - shifts
        downward = np.maximum.accumulate((scores - shifts)[::-1])[::-1] + shifts
        scores = np.maximum(np.maximum(upward, downward) - scores.max(), -_JUMP_COST)
    if np.ptp(path) <= 2:
        return None
    return GainTerm(TIME, np.array([samples[block].mean() for block in blocks]), width * np.array(path))


def block_means(samples: Array, levels: Array, weights: Array, size: int) -> tuple[GainTerm, float]:
    """Return the weighted means of blocks of `size` pulses as a path, and twice the usual error of one."""
    firsts = np.arange(0, len(samples) - size + 1, size)
    totals = np.add.reduceat(weights, firsts)
    path = GainTerm(
        TIME, samples[firsts + size // 2].astype(float), np.add.reduceat(weights * levels, firsts) / totals
    )
    return path, 2 * float(np.median(totals)) ** -0.5


def line_width(logs: Array, groups: Array) -> float | None:
    """Return the sigma of the clearest lines over short times, from the excess of nearly equal neighbours."""
    ordered = logs[np.argsort(groups, kind="stable")]
    distances = np.sort(np.concatenate([np.abs(ordered[lag:] - ordered[:-lag]) for lag in range(1, 13)]))
    near, far = (np.searchsorted(distances, factor * _WIDTHS) for factor in (2, 8))
    excess = (near - (far - near) / 3) / np.sqrt(far / 3 + 1)
    return float(_WIDTHS[np.argmax(excess > 0.5 * excess.max())]) if excess.max() > 5 else None


def split_steps(
    path: GainTerm, width: float, pulses: Table, logs: Array, noise_sigma: float, landmarks: Array
) -> tuple[GainTerm, Pieces]:
    """Return the path without its jumps, and those of the jumps at which all lines move together.

    A jump is well over `width`, the error of the path. `landmarks` are the samples at which a step is likely:
    gaps, and jumps of the baseline.
    """
    from scipy.ndimage import median_filter

    drift = median_filter(np.diff(path.values), _BLOCKS_OF_DRIFT, mode="mirror")
    moves = np.diff(path.values) - drift
    # A step within a block shows as two smaller moves in a row.
    pairs = moves[1:] + moves[:-1]
    is_large = np.abs(pairs) > max(6 * float(mad_sigma(pairs)), 2.5 * width)
    is_jump = np.append(is_large, False) | np.append(False, is_large)
    smooth = GainTerm(TIME, path.knots, np.append(0, np.cumsum(drift + moves * ~is_jump)))
    samples, groups, logs = pulses[TIME], pulses["group"], logs - smooth.at(pulses)
    runs = np.split(np.flatnonzero(is_jump), np.flatnonzero(np.diff(np.flatnonzero(is_jump)) > 1) + 1)
    runs = [run for run in runs if abs(moves[run].sum()) > 2 * width]
    edges = [
        0,
        *(np.searchsorted(samples, path.knots[run[0] : run[-1] + 2].mean()) for run in runs),
        len(logs),
    ]
    sides, starts, sizes, unsure = list(pairwise(edges)), list[int](), list[float](), 0
    for run, (first, at), (_, last) in zip(runs, sides, sides[1:], strict=False):
        size = float(moves[run].sum())
        # The path can lag, so the blocks round the jump belong to neither side.
        ends = np.searchsorted(samples, path.knots[[max(run[0] - 1, 0), run[-1] + 1]])
        low, high = max(ends[0], (first + at) // 2), min(ends[1], (at + last) // 2)
        before, after = (
            slice(max(first, low - _PULSES_A_SIDE), low),
            slice(high, min(last, high + _PULSES_A_SIDE)),
        )
        lines = [lines_of(logs[side], groups[side], noise_sigma) for side in (before, after)]
        if not _move_together(lines, [(logs[side], groups[side]) for side in (before, after)], size):
            continue
        near = slice(before.start, after.stop)
        old, new = (membership(logs[near] - shift, groups[near], lines[0])[1] for shift in (0, size))
        evidence = np.cumsum(old - new)[:-1]
        likely = np.flatnonzero(evidence > evidence.max() - 0.5)
        earlier, later = samples[near][likely[0]], samples[near][likely[-1] + 1]
        marks = np.unique(landmarks[(landmarks > earlier) & (landmarks <= later)])
        is_marked = len(marks) > 0 and np.ptp(np.searchsorted(samples, marks)) == 0
        start = int(marks[0] if is_marked else (earlier + later + 1) // 2)
        if not starts or start > starts[-1]:
            starts, sizes = [*starts, start], [*sizes, size]
            unsure += 0 if is_marked else int(later - earlier)
    return smooth, Pieces(np.array(starts, np.int64), np.exp(np.cumsum([0, *sizes])), unsure)


def _move_together(lines: list[Table], sides: list[tuple[Array, Array]], size: float) -> bool:
    """Return whether the lines of each side lie on the other side too, once the step is allowed for.

    A few may be missing among many that move, but none may stay where it was.
    """
    moved, missing, heater_moved = 0, 0, False
    for own, (logs, groups), (others, other_groups), shift in zip(
        lines, sides, sides[::-1], (size, -size), strict=True
    ):
        for group, centre, sigma in zip(own["group"], own["centre"], own["sigma"], strict=True):
            here, there = logs[groups == group] - centre, others[other_groups == group] - centre
            if len(there) == 0:
                continue
            half = max(1.5 * sigma, abs(size) / 8)
            expected = np.sum(np.abs(here) < half) * len(there) / len(here)
            shifted, stayed = (np.sum(np.abs(there - each) < half) for each in (shift, 0))
            is_clear = expected >= _CLEAR_COUNTS
            if shifted >= max(expected / 3, 3) and (shifted > stayed or abs(size) > 4 * sigma):
                moved, heater_moved = moved + 1, heater_moved or group > 0
            elif is_clear and abs(size) > 2 * sigma and stayed > expected / 2:
                return False
            missing += is_clear and shifted < expected / 4
    return moved >= 2 and (heater_moved or moved >= 6 * missing)
