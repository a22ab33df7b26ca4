"""A smooth pulse shape, fitted to a noisy average and weighted by the noise.

A plain average of faint pulses keeps noise and lines, which a filter would then match. Times are in samples
from the onset.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from chainrun.core import Array

# Of the time since the onset. They follow a second decay or an undershoot, and are too few to follow noise.
_KNOTS_AN_OCTAVE = 2
# The correction is used only if it lowers the chi-square by this many times what noise would.
_WORTH_CORRECTING = 3.0
# In samples. A faster rise is a step, wherever the samples fall.
_SHORTEST_RISE = 0.1
# From a rise that begins at its steepest, to one that several filters have rounded.
_RISE_POWERS = (1.0, 8.0)


@dataclass(frozen=True)
class SmoothPulse:
    """(1 - exp(-t / rise))**power * exp(-t / decay), plus a spline for whatever else the data show."""

    rise: float
    decay: float
    power: float = 1.0
    knots: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))

    def __call__(self, times: Array) -> Array:
        from scipy.interpolate import BSpline

        late = np.maximum(times, 0)
        values = (-np.expm1(-late / self.rise)) ** self.power * np.exp(-late / self.decay)
        if len(self.knots):
            values += np.nan_to_num(BSpline(self.knots, np.pad(self.weights, 3), 3, extrapolate=False)(times))
        return np.asarray(values)

    @property
    def peak(self) -> float:
        """Of the exponentials alone."""
        return float(self.rise * np.log1p(self.power * self.decay / self.rise))


def fit_pulse(
    mean: Array, times: Array, whitened: Callable[[Array], Array], start: SmoothPulse
) -> tuple[SmoothPulse, float]:
    """Return the pulse that begins near time zero in `mean`, and the time at which it begins.

    `whitened` takes out the baseline, and turns the noise of `mean` into white noise with a variance of 1.
    """
    from scipy.optimize import least_squares

    def pulse(free: Array) -> SmoothPulse:
        return SmoothPulse(*np.exp(free[1:]).tolist())

    def residuals(free: Array) -> Array:
        model = whitened(pulse(free)(times - free[0] * start.peak))
        return np.asarray(data - model * (model @ data) / (model @ model))

    data, reach = whitened(mean), 1 + start.decay / start.peak
    low = [-reach, *np.log([_SHORTEST_RISE, start.decay / 8, _RISE_POWERS[0]])]
    high = [reach, *np.log([4 * start.decay, 8 * start.decay, _RISE_POWERS[1]])]
    first = np.clip([0, *np.log([start.rise, start.decay, 1.01 * start.power])], low, high)
    best = least_squares(residuals, first, bounds=(low, high), xtol=1e-3, ftol=1e-5, max_nfev=40)
    plain, onset = pulse(best.x), float(best.x[0] * start.peak)

    knots = _knots(plain, 0.8 * (times[-1] + 1))
    count = len(knots) - 10
    bumps = (replace(plain, knots=knots, weights=row)(times - onset) for row in np.eye(count))
    bare = plain(times - onset)
    columns = np.array([whitened(bare), *(whitened(bump - bare) for bump in bumps)])
    # A ridge as large as the pulse itself holds the bumps that the data do not fix.
    ridge = np.diag([0, *[(columns[0] @ columns[0] / (columns[0] @ data)) ** 2] * count])
    terms = np.linalg.solve(columns @ columns.T + ridge, columns @ data)
    gain = 2 * best.cost - np.sum((data - terms @ columns) ** 2)
    if gain > _WORTH_CORRECTING * (count + 4) and terms[0] > 0:
        return replace(plain, knots=knots, weights=terms[1:] / terms[0]), onset
    return plain, onset


def _knots(pulse: SmoothPulse, last: float) -> Array:
    """Close on the rise, and ever wider on the tail. The spline is zero, and flat, at both ends."""
    step = max(pulse.peak / 6, 1)
    count = max(round(_KNOTS_AN_OCTAVE * np.log2(last / (4 * step))), 4)
    later = np.geomspace(4 * step, max(last, 16 * step), count)
    return np.pad(np.append(step * np.arange(-3, 4), later), 3, mode="edge")
