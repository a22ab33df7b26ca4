"""What subtracting a pulse may leave behind, as a rise of the threshold round it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chainrun.core import Array, Result, Table
from chainrun.plugins.dsp.intervals import runs
from chainrun.plugins.subtraction.pulse_model import PulseModel
from chainrun.plugins.trigger.lobes import OCTAVES

DEAD_RISE = 1.25
"""Where the threshold is raised by more than this factor, the stream counts as dead."""

_LEAST_RISE = 1.05
"""Keeps the noise triggers in the time that is won back to a third of their usual rate."""
# Over this, the model at that height and phase rests on only two pulses or so.
_LARGEST_LEVERAGE = 0.45
# In sigmas: the most that noise alone leaves near a peak.
_NOISE_IN_A_CORE = 3.0


@dataclass(frozen=True)
class Residue(Result):
    """Three things raise the threshold, in quadrature.

    They are the error of the model, the spread of the training pulses round it, and each pulse's own
    `misfit`: the most that is left near its peak.
    """

    step: int
    """Curves here hold every `step`th lag of the model."""
    spread: Array
    """The RMS residue over the noise, for unit height. Row i is for 2**i to 2**(i + 1) thresholds."""
    misfit_lobes: Array
    """The lobes to expect of a unit misfit."""
    uncertainty: Array
    """The length of its product with a pulse's terms is the error of the model there."""
    highest: float
    threshold: float
    sigma: float
    sigmas: float
    """By how many times the spread the threshold rises."""

    def leverage(self, model: PulseModel, pulses: Table) -> Array:
        """The variance of the model at each pulse, in units of the variance of one pulse."""
        errors = np.einsum("nk,jk->nj", model.terms_of(pulses), self.uncertainty)
        heights = pulses["height"]
        spread = self._mean_square_spread[self._octaves(heights)]
        return np.asarray(np.einsum("nj,nj->n", errors, errors) / (self.sigma**2 + heights**2 * spread))

    def knows(self, model: PulseModel, pulses: Table) -> Array:
        """Whether enough training pulses were like each of these."""
        return (pulses["height"] <= self.highest) & (self.leverage(model, pulses) <= _LARGEST_LEVERAGE)

    def thresholds(
        self, model: PulseModel, pulses: Table, positions: Array, own: Array | None = None
    ) -> Array:
        """The threshold at each position. `own` gives, for each, a pulse to leave out."""
        near, pulse = model.neighbours(positions, pulses)
        if own is not None:
            near, pulse = near[pulse != own[near]], pulse[pulse != own[near]]
        sources = pulses.where(pulse)
        lags = positions[near] - sources["position"] + model.before
        points = np.clip((lags + self.step // 2) // self.step, 0, len(self.misfit_lobes) - 1)[:, None]
        spread = self.spread[self._octaves(sources["height"])[:, None], points]
        rises = self._rise(model, sources, spread, self.misfit_lobes[points])[:, 0]
        return np.asarray(np.sqrt(self._least_square + np.bincount(near, rises, len(positions))))

    def curves(self, model: PulseModel, pulses: Table) -> Array:
        """The threshold round each pulse, if it were alone."""
        spread = self.spread[self._octaves(pulses["height"])]
        return np.sqrt(self._least_square + self._rise(model, pulses, spread, self.misfit_lobes))

    def dead(self, model: PulseModel, pulses: Table) -> tuple[Array, Array, Array]:
        """Where a pulse raises the threshold too far for the stream to be live: (its top, start, stop)."""
        worst = self.spread.max(axis=1, keepdims=True)[self._octaves(pulses["height"])]
        at_most = self._rise(model, pulses, worst, self.misfit_lobes.max())[:, 0]
        pulses = pulses.where(self._least_square + at_most > (DEAD_RISE * self.threshold) ** 2)
        points = len(self.misfit_lobes) + 1
        over = np.zeros((len(pulses), points), bool)
        over[:, :-1] = self.curves(model, pulses) > DEAD_RISE * self.threshold
        starts, stops = runs(over.ravel())
        pulse = starts // points
        origin = pulses["position"][pulse] - model.before - self.step // 2 - pulse * points * self.step
        return pulses["position"][pulse], origin + starts * self.step, origin + stops * self.step

    @property
    def _least_square(self) -> float:
        return (_LEAST_RISE * self.threshold) ** 2

    @cached_property
    def _mean_square_spread(self) -> Array:
        return np.asarray(np.square(self.spread).mean(axis=1))

    def _octaves(self, heights: Array) -> Array:
        return np.asarray(np.clip(np.frexp(heights / self.threshold)[1] - 1, 0, OCTAVES - 1))

    def _rise(self, model: PulseModel, pulses: Table, spread: Array, misfit_lobes: Array) -> Array:
        """What each pulse adds to the square of the threshold, for its row of values of the two curves."""
        leverage = self.leverage(model, pulses)[:, None]
        of_spread = (1 + leverage) * (self.sigmas * pulses["height"][:, None]) ** 2
        misfit = np.maximum(pulses["misfit"] - _NOISE_IN_A_CORE * self.sigma, 0)[:, None]
        return np.asarray(leverage * self.threshold**2 + of_spread * spread**2 + (misfit * misfit_lobes) ** 2)
