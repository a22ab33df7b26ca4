"""Learns a `PulseModel` and its `Residue` from stretches of filtered stream."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array, Stream, Table
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.subtraction.pulse_model import PulseModel
from chainrun.plugins.subtraction.pulse_remover import PulseRemover
from chainrun.plugins.subtraction.regression import Regression, product, relative_spread, robust_regression
from chainrun.plugins.subtraction.residue import Residue
from chainrun.plugins.trigger.lobes import OCTAVES, Lobes

# Each uncovers more of the pile-up; the last are needed only at high rates.
_MOST_PASSES = 5
_QUANTILES = (0.9, 0.4)
"""Of the errors: one for the final threshold, and a lower one that pulses not yet found do not raise."""
# Training ends once the two thresholds differ by over this ratio at under this share of the lags.
_DISPUTED_RATIO, _DISPUTED_SHARE = 1.25, 0.01
_PRIORS = ((0.05, 2.0), (0.15, 4.0), (0.35, 8.0), (0.6, 16.0))
"""From stiff to loose: the ratio of one order in height to the last, and the slack on the Taylor series."""
# A looser prior must lower the variance out of sample by this share.
_WORTH_LOOSENING = 0.01
# Upper bounds only: the data choose among the terms. Each term costs time for every pulse.
_HEIGHT_ORDERS, _PHASE_ORDERS, _MOST_TERMS = 10, 9, 40
# A smaller term is lost in the noise.
_SMALLEST_TERM_IN_SIGMAS = 0.3
# The residue is as smooth as the filtered pulse.
_POINTS_A_FWHM = 4
# Ten for each term of the largest model.
_PULSES_AN_OCTAVE = 400
# Bounds the memory that long windows take.
_MOST_POINTS_HELD = 2**21
# An octave's spread comes from heights a little beyond it, and from enough pulses for a 90% quantile.
_BAND_EDGES, _PULSES_A_BAND = (0.8, 2.5), 40
# The residue is not Gaussian, so a low threshold must not lower its guard; nor need a high one raise it.
_SPREAD_SIGMAS = (4.5, 6.0)
# Keeps the traces within the processor's cache.
_ROWS_AT_ONCE = 32
# Enough to cover the phases, and too few to outweigh real pulses.
_ANCHORS = 6
# Groups are fitted as a whole, which takes longer, if this fraction of the pulses follow another closely.
_CROWDED = 0.2

Examples = Sequence[tuple[Table, Stream]]
"""Pulses to learn from, each table with the stream from which they and their neighbours were subtracted."""


@dataclass(frozen=True)
class Stretch:
    """Filtered stream to learn from, and the peaks in it that passed the veto."""

    filtered: Stream
    positions: Array
    heights: Array
    start: int
    stop: int
    """Pulses outside [start, stop) are only neighbours."""
    loud: Array
    """So are those near these positions, where the noise is loud and would pass for a spread of shapes."""


def train(
    stretches: Sequence[Stretch], lobes: Lobes, before: int, fwhm: float, fewest: int, margin: float
) -> tuple[PulseRemover, int] | None:
    """A remover and the number of pulses that it rests on, or None if those are under `fewest`.

    At any high rate most pulses have neighbours. So each pass learns from the stream less all other
    pulses, as the model so far has them, starting from the average pulse. A pass gives two removers: a
    `searching` one with low thresholds, which finds the next pass's pulses, and the `final` one.
    """
    heights = np.sort(np.concatenate([np.empty(0), *(stretch.heights for stretch in stretches)]))
    if len(heights) < fewest:
        return None
    # The very largest are too few to learn from, and would stretch the polynomials.
    scale = 1.1 * float(heights[-(fewest // 4)])
    model = _average_pulse_model(lobes, before, fwhm, scale)
    searching = PulseRemover(model, _unmeasured_residue(model, lobes, margin), lobes)
    for done in range(_MOST_PASSES):
        examples = _bounded([_examples(searching, stretch) for stretch in stretches], searching)
        pulses = Table.concat(pulses for pulses, _ in examples)
        if len(pulses) < fewest:
            return None
        final, searching = _relearnt(searching, [*examples, _anchors(model, searching)])
        del examples
        if _is_crowded(stretches, before, final.smallest):
            final, searching = (
                replace(e, model=replace(e.model, fits_groups=True)) for e in (final, searching)
            )
        if done and _agree(final, searching, pulses):
            break
    return final, len(pulses)


def _is_crowded(stretches: Sequence[Stretch], reach: int, smallest: float) -> bool:
    """Whether many of the large pulses lie within `reach` of the one before."""
    gaps = np.concatenate([np.diff(each.positions[each.heights >= smallest]) for each in stretches])
    return bool(np.sum(gaps < reach) > _CROWDED * len(gaps))


def _agree(final: PulseRemover, searching: PulseRemover, pulses: Table) -> bool:
    """Whether the two set much the same thresholds, so that another pass would uncover few more pulses."""
    some = pulses.where(slice(None, None, len(pulses) // _PULSES_A_BAND + 1))
    high, low = (remover.residue.curves(remover.model, some) for remover in (final, searching))
    return bool((high > _DISPUTED_RATIO * low).mean() < _DISPUTED_SHARE)


def _average_pulse_model(lobes: Lobes, before: int, fwhm: float, scale: float) -> PulseModel:
    """The Taylor series of the filtered average pulse in the phase, to second order."""
    curves = [scale * lobes.response[lobes.before - before :]]
    for order in (1, 2):
        curves.append(-np.gradient(curves[-1]) / (2 * order))
    return PulseModel(np.array([(0, 0), (0, 1), (0, 2)]), _tapered(np.array(curves)), before, scale, fwhm)


def _unmeasured_residue(model: PulseModel, lobes: Lobes, margin: float) -> Residue:
    """As large as the pulse itself, so that nothing left near a pulse is taken for another."""
    step = max(int(model.fwhm / _POINTS_A_FWHM), 1)
    points = -(-model.length // step)
    return Residue(
        step=step,
        spread=np.ones((OCTAVES, points)),
        misfit_lobes=_misfit_lobes(lobes)[lobes.before - model.before :: step],
        uncertainty=np.zeros((1, len(model.powers))),
        highest=model.scale,
        threshold=lobes.threshold,
        sigma=lobes.sigma,
        sigmas=margin * float(np.clip(lobes.threshold / lobes.sigma, *_SPREAD_SIGMAS)),
    )


def _tapered(curves: Array) -> Array:
    """So that a tail that outlasts the model leaves a smooth residue, which is then measured."""
    taper = np.ones(curves.shape[1])
    end = np.cos(np.linspace(0, np.pi / 2, max(len(taper) // 10, 2))) ** 2
    taper[-len(end) :] = end
    taper[[0, -1]] = 0
    return np.asarray(curves * taper, np.float32)


def _examples(remover: PulseRemover, stretch: Stretch) -> tuple[Table, Stream]:
    pulses, rest = remover.remove(stretch.filtered, stretch.positions, stretch.heights)
    positions, model = pulses["position"], remover.model
    usable = positions >= max(stretch.start, rest.start + 2 * model.before)
    usable &= positions < min(stretch.stop, rest.stop - model.after - model.before)
    usable &= ~covered(positions, stretch.loud - model.after, stretch.loud + model.before)
    return pulses.where(usable & (pulses["height"] >= remover.smallest)), rest


def _bounded(examples: Examples, remover: PulseRemover) -> Examples:
    """With no more pulses in any octave of height than are of use, or than memory allows."""
    heights = np.concatenate([pulses["height"] for pulses, _ in examples])
    octaves = np.log2(heights / remover.lobes.threshold).astype(int)
    wanted = np.zeros(len(heights), bool)
    filled = np.unique(octaves).tolist()
    room = _MOST_POINTS_HELD // (len(remover.residue.misfit_lobes) * max(len(filled), 1))
    most = int(np.clip(room, _PULSES_A_BAND, _PULSES_AN_OCTAVE))
    for octave in filled:
        rows = np.flatnonzero(octaves == octave)
        wanted[rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]] = True
    parts = np.split(wanted, np.cumsum([len(pulses) for pulses, _ in examples])[:-1])
    return [(pulses.where(part), rest) for (pulses, rest), part in zip(examples, parts, strict=True)]


def _anchors(average: PulseModel, remover: PulseRemover) -> tuple[Table, Stream]:
    """A few small average pulses, which hold the model where the data show only far larger ones."""
    positions = np.arange(_ANCHORS) * average.length + average.before
    heights, phases = np.full(_ANCHORS, remover.smallest), np.linspace(-0.5, 0.5, _ANCHORS)
    pulses = Table(found=positions, position=positions, phase=phases, height=heights, misfit=0 * heights)
    rest = Stream(0, np.zeros(_ANCHORS * average.length))
    average.add(rest, pulses, 1)
    remover.model.add(rest, pulses, -1)
    return pulses, rest


def _relearnt(remover: PulseRemover, examples: Examples) -> tuple[PulseRemover, PulseRemover]:
    """A better model, with a residue for each of `_QUANTILES`. The last examples are the anchors.

    A pulse's trace is what was left round it, plus what the old model subtracted for it.
    """
    old, lobes = remover.model, remover.lobes
    pulses = Table.concat(pulses for pulses, _ in examples)
    old_terms = old.terms_of(pulses)
    points = np.arange(0, old.length, remover.residue.step)
    firsts = [(some["position"] - old.before, rest) for some, rest in examples]
    traces = np.concatenate([rest.samples[(at - rest.start)[:, None] + points] for at, rest in firsts])
    traces = traces + product(old_terms, old.curves[:, points].astype(float))
    powers, fit = _best_regression(old, lobes, pulses, traces[:, ::_POINTS_A_FWHM])

    curves = product(product(fit.solver, old_terms), old.curves.astype(float))
    done = 0
    for starts, rest in firsts:
        for some in np.array_split(starts, len(starts) // _ROWS_AT_ONCE + 1):
            weights = fit.solver[:, done : done + len(some)].astype(rest.samples.dtype)
            curves += product(weights, rest.windows(some, old.length))
            done += len(some)
    model = replace(old, powers=powers, curves=_tapered(curves))
    errors = fit.errors(traces) + product(fit.terms, (curves - model.curves)[:, points])

    errors, heights = errors[:-_ANCHORS], pulses["height"][:-_ANCHORS]
    final, searching = (_spread_by_octave(errors, heights, lobes, quantile) for quantile in _QUANTILES)
    residue = replace(remover.residue, highest=min(model.scale, 1.1 * float(heights.max())))
    return (
        PulseRemover(model, replace(residue, spread=final, uncertainty=fit.uncertainty), lobes),
        # It also tries heights that it does not know yet, or it would never learn them.
        PulseRemover(model, replace(residue, spread=searching, uncertainty=0 * fit.uncertainty), lobes),
    )


def _best_regression(
    model: PulseModel, lobes: Lobes, pulses: Table, traces: Array
) -> tuple[Array, Regression]:
    """The powers and fit for the stiffest prior that a looser one does not beat, out of sample."""
    top = lobes.response[lobes.before - lobes.core : lobes.before + lobes.core + 1]
    taylor = [
        np.abs(np.diff(top, j)).max(initial=0) / (2**j * math.factorial(j)) for j in range(_PHASE_ORDERS)
    ]
    tried: list[tuple[float, Array, Regression]] = []
    for ratio, slack in _PRIORS:
        sizes = slack * model.scale * np.outer(ratio ** np.arange(_HEIGHT_ORDERS), taylor)
        floor = max(_SMALLEST_TERM_IN_SIGMAS * lobes.sigma, np.sort(sizes, axis=None)[-_MOST_TERMS])
        wanted = sizes >= min(floor, sizes[0, 1])
        powers = np.argwhere(wanted)
        fit = robust_regression(
            replace(model, powers=powers).terms_of(pulses), traces, sizes[wanted], lobes.sigma
        )
        score = fit.score(traces, lobes.sigma)
        if tried and score > tried[-1][0] - _WORTH_LOOSENING:
            break
        tried.append((score, powers, fit))
    return tried[-1][1:]


def _spread_by_octave(errors: Array, heights: Array, lobes: Lobes, quantile: float) -> Array:
    """For each octave of height, the spread of the pulses in it and just beside it."""
    order = np.argsort(heights)
    lowest = lobes.threshold * 2.0 ** np.arange(OCTAVES)
    firsts, lasts = (np.searchsorted(heights[order], lowest * edge) for edge in _BAND_EDGES)
    # A thin octave borrows larger pulses, in which the spread stands out better from the noise.
    lasts = np.maximum(lasts, firsts + _PULSES_A_BAND).clip(max=len(order))
    firsts = np.minimum(firsts, lasts - _PULSES_A_BAND).clip(min=0)
    bands, band = np.unique(np.column_stack([firsts, lasts]), axis=0, return_inverse=True)
    chosen = (order[first:last] for first, last in bands)
    spreads = [
        relative_spread(errors[rows], heights[rows], lobes.sigma, quantile, 16 * _POINTS_A_FWHM)
        for rows in chosen
    ]
    return np.asarray(np.array(spreads)[band.ravel()])


def _misfit_lobes(lobes: Lobes) -> Array:
    """A misfit has an unknown cause, so it is given lobes that fall more slowly than a pulse's."""
    from scipy.ndimage import maximum_filter1d

    shape = maximum_filter1d(np.maximum(lobes.envelopes[0], lobes.disturbance), lobes.core | 1)
    return np.asarray(np.sqrt(np.minimum(shape / lobes.alpha, 1)))
