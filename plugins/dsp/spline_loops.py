"""From samples to the cells of a B-spline, and back. It imports numba."""

from chainrun.core import Array
from chainrun.core.compiled.lanes import LANES, load, spread, store
from chainrun.core.compiled.loops import compiled


@compiled
def decimate(samples: Array, weights: Array, cells: Array, sums: Array) -> None:
    """Each cell is the sum of `weights` times the samples from its own first. `sums` is room for `LANES`."""
    factor = len(weights) // LANES
    for cell in range(len(cells)):
        first = cell * factor
        total = load(weights, 0) * load(samples, first)
        for k in range(LANES, len(weights), LANES):
            total = total + load(weights, k) * load(samples, first + k)
        store(sums, 0, total)
        cells[cell] = ((sums[0] + sums[4]) + (sums[2] + sums[6])) + (
            (sums[1] + sums[5]) + (sums[3] + sums[7])
        )


@compiled
def restore(coefficients: Array, weights: Array, factor: int, firsts: Array, rows: Array) -> None:
    """Each row gets the samples of as many cells as leave `LANES` to spare, from one of `firsts` on.

    Each row of `weights` is padded to a multiple of `LANES`. Coefficients beyond the ends are held.
    """
    order, padded = weights.shape
    last = len(coefficients) - 1
    for row in range(len(rows)):
        samples = rows[row]
        for count in range((len(samples) - LANES) // factor):
            cell = firsts[row] + count
            for phase in range(0, factor, LANES):
                total = load(weights, phase) * spread(coefficients, max(min(cell, last), 0))
                for k in range(1, order):
                    total = total + load(weights, k * padded + phase) * spread(
                        coefficients, max(min(cell - k, last), 0)
                    )
                store(samples, count * factor + phase, total)
