"""Learns how pulses change with their size, and how they vary at one size.

Each part of a family is fitted to half of the pulses, and is kept only if it predicts the other half better.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.family import Family
from chainrun.plugins.detector.splines import Splines, knots_round
from chainrun.plugins.detector.template import Template
from chainrun.plugins.variations.sample import Sample
from chainrun.plugins.variations.steps import LEADING, with_better_response, with_better_terms

# Knots in time are this fraction of the rise apart where the pulse begins. Before and after that, they lie
# these fractions of their distance apart.
_FINEST_TIME, _TIME_GROWTHS = 1 / 48, (0.6, 0.2)
# In the end, further knots at these fractions of the finest spacing let a pulse begin with a kink.
_KINK = (-0.4, -0.12, 0.12, 0.4)
# Likewise for the knots of a response curve, round its knee.
_FINEST_HEIGHT, _HEIGHT_GROWTHS = 1 / 200, (0.35, 0.35)
# A curve is first tried with no bend under this fraction of the highest pulses.
_STRAIGHT_TO = 0.5
# A step is idle if it does not lower the misfit by the factor. A misfit over that of noise is worth some
# more.
_MOST_STEPS, _SETTLED = 20, 0.95
_NOISE_ALONE, _PATIENCE = 1.05, 2
# The last steps end when one lowers the usual chi-square by less than this fraction.
_POLISHING_STEPS, _POLISHED = 8, 0.005
# The sizes are cut into at most this many bands, each of at least this many pulses.
_MOST_BANDS, FEWEST_A_BAND = 12, 5
# A change of shape by a smaller fraction of the pulse is not worth a slower fit.
_LEAST_CHANGE = 0.002
# A response curve describes the sensor if it leaves under this fraction of the change with size.
_LEFT_BY_A_CURVE = 0.03
# A freer model must leave this many times less misfit.
_FAR_LESS = 3.0
# Free size terms need sizes that span this factor, and a trend that leaves under this fraction of the
# variance.
_WIDE_RANGE, _LEFT_BY_SIZE = 2.0, 0.6
_SIZE_INTERVALS = (1, 3, 7, 14)
# A shape term must lower the median chi-square of the larger held-out pulses by this. In noise it gives 0.45.
_WORTH_A_TERM = 2.0
# No error of the noise model gives this much.
_SURELY_A_TERM = 20.0
MOST_SHAPE_TERMS = 8
# A response curve and a new shape term improve each other this many times.
_CURVE_ROUNDS = 2


Step = Callable[[Sequence[Family], Sample, float], Sequence[Family]]


@dataclass(frozen=True)
class Fitted:
    """Families, and the pulses as they are fitted with them. The even ones teach, and the odd ones judge."""

    families: tuple[Family, ...]
    sample: Sample
    rise: float

    def refitted(self, families: Sequence[Family], steps: int = 2) -> Fitted:
        return Fitted(tuple(families), self.sample.fitted(families, self.rise / 2, steps), self.rise)

    def improved(self, step: Step, rows: slice = slice(0, None, 2)) -> Fitted:
        """Take steps on these rows until the misfit stops falling. After one that fails, they are shorter."""
        best, caution, idle = self, 1.0, 0
        for turn in range(_MOST_STEPS):
            trial = best.refitted(step(best.families, best.sample.where(rows), caution), 3)
            gain = trial.misfit(rows) / best.misfit(rows)
            best, caution = (trial, max(caution / 3, 1)) if gain < 1 else (best, 6 * caution)
            idle = 0 if gain < _SETTLED or turn == 0 else idle + 1
            if idle > (0 if best.misfit(rows) < _NOISE_ALONE and best is not self else _PATIENCE):
                break
        return best

    def misfit(self, rows: slice = slice(1, None, 2)) -> float:
        """Return a typical chi-square for each degree of freedom, over all bands of sizes."""
        some = self.sample.where(rows)
        return float(np.mean([np.median(some.chi2[band]) for band in bands_of(some)])) / some.degrees

    def change_with_size(self) -> float:
        """Return the largest misfit that pulses of one size share, as a fraction. It is 0 in noise."""
        sample, found = self.sample, [0.0]
        for band in bands_of(sample):
            left = sample.residuals[band] / sample.snr[band, None]
            # The product of two halves' medians is free of the noise and of what varies from pulse to pulse.
            one, other = np.median(left[::2], axis=0), np.median(left[1::2], axis=0)
            if one @ other > np.sum((one - other) ** 2) / 2:
                found.append(float(np.sqrt(one @ other)))
        return max(found)


def bands_of(sample: Sample) -> list[Array]:
    """Return the rows of each band of sizes. Pile-up gathers among the largest, so outliers are in none."""
    used = np.flatnonzero(sample.weights)
    count = int(np.clip(len(used) // (4 * FEWEST_A_BAND), 2, _MOST_BANDS))
    return np.array_split(used[np.argsort(sample.snr[used])], count)


def family_of(
    pulse: Callable[[Array], Array], template: Template, delay: float, first: float, last: float
) -> Family:
    """Return the family of a linear sensor, whose `pulse` is like `template` but `delay` late."""
    fine = delay + np.linspace(2 * template.onset, 0, 400)
    onset = fine[1 + np.argmax(np.diff(pulse(fine), 2))]
    start = max(first, min(onset - template.rise, delay + 4 * template.onset))
    knots = knots_round(onset, _FINEST_TIME * template.rise, _TIME_GROWTHS, min(start, onset - 1), last)
    linear = Splines(knots).fitted(pulse) * (np.arange(len(knots) + 2) >= LEADING)
    return Family(knots, linear, template.decay, np.empty((0, len(linear))), np.empty((0, len(linear))))


def _with_new_knots(family: Family, rise: float, largest: float, is_fine: bool = False) -> Family:
    """Move the finest knots to where the pulse and the response curve now bend most."""

    def pulse(times: Array) -> Array:
        return np.asarray(family.curves(family.linear[None], times[None])[0][0, 0])

    fine = np.linspace(family.knots[0], family.knots[family.linear.argmax() - 1], 2000)
    finest = _FINEST_TIME * rise
    width = max(round(finest / (1 + is_fine) / (fine[1] - fine[0])), 1)
    values = pulse(fine)
    onset = fine[width + np.argmax(values[2 * width :] - 2 * values[width:-width] + values[: -2 * width])]
    knots = knots_round(onset, finest, _TIME_GROWTHS, family.knots[0], family.knots[-1])
    kink = (onset + finest * np.array(_KINK)).clip(knots[0], knots[-1])
    moved = _on_knots(family, np.union1d(knots, kink) if is_fine else knots)
    if len(family.bend) == 0:
        return moved
    heights = np.linspace(0, largest * family.linear.max(), 2000)
    slopes = family.response(heights[None])[1][0]
    knee = heights[np.argmin(np.abs(np.minimum.accumulate(slopes) - (1 + slopes[-200:].mean()) / 2))]
    return _with_curve(
        moved,
        max(knee, heights[-1] / 100),
        family.bend_knots[0],
        heights[-1],
        lambda x: family.response(x[None])[0][0] - x,
    )


def _with_curve(
    family: Family, knee: float, straight: float, highest: float, bend: Callable[[Array], Array]
) -> Family:
    """Return the family with a curve that is straight up to `straight`, and then follows `bend`."""
    knee = min(knee, 0.99 * highest)
    knots = knots_round(knee, _FINEST_HEIGHT * knee, _HEIGHT_GROWTHS, min(straight, 0.9 * knee), highest)
    return replace(
        family, bend_knots=knots, bend=Splines(knots).fitted(bend) * (np.arange(len(knots) + 2) >= 2)
    )


def sharpened(fitted: Fitted, rows: slice = slice(0, None, 2)) -> Fitted:
    """Improve the linear pulses and any response curves, with knots that follow their sharpest bends."""

    def step(families: Sequence[Family], sample: Sample, caution: float) -> list[Family]:
        moved = [_with_new_knots(each, fitted.rise, sample.largest) for each in families]
        return with_better_response(moved, sample.fitted(moved, fitted.rise / 2, 2), caution)

    return fitted.improved(step, rows)


def polished(fitted: Fitted) -> Fitted:
    """Let all pulses teach the parts that have been chosen. The few with a sample on a kink count too."""

    def score(some: Fitted) -> float:
        return float(np.mean(np.log(some.sample.chi2)))

    best, first = _centred(fitted), fitted.families[0]
    has_terms = len(first.size_terms) + len(first.shape_terms) > 0
    # Size terms have no one onset, so their knots stay.
    moves_knots = len(first.size_terms) == 0
    for _ in range(_POLISHING_STEPS):
        moved = [_with_new_knots(each, best.rise, best.sample.largest, True) for each in best.families]
        trial = best.refitted(moved) if moves_knots else best
        for step in [with_better_response] * bool(len(first.bend)) + [with_better_terms] * has_terms:
            trial = trial.refitted(step(trial.families, trial.sample, 1.0))
        gain = score(best) - score(trial)
        best = trial if gain > 0 else best
        if gain < _POLISHED and (gain > 0 or not moves_knots):
            break
        moves_knots &= gain > 0
    return _centred(best)


def _centred(fitted: Fitted) -> Fitted:
    """Return the same pulses, with shape coefficients that scatter about zero.

    Without size terms, they also lose their part along the pulse. The size is then what the mean shape
    alone would give.
    """
    sample, first = fitted.sample, fitted.families[0]
    if len(first.shape_terms) == 0:
        return fitted
    is_large = (sample.weights > 0) & (sample.snr >= np.median(sample.snr))
    means = np.mean((sample.shapes / sample.sizes[:, None])[is_large], axis=0)
    sample = replace(sample, shapes=sample.shapes - sample.sizes[:, None] * means)
    if len(first.size_terms):
        families = [replace(e, size_terms=e.size_terms + means @ e.shape_terms) for e in fitted.families]
        return replace(fitted, families=tuple(families), sample=sample.compared(families))
    families = [replace(each, linear=each.linear + means @ each.shape_terms) for each in fitted.families]
    freedoms = replace(sample, shapes=0 * sample.shapes).where(is_large).compared(families).freedoms
    normal = freedoms @ freedoms.mT
    along = np.linalg.solve(normal[:, :2, :2], normal[:, :2, 2:])[:, 0].mean(axis=0)
    families = [replace(e, shape_terms=e.shape_terms - np.outer(along, e.linear)) for e in families]
    sample = replace(sample, sizes=sample.sizes + sample.shapes @ along)
    return replace(fitted, families=tuple(families), sample=sample.compared(families))


def with_response_curve(start: Fitted, tops: Sequence[float]) -> Fitted:
    """Fit response curves. `start` has the sizes of a truncated fit, and the pulses reach `tops`.

    A slight bend at small heights can be traded for another pulse shape and scale, with hardly a change of
    the fit. So the curves begin straight, unless that fits clearly worse.
    """
    largest = start.sample.largest

    def curved(family: Family, top: float, straight: float) -> Family:
        highest = max(largest * family.linear.max(), 1.01 * top)
        return _with_curve(
            family, top, straight * top, highest, lambda x: x / (1 + (x / top) ** 4) ** 0.25 - x
        )

    def fitted(straight: float) -> Fitted:
        families = [curved(each, top, straight) for each, top in zip(start.families, tops, strict=True)]
        return sharpened(start.refitted(families, 3))

    if (first := fitted(_STRAIGHT_TO)).misfit() < _NOISE_ALONE:
        return first
    return free if (free := fitted(0)).misfit() - 1 < (first.misfit() - 1) / _FAR_LESS else first


def with_size_terms(start: Fitted) -> Fitted:
    """Add finer size terms while they predict better. The sizes of `start` are first guesses."""
    start = replace(start, families=tuple(_with_finer_tail(each) for each in start.families))
    sizes, best, is_rough = start.sample.sizes, start, True
    middle, largest = float(np.median(sizes)), 1.05 * start.sample.largest
    for intervals in _SIZE_INTERVALS:
        knots = middle * np.expm1(np.linspace(0, np.log1p(largest / middle), intervals + 1))
        families = [_with_size_knots(each, knots) for each in best.families]
        if is_rough:
            rough = start.sample.compared(families).where(slice(0, None, 2))
            families = with_better_terms(families, rough, is_free=False)
        trial = (start if is_rough else best).refitted(families).improved(with_better_terms)
        is_better = trial.misfit() < _SETTLED * best.misfit() or (
            best is start and trial.misfit() < best.misfit()
        )
        best, is_rough = (
            (trial, is_rough and trial.change_with_size() > _LEFT_BY_A_CURVE)
            if is_better
            else (best, is_rough)
        )
        if not is_better or best.change_with_size() == 0:
            break
    return best


def _with_finer_tail(family: Family) -> Family:
    """Halve the wider intervals of time, since a pulse that widens ends sharply at ever later times."""
    gaps = np.diff(family.knots)
    return _on_knots(
        family, np.union1d(family.knots, (family.knots[1:] - gaps / 2)[(gaps > 4) & (family.knots[1:] > 0)])
    )


def _on_knots(family: Family, knots: Array) -> Family:
    """Return nearly the same family on other knots in time."""
    curves = np.vstack([family.linear, family.size_terms, family.shape_terms])
    moved = Splines(knots).fitted(lambda times: family.curves(curves, times[None])[0][0].T).T
    moved[:, :LEADING], count = 0, 1 + len(family.size_terms)
    return replace(family, knots=knots, linear=moved[0], size_terms=moved[1:count], shape_terms=moved[count:])


def _with_size_knots(family: Family, knots: Array) -> Family:
    terms = np.zeros((len(knots) + 2, len(family.linear)))
    if len(family.size_terms):
        terms = Splines(knots).fitted(
            lambda sizes: Splines(family.size_knots).basis(sizes) @ family.size_terms
        )
    return replace(family, size_knots=knots, size_terms=terms)


def _main_coefficients(sample: Sample) -> Array:
    """Return each pulse's residual along the direction in which those of the even pulses scatter most."""
    taught = sample.where(slice(0, None, 2))
    # Each pulse has about one vote, so that a few with pile-up cannot make a term.
    votes = taught.residuals * ((taught.weights > 0) / np.sqrt(taught.chi2))[:, None]
    return np.asarray(sample.residuals @ np.linalg.eigh(votes.T @ votes)[1][:, -1])


def _judges(sample: Sample) -> Array:
    """Return which pulses are held out and among the larger ones. Pile-up gathers there, and is left out."""
    is_held_out = (np.arange(len(sample)) % 2 == 1) & (sample.weights > 0)
    return np.asarray(is_held_out & (sample.snr >= np.quantile(sample.snr[is_held_out], 2 / 3)))


def has_shape_term(sample: Sample) -> bool:
    """Return whether the residuals of the larger held-out pulses scatter along one direction."""
    coefficients, snr, is_judge = _main_coefficients(sample), sample.snr, _judges(sample)
    # A minority of pairs moves the template, and so gives all other pulses the same residual.
    powers = (coefficients - snr * np.median((coefficients / snr)[is_judge])) ** 2
    # Noise that the model lacks is the same in all pulses, while a change of shape grows with their size.
    is_small = (snr < np.median(snr[is_judge]) / _WIDE_RANGE) & (snr <= np.quantile(snr, 1 / 3))
    noise = np.median(coefficients[is_small] ** 2) if is_small.sum() >= 2 * FEWEST_A_BAND else 0
    is_clear = np.median(powers[is_judge]) > np.clip(2 * noise, _WORTH_A_TERM, _SURELY_A_TERM)
    return bool(is_clear and np.median((powers / snr**2)[is_judge]) > (_LEAST_CHANGE / 2) ** 2)


def varies_at_one_size(linear: Fitted) -> bool:
    """Return whether pulses differ from each other by more than a steady change with their size."""

    def varies(sample: Sample) -> bool:
        if _spans_widely(sample):
            trend = sample.snr[:, None] * np.vander(sample.snr / sample.snr.max(), 2)
            weights = np.sqrt(sample.weights)[:, None]
            fitted = trend @ np.linalg.lstsq(weights * trend, weights * sample.residuals)[0]
            sample = replace(sample, residuals=sample.residuals - fitted)
        return has_shape_term(sample)

    # The template's own errors must not pass for a variation.
    return varies(linear.sample) and varies(sharpened(linear).sample)


def with_shape_terms(start: Fitted) -> Fitted:
    """Add the main directions of the residuals as shape terms, one by one, while they predict better."""
    best = start
    for _ in range(MOST_SHAPE_TERMS):
        if not has_shape_term(sample := best.sample):
            break
        coefficients, is_judge = _main_coefficients(sample), _judges(sample)
        families = [
            replace(each, shape_terms=np.vstack([each.shape_terms, 0 * each.linear]))
            for each in best.families
        ]
        # In units that make the term about as large as the pulse itself.
        scale = float(np.median(sample.sizes / sample.snr))
        sample = replace(sample, shapes=np.column_stack([sample.shapes, scale * coefficients]))
        families = with_better_terms(families, sample.where(slice(0, None, 2)), is_free=False)
        trial = replace(best, sample=sample).refitted(families).improved(with_better_terms)
        for _ in range(_CURVE_ROUNDS if len(families[0].bend) else 0):
            trial = sharpened(trial).improved(with_better_terms)
        if not np.median((best.sample.chi2 - trial.sample.chi2)[is_judge]) > _WORTH_A_TERM:
            break
        best = trial
    return best


def _spans_widely(sample: Sample) -> bool:
    low, high = np.quantile(sample.snr[sample.weights > 0], [0.02, 0.98])
    return bool(high > _WIDE_RANGE * low)


def _follows_size(sample: Sample) -> bool:
    """Return whether the main change of shape is a smooth function of the size, over a wide range of sizes.

    The place of a hit moves both the size and the shape too, but it does so again in every line.
    """
    if not _spans_widely(sample):
        return False
    is_used, logs = sample.weights > 0, np.log(sample.snr)
    snr, shares = sample.snr[is_used], (_main_coefficients(sample) / sample.snr)[is_used]
    if _scatter_alike(snr, shares):
        return False
    weights = np.minimum(snr, np.median(snr))
    left = [np.polyfit(logs[is_used], shares, degree, w=weights, full=True)[1].sum() for degree in (0, 2)]
    return bool(left[1] < _LEFT_BY_SIZE * left[0] or not has_shape_term(sample))


def _scatter_alike(snr: Array, shares: Array) -> bool:
    """Return whether the shapes of small and of large pulses scatter equally, and about the same mean."""
    is_large = snr > np.quantile(snr, 0.98) / _WIDE_RANGE
    spread = shares[is_large].std()
    # The noise gives each share an error of 1 / snr, so only these pulses can show such a spread.
    small = shares[~is_large & (snr * spread > _WIDE_RANGE)]
    if len(small) < 2 * FEWEST_A_BAND:
        return False
    is_as_wide = spread / _WIDE_RANGE < small.std() < spread * _WIDE_RANGE
    return bool(is_as_wide and abs(small.mean() - shares[is_large].mean()) < spread)


def with_change_of_size(
    linear: Fitted, truncated: Callable[[], Fitted], by_area: Callable[[], Fitted], tops: Sequence[float]
) -> Fitted:
    """Describe the change with size by response curves if they can, and else by size terms alone.

    `truncated` and `by_area` return the small pulses' families with the first guesses that suit each.
    """
    if linear.change_with_size() < _LEAST_CHANGE and not has_shape_term(linear.sample):
        return linear
    # The template's own errors must not pass for a change of shape.
    linear = sharpened(linear)
    is_by_place = _spans_widely(linear.sample) and not _follows_size(linear.sample)
    if (change := linear.change_with_size()) < _LEAST_CHANGE or is_by_place:
        return linear
    curved = with_response_curve(truncated(), tops)
    is_curve = curved.change_with_size() < _LEFT_BY_A_CURVE * change and curved.misfit() < linear.misfit()
    best = curved if is_curve else linear
    if (is_curve and curved.change_with_size() < _LEAST_CHANGE) or not _follows_size(linear.sample):
        return best
    free = with_size_terms(by_area())
    # Only a curve fixes the scale, so it stays unless the free terms leave far less.
    is_far_better = _FAR_LESS * (free.misfit() - 1) < curved.misfit() - 1
    if not is_far_better and (is_curve or _FAR_LESS * curved.misfit() < linear.misfit()):
        return curved
    is_better = free.change_with_size() < best.change_with_size() / 2 and free.misfit() < best.misfit()
    return free if len(free.families[0].size_terms) and is_better else best
