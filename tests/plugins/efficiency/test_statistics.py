"""Binomial intervals and the plateau."""

import math

import numpy as np
import pytest
from scipy import stats

from chainrun.plugins.efficiency import statistics as efficiency
from chainrun.plugins.efficiency.statistics import centred_bins


def test_clopper_pearson_agrees_with_scipy():
    passed, total = np.array([0, 3, 450, 20]), np.array([20, 20, 523, 20])
    expected = [
        stats.binomtest(k, n).proportion_ci(efficiency.ONE_SIGMA) for k, n in zip(passed, total, strict=True)
    ]
    np.testing.assert_allclose(np.transpose(efficiency.clopper_pearson(passed, total)), expected, atol=1e-9)


def test_the_plateau_is_where_the_curve_levels_off():
    sizes, total = np.array([1, 2, 3, 5, 10, 30, 3000.0]), np.full(7, 1000)
    found = efficiency.plateau(sizes, np.array([100, 700, 895, 900, 905, 895, 200]), total)
    assert (found.reached_at, found.efficiency) == (3, pytest.approx(0.9))
    assert math.isnan(efficiency.plateau(sizes[:3], np.array([0, 100, 700]), total[:3]).efficiency)


@pytest.mark.parametrize(("points", "count"), [([30], 1), ([0.1, 0.2, 0.3], 3), ([1, 2, 9, 30, 3000], 8)])
def test_each_point_lies_in_the_middle_of_a_bin(points, count):
    edges, bins = centred_bins(np.array(points, float))
    assert len(edges) == count + 1
    assert (edges[bins] + edges[bins + 1]) / 2 == pytest.approx(points)
