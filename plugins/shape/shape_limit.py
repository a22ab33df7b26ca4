"""The shape indicator below which a chosen share of true pulses lies, as a function of their size.

A pulse's misfit is noise, which does not depend on its size, plus its own difference from the average
pulse, which grows at least as the size squared. Injected pulses show the first, and large particle pulses
the second. Sizes are in units of the filtered noise, and a table of pulses has `snr` and `shape_indicator`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array, Result, Table

PULSES_A_SHARE = 300
"""How many pulses measure a share well enough."""

# Each limit that is checked then rests on 80% of the pulses.
_FOLDS = 5
# Noise alone hardly ever takes the indicator this far.
_CEILING_IN_MEDIANS = 8.0
# Within a cell, the excess changes by a factor of 2 or so.
_CELLS_AN_OCTAVE = 2
# Measures a share to half a percent.
_MOST_A_CELL = 4000
# How many pulses of a group should lie over its limit, for the limit to be known well enough.
_INJECTED_OVER, _PARTICLES_OVER = 40, 5
# Of the limit for noise. It keeps the power laws defined.
_LEAST_EXCESS = 0.01
# The knots have settled by then.
_ROUNDS = 8


@dataclass(frozen=True)
class Ceiling(Result):
    """No true pulse that stands alone lies over `noise + slope * snr**2`, and large disturbances all do."""

    noise: float
    slope: float

    def __call__(self, snr: Array) -> Array:
        return np.asarray(self.noise + self.slope * snr**2)

    def passes(self, pulses: Table) -> Array:
        return np.asarray(pulses["shape_indicator"] <= self(pulses["snr"]))


@dataclass(frozen=True)
class ShapeLimit(Result):
    """The limit for noise alone plus an excess, each a power law between its knots, under a ceiling."""

    noise_snr: Array
    noise: Array
    excess_snr: Array
    excess: Array
    ceiling: Ceiling

    def __call__(self, snr: Array) -> Array:
        return np.asarray(np.minimum(self.noise_at(snr) + self.excess_at(snr), self.ceiling(snr)))

    def passes(self, pulses: Table) -> Array:
        return np.asarray(pulses["shape_indicator"] <= self(pulses["snr"]))

    def noise_at(self, snr: Array) -> Array:
        return _between(snr, self.noise_snr, self.noise)

    def excess_at(self, snr: Array) -> Array:
        """Under the knots the shape is taken to be fixed. Over them it goes on changing with the size."""
        below, above = np.minimum(snr / self.excess_snr[0], 1), np.maximum(snr / self.excess_snr[-1], 1)
        return np.asarray(_between(snr, self.excess_snr, self.excess) * below**2 * above**4)


@dataclass(frozen=True)
class KeptRatio(Result):
    """The share of real pulses that a limit keeps, over that of injected ones, which have no misfit."""

    snr: Array
    ratio: Array

    def __call__(self, snr: Array) -> Array:
        return _between(snr, self.snr, self.ratio)


def kept_ratio(limit: ShapeLimit, large: Table, keep: float, large_snr: float) -> KeptRatio:
    """Up to `large_snr` the two are alike. Above it, `keep` of real pulses pass, and more of `large`."""
    parts = [large.where(rows) for rows in groups(large["snr"], PULSES_A_SHARE / 2)]
    ratios = [keep / max(limit.passes(part).mean(), keep) for part in parts]
    return KeptRatio(np.append(large_snr, _middles(parts)), np.array([1, *ratios]))


def clear_snr(slope: float) -> float:
    """The size from which the ceiling tells true pulses from disturbances."""
    return math.sqrt(_CEILING_IN_MEDIANS / 2 / slope)


def ceiling_for(small: Table, slope: float) -> Ceiling:
    return Ceiling(_CEILING_IN_MEDIANS * float(np.median(small["shape_indicator"])), slope)


def weighed(events: Table, injected: Table, ceiling: Ceiling) -> Table:
    """The large events under the ceiling, each with the number of true pulses that it stands for as `weight`.

    Pile-up puts some true pulses over the ceiling, among the disturbances. Injected ones show how many.
    """
    particles = _limited_by_size(events.where(ceiling.passes(events)))
    parts = [injected.where(rows) for rows in groups(injected["snr"], PULSES_A_SHARE)]
    if not parts:
        return particles.with_columns(weight=np.ones(len(particles)))
    shares = np.array([max(ceiling.passes(part).mean(), 1 / len(part)) for part in parts])
    return particles.with_columns(weight=1 / _between(particles["snr"], _middles(parts), shares))


def fit_limit(small: Table, particles: Table, ceiling: Ceiling, keep: float) -> ShapeLimit:
    """`small` holds injected pulses, and `particles` those that `weighed` returns."""
    noisy = [small.where(rows) for rows in groups(small["snr"], _INJECTED_OVER / (1 - keep))]
    noise = np.array([_upper(group["shape_indicator"], keep) for group in noisy])
    least = _LEAST_EXCESS * noise[-1]
    start = np.array([clear_snr(ceiling.slope)]), np.array([least])
    limit = ShapeLimit(_middles(noisy), noise, *start, ceiling)
    if len(particles) == 0:
        return limit
    large = [particles.where(rows) for rows in particle_groups(particles["snr"], keep)]
    limit = replace(limit, excess_snr=_middles(large), excess=least * _middles(large) ** 2)
    # A knot also moves the limit of its neighbours' pulses, so all are found again a few times.
    for _ in range(_ROUNDS):
        factors = [
            _upper(
                (group["shape_indicator"] - limit.noise_at(group["snr"])) / limit.excess_at(group["snr"]),
                keep * group["weight"].mean(),
            )
            for group in large
        ]
        limit = replace(limit, excess=np.maximum(limit.excess * factors, least))
    return limit


def cross_checked(small: Table, particles: Table, ceiling: Ceiling, keep: float) -> list[Table]:
    """Adds to both whether each pulse is `kept` by a limit that was set without it."""
    samples = small, particles
    folds = [np.arange(len(pulses)) % _FOLDS for pulses in samples]
    kept = [np.zeros(len(pulses), bool) for pulses in samples]
    for fold in range(_FOLDS):
        limit = fit_limit(small.where(folds[0] != fold), particles.where(folds[1] != fold), ceiling, keep)
        for pulses, own, passed in zip(samples, folds, kept, strict=True):
            passed[own == fold] = limit.passes(pulses.where(own == fold))
    return [pulses.with_columns(kept=passed) for pulses, passed in zip(samples, kept, strict=True)]


def particle_groups(snr: Array, keep: float) -> list[Array]:
    return groups(snr, _PARTICLES_OVER / (1 - keep))


def groups(snr: Array, fewest: float) -> list[Array]:
    """The rows of each range of sizes. A range has `fewest` pulses if it can, and a full line has its own."""
    cells = _cells(snr)
    found: list[Array] = []
    pending = np.empty(0, int)
    for cell in np.unique(cells):
        rows = np.flatnonzero(cells == cell)
        if len(rows) >= fewest and len(pending) >= fewest / 4:
            found, pending = [*found, pending], pending[:0]
        pending = np.append(pending, rows)
        if len(pending) >= fewest:
            found, pending = [*found, pending], pending[:0]
    if found and len(pending) < fewest / 4:
        pending = np.append(found.pop(), pending)
    return [*found, pending] if len(pending) else found


def _limited_by_size(pulses: Table) -> Table:
    """No more pulses of any one size than a limit needs, from all over the run."""
    cells = _cells(pulses["snr"])
    rows = [np.flatnonzero(cells == cell) for cell in np.unique(cells)]
    kept = [each[:: -(-len(each) // _MOST_A_CELL)] for each in rows]
    return pulses.where(np.sort(np.concatenate([np.empty(0, int), *kept])))


def _cells(snr: Array) -> Array:
    return np.asarray(np.floor(_CELLS_AN_OCTAVE * np.log2(snr)))


def _middles(parts: list[Table]) -> Array:
    return np.array([np.median(part["snr"]) for part in parts])


def _upper(values: Array, share: float) -> float:
    """The value under which a further pulse falls with the chance `share`, however few there are."""
    return float(np.quantile(values, min(share, 1), method="weibull"))


def _between(snr: Array, knots: Array, values: Array) -> Array:
    return np.asarray(np.exp(np.interp(np.log(snr), np.log(knots), np.log(values))))
