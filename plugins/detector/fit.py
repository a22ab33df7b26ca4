"""Generalised least squares: any components, on a free baseline, weighted by the noise's covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, Traces
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template

# Components that the samples cannot tell apart then get enormous errors, and cause no exception.
_RIDGE = 1e-13
# The time of a pulse settles in this many Gauss-Newton steps, if it starts within half a rise time.
_TIME_STEPS = 4


@dataclass(frozen=True)
class Fit:
    """The components that best explain each row. `fit["name"]` gives the fitted value of one.

    Each row is fitted by itself, so its result does not depend on the other rows. A row with a sample that is
    not finite gets NaN.

    Attributes
    ----------
    names : tuple of str
        The names of the components, in the order of the arrays below.
    values : ndarray, shape (rows, components)
    covariance : ndarray, shape (rows, components, components)
        It allows for the free baseline.
    baselines : ndarray, shape (rows, sensors)
    residuals : ndarray, shape (rows, sensors, length)
        The samples less the fitted components and the baseline.
    """

    names: tuple[str, ...]
    values: Array
    covariance: Array
    baselines: Array
    residuals: Array
    noises: tuple[NoiseModel, ...]

    @classmethod
    def of(
        cls, rows: Traces | Array, noise: NoiseModel | Sequence[NoiseModel], /, **components: ArrayLike
    ) -> Fit:
        """Fit a sum of components, each with a free height, to each row.

        Parameters
        ----------
        rows : Traces, or ndarray of the shape (rows, length) or (rows, sensors, length)
        noise : NoiseModel, or one for each sensor
            With one model, only the first sensor is fitted. The noise of different sensors is taken to be
            independent.
        **components : array_like
            For one sensor, each has the shape (length,) or (rows, length). For several, each has the shape
            (sensors, length) or (rows, sensors, length).
        """
        samples = np.asarray(rows.samples if isinstance(rows, Traces) else rows, float)
        shapes = [np.asarray(each, float) for each in components.values()]
        if isinstance(noise, NoiseModel):
            noise, shapes = [noise], [each[..., None, :] for each in shapes]
            samples = samples[:, None] if samples.ndim == 2 else samples[:, :1]
        if samples.ndim != 3 or samples.shape[1] != len(noise) or not shapes:
            raise ValueError("a fit needs rows of samples, a noise model for each sensor, and a component")
        noises = tuple(each.shortened(samples.shape[-1]) for each in noise)
        levels = np.array([each.baseline_filter(samples.shape[-1]) for each in noises])
        with np.errstate(invalid="ignore", divide="ignore"):
            weights = [_weighed(each - np.vecdot(each, levels)[..., None], noises) for each in shapes]
            offsets = samples[..., :1]  # Taking these out first keeps the digits of a small pulse.
            normal = np.stack([_products(weights, each, len(samples)) for each in shapes], axis=1)
            covariance = _inverse(normal)
            values = np.vecdot(covariance, _products(weights, samples - offsets, len(samples))[:, None])
            left = (
                samples - offsets - sum(v[:, None, None] * s for v, s in zip(values.T, shapes, strict=True))
            )
            rest = np.vecdot(left, levels)
        return cls(
            tuple(components), values, covariance, offsets[..., 0] + rest, left - rest[..., None], noises
        )

    @classmethod
    def of_pulse(cls, traces: Traces, template: Template, noise: NoiseModel, /, **others: ArrayLike) -> Fit:
        """Fit the `size` and the `time` of each event's pulse in the first sensor, and any other components.

        The time is in samples from the start of the row, and is sought near `traces.times`. A free time
        makes the smallest pulses read too high, by about 1 / (2 snr) sigma.
        """
        times, columns = traces.times.astype(float), np.arange(traces.length)
        for _ in range(_TIME_STEPS):
            lags = columns - times[:, None]
            fit = cls.of(traces, noise, size=template(lags), time=-template(lags, derivative=1), **others)
            # The second component's height is the size times the shift. Noise bounds the size from below.
            sizes = np.copysign(np.fmax(np.abs(fit["size"]), fit.error("size")), fit["size"])
            times = times + np.nan_to_num(np.clip(fit["time"] / sizes, -template.rise / 2, template.rise / 2))
        values, scales = fit.values.copy(), np.ones(fit.values.shape)
        values[:, 1], scales[:, 1] = np.where(np.isnan(sizes + fit["size"]), np.nan, times), 1 / sizes
        return replace(fit, values=values, covariance=fit.covariance * scales[:, None] * scales[:, :, None])

    def __getitem__(self, name: str) -> Array:
        return self.values[:, self.names.index(name)]

    def error(self, name: str) -> Array:
        """Return the standard deviation that the noise gives the component `name`, for each row."""
        index = self.names.index(name)
        return np.asarray(np.sqrt(self.covariance[:, index, index]))

    @cached_property
    def chi2(self) -> Array:
        """The weighted sum of the squared residuals of each row. Its mean in pure noise is `degrees`."""
        return np.asarray(sum(each.chi2(self.residuals[:, k]) for k, each in enumerate(self.noises)))

    @property
    def degrees(self) -> int:
        """The number of degrees of freedom of each row."""
        return len(self.noises) * (int(self.residuals.shape[-1]) - 1) - len(self.names)


def _weighed(shape: Array, noises: Sequence[NoiseModel]) -> Array:
    return np.stack([each.weighed(shape[..., k, :]) for k, each in enumerate(noises)], axis=-2)


def _products(weights: Sequence[Array], rows: Array, count: int) -> Array:
    """Return the shape (count, weights). Unlike a matrix product, vecdot sums each row in one order."""
    return np.stack([np.broadcast_to(np.vecdot(each, rows).sum(axis=-1), count) for each in weights], axis=1)


def _inverse(normal: Array) -> Array:
    scales = np.sqrt(np.einsum("nii->ni", normal))
    scales = scales[:, None] * scales[:, :, None]
    return np.asarray(np.linalg.inv(normal / scales + _RIDGE * np.eye(normal.shape[1])) / scales)
