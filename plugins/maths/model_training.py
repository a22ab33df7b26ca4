"""Learns a `PulseModel` and its `Residue` from stretches of filtered stream, by Bayesian regression."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array, Stream, Table
from chainrun.plugins.maths.lobes import Lobes
from chainrun.plugins.maths.peeling import Peeler
from chainrun.plugins.maths.pulse_model import PulseModel
from chainrun.plugins.maths.residue import OCTAVES, Residue

_HIGHEST_POWERS = (5, 8)
_SHAPE_CHANGE = 0.15
"""The prior: each further power of the height is this much smaller than the last, at the largest height."""
_PRIOR_SLACK = 2.0
_SMALLEST_TERM_IN_SIGMAS = 0.5
_POINTS_A_FWHM = 4
_REWEIGHTINGS = 4
_PULSES_AN_OCTAVE = 400
_QUANTILE, _QUANTILE_IN_SIGMAS = 0.9, 1.645
_PASSES = 2
_ROWS_AT_ONCE = 32


@dataclass(frozen=True)
class Stretch:
    """Filtered stream to learn from, and the peaks in it that passed the veto."""

    filtered: Stream
    positions: Array
    heights: Array
    start: int
    stop: int
    """Pulses outside [start, stop) are only neighbours."""


def train(
    stretches: Sequence[Stretch], lobes: Lobes, before: int, fwhm: float, fewest: int, margin: float
) -> tuple[Peeler, int] | None:
    """A peeler and the number of pulses that it rests on, or None if those are under `fewest`.

    At any high rate most pulses have neighbours. So each pass learns from the stream less all other
    pulses, as the model so far has them, starting from the average pulse.
    """
    heights = np.sort(np.concatenate([np.empty(0), *(stretch.heights for stretch in stretches)]))
    if len(heights) < fewest:
        return None
    # The very largest are too few to learn from, and would stretch the polynomials.
    model, prior = _first_model(lobes, before, fwhm, 1.1 * float(heights[-max(fewest // 4, 1)]))
    peeler = Peeler(model, None, lobes)
    for _ in range(_PASSES):
        peeled = [_peel(peeler, stretch) for stretch in stretches]
        peeled = _thinned(peeled, lobes.threshold)
        count = sum(len(pulses) for pulses, _ in peeled)
        if count < fewest:
            return None
        peeler = _regress(peeler, peeled, prior, fewest, margin)
    return peeler, count


def _first_model(lobes: Lobes, before: int, fwhm: float, scale: float) -> tuple[PulseModel, Array]:
    """The Taylor series of the filtered average pulse, and how large each term may be in truth."""
    slopes = [lobes.response[lobes.before - before :]]
    for _ in range(_HIGHEST_POWERS[1]):
        slopes.append(-np.gradient(slopes[-1]) / (2 * len(slopes)))
    near_peak = lobes.response[lobes.before - lobes.core : lobes.before + lobes.core + 1]
    powers, curves, prior = [], [], []
    for j, slope in enumerate(slopes):
        size = (
            _PRIOR_SLACK * scale * np.abs(np.diff(near_peak, j)).max(initial=0) / (2**j * math.factorial(j))
        )
        for i in range(1, _HIGHEST_POWERS[0] + 1):
            expected = size * _SHAPE_CHANGE ** (i - 1)
            if expected > _SMALLEST_TERM_IN_SIGMAS * lobes.sigma or (i == 1 and j <= 1):
                powers.append((i, j))
                curves.append(scale * slope * (i == 1))
                prior.append(expected)
    model = PulseModel(np.array(powers), np.array(curves), before, scale, fwhm)
    return _with_curves(model, model.curves), np.array(prior)


def _with_curves(model: PulseModel, curves: Array) -> PulseModel:
    """Tapered, so that a tail that outlasts the model leaves a smooth residue, which is then measured."""
    taper = np.ones(model.length)
    ends = np.sin(np.linspace(0, np.pi / 2, max(model.after // 8, 2))) ** 2
    taper[0], taper[-len(ends) :] = 0, ends[::-1]
    return replace(model, curves=(curves * taper).astype(np.float32))


def _peel(peeler: Peeler, stretch: Stretch) -> tuple[Table, Stream]:
    pulses, rest = peeler.peel(stretch.filtered, stretch.positions, stretch.heights)
    positions, model = pulses["position"], peeler.model
    usable = positions >= max(stretch.start, rest.start + 2 * model.before)
    usable &= positions < min(stretch.stop, rest.stop - model.after - model.before)
    return pulses.where(usable & (pulses["height"] >= peeler.smallest)), rest


def _thinned(peeled: list[tuple[Table, Stream]], threshold: float) -> list[tuple[Table, Stream]]:
    """With no more pulses in any octave of height than are of use."""
    heights = np.concatenate([pulses["height"] for pulses, _ in peeled])
    octaves = np.log2(heights / threshold).astype(int)
    wanted = np.zeros(len(heights), bool)
    for octave in np.unique(octaves).tolist():
        rows = np.flatnonzero(octaves == octave)
        wanted[rows[np.linspace(0, len(rows) - 1, min(len(rows), _PULSES_AN_OCTAVE)).astype(int)]] = True
    parts = np.split(wanted, np.cumsum([len(pulses) for pulses, _ in peeled])[:-1])
    return [(pulses.where(part), rest) for (pulses, rest), part in zip(peeled, parts, strict=True)]


def _regress(
    peeler: Peeler, peeled: list[tuple[Table, Stream]], prior: Array, fewest: int, margin: float
) -> Peeler:
    model, lobes = peeler.model, peeler.lobes
    pulses = Table.concat(pulses for pulses, _ in peeled)
    terms = model.terms(pulses)
    step = max(int(model.fwhm / _POINTS_A_FWHM), 1)
    points = np.arange(0, model.length, step)
    left = [
        rest.samples[(some["position"] - model.before - rest.start)[:, None] + points]
        for some, rest in peeled
    ]
    traces = np.concatenate(left) + _product(terms, model.curves[:, points])
    solver, uncertainty, errors = _robust_fit(terms, traces, prior, lobes.sigma)

    curves = _product(_product(solver, terms), model.curves)
    done = 0
    for some, rest in peeled:
        for starts in np.array_split(some["position"] - model.before, len(some) // _ROWS_AT_ONCE + 1):
            weights = solver[:, done : done + len(starts)].astype(np.float32)
            curves += _product(weights, rest.windows(starts, model.length))
            done += len(starts)
    model = _with_curves(model, curves)
    errors += _product(terms, (curves - model.curves)[:, points])

    heights = pulses["height"]
    residue = Residue(
        step=step,
        spread=_spread(errors, heights, lobes, fewest),
        misfit_lobes=_misfit_lobes(lobes)[lobes.before - model.before + points],
        uncertainty=uncertainty,
        highest=min(model.scale, 1.1 * float(heights.max())),
        threshold=lobes.threshold,
        sigma=lobes.sigma,
        sigmas=margin * max(lobes.threshold / lobes.sigma, 4.5),
    )
    return Peeler(model, residue, lobes)


def _product(left: Array, right: Array) -> Array:
    """A matrix product that, unlike that of BLAS, does not depend on the number of threads."""
    return np.asarray(np.einsum("ij,jk->ik", np.ascontiguousarray(left), np.ascontiguousarray(right)))


def _robust_fit(terms: Array, traces: Array, prior: Array, sigma: float) -> tuple[Array, Array, Array]:
    """The matrix from traces to curves, a root of their covariance, and the errors of the traces.

    Each trace weighs as the inverse of its own variance round the fit, so that pile-up and glitches count
    for little. Its error is that of the fit made without it, scaled to the variance of one pulse.
    """
    variances = np.full(len(terms), sigma**2)
    for turn in range(_REWEIGHTINGS + 1):
        weighted = (terms * prior / variances[:, None]).T
        precision = _product(weighted, terms * prior) + np.eye(len(prior))
        root = np.linalg.inv(np.linalg.cholesky(precision))
        solver = prior[:, None] * _product(root.T, _product(root, weighted))
        leverage = np.einsum("nk,kn->n", terms, solver).clip(max=0.999)
        # The weights need no more than a point in each FWHM.
        some = traces if turn == _REWEIGHTINGS else traces[:, :: _POINTS_A_FWHM // 2]
        errors = (some - _product(terms, _product(solver, some))) / np.sqrt(1 - leverage)[:, None]
        variances = np.maximum(np.square(errors).mean(axis=1), sigma**2)
    return solver, root * prior, errors


def _spread(errors: Array, heights: Array, lobes: Lobes, fewest: int) -> Array:
    """For each octave and lag, the s for which errors have the variance sigma**2 + (height * s)**2."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    order = np.argsort(heights)
    edges = np.searchsorted(heights[order], lobes.threshold * 2.0 ** np.arange(OCTAVES + 1))
    known: dict[tuple[int, int], Array] = {}
    spread = []
    for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        # A thin octave borrows larger pulses, in which the spread stands out better from the noise.
        last = min(max(last, first + fewest), len(order))
        first = min(first, last - fewest)
        if (first, last) not in known:
            rows = order[first:last]
            excess = np.square(errors[rows] / _QUANTILE_IN_SIGMAS) - lobes.sigma**2
            square = np.quantile(excess / heights[rows, None] ** 2, _QUANTILE, axis=0)
            doubt = 1.8 / math.sqrt(len(rows))
            noise = doubt * lobes.sigma**2 / float(np.median(heights[rows])) ** 2
            # An excess counts if it is plain at one lag, or persists over many.
            broad = uniform_filter1d(square, 16 * _POINTS_A_FWHM)
            square = np.maximum(square * (square > 4 * noise), broad * (broad > noise))
            known[first, last] = np.sqrt(maximum_filter1d(square, 3) * (1 + doubt))
        spread.append(known[first, last])
    return np.array(spread)


def _misfit_lobes(lobes: Lobes) -> Array:
    """A misfit has an unknown cause, so it is given lobes that fall more slowly than a pulse's."""
    from scipy.ndimage import maximum_filter1d

    shape = maximum_filter1d(np.maximum(lobes.envelopes[0], lobes.disturbance), lobes.core | 1)
    return np.asarray(np.sqrt(np.minimum(shape / lobes.alpha, 1)))
