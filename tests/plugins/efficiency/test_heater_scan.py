"""The heater efficiency, on pulses whose fate is known."""

import numpy as np
import pytest
from scipy import stats

from support import toy

HEIGHTS = (10, 20, 60, 400, 8000)


@pytest.fixture(scope="module")
def made():
    return toy.recording(1_000_000, spacing=1000, heights=HEIGHTS)


def scan(folder, made, early=4, jitter=0.0):
    energies = made.heights / 10 * (1 + jitter * np.sin(np.arange(len(made.heights))))
    heater = {"sample": made.positions.astype(int) - early, "energy_kev": energies}
    data = {"samples": made.samples, "sample_rate": toy.RATE_HZ, "heater": heater}
    return toy.run_chain(folder, data, toy.recording(100_000).samples)


@pytest.mark.parametrize("jitter", [0, 0.002])
def test_the_curve_follows_the_gaussian_noise(made, jitter, tmp_path):
    result = scan(tmp_path, made, jitter=jitter)
    curve, summary = result.trees["efficiency"], result.summary
    np.testing.assert_allclose(curve["energy_kev"], np.array(HEIGHTS) / 10, rtol=0.01)
    assert curve["fired"].sum() == len(made.positions)
    over = stats.norm.cdf((np.array(HEIGHTS) - summary["threshold"]) / summary["sigma_filtered"])
    np.testing.assert_allclose(curve["efficiency"][:4], 0.981 * over[:4], atol=0.12)
    assert summary["plateau_efficiency"] == pytest.approx(0.981, abs=0.025)
    assert summary["standard_half_efficiency_kev"] > 2 * summary["half_efficiency_kev"]
    assert result.events["heater"][result.events["amplitude"] > 45].all()
    assert "heater flag" not in result.warned


def test_flags_far_from_their_pulses_are_warned_of_with_the_offset(made, tmp_path):
    result = scan(tmp_path, made, early=40)
    assert result.warned.count("pulses crowd about +4") == 1
    assert np.isnan(result.summary["plateau_efficiency"])
