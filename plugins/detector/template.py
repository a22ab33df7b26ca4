"""The pulse as a function of continuous time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, Result
from chainrun.plugins.detector.decays import Decays, two_decays
from chainrun.plugins.detector.family import Pulses, Variations

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# Under this fraction of its height, the errors of a template's baseline hide its decay.
_END_OF_TAIL = 0.03
# A linear sensor's pulse falls to half within about two rise times and one halving of its tail. A flat top
# lasts longer than so many of each.
_FLAT_TOP_RISES, _FLAT_TOP_HALVINGS = 2.5, 1.5
# The decay is free of the rise from this many rise times after the peak. It is fitted at so many times.
_RISES_TO_SETTLE, _DECAY_POINTS = 4, 400


@dataclass(frozen=True)
class Template(Result):
    """The shape of a sensor's pulses: positive, with a height of 1.

    Call it with times to get its values. All times are in samples, and count from the middle of the rise.

    Attributes
    ----------
    values : ndarray
        A positive pulse on a baseline of zero, at any scale.
    step : float
        The time between two of `values`.
    variations : optional
        How larger pulses differ from it, and how pulses of one size vary. `at_size` gives a pulse of any
        amplitude.
    """

    values: Array
    step: float = 1.0
    variations: Variations | None = None

    def __call__(self, times: ArrayLike, derivative: int = 0) -> Array:
        """Return the pulse, or one of its first two derivatives, at times of any shape.

        Before the known part the pulse is level. After it, the pulse decays exponentially.
        """
        at, (first, last) = np.asarray(times, float), self._spline.x[[0, -1]]
        values = self._spline(np.clip(at, first, last), derivative)
        if (is_late := at > last).any():
            end = self._spline(last) * (-1 / self.decay) ** derivative
            values[is_late] = end * np.exp((last - at[is_late]) / self.decay)
        if derivative:
            values[at < first] = 0
        return np.asarray(values)

    def at_size(self, times: Array, amplitudes: ArrayLike) -> Array:
        """Return the pulses of these amplitudes, one for each row of `times`, as the sensor records them."""
        sizes = np.broadcast_to(np.asarray(amplitudes, float), len(times))
        if self.variations is None:
            return np.asarray(sizes[:, None] * self(times))
        return self.variations.families[0].pulses(times, self.variations.size_of(sizes)).values

    def pulses(
        self, lags: Array, sizes: Array, shapes: Array | None = None, beneath: Array | float = 0.0
    ) -> Pulses:
        """Return pulses of this one shape and their derivatives, as a family does for its own."""
        values, slopes = self(lags), -sizes[:, None] * self(lags, derivative=1)
        return Pulses(sizes[:, None] * values + beneath, values, slopes, values[:, None][:, :0], np.ones(1))

    @property
    def saturates_from(self) -> float:
        """The amplitude from which the top of the pulse is flattened, or infinity."""
        return self.variations.saturates_from if self.variations else math.inf

    @property
    def changes_with_size(self) -> bool:
        """Whether large pulses have another shape than small ones."""
        return self.variations is not None and self.variations.changes_with_size

    @property
    def middle(self) -> float:
        """The time from the first of `values` to the middle of the rise."""
        return self._rise_points[1]

    @property
    def foot(self) -> float:
        """The time at which the pulse passes 10% of its height, which is negative."""
        return self._rise_points[0] - self.middle

    @property
    def rise(self) -> float:
        """The rise time from 10% to 90%, and at least one sample."""
        return max(self._rise_points[2] - self._rise_points[0], 1.0)

    @property
    def onset(self) -> int:
        """A whole number of samples before which little of the pulse lies."""
        return math.floor(self.foot - self.rise / 2)

    @cached_property
    def decay(self) -> float:
        """The time constant of the tail."""
        tail = self.values[self.values.argmax() :] / self.values.max()
        fallen = int(np.argmax(np.append(tail[:-1], 0) < 1 / math.e))
        return self.step * max(fallen, 1) / -math.log(np.clip(tail[fallen], 0.1, 0.999))

    @cached_property
    def late_decay(self) -> float:
        """The time constant with which the pulse ends, which is that of its slowest part."""
        tail = self.values[self.values.argmax() :] / self.values.max()
        third = int(np.argmax(np.append(tail, 0) < _END_OF_TAIL)) // 3
        earlier, later = tail[third : 2 * third].sum(), tail[2 * third : 3 * third].sum()
        return self.step * third / math.log(earlier / later) if earlier > later > 0 else self.decay

    @property
    def peak(self) -> float:
        """The time of the pulse's top."""
        return float(self.step * self.values.argmax() - self.middle)

    @property
    def has_flat_top(self) -> bool:
        """Whether the pulse stays high for far longer than a linear sensor's would, given its decay."""
        tail = self.values[self.values.argmax() :] / self.values.max()
        if not (tail < 1 / 4).any():
            return False
        half, quarter = (self.peak + self.step * np.argmax(tail < level) for level in (1 / 2, 1 / 4))
        return bool(half > _FLAT_TOP_HALVINGS * (quarter - half + self.step) + _FLAT_TOP_RISES * self.rise)

    @cached_property
    def decays(self) -> Decays | None:
        """The pulse from its `peak` on as two exponentials, or None if one describes its decay."""
        first, last = self.peak + _RISES_TO_SETTLE * self.rise, float(self._spline.x[-1])
        if last - first < self.decay:
            return None
        times = np.linspace(0, last - first, _DECAY_POINTS)
        found = two_decays(times, self(first + times), self.decay)
        return found and Decays(
            found.constants, found.heights * np.exp((first - self.peak) / found.constants)
        )

    @cached_property
    def area(self) -> float:
        """The sum of all samples of the pulse, with the tail continued beyond the known part."""
        values = self.values / self.values.max()
        end = values[-max(len(values) // 100, 1) :].mean()
        return float(self.step * values.sum() + end * self.late_decay)

    def tail(self, length: int) -> Array:
        """Return `length` samples of an earlier pulse's tail, beginning with a height of 1."""
        return np.exp(-np.arange(length) / self.decay)

    def plus(self, correction: Callable[[Array], Array]) -> Template:
        """Return the template with a function of time added."""
        return Template(self._spline(self._spline.x) + correction(self._spline.x), self.step)

    @cached_property
    def _rise_points(self) -> tuple[float, ...]:
        return tuple(self.step * point for point in rise_points(self.values / self.values.max()))

    @cached_property
    def _spline(self) -> CubicSpline[np.float64]:
        from scipy.interpolate import CubicSpline

        return CubicSpline(
            self.step * np.arange(len(self.values)) - self.middle, self.values / self.values.max()
        )


def rise_points(shape: Array) -> tuple[float, float, float]:
    """Where a pulse of height 1 passes 10%, 50% and 90%, between samples, on the rise to its peak."""
    top = int(np.argmax(shape >= 0.9))

    def passes(level: float) -> float:
        below = np.flatnonzero(shape[:top] < level)
        if len(below) == 0:
            return 0.0
        return float(below[-1] + (level - shape[below[-1]]) / (shape[below[-1] + 1] - shape[below[-1]]))

    return passes(0.1), passes(0.5), passes(0.9)
