"""The matched filter for rows of finite length: the fit of a pulse at every place in a row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.detector.noise_model import NoiseModel, correlated
from chainrun.plugins.detector.template import Template

# Noise reaches this many sigmas in under one search in a thousand, over all places and shapes that are tried.
DISCOVERY_SIGMAS = 5.5


@dataclass(frozen=True)
class PulseScan(Result):
    """Fits a pulse on a free baseline at each place: first as a tail, and then starting at each sample."""

    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.records.pile_up.PulseScan",)

    shape: Array
    tail: Array
    variances: Array
    """Of `overlaps`, in noise."""

    @classmethod
    def of(cls, template: Template, noise: NoiseModel, length: int) -> PulseScan:
        return cls.of_shape(template(template.onset + np.arange(length)), template.tail(length), noise)

    @classmethod
    def of_shape(cls, shape: Array, tail: Array, noise: NoiseModel) -> PulseScan:
        """`shape` is a pulse that begins at once, and is as long as the rows."""
        norms = np.append(tail @ noise.weighed(tail), noise.shifted_norms(shape))
        level = noise.weighed(np.ones(len(shape)))
        variances = norms - cls(shape, tail, norms).overlaps(level[None])[0] ** 2 / level.sum()
        # At the last samples a pulse has not begun.
        return cls(shape, tail, np.maximum(variances, 0) + 1e-6 * norms.max())

    def pulse(self, place: int) -> Array:
        return np.pad(self.shape, (place - 1, 0))[: len(self.shape)] if place else self.tail

    def overlaps(self, weighed: Array) -> Array:
        """For rows that are levelled and multiplied by C⁻¹."""
        return np.column_stack([weighed @ self.tail.astype(weighed.dtype), correlated(weighed, self.shape)])

    def snr(self, rows: Array, noise: NoiseModel) -> Array:
        return np.asarray(self.overlaps(noise.weighed(noise.levelled(rows))) / np.sqrt(self.variances))
