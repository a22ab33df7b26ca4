"""Robust Bayesian regression of many traces on a few terms, and the spread of what it leaves."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array

# The weights have settled by then.
_REWEIGHTINGS = 4
# Five times the usual RMS.
_OUTLIER_VARIANCE = 25.0
_QUANTILE_ERROR = 1.8
"""The relative error of a variance taken from a quantile, times the root of the number of traces."""
# In standard errors. There are hundreds of columns for chance to pick from.
_PLAIN_EXCESS = 4.0


def product(left: Array, right: Array) -> Array:
    """A matrix product that, unlike that of BLAS, does not depend on the number of threads."""
    return np.asarray(np.einsum("ij,jk->ik", np.ascontiguousarray(left), np.ascontiguousarray(right)))


@dataclass(frozen=True)
class Regression:
    """traces = terms @ curves, with curves = solver @ traces."""

    terms: Array
    solver: Array
    uncertainty: Array
    """Its transpose times itself is the covariance of the curves."""
    leverage: Array
    """For each trace, its own share in its fit."""

    def errors(self, traces: Array) -> Array:
        """How far each trace is from the fit made without it, scaled to the variance of one trace."""
        fitted = product(self.terms, product(self.solver, traces))
        return np.asarray((traces - fitted) / np.sqrt(1 - self.leverage)[:, None])

    def score(self, traces: Array, sigma: float) -> float:
        """The mean logarithm of each trace's variance round the fit made without it."""
        variances = np.square(self.errors(traces)).mean(axis=1) / (1 - self.leverage)
        return float(np.log(np.maximum(variances, sigma**2)).mean())


def robust_regression(terms: Array, traces: Array, prior: Array, sigma: float) -> Regression:
    """`prior` is the size to expect of each curve, and `sigma` the noise.

    A trace weighs as the inverse of its own variance round the fit, so pile-up and glitches count for little.
    """
    scaled, variances = terms * prior, np.full(len(terms), sigma**2)
    for _ in range(_REWEIGHTINGS + 1):
        weighted = (scaled / variances[:, None]).T
        root = np.linalg.inv(np.linalg.cholesky(product(weighted, scaled) + np.eye(len(prior))))
        solver = prior[:, None] * product(root.T, product(root, weighted))
        fit = Regression(terms, solver, root * prior, np.einsum("nk,kn->n", terms, solver).clip(0, 0.999))
        variances = np.maximum(np.square(fit.errors(traces)).mean(axis=1), sigma**2)
    return fit


def relative_spread(errors: Array, heights: Array, sigma: float, quantile: float, broad_points: int) -> Array:
    """For each column, the s for which the errors have the variance sigma**2 + (height * s)**2.

    It is taken from a `quantile` of their sizes, and errs high by its own standard error. An excess over the
    noise counts if it is plain in one column, or persists over `broad_points`.
    """
    from scipy.ndimage import maximum_filter1d, uniform_filter1d
    from scipy.special import ndtri

    # Pile-up is left out: it shows as a misfit, which raises the threshold round that pulse alone.
    variances = np.square(errors).mean(axis=1)
    usual = max(float(np.median((variances - sigma**2) / heights**2)), 0)
    typical = variances < _OUTLIER_VARIANCE * (sigma**2 + usual * heights**2)
    errors, heights = errors[typical], heights[typical]

    excess = np.square(errors / ndtri((1 + quantile) / 2)) - sigma**2
    square = np.quantile(excess / heights[:, None] ** 2, quantile, axis=0)
    doubt = _QUANTILE_ERROR / math.sqrt(len(heights))
    chance = doubt * sigma**2 / float(np.median(heights)) ** 2
    broad = uniform_filter1d(square, broad_points)
    square = np.maximum(square * (square > _PLAIN_EXCESS * chance), broad * (broad > chance))
    return np.asarray(np.sqrt(maximum_filter1d(square, 3) * (1 + doubt)))
