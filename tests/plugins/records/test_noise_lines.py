"""Narrow lines in the noise of records, against the dense fit with the true autocorrelation."""

import numpy as np
import pytest

from support.records import fit, literal_fit, noise, pulses, shape, sigmas_with_lines


def test_two_slow_lines_cost_no_more_than_they_must(tmp_path):
    count, length, lines = 1000, 300, ((1.3, 5.0), (2.9, 3.3))
    turns = 2 * np.pi * np.arange(2 * count * length).reshape(-1, length) / length
    rows = noise(2 * count, length) + sum(height * np.sin(cycles * turns) for cycles, height in lines)
    lags = np.eye(length)[0] + sum(height**2 / 2 * np.cos(cycles * turns[0]) for cycles, height in lines)
    best = literal_fit(shape(np.arange(length) - 60.5, 3, 24), lags)[1]
    data = rows[:count] + pulses(700, np.linspace(60, 61, count), length, rise=3, decay=24)
    result = fit(tmp_path, data, noise=rows[count:])
    assert result.events["amplitude"].std() == pytest.approx(best, rel=0.07)
    assert result.summary["sigma_filtered"] == pytest.approx(best, rel=0.04)
    assert result.warned == ""


@pytest.mark.parametrize("seed", range(4))
def test_random_spectra(seed, tmp_path):
    """The benchmark of records draws twenty, with longer rows."""
    spread, stated = sigmas_with_lines(tmp_path, seed, length=256)
    assert spread < 1.03
    assert stated == pytest.approx(spread, rel=0.06)
