"""The fit of the filtered average pulse to triggered pulses: section 6 of the paper."""

import numpy as np
from numpy.polynomial import polynomial

from chainrun.core import Array

_SIDES = np.array([[-1.0], [0.0], [1.0]])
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
        self._norms = np.array([sum(np.convolve(c, c) for c in basis.T) for basis in self._bases]).T

    def fit(self, windows: Array) -> tuple[Array, Array, Array]:
        """The (amplitude, delay, sum of squared residuals) of rows that have their maximum at `lead`.

        The delay stays within one sample, and the amplitude within [A, A (1 + epsilon)].
        """
        rows = windows.astype(float)
        top = rows[:, self.lead]
        # einsum adds in one order whatever the number of rows; BLAS does not.
        overlaps = np.einsum("skl,nl->ksn", self._bases, rows)
        energy = np.einsum("nl,nl->n", rows, rows)
        each = np.arange(len(rows))

        def best_at(delay: Array) -> tuple[Array, Array]:
            late = (delay > 0).astype(int)
            overlap = polynomial.polyval(late - delay, overlaps[:, late, each], tensor=False)
            norm = polynomial.polyval(late - delay, self._norms[:, late], tensor=False)
            amplitude = np.clip(overlap / norm, top, top * (1 + self.epsilon))
            return amplitude, energy - 2 * amplitude * overlap + amplitude**2 * norm

        delay, width = np.zeros(len(rows)), 1.0
        for _ in range(_ZOOMS):
            # Near its minimum the misfit is a parabola in the delay: step to the vertex and look closer.
            middle = np.clip(delay, width - 1, 1 - width)
            early, centre, late = best_at(middle + width * _SIDES)[1]
            bend = early - 2 * centre + late
            with np.errstate(invalid="ignore", divide="ignore"):
                step = np.where(bend > 0, (early - late) / (2 * bend), np.sign(early - late))
            delay = middle + width * np.clip(step, -1, 1)
            width /= 3
        amplitude, misfit = best_at(delay)
        return amplitude, delay, np.maximum(misfit, 0)
