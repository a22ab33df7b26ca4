"""The tails of earlier pulses, which are fitted beneath a pulse wherever a row shows one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.fitting.least_squares import RecordFits, RecordModel
from chainrun.plugins.fitting.pile_up import misfit

# Noise gives one row in 16,000 a tail of this many sigmas, which then costs it a little resolution.
TAIL_SIGMAS = 4.0
# The fit of a tail moves the time of the pulse, and that moves the tail. Both settle in this many rounds.
_MOST_ROUNDS = 6
# A tail has settled when it changes by under this many sigmas.
_SETTLED = 0.3
# Fewer samples before the pulse show no slope.
_SHORTEST_LEAD = 8


def tail_terms(template: Template, noise: NoiseModel, length: int) -> Array:
    """Return the `shapes` of `Tails`."""
    times = np.arange(length)
    young = template(times + template.peak)
    if decays := template.decays:
        # Beyond its known part, the template itself goes on with one exponential only.
        young = np.where(
            times < (template.step * len(template.values) - template.middle - template.peak) / 2,
            young,
            decays(times),
        )
        plain = np.array([decays(times + 2 * template.decay), np.exp(-times / decays.constants[0]), young])
    else:
        slowest = np.exp(-times / template.late_decay)
        plain = np.array([slowest, young, slowest * times / length])
    gram = noise.weighed(noise.levelled(plain)) @ plain.T
    return np.linalg.solve(np.linalg.cholesky(gram + 1e-10 * np.diag(np.diag(gram))), plain)


def lead_filter(template: Template, noise: NoiseModel, lead: int) -> Array:
    """Return weights for the first `lead` samples of a row, which give a tail in its own sigmas."""
    if lead < _SHORTEST_LEAD:
        return np.zeros(0)
    short, slowest = noise.shortened(lead), np.exp(-np.arange(lead) / template.late_decay)
    return short.amplitude_filter(slowest) / short.sigma(slowest)


@dataclass(frozen=True)
class Tails:
    """Three terms that describe a tail ever better. A row gets only as many as it needs.

    The first is the exponential with which the template ends. The second adds the quicker parts of a pulse
    that came just before the row, and the third a change of the decay time. If the template decays with two
    exponentials, the first term is their usual mixture, the second frees that mixture, and the third adds the
    quicker parts.

    Attributes
    ----------
    shapes : ndarray, shape (terms, length)
        They are orthonormal under C⁻¹, once a constant is free.
    filters : ndarray, shape (terms, length)
        The weights that give the height of each.
    coordinates : ndarray, shape (coordinates, terms)
        What the filters of a `RecordModel` make of each.
    lead_filter : ndarray
        Weights for the samples before the pulse, which give the first term in its own sigmas.
    """

    shapes: Array
    filters: Array
    coordinates: Array
    lead_filter: Array

    @classmethod
    def of(cls, template: Template, model: RecordModel) -> Tails:
        noise, shapes = model.noise, tail_terms(template, model.noise, model.basis.shape[1])
        weights = lead_filter(template, noise, int(model.times[0] + template.onset))
        filters = noise.weighed(noise.levelled(shapes))
        return cls(shapes, filters, model.filters[:-1] @ noise.levelled(shapes).T, weights)

    def in_lead(self, rows: Array) -> Array:
        """Return the tail that each row shows before its pulse, in sigmas. The pulse does not move it."""
        return np.asarray(rows[:, : len(self.lead_filter)] @ self.lead_filter)

    def fill_lead(self, rows: Array) -> Array:
        """Return which rows show a tail before the usual time, and not a pulse that has come early."""
        if (count := len(self.lead_filter)) == 0:
            return np.zeros(len(rows), bool)
        return np.asarray((self.in_lead(rows) > TAIL_SIGMAS) & (rows[:, :count].argmax(axis=1) < count / 4))

    def lowest(self, rows: Array) -> Array:
        """Return which rows lie on no tail. If few do, it is the third of them that lie on the lowest."""
        heights = np.abs(self.in_lead(rows))
        return np.asarray(heights <= max(TAIL_SIGMAS, np.quantile(heights, 1 / 3)))

    def of_leads(self, rows: Array) -> Array:
        """Return each row's tail as the samples before the pulse give it, or zeros if they show none.

        That is less precise than the whole fit, but an error of the template cannot hide in it.
        """
        snr = self.in_lead(rows)
        # Tails that are too small to be seen one by one still add up.
        if not abs(snr.sum()) > TAIL_SIGMAS * np.sqrt(len(snr)):
            snr = snr * (np.abs(snr) > TAIL_SIGMAS)
        return np.outer(snr / self.in_lead(self.shapes[:1]), self.shapes[0]) if snr.any() else np.zeros(1)

    def terms_needed(self, snr: Array, chi2: Array) -> Array:
        """Return how many terms each row needs. `snr` is by row and term, and `chi2` is with all of them.

        A term must explain more than it leaves unexplained, or it might only follow an error of the template.
        """
        left = misfit(chi2, self.shapes.shape[1])
        is_needed = snr**2 > TAIL_SIGMAS**2 + left[:, None]
        return np.asarray((is_needed * np.arange(1, len(self.shapes) + 1)).max(axis=1, initial=0))

    def fitted(self, rows: Array, model: RecordModel, threshold: float) -> tuple[RecordFits, Array]:
        """Return the fit of the pulses, and the heights of the terms that were fitted together with each."""
        fit, heights = model.fit(rows, threshold), np.zeros((len(rows), len(self.shapes)))
        least, busy = np.abs(self.in_lead(rows)) > TAIL_SIGMAS, np.arange(len(rows))
        some = fit
        for _ in range(_MOST_ROUNDS):
            better = self._heights(some, heights[busy], least[busy])
            has_moved = np.abs(better - heights[busy]).max(axis=1) > _SETTLED
            if len(busy := busy[has_moved]) == 0:
                break
            heights[busy] = better[has_moved]
            fit.update(busy, some := model.fit(rows[busy] - self.of_heights(heights[busy]), threshold))
        return fit, heights

    def of_heights(self, heights: Array) -> Array:
        """Return the tail of each row, in single precision."""
        return np.asarray((heights @ self.shapes).astype("f4"))

    def _heights(self, fit: RecordFits, present: Array, least: Array) -> Array:
        """Return the best heights, while the pulse's amplitude and time stay free."""
        shared = fit.directions @ self.coordinates
        shared[fit.empty, 1] = 0
        shared = np.nan_to_num(shared)
        factors = np.linalg.cholesky((1 + 1e-6) * np.eye(len(self.shapes)) - shared.mT @ shared)
        overlaps = np.nan_to_num(fit.residual @ self.filters.T.astype("f4"), posinf=0, neginf=0)
        steps = np.linalg.solve(factors, overlaps[..., None])[..., 0]
        # In these units the terms are independent, so that the last ones can simply be dropped.
        snr = steps + np.vecdot(factors.mT, present[:, None])
        counts = np.maximum(self.terms_needed(snr, fit.chi2 - np.vecdot(steps, steps)), least)
        snr *= np.arange(len(self.shapes)) < (counts * np.isfinite(fit.chi2))[:, None]
        return np.asarray(np.linalg.solve(factors.mT, snr[..., None])[..., 0])
