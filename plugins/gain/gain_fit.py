"""Finds the gain that makes a spectrum sharpest, and keeps it only if pulses that were held out agree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.gain.gain_checks import blur_left, step_left
from chainrun.plugins.gain.gain_regression import GainModel, refined
from chainrun.plugins.gain.gain_steps import block_means, follow, line_width, split_steps
from chainrun.plugins.gain.gain_terms import LOG_AMPLITUDE, TIME, GainTerm, log_gain, variables_of
from chainrun.plugins.gain.sharpness import lines_of, membership, sharpest_slope, sharpness, significance

# In standard errors. Only a few models are tried on the pulses that were held out.
_SIGNIFICANT = 3.0
# A line is wider if its density falls by more than this fraction.
_WIDER = 0.03
# Steps are sought between blocks of this many pulses of the lines: few for a large step, many for a small
# one.
_BLOCK_SIZES = (12, 60)
# A refused model that raises the mean log density by this much shows that some line really moves.
_MUCH_SHARPER = 0.1
# More pulses of one kind would slow the fit, and add little to a few hundred parameters.
_MOST_PULSES = 60_000


@dataclass(frozen=True)
class GainFit:
    """The gain of a run, and the evidence for it."""

    model: GainModel
    lines: Table
    """The lines of the corrected spectrum, as `lines_of` gives them."""
    narrowing: float = 0.0
    """The mean fall in the log of the width, for the pulses that were held out and lie in lines."""
    is_disputed: bool = False
    """Whether a much sharper spectrum was refused, because some line would have become wider."""
    blur: float = 1.0
    """The factor by which the drift that is left widens the lines."""
    step: tuple[int, float] | None = None
    """The sample and the factor of a step of all lines that was not corrected."""


def fit_gain(pulses: Table, noise_sigma: float, jumps: GainTerm | None, landmarks: Array) -> GainFit:
    """Fit the gain to half of the pulses, judge it on the other half, and then fit the same terms to all.

    Parameters
    ----------
    pulses : Table
        In time order: `sample`, `log_amplitude`, `group`, and each column that the gain might follow.
    noise_sigma : float
        The noise of an amplitude in input units, or 0 if it is not known.
    jumps : GainTerm or None
        The jumps of the baseline's offset.
    landmarks : array
        The samples at which a step of the gain is likely.
    """
    pulses, is_held = _halved(pulses)
    if len(pulses) == 0:
        return GainFit(GainModel(), lines_of(np.empty(0), np.empty(0), noise_sigma))
    variables, fitted, held = variables_of(pulses, jumps), pulses.where(~is_held), pulses.where(is_held)
    logs, groups = held[LOG_AMPLITUDE], held["group"]
    lines = lines_of(pulses[LOG_AMPLITUDE], pulses["group"], noise_sigma)
    line, weights = membership(logs, groups, lines)
    untouched = sharpness(logs, groups)

    def widens(now: Array) -> bool:
        changes = [(now - untouched)[(line == n) & (weights > 0.2)] for n in range(len(lines))]
        return any(significance(each + _WIDER) < -_SIGNIFICANT for each in changes)

    best, sharpest, disputed = GainModel(), untouched, []
    for start in _starts(pulses, fitted, variables, noise_sigma, landmarks):
        for with_time in (True, False):
            model = refined(fitted, start, variables, noise_sigma, with_time)
            now = sharpness(logs - model.at(held), groups)
            if significance(now - untouched) > _SIGNIFICANT and now.sum() > sharpest.sum():
                if widens(now):
                    disputed.append(now)
                elif not _may_be_noise(model, pulses, lines, noise_sigma):
                    best, sharpest = model, now
                    break
            if not model.intervals or (sharpest is not untouched and now.sum() <= sharpest.sum()):
                break
    for size in _BLOCK_SIZES:
        if best.intervals and (stepped := _with_more_steps(best, pulses, size, noise_sigma, landmarks)):
            model = refined(fitted, stepped, variables, noise_sigma)
            now = sharpness(logs - model.at(held), groups)
            has_more = len(model.pieces.starts) > len(best.pieces.starts)
            if has_more and significance(now - sharpest) > -1 and not widens(now):
                best, sharpest = model, now
    is_disputed = any(np.mean(each - sharpest) > _MUCH_SHARPER for each in disputed)
    if sharpest is not untouched:
        best = _centred(refined(pulses, best, variables, noise_sigma, keeps_terms=True), pulses)
        lines = lines_of(pulses[LOG_AMPLITUDE] - best.at(pulses), pulses["group"], noise_sigma)
    in_lines = membership(logs - best.at(held), groups, lines)[1] > 0
    narrowing = float((sharpest - untouched)[in_lines].sum() / max(in_lines.sum(), 1))
    left = pulses[LOG_AMPLITUDE] - best.at(pulses), pulses["group"]
    return GainFit(
        best, lines, narrowing, is_disputed, blur_left(*left), step_left(pulses[TIME], *left, lines)
    )


def _halved(pulses: Table) -> tuple[Table, Array]:
    """Return at most `_MOST_PULSES` of each group, and a mask of a random one of every two."""
    random, kind = np.random.default_rng(0), np.full(len(pulses), -1)
    for group in np.unique(pulses["group"]):
        rows = np.flatnonzero(pulses["group"] == group)
        rows = rows[:: len(rows) // _MOST_PULSES + 1]
        kind[rows] = (
            np.arange(len(rows)) + np.repeat(random.integers(2, size=len(rows)), 2)[: len(rows)]
        ) % 2
    return pulses.where(kind >= 0), kind[kind >= 0] == 1


def _starts(
    pulses: Table, fitted: Table, variables: Sequence[GainTerm], noise_sigma: float, landmarks: Array
) -> Iterator[GainModel]:
    """Yield rough gains to start from, since a drift that is wider than the lines can hide them."""
    yield GainModel()
    slopes, logs, groups = list[GainTerm](), fitted[LOG_AMPLITUDE], fitted["group"]
    for _ in variables:
        tried = [_sloped(variable, fitted, logs) for variable in variables]
        score, term = max(tried, key=lambda pair: pair[0])
        if score < _SIGNIFICANT:
            break
        slopes.append(term)
        logs = logs - term.at(fitted)
    if slopes:
        yield GainModel(tuple(slopes))
    if (width := line_width(logs, groups)) and (path := follow(fitted[TIME], logs, groups, width)):
        steadied = pulses[LOG_AMPLITUDE] - log_gain(slopes, pulses)
        path, pieces = split_steps(path, width, pulses, steadied, noise_sigma, landmarks)
        yield GainModel((*slopes, path), pieces)


def _with_more_steps(
    model: GainModel, pulses: Table, size: int, noise_sigma: float, landmarks: Array
) -> GainModel | None:
    """Return a start with steps where the model's spline in time follows a sudden change, if it does."""
    others = tuple(term for term in model.terms if term.column != TIME)
    corrected, steadied = (
        pulses[LOG_AMPLITUDE] - gains for gains in (model.at(pulses), log_gain(others, pulses))
    )
    lines = lines_of(corrected, pulses["group"], noise_sigma)
    line, weights = membership(corrected, pulses["group"], lines)
    if (rows := weights > 0).sum() < 8 * size:
        return None
    line, weights = line[rows], weights[rows]
    levels, weights = steadied[rows] - lines["centre"][line], weights / lines["sigma"][line] ** 2
    path, width = block_means(pulses[TIME][rows], levels, weights, size)
    path, pieces = split_steps(path, width, pulses, steadied, noise_sigma, landmarks)
    return GainModel((*others, path), pieces) if len(pieces.starts) > len(model.pieces.starts) else None


def _sloped(variable: GainTerm, pulses: Table, logs: Array) -> tuple[float, GainTerm]:
    """Return the straight line in one variable that makes the spectrum sharpest, after its significance."""
    values = variable.variable(pulses)
    low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95]) if np.isfinite(values).any() else (0, 0, 0)
    if (spread := (high - low) / 3.3) == 0:
        return 0.0, variable
    ends = np.array([-4.0, 4.0])
    slope, score = sharpest_slope(
        np.nan_to_num((values - middle) / spread).clip(*ends), logs, pulses["group"]
    )
    return score, replace(variable, knots=middle + spread * ends, values=slope * ends)


def _may_be_noise(model: GainModel, pulses: Table, lines: Table, noise_sigma: float) -> bool:
    """Return whether the model may only describe noise that the baseline and the amplitude share.

    Such noise does not grow with the amplitude. So a small line cannot show that larger pulses have it too.
    """
    highest = lines["centre"].max(initial=-np.inf)
    if model.intervals or len(lines) == 0 or highest + np.log(2) > np.quantile(pulses[LOG_AMPLITUDE], 0.99):
        return False
    return bool(model.at(pulses).std() < noise_sigma / np.exp(highest))


def _centred(model: GainModel, pulses: Table) -> GainModel:
    """Return the model with a log gain that is zero on average, and with the longest piece as it is."""
    terms = tuple(replace(term, values=term.values - term.at(pulses).mean()) for term in model.terms)
    pieces = model.pieces
    longest = np.bincount(np.searchsorted(pieces.starts, pulses[TIME], side="right")).argmax()
    return replace(model, terms=terms, pieces=replace(pieces, gains=pieces.gains / pieces.gains[longest]))
