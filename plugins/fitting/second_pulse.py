"""Fits a second pulse together with the first, so that the first keeps its amplitude."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.template import Template
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.pile_up import misfit
from chainrun.plugins.fitting.singles import Singles, as_traces
from chainrun.plugins.fitting.tails import TAIL_SIGMAS, Tails
from chainrun.plugins.variations.refit import Beneath, Refit, refitted

# The first guesses of the two pulses improve each other this many times.
_ROUNDS = 2
# Two pulses are told apart if the error of the first is at most this many times that of a lone pulse.
_LARGEST_ERROR = 10.0
# They must also leave under this fraction of the misfit that one pulse leaves.
_MOST_LEFT = 0.25


def fit_seconds(
    chosen: Array,
    times: Array,
    singles: Singles,
    template: Template,
    model: RecordModel,
    tails: Tails,
    threshold: float,
) -> Array:
    """Fit the `chosen` rows again, with a second pulse near `times`, and correct `singles` where that works.

    Return the amplitude of each row's second pulse and its delay in samples, or zeros.
    """
    rows = singles.rows
    found, counts = np.zeros((len(rows), 2)), np.maximum(np.count_nonzero(singles.heights[chosen], axis=1), 1)
    for terms in np.unique(counts):
        some, shapes = chosen[counts == terms], tails.shapes[:terms]
        firsts, seconds = _guesses(
            rows[some], singles.arrival[some], times[counts == terms], template, model, shapes, threshold
        )
        is_pair = (firsts[:, 0] > 0) & (seconds[:, 0] > 0)
        if len(some := some[is_pair]) == 0:
            continue
        beneath = Beneath(shapes[:, None], np.zeros((len(some), terms)), seconds[is_pair])
        traces = as_traces(rows[some], firsts[is_pair, 1])
        refit = refitted(traces, firsts[is_pair, 0], template, [model.noise], beneath)
        before, after = (
            misfit(each * rows.shape[1], rows.shape[1]) for each in (singles.chi2[some], refit.chi2)
        )
        delays = refit.seconds[:, 1] - refit.times
        is_good = (after <= _MOST_LEFT * before) & (np.abs(delays) > template.rise / 2)
        is_good &= refit.errors < _LARGEST_ERROR * model.sigma * (
            1 + refit.amplitudes / template.saturates_from
        )
        refit.heights[np.abs(refit.heights).max(axis=1) < 2 * TAIL_SIGMAS] = 0
        singles.take(some[is_good], Refit(*(each[is_good] for each in refit)))
        found[some[is_good]] = np.column_stack([refit.seconds[:, 0], delays])[is_good]
    return found


def _guesses(
    rows: Array,
    firsts: Array,
    seconds: Array,
    template: Template,
    model: RecordModel,
    tails: Array,
    threshold: float,
) -> tuple[Array, Array]:
    """Return the amplitude and the time of both pulses, as a linear sensor would give them.

    A large second pulse drags the fit of the first to a wrong time. So that time is sought again without it.
    """
    columns, terms = np.arange(rows.shape[1]), {f"tail{k}": each for k, each in enumerate(tails)}
    for _ in range(_ROUNDS):
        lags = columns - seconds[:, None]
        first, slope = template(columns - firsts[:, None]), -template(lags, derivative=1)
        both = Fit.of(rows, model.noise, first=first, second=template(lags), shift=slope, **terms)
        shifts = np.nan_to_num(both["shift"] / both["second"])
        seconds = seconds + shifts.clip(-template.rise / 2, template.rise / 2)
        alone = model.fit((both.residuals[:, 0] + both["first"][:, None] * first).astype("f4"), threshold)
        firsts = alone.arrival
    one, other = (
        np.column_stack([alone.amplitude * ~alone.empty, firsts]),
        np.column_stack([both["second"], seconds]),
    )
    # Of two pulses at the trigger, the earlier one has fired it.
    is_swapped = ((seconds < firsts) & (seconds >= model.times[0]))[:, None]
    return np.where(is_swapped, other, one), np.where(is_swapped, one, other)
