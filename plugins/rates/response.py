"""The efficiency and the response matrix, from pulses that were injected evenly in true energy.

A table of pulses has `true_kev`; `measured_kev`, which is NaN for a lost pulse; and `cell_kev`, the width of
true energy that the pulse stands for. It is in order of true energy within each `stratum`.

The efficiency of a bin of measured energy is what a flat spectrum leaves in it, over what it would leave in a
perfect detector. Pulses that the noise lifts over the threshold count, as they do among the events.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from chainrun.core import Array, Table

# Bins of true energy in each measured one. A falling spectrum is then nearly flat across each.
_TRUE_STEPS = 4
# The true axis goes this share of the range further to each side, since pulses come in from there.
_TRUE_MARGIN = 0.1
# Each band ends this many times further from the threshold than it starts. Efficiencies change by a few
# percent over that; narrower bands would have larger errors.
_BAND_GROWTH = 1.5
# Bands near the threshold are widened to hold this many pulses, which measure them to about 5%.
_FEWEST_A_BAND = 200
# A band is cut where its two sides differ by this many standard errors, which chance hardly ever gives.
_STEP_SIGNIFICANCE = 3.5


def true_edges(edges: Array) -> Array:
    """The axis of true energy that goes with even bins of measured energy."""
    bins = len(edges) - 1
    margin = math.ceil(_TRUE_MARGIN * bins)
    steps = np.arange(-margin * _TRUE_STEPS, (bins + margin) * _TRUE_STEPS + 1)
    fine = edges[0] + (edges[-1] - edges[0]) * steps / (bins * _TRUE_STEPS)
    return np.asarray(fine[fine >= 0])


def cells(values: Array, low: float, high: float) -> Array:
    """The width of [low, high] that is nearest to each of the sorted `values`."""
    return np.diff([low, *(values[1:] + values[:-1]) / 2, high])[: len(values)]


def bin_of(values: Array, edges: Array) -> Array:
    """A bin holds its lower edge, as in ROOT. Outside the range, and for NaN, this is -1 or the bin count."""
    return np.searchsorted(edges, values, side="right") - 1


def bands(pulses: Table, edges: Array, threshold_kev: float, settled_kev: float) -> Array:
    """The first bin of each run of bins that share one efficiency, and then the number of bins.

    Bins stand alone up to `settled_kev`, and where the measured energies end, as at a cut on energy.
    """
    count = len(edges) - 1
    found = pulses.where(np.isfinite(pulses["measured_kev"]))
    bins = bin_of(found["measured_kev"], edges)
    first = min(int(max(bins.min(initial=count) + 1, np.searchsorted(edges, settled_kev))), count)
    last = min(int(bins.max(initial=first)), count)
    numbers, sums, squares = (
        np.bincount(bins + 1, found["cell_kev"] ** power, count + 2)[1:-1] for power in range(3)
    )
    starts = [first]
    for stop in range(first + 1, last):
        is_wide = edges[stop] - threshold_kev >= _BAND_GROWTH * (edges[starts[-1]] - threshold_kev)
        if is_wide and min(numbers[starts[-1] : stop].sum(), numbers[stop:last].sum()) >= _FEWEST_A_BAND:
            starts.append(stop)
    steps = [at for start, stop in pairwise([*starts, last]) for at in _steps(sums, squares, start, stop)]
    return np.unique([*range(first), *starts, *steps, *range(last, count + 1)])


def _steps(sums: Array, squares: Array, start: int, stop: int) -> Iterator[int]:
    """The bins of a band at which the efficiency jumps, as at a threshold that held for part of the run."""
    if stop - start < 2 or not sums[start:stop].any():
        return
    share = np.arange(1, stop - start) / (stop - start)
    excess = np.cumsum(sums[start : stop - 1]) - share * sums[start:stop].sum()
    scores = np.abs(excess) / np.sqrt(share * (1 - share) * squares[start:stop].sum())
    if scores.max() > _STEP_SIGNIFICANCE:
        step = start + 1 + int(scores.argmax())
        yield from (*_steps(sums, squares, start, step), step, *_steps(sums, squares, step, stop))


def efficiency(pulses: Table, edges: Array, bands: Array) -> tuple[Array, Array]:
    """The efficiency of each bin, and the covariance between bins.

    Neighbours in true energy have the same chances, so their differences show the variance.
    """
    from scipy.sparse import csr_array

    band, widths, cell = (
        bin_of(pulses["measured_kev"], edges[bands]),
        np.diff(edges[bands]),
        pulses["cell_kev"],
    )
    rows = np.flatnonzero((band >= 0) & (band < len(widths)))
    landed = csr_array((1 / widths[band[rows]], (rows, band[rows])), (len(pulses), len(widths)))
    changes = landed[1:] - landed[:-1]
    weights = (cell[1:] ** 2 + cell[:-1] ** 2) / 4 * (np.diff(pulses["stratum"]) == 0)
    covariance = (changes.T @ (changes * weights[:, None])).toarray()
    of_bin = np.repeat(np.arange(len(widths)), np.diff(bands))
    return (cell @ landed)[of_bin], covariance[np.ix_(of_bin, of_bin)]


def response(pulses: Table, edges: Array, bands: Array) -> Array:
    """[i, j] is the chance that a pulse in the true bin i is counted in the measured bin j.

    Each pulse serves every bin of its band, with its true and its measured energy moved together.
    """
    fine = true_edges(edges)
    step = fine[1] - fine[0]
    bins = bin_of(pulses["measured_kev"], edges)
    offsets = np.floor((pulses["true_kev"] - fine[0]) / step).astype(int) - _TRUE_STEPS * bins
    matrix = np.zeros((len(fine) - 1, len(edges) - 1))
    for start, stop in pairwise(bands):
        own = (bins >= start) & (bins < stop)
        for column in range(start, stop):
            rows = offsets[own] + _TRUE_STEPS * column
            chances = pulses["cell_kev"][own] / (step * (stop - start))
            matrix[:, column] = np.histogram(rows, len(matrix), (-0.5, len(matrix) - 0.5), weights=chances)[0]
    return matrix
