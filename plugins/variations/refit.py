"""Fits events with a family of pulses: their size, their time and their shape terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chainrun.core import Array, Column, Traces
from chainrun.plugins.detector.family import Variations
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.variations import starts

RESTORED = {"restored": Column("Whether the amplitude comes from a fit with the pulse of its own size")}
SHAPE_COLUMNS = {
    f"shape_{n}": Column(f"Coefficient of shape term {n} over the amplitude, in units of its RMS, or 0")
    for n in (1, 2, 3, 4)
}

# A pulse has settled once its step, squared and in units of its errors, is under the first number.
_SETTLED, _MOST_STEPS = 1.0, 30
# One step changes a size by at most this fraction.
_LARGEST_CHANGE = 0.5
_RUNGS = 64
# A fit with a larger reduced chi-square starts again, this many samples earlier and later.
_STUCK_CHI2, _OTHER_START = 3.0, 0.4


class Refit(NamedTuple):
    """One entry for each event."""

    amplitudes: Array
    times: Array
    shapes: Array
    """The coefficients of the shape terms over the size, in units of their RMS."""
    chi2: Array
    """For each degree of freedom."""
    residuals: Array
    """By event, sensor and sample."""


def shape_columns(count: int, rows: Array | slice = slice(0), refit: Refit | None = None) -> dict[str, Array]:
    """Return the columns of the first shape terms for `count` events, of which `rows` were refitted."""
    columns = np.zeros((len(SHAPE_COLUMNS), count))
    if refit:
        columns[: refit.shapes.shape[1], rows] = refit.shapes.T[: len(columns)]
    return dict(zip(SHAPE_COLUMNS, columns, strict=True))


def refitted(traces: Traces, amplitudes: Array, template: Template, noises: Sequence[NoiseModel]) -> Refit:
    """Fit positive pulses with the template's variations, starting from the amplitudes of a linear filter."""
    variations = template.variations
    assert variations
    sizes, times = _first_guess(traces, amplitudes, template, variations)
    best = _descended(traces, sizes, times, template, noises)
    # A saturated pulse has few samples on its rise, so a fit can stick with one on the wrong side of a bend.
    for shift in (-_OTHER_START, _OTHER_START) if len(variations.families[0].bend) else ():
        if len(rows := np.flatnonzero(best.chi2 > _STUCK_CHI2)):
            other = _descended(traces.where(rows), sizes[rows], times[rows] + shift, template, noises)
            is_better = other.chi2 < best.chi2[rows]
            for kept, found in zip(best, other, strict=True):
                kept[rows[is_better]] = found[is_better]
    return best


def _descended(
    traces: Traces, sizes: Array, times: Array, template: Template, noises: Sequence[NoiseModel]
) -> Refit:
    """Take Gauss-Newton steps from these sizes and times."""
    variations = template.variations
    assert variations
    count, terms = len(traces), len(variations.spreads)
    best = np.column_stack([sizes, times, np.zeros((count, terms))])
    steps, least = np.zeros(best.shape), np.full(count, np.inf)
    chi2, residuals = np.full(count, np.nan), np.zeros(traces.samples.shape)
    busy = np.arange(count)
    for _ in range(_MOST_STEPS):
        tried = best[busy] + steps[busy]
        fit, misfits = _linearised(traces.where(busy), tried, variations, noises)
        spreads = tried[:, :1] * variations.spreads
        misfits += np.sum((tried[:, 2:] / spreads) ** 2, axis=1)
        wanted, covariance = _with_prior(fit, tried[:, 2:], spreads)
        limits = np.column_stack([_LARGEST_CHANGE * tried[:, 0], np.full(len(busy), template.rise / 2)])
        limited = wanted / np.maximum(np.abs(wanted[:, :2] / limits).max(axis=1, keepdims=True), 1)
        # A full step overshoots where a sample lies on a sharp bend, so one that fits worse is halved.
        steps[busy] /= 2
        rows = busy[is_better := misfits < least[busy]]
        best[rows], least[rows], steps[rows] = tried[is_better], misfits[is_better], limited[is_better]
        residuals[rows] = fit.residuals[is_better]
        chi2[rows] = sum(noise.chi2(residuals[rows, k]) for k, noise in enumerate(fit.noises)) / fit.degrees
        moves = np.sum(steps[busy] ** 2 / np.einsum("nii->ni", covariance), axis=1)
        if len(busy := busy[moves > _SETTLED]) == 0:
            break
    steps[busy] = 0
    sizes, times, shapes = (best + steps)[:, 0], (best + steps)[:, 1], (best + steps)[:, 2:]
    mixed = np.where(np.isfinite(chi2), sizes + np.vecdot(shapes, variations.mixture), np.nan)
    found = variations.amplitude_of(mixed)
    return Refit(found, times, shapes / (sizes[:, None] * variations.spreads), chi2, residuals)


def _linearised(
    traces: Traces, parameters: Array, variations: Variations, noises: Sequence[NoiseModel]
) -> tuple[Fit, Array]:
    """Return the fit of a step from each row's parameters, and the chi-square before that step."""
    lags = np.arange(traces.length) - parameters[:, 1:2]
    pulses = [each.pulses(lags, parameters[:, 0], parameters[:, 2:]) for each in variations.families]
    values, by_size, by_time, by_shape = (np.stack(each, axis=-2) for each in zip(*pulses, strict=True))
    by_term = {f"term{j}": by_shape[:, j] for j in range(by_shape.shape[1])}
    left = traces.samples - values
    fit = Fit.of(left, noises, size=by_size, time=by_time, **by_term)
    before = [noise.chi2(noise.levelled(left[:, k])) for k, noise in enumerate(fit.noises)]
    return fit, np.sum(before, axis=0)


def _with_prior(fit: Fit, shapes: Array, spreads: Array) -> tuple[Array, Array]:
    """Return the step and its covariance, given that the shape coefficients scatter by `spreads` about zero.

    That keeps the noise of the terms out of the smallest pulses.
    """
    if shapes.shape[1] == 0:
        return fit.values, fit.covariance
    shared = fit.covariance[:, :, 2:]
    gain = shared @ np.linalg.inv(shared[:, 2:] + spreads[:, :, None] ** 2 * np.eye(shapes.shape[1]))
    return fit.values - np.vecdot(
        gain, (fit.values[:, 2:] + shapes)[:, None]
    ), fit.covariance - gain @ shared.mT


def _first_guess(
    traces: Traces, amplitudes: Array, template: Template, variations: Variations
) -> tuple[Array, Array]:
    """Start saturated pulses from their area, since a linear filter hardly sees their size."""
    sizes, times = variations.size_of(amplitudes), traces.times.astype(float)
    family = variations.families[0]
    if (
        len(family.bend) + len(family.size_terms) == 0
        or not (
            is_large := amplitudes > min(variations.saturates_from, variations.amplitudes[-1] / 2) / 2
        ).any()
    ):
        return sizes, times
    large = traces.where(is_large)
    before = large.lags < 3 * template.onset
    rows = large.rows - (np.vecdot(large.rows, before) / np.maximum(before.sum(axis=1), 1))[:, None]
    rows = np.nan_to_num(rows) * ~(large.lags < 6 * template.onset - 2)
    middles = starts.crossings(rows, starts.heights(rows, template) / 2)
    ladder = variations.sizes[-1] * np.geomspace(1e-3, 2, _RUNGS)
    lags = np.tile(np.arange(6.0 * template.onset - 2, traces.length), (_RUNGS, 1))
    pulses = family.pulses(lags, ladder).values
    leads = lags[0, 0] + starts.crossings(pulses, starts.heights(pulses, template) / 2)
    # Each row holds the pulse only up to its own end.
    sums = np.cumsum(pulses * starts.is_summed(lags, template), axis=1)
    ends = np.clip(np.rint(traces.length - 1 - middles - lags[0, 0]).astype(int), 0, lags.shape[1] - 1)
    own = starts.areas(rows, np.arange(traces.length) - middles[:, None], template)
    curves = np.maximum.accumulate(sums[:, ends], axis=0).T
    sizes[is_large] = [np.interp(area, curve, ladder) for area, curve in zip(own, curves, strict=True)]
    times[is_large] = middles - np.interp(sizes[is_large], ladder, leads)
    return sizes, times
