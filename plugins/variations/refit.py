"""Fits events by Gauss-Newton steps: their size, time and shape terms, and any pulses beneath them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chainrun.core import Array, Traces
from chainrun.plugins.detector.family import Family, Pulses, shape_products
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.variations import starts

# A pulse has settled once its step, squared and in units of its errors, is under the first number. A
# misfit widens those errors.
_SETTLED, _MOST_STEPS = 1.0, 30
# One step changes a size by at most this fraction.
_LARGEST_CHANGE = 0.5
# A fit with a larger reduced chi-square starts again, so many samples later.
_STUCK_CHI2, _OTHER_STARTS = 3.0, (-0.4, 0.4, -0.8)
# In samples.
_QUICK_RISE = 4.0


class Beneath(NamedTuple):
    """Other pulses that are fitted together with each event, and the first guesses of them."""

    tails: Array
    """The terms of a tail, by term, sensor and sample."""
    heights: Array
    """By event and term."""
    seconds: Array | None = None
    """The amplitude and the time of a second pulse, by event."""


class Refit(NamedTuple):
    """One entry for each event."""

    amplitudes: Array
    times: Array
    shapes: Array
    """The coefficients of the shape terms over the size, in units of their RMS."""
    heights: Array
    """Those of the terms of a tail."""
    seconds: Array
    """The amplitude and the time of the second pulse, if one was fitted."""
    errors: Array
    """The error of the size."""
    pair_snr: Array
    """How much more the event is like two close pulses than like one, in sigmas of the noise."""
    chi2: Array
    """For each degree of freedom."""
    residuals: Array
    """By event, sensor and sample."""


def half_separation(template: Template) -> float:
    """Return half the time between the two pulses for which the test for close pairs is made."""
    return max(template.rise / 12, 0.5)


def refitted(
    traces: Traces,
    amplitudes: Array,
    template: Template,
    noises: Sequence[NoiseModel],
    beneath: Beneath | None = None,
) -> Refit:
    """Fit positive pulses with the template and its variations, from a linear filter's amplitudes on."""
    beneath = beneath or Beneath(np.empty((0, *traces.samples.shape[1:])), np.empty((len(traces), 0)))
    model = _Model(template, tuple(noises), beneath.tails, beneath.seconds is not None)
    first = model.first_guess(traces, amplitudes, beneath)
    best = model.descended(traces.samples, first)
    # With few samples on the rise, a fit can stick with one of them on the wrong side of a bend.
    for shift in (
        _OTHER_STARTS if model.is_bent or (template.variations and template.rise < _QUICK_RISE) else ()
    ):
        if len(rows := np.flatnonzero(best.chi2 > _STUCK_CHI2)):
            other = model.descended(traces.samples[rows], first[rows] + shift * np.eye(first.shape[1])[1])
            is_better = other.chi2 < best.chi2[rows]
            for kept, found in zip(best, other, strict=True):
                kept[rows[is_better]] = found[is_better]
    return best


@dataclass(frozen=True)
class _Model:
    """Its parameters are the size, the time, the shape terms, the tail's terms and a second pulse's two."""

    template: Template
    noises: tuple[NoiseModel, ...]
    tails: Array
    has_second: bool

    @cached_property
    def _families(self) -> Sequence[Family | Template]:
        return self.template.variations.families if self.template.variations else [self.template]

    @cached_property
    def _spreads(self) -> Array:
        return self.template.variations.spreads if self.template.variations else np.empty(0)

    @property
    def _shapes(self) -> slice:
        return slice(2, 2 + len(self._spreads))

    @property
    def _heights(self) -> slice:
        return slice(self._shapes.stop, self._shapes.stop + len(self.tails))

    @property
    def is_bent(self) -> bool:
        return any(isinstance(each, Family) and len(each.bend) for each in self._families)

    def first_guess(self, traces: Traces, amplitudes: Array, beneath: Beneath) -> Array:
        variations, seconds = self.template.variations, np.empty((len(traces), 0))
        sizes, times = amplitudes, traces.times
        if beneath.seconds is not None:
            seconds = beneath.seconds.copy()
            seconds[:, 0] = variations.size_of(seconds[:, 0]) if variations else seconds[:, 0]
        if variations:
            alone = traces.samples - np.tensordot(beneath.heights, self.tails, 1)
            if self.has_second:
                alone[:, 0] -= seconds[:, :1] * self.template(np.arange(traces.length) - seconds[:, 1:])
            sizes, times = starts.of_family(replace(traces, samples=alone), amplitudes, self.template)
        shapes = np.zeros((len(traces), len(self._spreads)))
        return np.column_stack([sizes, times, shapes, beneath.heights, seconds])

    def descended(self, samples: Array, start: Array) -> Refit:
        count, best = len(samples), start.copy()
        steps, least = np.zeros(best.shape), np.full(count, np.inf)
        (chi2, errors), residuals = np.full((2, count), np.nan), np.zeros(samples.shape)
        busy = np.arange(count)
        for _ in range(_MOST_STEPS):
            tried = best[busy] + steps[busy]
            fit, misfits = self._linearised(samples[busy], tried)
            wanted, covariance = self._with_prior(fit, tried)
            # A full step overshoots where a sample lies on a sharp bend, so one that fits worse is halved.
            steps[busy] /= 2
            rows = busy[is_better := misfits < least[busy]]
            best[rows], least[rows] = tried[is_better], misfits[is_better]
            steps[rows], residuals[rows] = self._limited(wanted, tried)[is_better], fit.residuals[is_better]
            chi2[rows], errors[rows] = fit.chi2[is_better] / fit.degrees, np.sqrt(covariance[is_better, 0, 0])
            moves = np.sum(steps[busy] ** 2 / np.einsum("nii->ni", covariance), axis=1)
            if len(busy := busy[moves > _SETTLED * np.fmax(chi2[busy], 1)]) == 0:
                break
        steps[busy] = 0
        best += steps
        sizes, shapes, seconds = best[:, 0], best[:, self._shapes], best[:, self._heights.stop :].copy()
        amplitudes = np.where(np.isfinite(chi2), sizes, np.nan)
        if variations := self.template.variations:
            products = shape_products(sizes, shapes, self._spreads)
            amplitudes = variations.amplitude_of(amplitudes + np.vecdot(products, variations.mixture))
            seconds[:, :1] = variations.amplitude_of(seconds[:, :1])
        pair_snr = np.zeros(count) if self.has_second else self._pair_snr(samples, best)
        shapes = shapes / (sizes[:, None] * self._spreads)
        return Refit(
            amplitudes, best[:, 1], shapes, best[:, self._heights], seconds, errors, pair_snr, chi2, residuals
        )

    def _limited(self, steps: Array, parameters: Array) -> Array:
        sizes = [0, -2] if self.has_second else [0]
        changes = steps[:, sizes] / (_LARGEST_CHANGE * parameters[:, sizes])
        shifts = steps[:, np.add(sizes, 1)] / (self.template.rise / 2)
        return np.asarray(
            steps / np.maximum(np.abs(np.hstack([changes, shifts])).max(axis=1, keepdims=True), 1)
        )

    def _pulses(self, sensor: int, parameters: Array, shift: float = 0.0) -> tuple[Pulses, list[Array]]:
        """Return one sensor's pulses, and their derivatives by each parameter."""
        family, columns = self._families[sensor], np.arange(self.tails.shape[2])
        others = list(self.tails[:, sensor])
        beneath = np.vecdot(parameters[:, None, self._heights], self.tails[:, sensor].T) if others else 0.0
        if self.has_second:
            linear = replace(family, bend=np.empty(0)) if isinstance(family, Family) else family
            second = linear.pulses(columns - parameters[:, -1:], parameters[:, -2])
            beneath, others = beneath + second.values, [*others, second.by_size, second.by_time]
        lags = columns - parameters[:, 1:2] + shift
        own = family.pulses(lags, parameters[:, 0], parameters[:, self._shapes], beneath)
        others = [own.gains * each for each in others] if self.is_bent else others
        return own, [own.by_size, own.by_time, *own.by_shape.swapaxes(0, 1), *others]

    def _linearised(self, samples: Array, parameters: Array, with_pair: bool = False) -> tuple[Fit, Array]:
        """Return the fit of a step from each row's parameters, and the misfit before that step."""
        values, slopes = [], []
        for sensor in range(len(self.noises)):
            pulses, own = self._pulses(sensor, parameters)
            if with_pair:
                apart = half_separation(self.template)
                early, late = (self._pulses(sensor, parameters, each)[0].values for each in (apart, -apart))
                own.append(early + late - 2 * pulses.values)
            values.append(pulses.values)
            slopes.append(own)
        components = {str(k): np.stack(each, axis=-2) for k, each in enumerate(zip(*slopes, strict=True))}
        fit = Fit.of(samples - np.stack(values, axis=1), self.noises, **components)
        gained = np.vecdot(fit.values, np.linalg.solve(fit.covariance, fit.values[..., None])[..., 0])
        unusual = np.sum((parameters[:, self._shapes] / (parameters[:, :1] * self._spreads)) ** 2, axis=1)
        return fit, fit.chi2 + gained + unusual

    def _with_prior(self, fit: Fit, parameters: Array) -> tuple[Array, Array]:
        """Return the step and its covariance, given that the shape coefficients scatter about zero as usual.

        That keeps the noise of the terms out of the smallest pulses.
        """
        if len(self._spreads) == 0:
            return fit.values, fit.covariance
        shared, spreads = fit.covariance[:, :, self._shapes], parameters[:, :1] * self._spreads
        gain = shared @ np.linalg.inv(
            shared[:, self._shapes] + spreads[:, :, None] ** 2 * np.eye(len(spreads.T))
        )
        shapes = (fit.values[:, self._shapes] + parameters[:, self._shapes])[:, None]
        return fit.values - np.vecdot(gain, shapes), fit.covariance - gain @ shared.mT

    def _pair_snr(self, samples: Array, parameters: Array) -> Array:
        values, covariance = self._with_prior(self._linearised(samples, parameters, True)[0], parameters)
        return np.asarray(values[:, -1] / np.sqrt(np.abs(covariance[:, -1, -1])))
