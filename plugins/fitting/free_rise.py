"""Measures pulses whose rise differs from hit to hit in too many ways to learn, as in germanium.

If the sensor is linear, and only the energy's arrival is spread in time, then the pulse's area is the energy.
So the rise is replaced by the template's, and the area that this removes is added to the amplitude.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.pile_up import misfit
from chainrun.plugins.fitting.tails import Tails
from chainrun.plugins.variations.finding import FEWEST_PULSES, LEAST_SNR

# The rise reaches as far as this fraction of the large pulses depart from the template by so many sigmas.
_DEPARTING, _DEPARTURE_SIGMAS = 0.1, 4.0
# The rise must be this much shorter than the decay, or it holds too much of what a pulse tells.
_DECAYS_A_RISE = 0.25
# A free rise must leave under this fraction of the usual misfit.
_MOST_LEFT = 0.2
_LARGE = 0.2
# A step just after the rise is its slow end if it is under this fraction of the pulse.
_SLOW_END = 0.01


@dataclass(frozen=True)
class FreeRise(Result):
    """The samples [first, last) of a row, in which a pulse may have any shape."""

    first: int
    last: int

    @classmethod
    def of(cls, rows: Array, template: Template, model: RecordModel) -> FreeRise | None:
        """Return None unless the usual large pulse departs from the template on its rise, and only there.

        Half of the large pulses give the samples, and the other half judge them.
        """
        tails = Tails.of(template, model)
        fit = tails.fitted(rows, model, LEAST_SNR)[0]
        clear = np.flatnonzero(~fit.empty & np.isfinite(fit.chi2))
        if len(clear) < FEWEST_PULSES:
            return None
        large = clear[np.argsort(-fit.amplitude[clear])[: max(round(_LARGE * len(clear)), FEWEST_PULSES)]]
        taught, judged, length = large[::2], large[1::2], rows.shape[1]
        before = misfit(fit.chi2[judged], length)
        # Pile-up spoils a minority, so it cannot pass for a rise that varies.
        if np.median(before) == 0:
            return None
        first, last = _departing(fit.residual[taught], round(model.times[model.usual]), template.rise)
        if last - first > min(_DECAYS_A_RISE * template.late_decay, first, length - last):
            return None
        found = cls(first, last)
        cleaned = found.replaced(rows[judged], fit.arrival[judged], template, model.noise)[0]
        better = tails.fitted(cleaned, model, LEAST_SNR)[0]
        is_confined = np.median(misfit(better.chi2, length)) < _MOST_LEFT * np.median(before)
        matters = np.quantile(np.abs(better.amplitude - fit.amplitude[judged]), 0.75) > model.sigma
        return found if is_confined and matters else None

    def moved(self, samples: int) -> FreeRise:
        return FreeRise(self.first + samples, self.last + samples)

    def is_slow_end(self, heights: Array, times: Array) -> Array:
        """Return which second pulses are only the end of a slow rise. `heights` are relative to the first."""
        is_near = (times > self.first) & (times < 2 * self.last - self.first)
        return np.asarray(is_near & (heights > 0) & (heights < _SLOW_END))

    def replaced(
        self, rows: Array, arrivals: Array, template: Template, noise: NoiseModel
    ) -> tuple[Array, Array]:
        """Return the rows with the template's rise, and what must then be added to each amplitude.

        A rise that differs from the template's by no more than noise is left alone, and 0 is added.
        """
        width = self.last - self.first
        near = np.arange(max(self.first - width, 0), min(self.last + width, rows.shape[1]))
        is_free = (near >= self.first) & (near < self.last)
        # Only the samples beside the rise set its height, so that a distant second pulse does not.
        terms = template(near - np.nan_to_num(arrivals)[:, None]), np.linspace(-1, 1, len(near)), 1.0
        design, samples = np.stack(np.broadcast_arrays(*terms), axis=1), rows[:, near].astype(float)
        beside = design[..., ~is_free]
        normal = np.vecdot(beside[:, None], beside[:, :, None]) + 1e-9 * np.eye(len(terms))
        heights = np.linalg.solve(normal, np.vecdot(beside, samples[:, None, ~is_free])[..., None])
        removed = samples[:, is_free] - np.sum(heights * design[..., is_free], axis=1)
        removed[~(misfit(noise.shortened(width).chi2(removed), width) > 0)] = 0
        cleaned = rows.copy()
        cleaned[:, self.first : self.last] -= removed
        return cleaned, removed.sum(axis=1) / template.area


def _departing(residuals: Array, middle: int, rise: float) -> tuple[int, int]:
    """Return the stretch round `middle` in which residuals change quickly. A wrong height changes slowly."""
    from scipy.ndimage import gaussian_filter1d, maximum_filter1d

    slopes = np.abs(gaussian_filter1d(residuals, max(rise / 8, 1), order=1))
    noise = np.median(mad_sigma(np.vstack([slopes, -slopes]), axis=0))
    counts = np.count_nonzero(slopes > _DEPARTURE_SIGMAS * noise, axis=0)
    is_varying = counts > max(_DEPARTING * len(residuals), 1)
    is_varying[middle] = True
    is_varying = np.pad(maximum_filter1d(is_varying, 2 * round(rise) + 1), 1)
    before, after = is_varying[middle + 1 :: -1].argmin(), is_varying[middle + 1 :].argmin()
    return middle + 1 - int(before), middle + int(after)
