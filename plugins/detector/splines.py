"""Cubic splines whose coefficients may differ from row to row, and knots that crowd round a sharp bend."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from chainrun.core import Array
from chainrun.core.compiled.loops import compiled, readable


class Splines:
    """The cubic B-splines on some knots. Beyond the first and the last knot, each keeps its value there."""

    def __init__(self, knots: Array) -> None:
        self.knots = np.asarray(knots, float)

    def __len__(self) -> int:
        return len(self.knots) + 2

    def basis(self, points: Array, derivative: int = 0) -> Array:
        """Return the value of every spline at the points, along a new last axis."""
        from scipy.interpolate import BSpline

        splines = BSpline(np.pad(self.knots, 3, "edge"), np.eye(len(self)), 3)
        return np.asarray(splines(np.clip(points, self.knots[0], self.knots[-1]), derivative))

    def fitted(self, function: Callable[[Array], Array]) -> Array:
        """Return the coefficients that follow a function best."""
        points = (self.knots[:-1] + np.linspace(0, 1, 5)[:, None] * np.diff(self.knots)).ravel()
        return np.asarray(np.linalg.lstsq(self.basis(points), function(points))[0])

    def __call__(self, coefficients: Array, points: Array) -> tuple[Array, Array]:
        """Return the values and the slopes of curves, each with the shape (rows, curves, points).

        `points` has one row for each row of the result. `coefficients` has the shape (curves, splines), or
        (rows, curves, splines).
        """
        own = coefficients[None] if coefficients.ndim == 2 else coefficients
        values, slopes = np.empty((2, len(points), own.shape[1], points.shape[1]))
        _evaluate(
            readable(self.knots), self._powers, readable(own, float), readable(points, float), values, slopes
        )
        return values, slopes

    @cached_property
    def _powers(self) -> Array:
        """For each interval, the polynomials of the four splines that are not zero in it."""
        intervals = np.arange(len(self.knots) - 1)[:, None]
        terms = [self.basis(self.knots[:-1], power) / factor for power, factor in enumerate((1, 1, 2, 6))]
        return readable(np.stack([each[intervals, intervals + np.arange(4)] for each in terms], axis=1))


@compiled
def _evaluate(
    knots: Array, powers: Array, coefficients: Array, points: Array, values: Array, slopes: Array
) -> None:
    for row in range(len(points)):
        for curve in range(coefficients.shape[1]):
            own, at, held = coefficients[min(row, len(coefficients) - 1), curve], 0, -1
            a = b = c = d = 0.0
            for index in range(points.shape[1]):
                point = points[row, index]
                # Neighbouring points lie close together, so the interval is found by walking.
                while at > 0 and point < knots[at]:
                    at -= 1
                while at < len(knots) - 2 and point >= knots[at + 1]:
                    at += 1
                if at != held:
                    held, a, b, c, d = at, 0.0, 0.0, 0.0, 0.0
                    for spline in range(4):
                        weight = own[at + spline]
                        a, b = a + weight * powers[at, 0, spline], b + weight * powers[at, 1, spline]
                        c, d = c + weight * powers[at, 2, spline], d + weight * powers[at, 3, spline]
                u = min(max(point, knots[0]), knots[-1]) - knots[at]
                values[row, curve, index] = a + u * (b + u * (c + u * d))
                slopes[row, curve, index] = b + u * (2 * c + 3 * u * d) if point >= knots[0] else 0.0


def knots_round(
    point: float, finest: float, growths: tuple[float, float], first: float, last: float
) -> Array:
    """Return knots from `first` to `last` that are `finest` apart at `point`.

    Further away, their spacing is a fraction of their distance from it: the first of `growths` before the
    point, and the second after it.
    """
    sides = []
    for growth, reach in zip(growths, (point - first, last - point), strict=True):
        distances = [finest]
        while distances[-1] * (1 + growth / 2) + finest / 2 < reach:
            distances.append(distances[-1] + max(finest, growth * distances[-1]))
        sides.append(np.array(distances[:-1]))
    inner = np.concatenate([point - sides[0][::-1], [point], point + sides[1]])
    return np.concatenate([[first], inner[(inner > first) & (inner < last)], [last]])
