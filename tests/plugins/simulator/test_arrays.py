"""Scattered particles, delays, heating by vibration, and several runs of the same crystals."""

import numpy as np
import pytest
from scipy import signal, stats

from chainrun.plugins.simulator import Simulator

LENGTH = 450_000


def opened(**options):
    return Simulator(run="noise", **options).open([])


def test_a_scattered_particle_hits_two_neighbours_at_their_delays():
    source = opened(channels=3, scatter_rate=0.1, delays={2: "80 ms"})
    first, second = (source.read_table("truth", channel, 0, LENGTH) for channel in (1, 2))
    _, ours, theirs = np.intersect1d(first["group"], second["group"], return_indices=True)
    assert len(first) == pytest.approx(360, rel=0.15)
    assert len(ours) == pytest.approx(180, rel=0.2)
    # The second bolometer's own rise is a little different.
    np.testing.assert_allclose(second["position"][theirs] - first["position"][ours], 10, atol=2)
    at = second["sample"][(second["energy_kev"] > 60) & (second["sample"] < LENGTH - 9)]
    samples = source.read(2, 0, LENGTH)
    assert np.median(samples[at + 5] - samples[at - 5]) > 500


def test_heating_follows_the_square_of_the_sensor_and_not_the_sensor():
    shaken, calm = (opened(auxiliary=1, vibration_heating=kev) for kev in (3, 0))
    heat = shaken.read(1, 0, LENGTH) - calm.read(1, 0, LENGTH)
    sensor = shaken.read(1001, 0, LENGTH).astype(float)
    sensor -= sensor.mean()
    linear, squared = (
        signal.coherence(form, heat, nperseg=2048)[1][3:40].mean() for form in (sensor, sensor**2)
    )
    assert heat.std() == pytest.approx(3 * 15, rel=0.1)
    assert stats.skew(heat) > 0.3
    assert linear < 0.02 < 0.9 < squared


def test_runs_have_the_same_crystals_and_other_noise():
    first, second = (opened(detector="tower", state_scale=True, run_number=number) for number in (0, 1))
    assert first.channels[3].metadata["adc_per_kev"] == second.channels[3].metadata["adc_per_kev"]
    steps = [np.diff(each.read(3, 0, 50_000)) for each in (first, second)]
    assert abs(np.corrcoef(steps)[0, 1]) < 0.1
