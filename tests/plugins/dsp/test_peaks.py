"""Peaks and crossing rates, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from chainrun.plugins.dsp import peaks


def test_a_peak_between_samples_has_its_true_height():
    delays = np.linspace(-0.5, 0.5, 11)
    offsets, heights = peaks.refine(np.exp(-0.5 * ((np.arange(-3, 4) - delays[:, None]) / 4) ** 2))
    np.testing.assert_allclose(offsets, delays, atol=1e-3)
    np.testing.assert_allclose(heights, 1, atol=1e-5)


def test_the_crossing_rate_tends_to_rices_formula():
    rms_frequency = 0.002
    chance = peaks.crossing_chance(4.5, math.cos(2 * math.pi * rms_frequency))
    assert chance == pytest.approx(rms_frequency * math.exp(-(4.5**2) / 2), rel=1e-3)
    assert peaks.crossing_chance(3, 0) == pytest.approx(stats.norm.sf(3) * stats.norm.cdf(3))
    assert peaks.level_for_chance(peaks.crossing_chance(5.2, 0.9), 0.9) == pytest.approx(5.2)
