"""The pulses that a family is learned from, reduced to a few coordinates in which the noise is white."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.family import Family
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.splines import knots_round
from chainrun.plugins.dsp.robust import running_median

# Before and after the pulse begins, nodes lie these fractions of their distance apart, or at every sample.
_NODE_GROWTHS = (0.15, 0.06)
# A pulse is left out if its chi-square is this many times that of its neighbours in size.
_OUTLIER_RATIO = 3.0
_NEIGHBOURS = 31
# One step changes a size by at most this factor.
_LARGEST_FACTOR = 1.5


@dataclass(frozen=True)
class Coordinates:
    """One sensor's rows as a broken line through some nodes, less a baseline and a tail, and whitened."""

    nodes: Array
    of_samples: Array
    """The matrix that gives the coordinates of a row."""
    of_nodes: Array
    """The matrix that gives them nearly, from a smooth curve's values at the nodes."""

    @classmethod
    def of(cls, noise: NoiseModel, length: int, onset: float, decay: float) -> Coordinates:
        from scipy.linalg import cholesky, solve_triangular

        nodes = np.unique(np.rint(knots_round(round(onset), 1, _NODE_GROWTHS, 0, length - 1)))
        hats = np.array([np.interp(np.arange(length), nodes, each) for each in np.eye(len(nodes))])
        weighed = noise.shortened(length).weighed(hats)
        factor = cholesky(weighed @ hats.T)
        free = np.linalg.qr(factor @ np.exp(-np.outer(nodes, [0, 1 / decay])))[0]
        levelling = np.eye(len(nodes)) - free @ free.T
        return cls(
            nodes, (levelling @ solve_triangular(factor.T, weighed, lower=True)).T, (levelling @ factor).T
        )


@dataclass(frozen=True)
class Sample:
    """Pulses with their fitted sizes, times and shape coefficients, and what the fit leaves of them."""

    coordinates: tuple[Coordinates, ...]
    data: Array
    """By row and coordinate. The sensors follow each other."""
    sizes: Array
    times: Array
    shapes: Array
    residuals: Array
    freedoms: Array
    """By row, the directions in which the fit was free: size, time and each shape term."""

    @classmethod
    def of(cls, coordinates: Sequence[Coordinates], rows: Array, sizes: Array, times: Array) -> Sample:
        """`rows` are by pulse, sensor and sample."""
        data = np.hstack(
            [(rows[:, k] - rows[:, k, :1]) @ each.of_samples for k, each in enumerate(coordinates)]
        )
        return cls(
            tuple(coordinates), data, sizes, times, np.empty((len(rows), 0)), data, data[:, None][:, :0]
        )

    def __len__(self) -> int:
        return len(self.data)

    def where(self, rows: Array | slice) -> Sample:
        arrays = self.data, self.sizes, self.times, self.shapes, self.residuals, self.freedoms
        return Sample(self.coordinates, *(each[rows] for each in arrays))

    def compared(self, families: Sequence[Family]) -> Sample:
        """Return the sample with the residuals that these families leave, at the present parameters."""
        models, freedoms = [], []
        for family, own in zip(families, self.coordinates, strict=True):
            lags = np.arange(len(own.of_samples)) - self.times[:, None]
            models.append(family.pulses(lags, self.sizes, self.shapes).values @ own.of_samples)
            at_nodes = family.pulses(own.nodes - self.times[:, None], self.sizes, self.shapes)
            slopes = np.concatenate(
                [at_nodes.by_size[:, None], at_nodes.by_time[:, None], at_nodes.by_shape], axis=1
            )
            freedoms.append(slopes @ own.of_nodes)
        return replace(
            self, residuals=self.data - np.hstack(models), freedoms=np.concatenate(freedoms, axis=2)
        )

    def fitted(self, families: Sequence[Family], longest_shift: float, steps: int = 2) -> Sample:
        """Fit each pulse by Gauss-Newton steps. The residuals after the last are those of a linear model."""
        sample = self
        for _ in range(steps):
            sample = sample.compared(families)
            wanted = (sample.covariance @ (sample.freedoms @ sample.residuals[..., None]))[..., 0]
            limits = np.column_stack(
                [sample.sizes * (1 - 1 / _LARGEST_FACTOR), np.full(len(self), longest_shift)]
            )
            step = wanted / np.maximum(np.abs(wanted[:, :2] / limits).max(axis=1, keepdims=True), 1)
            sample = replace(
                sample,
                sizes=sample.sizes + step[:, 0],
                times=sample.times + step[:, 1],
                shapes=sample.shapes + step[:, 2:],
                residuals=sample.residuals - (step[:, None] @ sample.freedoms)[:, 0],
            )
        return sample

    @property
    def covariance(self) -> Array:
        """Of each pulse's size, time and shape coefficients."""
        normal = self.freedoms @ self.freedoms.mT
        diagonal = np.einsum("nii->ni", normal)
        return np.asarray(
            np.linalg.inv(normal + (1e-10 * diagonal + 1e-300)[:, None] * np.eye(normal.shape[1]))
        )

    @cached_property
    def chi2(self) -> Array:
        return np.asarray(np.vecdot(self.residuals, self.residuals))

    @property
    def degrees(self) -> int:
        return int(self.data.shape[1] - 2 * len(self.coordinates) - self.freedoms.shape[1])

    @property
    def snr(self) -> Array:
        return np.asarray(np.linalg.norm(self.data, axis=1))

    @property
    def largest(self) -> float:
        """A size a little over those of all pulses, but for outliers."""
        return 1.05 * float(np.quantile(self.sizes[self.weights > 0], 0.995))

    @property
    def weights(self) -> Array:
        """Zero for a pulse that fits far worse than its neighbours in size, else 1 over their misfit."""
        return np.asarray(self.soft_weights * (self.chi2 < self._usual_and_limits[1]))

    @cached_property
    def soft_weights(self) -> Array:
        """As `weights`, but an outlier keeps a little. It may be the only pulse that shows a sharp bend."""
        usual, limits = self._usual_and_limits
        return np.asarray(np.minimum(limits / self.chi2, 1) * self.degrees / usual)

    @cached_property
    def _usual_and_limits(self) -> tuple[Array, Array]:
        order, usual = np.argsort(self.sizes), np.empty(len(self))
        usual[order] = np.maximum(
            running_median(self.chi2[order], max(_NEIGHBOURS, len(self) // 8)), self.degrees
        )
        # Noise scatters little, and a misfit may scatter by a large factor.
        limits = self.degrees + 5 * np.sqrt(2 * self.degrees) + _OUTLIER_RATIO**2 * (usual - self.degrees)
        return usual, limits
