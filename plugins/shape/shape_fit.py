"""The fit of the filtered average pulse to triggered pulses: section 6 of the paper."""

import numpy as np

from chainrun.core import Array
from chainrun.core.compiled.loops import compiled

# Each narrows the search threefold, which leaves the delay within 0.002 samples.
_ZOOMS = 6


class SplineFit:
    """Fits `length` samples round a peak with amplitude * spline(i - delay).

    On either side of zero delay the model is a cubic in the delay. So the samples enter only through eight
    sums, and the search for the best delay costs nothing per sample.
    """

    def __init__(self, response: Array, length: int) -> None:
        from scipy.interpolate import CubicSpline

        peak = int(response.argmax())
        self.length, self.lead = length, length // 2
        self.epsilon = float(1 - response[peak + 1] / response[peak])
        margin = 16
        near = response.take(np.arange(-self.lead - margin, length - self.lead + margin) + peak, mode="clip")
        self.spline = CubicSpline(np.arange(len(near)) - self.lead - margin, near / response[peak])
        # Row k multiplies u**k, where u in [0, 1] is -delay for an early pulse and 1 - delay for a late one.
        pieces = self.spline.c[::-1]
        self._bases = np.array([pieces[:, first : first + length] for first in (margin, margin - 1)])
        products = np.einsum("sjl,skl->sjk", self._bases, self._bases)[:, ::-1]
        self._norms = np.column_stack([np.trace(products, power - 3, 1, 2) for power in range(7)])

    def fit(self, windows: Array) -> tuple[Array, Array, Array]:
        """The (amplitude, delay, sum of squared residuals) of rows that have their maximum at `lead`.

        The delay stays within one sample, and the amplitude within [A, A (1 + epsilon)].
        """
        rows = windows.astype(float)
        # einsum adds in one order whatever the number of rows; BLAS does not.
        overlaps = np.ascontiguousarray(np.einsum("skl,nl->nsk", self._bases, rows))
        amplitudes, delays, misfits = (
            rows[:, self.lead].copy(),
            np.empty(len(rows)),
            np.einsum("nl,nl->n", rows, rows),
        )
        _search(overlaps, self._norms, self.epsilon, amplitudes, delays, misfits)
        return amplitudes, delays, misfits


@compiled
def _search(
    overlaps: Array, norms: Array, epsilon: float, amplitudes: Array, delays: Array, misfits: Array
) -> None:
    """`amplitudes` begins as each row's top, and `misfits` as the sum of its squares."""
    for row in range(len(delays)):
        sums, top, delay, width = overlaps[row], amplitudes[row], 0.0, 1.0
        for _ in range(_ZOOMS):
            # Near its minimum the misfit is a parabola in the delay: step to the vertex and look closer.
            middle = min(max(delay, width - 1), 1 - width)
            early = _best_at(middle - width, sums, norms, top, epsilon)[1]
            late = _best_at(middle + width, sums, norms, top, epsilon)[1]
            bend = early - 2 * _best_at(middle, sums, norms, top, epsilon)[1] + late
            step = (early - late) / (2 * bend) if bend > 0 else 1.0 * (early > late) - (early < late)
            delay, width = middle + width * min(max(step, -1.0), 1.0), width / 3
        amplitudes[row], change = _best_at(delay, sums, norms, top, epsilon)
        delays[row], misfits[row] = delay, max(misfits[row] + change, 0.0)


@compiled
def _best_at(delay: float, sums: Array, norms: Array, top: float, epsilon: float) -> tuple[float, float]:
    """The amplitude, and what subtracting that pulse changes the sum of squares by."""
    side, overlap, norm = int(delay > 0), 0.0, 0.0
    for power in range(sums.shape[1] - 1, -1, -1):
        overlap = overlap * (side - delay) + sums[side, power]
    for power in range(norms.shape[1] - 1, -1, -1):
        norm = norm * (side - delay) + norms[side, power]
    amplitude = min(max(overlap / norm, top), top * (1 + epsilon))
    return amplitude, amplitude * (amplitude * norm - 2 * overlap)
