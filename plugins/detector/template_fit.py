"""Fits a `Template` to rows whose pulses arrive at known times between samples."""

from __future__ import annotations

import math

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template

# Away from the rise, knots lie this share of their distance apart: right to 1e-4 for any exponential.
_KNOT_GROWTH = 0.25
# The template is held at this many points for each rise time, so that a sharp onset is kept.
_POINTS_A_RISE = 64
# Against the weight of one sample. It only settles the knots that no sample falls on.
_STIFFNESS = 1e-4
# Ringing or a reflection is kept where its power, over this many samples, is this many times the noise's.
_DETAIL_SAMPLES, _DETAIL_POWER = 32, 4.0
# From a knot at each sample, `sharpen` settles in this many steps.
_STEPS = 4
# Holds back each step where the pulses say little: about this share of the height, and of a sample.
_USUAL_STEP, _LONGEST_SHIFT = 0.005, 0.2
# Fewer pulses are uneven in time by chance. A larger departure, in samples, is no error of the template's.
_FEWEST_EVENED, _MOST_EVENED = 100, 0.4
# The correction reaches as far from the rise as the knots are closer than this many samples.
_WIDEST_KNOTS = 3


def knot_spacing(template: Template, snr: float) -> float:
    """Return the spacing of knots on the rise that suits pulses which together have this many sigmas."""
    # The spline's error falls about as the cube of the spacing; finer knots would only follow noise.
    return float(np.clip(snr ** (-1 / 3), 1 / 32, 1 / 2)) * template.rise


def fit_template(
    rows: Array, amplitudes: Array, arrivals: Array, old: Template, noise: NoiseModel, spacing: float
) -> Template:
    """The least-squares spline through positive pulses, with knots `spacing` apart on the rise of `old`."""
    from scipy.interpolate import BSpline
    from scipy.ndimage import uniform_filter1d

    times = np.arange(rows.shape[1]) - arrivals[:, None]
    # Slow noise would differ between the records that fall on each knot, so each is levelled at its rise.
    near = np.abs(times) < 4 * old.rise
    excess = np.zeros(rows.shape)
    excess[near] = rows[near] - amplitudes[near.nonzero()[0]] * old(times[near])
    shapes = (rows - (excess.sum(axis=1) / near.sum(axis=1))[:, None]) / amplitudes[:, None]
    weights = amplitudes**2 / (amplitudes @ amplitudes)

    step = 1 / math.ceil(_POINTS_A_RISE / old.rise)
    total, time, mean = _binned(times / step, weights, times, shapes)
    # On the usual samples: knots halfway between them would leave the spline free to zigzag.
    knots = np.unique(np.rint(_knots(old, spacing) + np.median(arrivals))) - np.median(arrivals)
    # No short piece at either end, which would follow the noise there.
    knots = knots[(knots > 0.85 * time[0]) & (knots < 0.85 * time[-1])]
    knots = np.pad(knots, 4, constant_values=(time[0] - step, time[-1] + step))
    design = BSpline.design_matrix(time, knots, 3)
    terms = _solved((design.T @ design.multiply(total[:, None])).toarray(), design.T @ (total * mean))

    # Away from the rise, what the pulses share but the spline is too stiff for is added sample by sample.
    left = shapes - BSpline(knots, terms, 3)(times)
    total, time, mean, squares = _binned(times, weights, times, left, weights[:, None] * left**2)
    detail = mean * (np.abs(time) > 2 * old.rise)
    power, chance = (uniform_filter1d(each, _DETAIL_SAMPLES) for each in (detail**2, squares / total))
    detail *= power > _DETAIL_POWER * chance

    # A line in the noise shows beside the pulse too, so a fit that is weighted by the noise takes it out.
    if (whole := total > 1 - 1e-6).sum() > len(noise.taps):
        splines = BSpline.design_matrix(time[whole], knots, 3).toarray().T
        weighed = noise.weighed(splines) / noise.taps[0] ** 2
        # Where few pulses reach, the correction must stay small, or it would grow without bound at the ends.
        unseen = np.diag(np.maximum(1 - splines.sum(axis=1), 0))
        terms += _solved(weighed @ splines.T + unseen, weighed @ (mean - detail)[whole])

    grid = np.arange(knots[0], knots[-1], step)
    values = BSpline(knots, terms, 3)(grid) + np.interp(grid, time, detail)
    lead = grid < max(old.foot - 2 * old.rise, grid[0] / 2, grid[0] + step)
    return Template(values - values[lead].mean(), step)


def _binned(places: Array, weights: Array, *values: Array) -> list[Array]:
    """For each whole number that `places` round to: the sum of the rows' weights, and each value's mean."""
    cells = (np.rint(places) - np.rint(places.min())).astype(int).ravel()
    total = np.bincount(cells, np.repeat(weights, places.shape[1]))
    sums = (np.bincount(cells, (weights[:, None] * each).ravel()) for each in values)
    return [total[total > 0], *(each[total > 0] / total[total > 0] for each in sums)]


def _solved(normal: Array, projections: Array) -> Array:
    bends = np.diff(np.eye(len(normal)), 3, axis=0)
    return np.asarray(np.linalg.solve(normal + _STIFFNESS * bends.T @ bends, projections))


def _knots(template: Template, spacing: float) -> Array:
    """`spacing` apart on the rise, and ever wider to both sides, beyond any record."""
    dense = np.arange(template.foot - template.rise / 3, template.foot + template.rise + spacing, spacing)
    away = spacing / _KNOT_GROWTH * ((1 + _KNOT_GROWTH) ** np.arange(1, 100) - 1)
    return np.concatenate([dense[0] - away[::-1], dense, dense[-1] + away])


def sharpen(
    rows: Array, amplitudes: Array, arrivals: Array, template: Template, noise: NoiseModel, spacing: float
) -> Template:
    """Fits the rise again, at knots that are closer than the samples.

    An error of the template between two samples can hide in the amplitudes and times of the pulses. So all
    are fitted at once, by Gauss-Newton steps that are weighted by the noise.
    """
    from scipy.interpolate import BSpline

    knots = _knots(template, spacing)
    close = np.flatnonzero(np.diff(knots) < _WIDEST_KNOTS)
    knots = knots[close[0] - 3 : close[-1] + 5]
    # Only the splines that fade out at both ends.
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2)[:, 3:-3], 3)
    samples, terms = np.arange(rows.shape[1]), np.zeros(len(knots) - 4)
    near = samples[(samples > arrivals.min() + knots[0] - 1) & (samples < arrivals.max() + knots[-1] + 1)]
    inverse = noise.weighed((near[:, None] == samples).astype(float))[:, near]
    for _ in range(_STEPS):
        arrivals = _evened(arrivals)
        times = samples - arrivals[:, None]
        local = times[:, near].clip(knots[0], knots[-1])
        design = splines(local)
        # What is free in each record: its amplitude, time and baseline.
        free = np.stack([template(times), template(times, derivative=1), np.ones(times.shape)], axis=1)
        free[:, 0, near] += design @ terms
        free[:, 1, near] += splines(local, 1) @ terms
        left = noise.weighed(rows - amplitudes[:, None] * free[:, 0])
        weighed = noise.weighed(free)
        errors = np.linalg.inv(weighed @ free.mT)
        design *= amplitudes[:, None, None]
        shared, own = weighed[..., near] @ design, free @ left[..., None]
        normal = (design.mT @ (inverse @ design) - shared.mT @ errors @ shared).sum(axis=0)
        pull = (design.mT @ left[:, near, None] - shared.mT @ errors @ own).sum(axis=0)
        step = np.linalg.solve(normal + np.eye(len(terms)) / _USUAL_STEP**2, pull)
        taller, earlier, _ = (errors @ (own - shared @ step))[..., 0].T
        terms, amplitudes = terms + step[:, 0], amplitudes + taller
        arrivals = arrivals - np.clip(earlier / amplitudes, -_LONGEST_SHIFT, _LONGEST_SHIFT)
    correction = BSpline(splines.t, splines.c @ terms, 3)
    return template.plus(lambda times: correction(times.clip(knots[0], knots[-1])))


def _evened(arrivals: Array) -> Array:
    """Spread evenly between two samples, as pulses are that know nothing of the digitiser's clock."""
    phases = arrivals % 1
    shifts = (np.argsort(np.argsort(phases)) + 0.5) / len(phases) - phases
    is_even = len(phases) >= _FEWEST_EVENED and np.ptp(shifts) < _MOST_EVENED
    return np.asarray(arrivals + is_even * (shifts - shifts.mean()))
