"""The shape fit, against a general minimiser."""

import numpy as np
import pytest
from scipy import interpolate, optimize

from chainrun.plugins.shape.shape_fit import SplineFit


def test_the_shape_fit_finds_the_minimum_within_the_papers_bounds():
    lags = np.arange(-100, 101)
    response = np.exp(-np.hypot(lags, 5) / 8 + 5 / 8) * np.cos(lags / 15)
    spline, near = interpolate.CubicSpline(lags, response), np.arange(-25, 25)
    rng = np.random.default_rng(1)
    rows = np.array(
        [a * spline(near - rng.uniform(-0.5, 0.5)) + rng.normal(0, 1, 50) for a in np.geomspace(8, 2e4, 30)]
    )
    epsilon = 1 - response[101]
    for row, misfit in zip(rows, SplineFit(response, 50).fit(rows)[2], strict=True):

        def at(delay, row=row):
            model = spline(near - delay)
            return np.sum(
                (row - np.clip(row @ model / (model @ model), row[25], row[25] * (1 + epsilon)) * model) ** 2
            )

        best = optimize.minimize_scalar(at, bounds=(-1, 1), method="bounded", options={"xatol": 1e-9}).fun
        assert misfit == pytest.approx(min(best, at(-1), at(1)), rel=5e-3)
