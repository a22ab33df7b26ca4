"""From samples to the cells of a B-spline, and back. It imports numba."""

from chainrun.core import Array
from chainrun.core.compiled.lanes import LANES, load, spread, store, total
from chainrun.core.compiled.loops import compiled


@compiled
def decimate(samples: Array, weights: Array, cells: Array) -> None:
    """Each cell is the sum of `weights` times the samples from its own first. Four are made side by side."""
    factor = len(weights) // LANES
    for cell in range(0, len(cells), 4):
        at, weight = cell * factor, load(weights, 0)
        a, b = weight * load(samples, at), weight * load(samples, at + factor)
        c, d = weight * load(samples, at + 2 * factor), weight * load(samples, at + 3 * factor)
        for k in range(LANES, len(weights), LANES):
            at, weight = at + LANES, load(weights, k)
            a, b = a + weight * load(samples, at), b + weight * load(samples, at + factor)
            c, d = c + weight * load(samples, at + 2 * factor), d + weight * load(samples, at + 3 * factor)
        cells[cell], cells[cell + 1], cells[cell + 2], cells[cell + 3] = (
            total(a),
            total(b),
            total(c),
            total(d),
        )


@compiled
def first_samples(coefficients: Array, weights: Array, samples: Array) -> None:
    """Of each cell, from the `LANES` coefficients that end with its own. `weights` are in their order."""
    for cell in range(len(samples)):
        value = weights[0] * coefficients[cell]
        for k in range(1, LANES):
            value += weights[k] * coefficients[cell + k]
        samples[cell] = value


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
                sums = load(weights, phase) * spread(coefficients, max(min(cell, last), 0))
                for k in range(1, order):
                    sums = sums + load(weights, k * padded + phase) * spread(
                        coefficients, max(min(cell - k, last), 0)
                    )
                store(samples, count * factor + phase, sums)
