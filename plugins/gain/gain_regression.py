"""Fits the terms of the gain to the pulses in the lines, by weighted least squares.

Each line has a free position. So the gain follows only from how lines move, and not from which are there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial.polynomial import polyvander

from chainrun.core import Array, Table
from chainrun.plugins.gain.gain_steps import Pieces
from chainrun.plugins.gain.gain_terms import BASELINES, LOG_AMPLITUDE, TIME, GainTerm, log_gain
from chainrun.plugins.gain.sharpness import lines_of, membership

# What a term must gain in twice the log likelihood, and what each further parameter of a spline must.
_TERM_COST, _KNOT_COST = 12.0, 3.0
# The same for a step, whose place was chosen among thousands.
_STEP_COST = 36.0
# The numbers of intervals that are tried for the spline in time.
_INTERVALS: tuple[int, ...] = (0, 1, 3, 6, 12, 24, 48, 96, 192, 384)
_PULSES_AN_INTERVAL = 6
_MOST_ROUNDS = 6
_TABLE_POINTS = 65


@dataclass(frozen=True)
class GainModel:
    """The smooth terms of the log gain, and its steps."""

    terms: tuple[GainTerm, ...] = ()
    pieces: Pieces = field(default_factory=Pieces)
    degrees: tuple[int, ...] = ()
    """The degree of the polynomial in each of the variables that were offered. It is 0 for one not used."""
    intervals: int = 0
    """The number of intervals of the spline in time, or 0."""
    witnesses: int = 0
    """The number of lines that show the change with time. A heater counts as two."""

    def at(self, pulses: Table) -> Array:
        return log_gain((*self.terms, self.pieces.term), pulses)


def refined(
    pulses: Table,
    start: GainModel,
    variables: Sequence[GainTerm],
    noise_sigma: float,
    with_time: bool = True,
    keeps_terms: bool = False,
) -> GainModel:
    """Find the lines and fit the gain to them in turn, until it settles.

    With `keeps_terms`, the terms of `start` are only fitted again. Otherwise they are chosen by their
    likelihood.
    """
    model, gains, choices = start, start.at(pulses), _INTERVALS if with_time else (0,)
    for _ in range(_MOST_ROUNDS):
        logs = pulses[LOG_AMPLITUDE] - gains
        lines = lines_of(logs, pulses["group"], noise_sigma)
        line, weights = membership(logs, pulses["group"], lines)
        if (rows := weights > 0).sum() < len(lines) + len(start.pieces.starts) + 3:
            return GainModel()
        fit = _Regression(pulses.where(rows), lines, line[rows], weights[rows], variables, start.pieces)
        model = fit.model(start.degrees, start.intervals) if keeps_terms else fit.best(choices)
        # Sharper lines may call for a finer spline, but hardly for a much coarser one.
        at = _INTERVALS.index(model.intervals)
        choices = (0, *_INTERVALS[max(at - 1, 1) : at + 3]) if with_time else choices
        if not keeps_terms and (weak := fit.weak_steps(model)) is not None:
            pieces = replace(
                start.pieces,
                starts=np.delete(start.pieces.starts, weak),
                gains=np.delete(start.pieces.gains, weak),
            )
            rough = replace(
                model,
                terms=(*model.terms, model.pieces.term),
                pieces=replace(pieces, gains=1 + 0 * pieces.gains),
            )
            return refined(pulses, rough, variables, noise_sigma, with_time)
        change, gains = gains - (now := model.at(pulses)), now
        change = change[rows] - np.average(change[rows], weights=fit.weights)
        if fit.weights @ change**2 < 0.02 * weights.sum():
            break
    return model


class _Regression:
    """The linear problem for one assignment of pulses to lines."""

    def __init__(
        self,
        pulses: Table,
        lines: Table,
        line: Array,
        weights: Array,
        variables: Sequence[GainTerm],
        pieces: Pieces,
    ) -> None:
        self.pulses, self.lines, self.line, self.variables, self.pieces = (
            pulses,
            lines,
            line,
            variables,
            pieces,
        )
        self.weights, self.count = weights / lines["sigma"][line] ** 2, float(weights.sum())
        self.misses = pulses[LOG_AMPLITUDE] - lines["centre"][line]
        columns = [line[:, None] == np.arange(len(lines)), pulses[TIME][:, None] >= pieces.starts]
        self.fixed = len(lines) + len(pieces.starts)
        self.ranges, self.places = list[tuple[float, float]](), list[range]()
        for variable in variables:
            values = variable.variable(pulses)
            low, high = np.nanquantile(values, [0.01, 0.99]) if np.isfinite(values).any() else (0, 0)
            middle, half = float(low + high) / 2, float(high - low) / 2 or 1.0
            first, degree = sum(each.shape[1] for each in columns), 2 if variable.column in BASELINES else 3
            columns.append(polyvander(np.nan_to_num((values - middle) / half).clip(-2, 2), degree)[:, 1:])
            self.ranges.append((middle, half))
            self.places.append(range(first, first + degree))
        self.design = np.column_stack([*columns, self.misses])
        self.gram = (self.design.T * self.weights) @ self.design

    def best(self, choices: Sequence[int]) -> GainModel:
        """Return the model with the best penalised likelihood. `choices` are numbers of intervals, from 0."""
        tried = list[tuple[float, tuple[int, ...], int]]()
        for intervals in choices:
            if intervals and (intervals + 3) * _PULSES_AN_INTERVAL > self.count:
                break
            cost, degrees = self._chosen(self._without_time(intervals)[0])
            tried.append(
                (cost + (_TERM_COST + _KNOT_COST * (intervals + 2)) * bool(intervals), degrees, intervals)
            )
        model = self.model(*min(tried)[1:])
        # One line that changes with time, among others that are there only now and then, is a change of
        # source.
        is_shown = model.witnesses >= min(2, len(self.lines))
        return model if is_shown or not model.intervals else self.model(*tried[0][1:])

    def _chosen(self, gram: Array) -> tuple[float, tuple[int, ...]]:
        """Raise the degree of one variable at a time, while that pays. Return the cost and degrees."""

        def cost(degrees: tuple[int, ...]) -> float:
            left = gram[-1, -1] - gram[-1] @ self._solved(gram, degrees)
            return self.count * math.log(max(left, 1e-12 * gram[-1, -1], 1e-300)) + _TERM_COST * sum(degrees)

        best = (cost(degrees := (0,) * len(self.variables)), degrees)
        while sum(best[1]) + self.fixed + 3 < self.count:
            degrees = best[1]
            raised = [
                (*degrees[:n], degree, *degrees[n + 1 :])
                for n, places in enumerate(self.places)
                for degree in range(degrees[n] + 1, len(places) + 1)
            ]
            if (better := min(((cost(each), each) for each in raised), default=best))[0] >= best[0]:
                break
            best = better
        return best

    def _solved(self, gram: Array, degrees: Sequence[int]) -> Array:
        used = self._used(degrees)
        terms, own = np.zeros(len(gram)), gram[np.ix_(used, used)]
        ridge = 1e-10 * np.diag(self.gram)[used] + 1e-30
        terms[used] = np.linalg.solve(own + np.diag(ridge), gram[used, -1])
        return terms

    def _without_time(self, intervals: int) -> tuple[Array, Array, Array]:
        """Return the Gram matrix with a spline in time projected out, each column's spline, and the knots."""
        from scipy.interpolate import BSpline
        from scipy.linalg import cho_factor, cho_solve

        times = (self.pulses[TIME] - self.pulses[TIME][0]).astype(float)
        knots = np.pad(np.unique(np.quantile(times, np.linspace(0, 1, intervals + 1))), 3, "edge")
        if intervals == 0 or len(knots) < 8:
            return self.gram, np.empty((0, len(self.gram))), knots
        basis = BSpline.design_matrix(times, knots, 3, extrapolate=True)
        weighted = basis.multiply(self.weights[:, None]).T.tocsr()
        # A weak prior, that the gain stays as it is, bridges the times at which no line is there.
        slopes = np.diff(np.eye(basis.shape[1]), axis=0)
        prior = (slopes.T @ slopes + 1e-3 * np.eye(basis.shape[1])) / np.mean(self.misses**2 + 1e-6)
        overlaps = weighted @ self.design
        splines = cho_solve(cho_factor((weighted @ basis).toarray() + prior), overlaps)
        return self.gram - overlaps.T @ splines, splines, knots

    def model(self, degrees: Sequence[int], intervals: int) -> GainModel:
        from scipy.interpolate import BSpline

        gram, splines, knots = self._without_time(intervals)
        solved, terms, witnesses = self._solved(gram, degrees), [], 0
        # A term is extrapolated by half of the fitted range on each side.
        x = np.linspace(-2, 2, _TABLE_POINTS)
        for variable, (middle, half), places, degree in zip(
            self.variables, self.ranges, self.places, degrees, strict=True
        ):
            if degree:
                values = polyvander(x, len(places))[:, 1:] @ solved[places]
                terms.append(replace(variable, knots=middle + half * x, values=values))
        if len(splines):
            samples = self.pulses[TIME]
            at = np.unique(
                samples[np.linspace(0, len(samples) - 1, 16 * intervals + _TABLE_POINTS).astype(int)]
            )
            spline = BSpline(knots, splines[:, -1] - splines @ solved, 3)
            terms.append(GainTerm(TIME, at.astype(float), spline((at - samples[0]).astype(float))))
            witnesses = self._witnesses(terms[-1].at(self.pulses))
        levels = np.append(0, np.cumsum(solved[len(self.lines) : self.fixed]))
        pieces = replace(self.pieces, gains=np.exp(levels))
        return GainModel(tuple(terms), pieces, (*degrees,), intervals if len(splines) else 0, witnesses)

    def weak_steps(self, model: GainModel) -> Array | None:
        """Return the indices of the steps that the smooth terms would explain about as well, or None."""
        if len(self.pieces.starts) == 0:
            return None
        gram = self._without_time(model.intervals)[0]
        used = self._used(model.degrees)
        variances = np.diag(np.linalg.pinv(gram[np.ix_(used, used)], 1e-13))[len(self.lines) : self.fixed]
        is_weak = np.diff(np.log(model.pieces.gains)) ** 2 < _STEP_COST * variances
        return np.flatnonzero(is_weak) if is_weak.any() else None

    def _used(self, degrees: Sequence[int]) -> list[int]:
        return [
            *range(self.fixed),
            *(n for p, degree in zip(self.places, degrees, strict=True) for n in p[:degree]),
        ]

    def _witnesses(self, changes: Array) -> int:
        """Count the lines whose pulses span a good part of these changes of the gain."""
        spreads = np.array(
            [changes[self.line == n].var() if np.any(self.line == n) else 0 for n in range(len(self.lines))]
        )
        return int(np.sum((spreads > changes.var() / 4) * (1 + (self.lines["group"] > 0))))
