"""Saturation and the place of a hit, against closed forms. Runs with one seed share their noise."""

import numpy as np
import pytest
from scipy import signal

from chainrun.plugins.simulator import Simulator

LENGTH, ADC_PER_KEV = 120_000, 15


def pulses(channel=1, **options):
    """The samples less those of the same run with no events, and the truth."""
    busy = Simulator(run="noise", **options).open([])
    shared = {name: value for name, value in options.items() if name in ("detector", "sample_rate")}
    quiet = Simulator(run="noise", **shared).open([])
    samples = busy.read(channel, 0, LENGTH) - quiet.read(channel, 0, LENGTH)
    return samples, busy.read_table("truth", channel, 0, LENGTH)


@pytest.mark.parametrize("sharpness", [1, 2, 50])
@pytest.mark.parametrize(
    ("level_kev", "events"), [(400, {"source_rate": 1}), (20, {"heater_rate": 0.5, "vibration_rate": 0.1})]
)
def test_the_sum_of_all_pulses_saturates_and_the_noise_does_not(sharpness, level_kev, events):
    linear, truth = pulses(**events)
    bent, same_truth = pulses(saturation=level_kev, saturation_sharpness=sharpness, **events)
    ratio = np.abs(linear) / (level_kev * ADC_PER_KEV)
    assert ratio.max() > 4
    # Each side is the difference of two rounded samples.
    np.testing.assert_allclose(bent, linear / (1 + ratio**sharpness) ** (1 / sharpness), atol=2, rtol=0)
    np.testing.assert_array_equal(truth["amplitude"], same_truth["amplitude"])


def test_the_sharpest_law_clips():
    bent, _ = pulses(detector="saturating", saturation_sharpness=1000, po_rate=0.02)
    assert bent.max() == pytest.approx(1500 * ADC_PER_KEV, abs=1)


@pytest.mark.parametrize(
    "options", [{"spike_rate": 0.1}, {"channel": 2, "detector": "heat_light", "source_rate": 0.1}]
)
def test_spikes_and_light_stay_linear(options):
    linear, _ = pulses(**options)
    assert linear.max() > 100
    np.testing.assert_array_equal(pulses(saturation=1, place_dependence=0.5, **options)[0], linear)


def test_the_prompt_part_follows_the_place():
    options = {"continuum_rate": 0.05, "continuum_end": 300, "sample_rate": 250}
    central, truth = pulses(**options)
    moved, _ = pulses(place_dependence=0.4, **options)

    times = np.arange(0, 10, 1e-3)
    rise, decay = ((np.exp(-times / 0.75 / tau) + np.exp(-times / 1.25 / tau)) / 2 for tau in (0.03, 0.22))
    bessel = signal.bessel(6, 2 * np.pi * 12, analog=True, norm="mag")
    prompt, slow = (
        signal.lsim(bessel, part, times)[1]
        for part in (0.92 * (decay - rise), 0.08 * (np.exp(-times / 1.2) - rise))
    )
    whole = prompt + slow
    half_s = np.interp(whole.max() / 2, whole[: whole.argmax()], times[: whole.argmax()])
    expected = sum(
        0.4 * place * height / whole.max() * np.interp((np.arange(LENGTH) - at) / 250 + half_s, times, prompt)
        for at, height, place in zip(truth["position"], truth["amplitude"], truth["place"], strict=True)
    )
    assert np.abs(expected).max() > 800
    np.testing.assert_allclose(moved - central, expected, atol=4)


def test_two_sensors_see_the_place_in_opposite_senses():
    central, _ = pulses(detector="two_sensors", source_rate=0.3)
    (first, truth), (second, other) = (pulses(n, detector="two_ends", source_rate=0.3) for n in (1, 2))
    np.testing.assert_array_equal(truth["place"], other["place"])
    assert (truth["place"].mean(), truth["place"].std()) == pytest.approx((0, 3**-0.5), abs=0.08)
    assert np.abs(first - second).max() > 5000
    np.testing.assert_allclose(first + second, 2 * central, atol=3, rtol=0)


def test_heater_pulses_have_no_place():
    samples, truth = pulses(heater_rate=0.1, place_dependence=1)
    assert len(truth) > 50
    assert np.isnan(truth["place"]).all()
    np.testing.assert_array_equal(samples, pulses(heater_rate=0.1)[0])
