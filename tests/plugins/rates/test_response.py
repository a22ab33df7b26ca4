"""The estimators, on a detector whose response is known in closed form."""

import numpy as np
import pytest
from scipy.stats import norm

from chainrun.core import Table
from chainrun.plugins.rates import noise_triggers, response

EDGES, SIGMA, THRESHOLD, KEPT = np.linspace(0, 20, 41), 0.4, 1.8, 0.8


def measure(count, seed=0, kept=lambda measured: KEPT):
    """Gaussian noise, a sharp threshold in measured energy, and a loss."""
    random = np.random.default_rng(seed)
    true = (np.arange(count) + 0.5) * 25 / count
    measured = true + random.normal(0, SIGMA, count)
    measured[(measured < THRESHOLD) | (random.random(count) > kept(measured))] = np.nan
    cells = response.cells(true, 0, 25)
    pulses = Table(stratum=np.zeros(count), true_kev=true, measured_kev=measured, cell_kev=cells)
    bands = response.bands(pulses, EDGES, THRESHOLD, THRESHOLD + SIGMA)
    return *response.efficiency(pulses, EDGES, bands), response.response(pulses, EDGES, bands)


def test_the_efficiency_is_a_step_in_measured_energy_and_a_slow_rise_in_true_energy():
    efficiency, _, matrix = measure(400_000)
    np.testing.assert_allclose(efficiency, KEPT * np.clip((EDGES[1:] - THRESHOLD) / 0.5, 0, 1), atol=0.025)
    true = response.true_edges(EDGES)
    middles = (true[1:] + true[:-1])[:, None] / 2
    exact = KEPT * np.diff(norm.cdf(np.maximum(EDGES, THRESHOLD), middles, SIGMA))
    np.testing.assert_allclose(matrix, exact, atol=0.03)
    np.testing.assert_allclose(np.diff(true) @ matrix / 0.5, efficiency, atol=1e-3)


def test_the_covariance_is_that_of_repeated_measurements():
    efficiencies, covariances, _ = zip(*(measure(5000, seed) for seed in range(150)), strict=True)
    for bins in (slice(4, 5), slice(5, 12), slice(30, 31), slice(4, 40)):
        stated = np.sqrt(np.mean(covariances, axis=0)[bins, bins].sum())
        assert np.array(efficiencies)[:, bins].sum(axis=1).std() == pytest.approx(stated, rel=0.17)


@pytest.mark.parametrize(
    "kept",
    [
        lambda energy: np.where(energy < 12, 0.4, 0.9),
        lambda energy: 0.9 * (energy > 7.25) * (energy < 19.25),
    ],
    ids=["a threshold that was raised half of the time", "a cut on energy"],
)
def test_a_jump_is_not_smoothed_away(kept):
    efficiency, covariance, _ = measure(20_000, kept=kept)
    exact = (kept(EDGES[:-1] + 0.1) + kept(EDGES[1:] - 0.1)) / 2
    assert np.all((np.abs(efficiency - exact) <= 4 * np.sqrt(np.diag(covariance)))[4:])


def test_whether_noise_spoils_a_bin_does_not_hang_on_its_own_count():
    noise, counts = np.array([50, 0.5, 0.01, *np.zeros(97)]), np.full(100, 10)
    for own in (0, 10, 30):
        counts[1:3] = own
        assert noise_triggers.is_noisy(noise, counts, np.ones(100)).nonzero()[0].tolist() == [0, 1]
