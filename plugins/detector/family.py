"""The pulses of a sensor at every size and with every usual shape.

A pulse of the size A, with the coefficients c of the shape terms, is

    g(A s(t) + sum over j of c_j v_j(t)) + A sum over k of B_k(A) r_k(t).

s is the pulse of a linear sensor, and g is the sensor's response curve. The terms r_k hold what a curve
cannot describe, such as a pulse that widens, and v_j are the shape terms. Times are in samples.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.detector.splines import Splines

# In units of its RMS. Beyond this, no line has shown how the amplitude bends with a coefficient.
_FARTHEST_SHAPE = 3.0
# The size terms go on changing for this fraction beyond their last knot.
_CONTINUED = 0.15


class Pulses(NamedTuple):
    """Some pulses and their derivatives. The rows come first, and the samples last."""

    values: Array
    by_size: Array
    by_time: Array
    """By the arrival time."""
    by_shape: Array
    """By the coefficient of each shape term, along the second axis."""
    gains: Array
    """By the height of whatever lies beneath the pulse."""


@dataclass(frozen=True)
class Family(Result):
    """One sensor's pulses, made positive. All its curves are held as the coefficients of cubic splines."""

    knots: Array
    linear: Array
    """s(t)."""
    decay: float
    """Beyond the last knot, all curves fall with this time constant."""
    shape_terms: Array
    size_terms: Array
    size_knots: Array = field(default_factory=lambda: np.empty(0))
    bend: Array = field(default_factory=lambda: np.empty(0))
    """g(x) - x."""
    bend_knots: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def splines(self) -> Splines:
        return Splines(self.knots)

    @cached_property
    def bend_splines(self) -> Splines:
        return Splines(self.bend_knots)

    def curves(self, coefficients: Array, lags: Array) -> tuple[Array, Array]:
        """Return the values and slopes of curves in time, with the shape (rows, curves, samples)."""
        values, slopes = self.splines(coefficients, lags)
        if (lags > self.knots[-1]).any():
            late = (lags - self.knots[-1])[:, None]
            values *= np.exp(-np.maximum(late, 0) / self.decay)
            slopes = np.where(late > 0, -values / self.decay, slopes)
        return values, slopes

    def response(self, heights: Array) -> tuple[Array, Array]:
        """Return g and its slope, for rows of the heights that a linear sensor would show."""
        if len(self.bend) == 0:
            return heights, np.ones(heights.shape)
        bends, slopes = (each[:, 0] for each in self.bend_splines(self.bend[None], heights))
        return heights + bends + slopes * np.maximum(heights - self.bend_knots[-1], 0), 1 + slopes

    def size_factors(self, sizes: Array) -> tuple[Array, Array]:
        """Return A B_k(A) and its derivative, with one row for each size."""
        if len(self.size_terms) == 0:
            return np.empty((len(sizes), 0)), np.empty((len(sizes), 0))
        splines, last = Splines(self.size_knots), self.size_knots[-1]
        # A kink at the last knot would trap the fit of a line that lies there, so the terms go on straight.
        slopes, beyond = splines.basis(sizes, 1), np.clip(sizes - last, 0, _CONTINUED * last)
        basis, is_moving = splines.basis(sizes) + beyond[:, None] * slopes, beyond < _CONTINUED * last
        return sizes[:, None] * basis, basis + (sizes.clip(0) * is_moving)[:, None] * slopes

    def pulses(
        self, lags: Array, sizes: Array, shapes: Array | None = None, beneath: Array | float = 0.0
    ) -> Pulses:
        """Return one pulse for each row of `lags`, which are times from the middle of the rise.

        `beneath` is what a linear sensor would show of other pulses. It passes the response curve too.
        """
        values, slopes = self.curves(np.vstack([self.linear, self.shape_terms]), lags)
        heights, by_lag = sizes[:, None] * values[:, 0] + beneath, sizes[:, None] * slopes[:, 0]
        for term, coefficients in enumerate(() if shapes is None else shapes.T, start=1):
            heights += coefficients[:, None] * values[:, term]
            by_lag += coefficients[:, None] * slopes[:, term]
        pulses, gains = self.response(heights)
        by_size, by_shape = values[:, 0], values[:, 1:]
        if len(self.bend):
            by_size, by_lag, by_shape = gains * by_size, gains * by_lag, gains[:, None] * by_shape
        if len(self.size_terms):
            # einsum adds in one order whatever the number of rows.
            own = np.einsum("fnk,km->nfm", np.array(self.size_factors(sizes)), self.size_terms)
            more, more_slopes = self.curves(own, lags)
            pulses, by_size, by_lag = pulses + more[:, 0], by_size + more[:, 1], by_lag + more_slopes[:, 0]
        return Pulses(pulses, by_size, -by_lag, by_shape, gains)


@dataclass(frozen=True)
class Variations(Result):
    """How the pulses of a detector's sensors change with their size, and vary at one size."""

    families: tuple[Family, ...]
    spreads: Array
    """The RMS of each shape term's coefficient, for a size of 1."""
    mixture: Array
    """How much of each of the `shape_products` belongs to the size, as a line has shown."""
    sizes: Array
    """A ladder of sizes, from 0 to beyond the largest that was learned from."""
    amplitudes: Array
    """The amplitude that stands for each of `sizes`."""
    linear_up_to: float
    """Smaller amplitudes are measured as well by the template alone."""
    saturates_from: float
    """From this amplitude on, the top of the pulse is flattened. It is infinite if none is."""

    @property
    def changes_with_size(self) -> bool:
        return len(self.families[0].bend) + len(self.families[0].size_terms) > 0

    def amplitude_of(self, sizes: Array) -> Array:
        return _continued(sizes, self.sizes, self.amplitudes)

    def size_of(self, amplitudes: Array) -> Array:
        return _continued(amplitudes, self.amplitudes, self.sizes)


def shape_products(sizes: Array, shapes: Array, spreads: Array) -> Array:
    """Return what the amplitude may depend on: the shape coefficients, and the first one's powers up to 4.

    The powers are Hermite polynomials of the coefficient over its RMS, so that they have a mean near zero.
    """
    if len(spreads) == 0:
        return shapes
    first = np.clip(shapes[:, 0] / (sizes * spreads[0]), -_FARTHEST_SHAPE, _FARTHEST_SHAPE)
    return np.hstack([shapes, sizes[:, None] * np.polynomial.hermite_e.hermevander(first, 4)[:, 2:]])


def _continued(points: Array, xs: Array, ys: Array) -> Array:
    """Interpolate a rising curve, and continue it along its first and last pieces."""
    below, above = np.diff(ys)[[0, -1]] / np.diff(xs)[[0, -1]]
    inner = np.interp(points, xs, ys)
    return np.asarray(inner + below * np.minimum(points - xs[0], 0) + above * np.maximum(points - xs[-1], 0))
