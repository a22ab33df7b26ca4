"""The fit of a whole record: amplitude, arrival time and baseline, weighted by the noise's covariance.

It gives what `Fit.of_pulse` gives, many times faster.
The template at all arrival times spans only a few dimensions. So one matrix product reduces a record to a
few coordinates, and the search for the best time is made among those.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template

# With a parabola between them, the amplitude is right to about 1e-4.
_TIMES_A_RISE = 20
# A rise of fewer samples than this may start too sharply for the parabola, and needs more.
_QUICK_RISE, _TIMES_A_QUICK_RISE = 16, 64
# Bounds the time and memory that a widely jittering trigger takes.
_MOST_TIMES = 1201
# The share of the template's RMS that may be left out; it costs the amplitude only the square of that.
_LEFT_OUT = 1e-4


@dataclass(frozen=True)
class RecordFits:
    """One entry, or row, for each record."""

    amplitude: Array
    arrival: Array
    """The middle of the rise, in samples from the start of the record."""
    empty: Array
    chi2: Array
    residual: Array
    directions: Array
    """In coordinates, two unit vectors in which the fit was free: amplitude and time."""
    leftover: Array
    """The coordinates of what the fit leaves."""

    def update(self, rows: Array, better: RecordFits) -> None:
        """Replace the fits of some rows."""
        for name, values in vars(better).items():
            getattr(self, name)[rows] = values


@dataclass(frozen=True)
class RecordModel(Result):
    """All that a record of positive pulses can be fitted with."""

    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.records.least_squares.RecordModel",)

    noise: NoiseModel
    times: Array
    """The arrival times that are tried, evenly spaced."""
    usual: int
    """The index of the time at which most pulses arrive."""
    coordinates: Array
    """Of the template at each time."""
    basis: Array
    """Rows that are orthonormal under C⁻¹, and to a constant; and last, that constant."""
    filters: Array
    """For each row of `basis`, the weights that give its coordinate."""

    @classmethod
    def of(
        cls, template: Template, noise: NoiseModel, length: int, arrivals: tuple[float, ...]
    ) -> RecordModel:
        """`arrivals` are the earliest, the usual and the latest."""
        first, usual, last = arrivals
        count = _TIMES_A_QUICK_RISE if template.rise < _QUICK_RISE else _TIMES_A_RISE
        step = max(template.rise / count, (last - first) / _MOST_TIMES)
        before, after = (max(round(side / step), 1) for side in (usual - first, last - usual))
        times = usual + step * np.arange(-before, after + 1)
        pulses = noise.levelled(template(np.arange(length) - times[:, None]))
        weighed = noise.weighed(pulses)
        powers, vectors = np.linalg.eigh(pulses @ weighed.T)
        kept = np.cumsum(powers) > _LEFT_OUT**2 * powers.sum()
        kept[-3:] = True
        sizes, vectors = np.sqrt(np.abs(powers[kept])), vectors[:, kept]
        basis = np.vstack([(vectors / sizes).T @ pulses, np.ones(length)])
        filters = np.vstack([(vectors / sizes).T @ weighed, noise.baseline_filter(length)])
        return cls(noise, times, before, vectors * sizes, basis.astype("f4"), filters.astype("f4"))

    @property
    def sigma(self) -> float:
        """Of the amplitude at the usual time."""
        return 1 / float(np.linalg.norm(self.coordinates[self.usual]))

    @property
    def time_error(self) -> float:
        """In samples, for a pulse of height 1."""
        steps = np.linalg.norm(np.diff(self.coordinates, axis=0), axis=1)
        return float((self.times[1] - self.times[0]) / steps.mean())

    def pair_snr(self, fit: RecordFits, half_separation: float) -> Array:
        """Return how much more each record is like two pulses than like one, in sigmas of the noise.

        Two close pulses differ from one by the template's second derivative. The residual is projected on the
        part of that which no change of the amplitude or the time can give.
        """
        step, last = self.times[1] - self.times[0], len(self.times) - 1
        places = np.nan_to_num((fit.arrival - self.times[0]) / step).clip(0, last)

        def pulses(at: Array) -> Array:
            below = np.minimum(at.astype(int), last - 1)
            parts = (at - below)[:, None]
            return np.asarray((1 - parts) * self.coordinates[below] + parts * self.coordinates[below + 1])

        # A whole number of steps, so that the errors of the three interpolations cancel.
        apart = min(max(round(half_separation / step), 1), last // 2)
        places = places.clip(apart, last - apart)
        bends = pulses(places - apart) + pulses(places + apart) - 2 * pulses(places)
        bends -= np.vecdot(fit.directions.mT, np.vecdot(fit.directions, bends[:, None])[:, None])
        return np.asarray(np.vecdot(_unit(bends), fit.leftover))

    def fit(self, rows: Array, threshold: float) -> RecordFits:
        """A record with no pulse over `threshold` sigmas is fitted at the usual time, to be unbiased."""
        measured = (rows @ self.filters.T).astype(float)
        found, baseline = measured[:, :-1], measured[:, -1]
        snr = found @ (self.coordinates / np.linalg.norm(self.coordinates, axis=1, keepdims=True)).T
        each, best = np.arange(len(rows)), snr.argmax(axis=1)
        empty = ~(snr[each, best] >= threshold)
        best = np.where(empty, self.usual, best.clip(1, len(self.times) - 2))
        earlier, middle, later = (snr[each, best + side] for side in (-1, 0, 1))
        offset = (later - earlier) / np.maximum(
            2 * (2 * middle - earlier - later), 1e-300 + abs(later - earlier)
        )
        offset[empty] = 0

        earlier, middle, later = (self.coordinates[best + side] for side in (-1, 0, 1))
        slope = (later - earlier) / 2 + offset[:, None] * (earlier + later - 2 * middle) / 2
        pulse = middle + offset[:, None] * slope
        amplitude = np.vecdot(found, pulse) / np.vecdot(pulse, pulse)
        fitted = amplitude[:, None] * pulse
        residual = np.column_stack([fitted, baseline]).astype("f4") @ self.basis
        np.subtract(rows, residual, out=residual)

        along = _unit(pulse)
        directions = np.stack([along, _unit(slope - np.vecdot(slope, along)[:, None] * along)], axis=1)
        arrival = self.times[best] + offset * (self.times[1] - self.times[0])
        return RecordFits(
            amplitude, arrival, empty, self.noise.chi2(residual), residual, directions, found - fitted
        )


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(np.vecdot(vectors, vectors))[:, None])
