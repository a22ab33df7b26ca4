"""How a large pulse looks in the filtered stream.

Pulses are rows of a table, in order: `found` (where the peak was first seen), `position` (the sample
nearest the fitted peak), `phase` (the rest, in samples) and `height`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from chainrun.core import Array, Result, Stream, Table
from chainrun.plugins.dsp.intervals import pairs_within
from chainrun.plugins.dsp.peaks import HALF_WIDTH

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# The seven taps then cover the upper half of the peak.
_TAPS_A_FWHM = 12
# Stays in the processor's cache.
_SAMPLES_AT_ONCE = 2**15


@dataclass(frozen=True)
class PulseModel(Result):
    """pulse(lag) = sum over k of a * T_i(2 a - 1) * (2 phase)**j * curves[k, lag + before].

    Here a = height / scale, and T_i is a Chebyshev polynomial. Sums go through einsum, which unlike BLAS
    adds in one order whatever the number of pulses.
    """

    powers: Array
    """Row k is (i, j)."""
    curves: Array
    """Each begins and ends at zero."""
    before: int
    scale: float
    fwhm: float
    fits_groups: bool = False
    """Whether pulses near each other are fitted as a whole, which a crowded stream needs."""

    @property
    def length(self) -> int:
        return int(self.curves.shape[1])

    @property
    def after(self) -> int:
        return self.length - 1 - self.before

    @property
    def drift(self) -> int:
        """How far a fit may move a pulse from where it was found."""
        return math.ceil(self.fwhm * (1 if self.fits_groups else 0.5))

    @cached_property
    def taps(self) -> Array:
        """The lags that give a peak's height and phase. Closer ones would differ by little but rounding."""
        return np.arange(-HALF_WIDTH, HALF_WIDTH + 1) * max(round(self.fwhm / _TAPS_A_FWHM), 1)

    @cached_property
    def _by_lag(self) -> Array:
        return np.ascontiguousarray(self.curves.T)

    def mean_shape(self, lags: Array, derivative: int) -> Array:
        """Return a pulse of middling size with a height of 1, or a derivative of it, at any lags."""
        return np.asarray(self._spline(np.clip(lags, -self.before, self.after), derivative))

    @cached_property
    def _spline(self) -> CubicSpline[np.float64]:
        from scipy.interpolate import CubicSpline

        curve = self.terms(np.array([self.scale / 4]), np.zeros(1))[0] @ self.curves
        return CubicSpline(np.arange(self.length) - self.before, curve / curve[self.before])

    def terms(self, heights: Array, phases: Array) -> Array:
        of_height, of_phase = self.powers.T
        sizes = heights / self.scale
        in_height = sizes[:, None] * chebvander(np.minimum(2 * sizes - 1, 1), int(of_height.max()))
        in_phase = np.vander(2 * phases, of_phase.max() + 1, increasing=True)
        return np.ascontiguousarray(in_height[:, of_height] * in_phase[:, of_phase])

    def terms_of(self, pulses: Table) -> Array:
        return self.terms(pulses["height"], pulses["phase"])

    def take_away(self, traces: Array, rows: Array, terms: Array, lags: Array) -> None:
        """From each of the sorted `rows` of `traces`, subtracts a pulse with those terms at those lags."""
        curves = self._by_lag.take(lags + self.before, axis=0, mode="clip")
        values = np.einsum("nk,nmk->nm", terms.astype(curves.dtype), curves)
        if len(rows):
            firsts = np.append(0, (rows[1:] != rows[:-1]).nonzero()[0] + 1)
            traces[rows[firsts]] -= np.add.reduceat(values, firsts, axis=0, dtype=float)

    def add(self, stream: Stream, pulses: Table, sign: int) -> None:
        """Adds the pulses, times `sign`, to the stream's own samples."""
        terms, samples = (sign * self.terms_of(pulses)).astype(self.curves.dtype), stream.samples
        firsts = (pulses["position"] - self.before - stream.start).tolist()
        length, last = self.length, len(samples) - self.length
        rows = max(_SAMPLES_AT_ONCE // length, 1)
        for row in range(0, len(firsts), rows):
            shapes = np.einsum("nk,kl->nl", terms[row : row + rows], self.curves)
            for first, shape in zip(firsts[row : row + rows], shapes, strict=True):
                part = samples[max(first, 0) : first + length]
                part += shape if 0 <= first <= last else shape[max(-first, 0) :][: len(part)]

    def neighbours(self, samples: Array, pulses: Table, margin: int = 0) -> tuple[Array, Array]:
        """The indices (sample, pulse) for which a pulse comes within `margin` of one of the `samples`."""
        margin += 2 * self.drift
        return pairs_within(samples, pulses["found"], self.after + margin, self.before + margin)

    def overlaps(self, pulses: Table, margin: int) -> tuple[Array, Array]:
        """The indices (own, other) for which another pulse comes within `margin` of a pulse."""
        own, other = self.neighbours(pulses["found"], pulses, margin)
        return own[own != other], other[own != other]

    def alone(self, filtered: Stream, pulses: Table, lags: Array) -> Array:
        """The stream at `lags` from each pulse, less all the other pulses."""
        samples = pulses["position"][:, None] + lags
        traces = filtered.samples.take(samples - filtered.start, mode="clip").astype(float)
        own, other = self.overlaps(pulses, int(np.abs(lags).max()))
        self.take_away(
            traces, own, self.terms_of(pulses)[other], samples[own] - pulses["position"][other, None]
        )
        return np.asarray(traces)
