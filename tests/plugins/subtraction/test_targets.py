"""Efficiency and fakes on bolometers, ours and others', and on recorded pulses."""

import numpy as np
import pytest
import uproot

from chainrun.plugins import Simulator
from support import crowd, toy
from support.formats import open_input, samples_of, segments_of

TES = {
    "2024": ("20240405_run0000_chan1.ljh", "20240405_run0001_chan1.ljh", 2000),
    "2015": ("regress_noise_chan1.ljh", "regress_chan1.ljh", 1024),
}


def fakes_a_day(result, truth, channel):
    """Triggers with no pulse within 80 ms, no spike within 0.5 s, and no vibration going on."""
    samples = result.events["sample"][result.events["channel"] == channel]
    pulses, spikes, vibrations = (truth["sample"][np.isin(truth["kind"], kinds)] for kinds in ((0, 1), 2, 3))
    fake = (toy.distance_to(samples, pulses) > 10) & (toy.distance_to(samples, spikes) > 60)
    fake &= toy.distance_to(samples, vibrations + 135) > 165
    return fake.sum() * 86_400 / result.summary["recorded_time_s"]


def half_point(result, channel):
    summary = result.trees["summary"]
    return summary["half_efficiency_kev"][summary["channel"] == channel].item()


def assert_targets(veto, subtracted, truth, channel):
    assert crowd.plateau(subtracted, channel) >= 0.96
    assert fakes_a_day(subtracted, truth, channel) <= 20
    assert half_point(subtracted, channel) <= half_point(veto, channel)


def test_a_simulation_that_is_not_ours(test_data, tmp_path):
    data, calibration = (test_data / "simulated" / f"{name}.root" for name in ("heater_scan", "calibration"))
    truth = uproot.open(data)["truth"].arrays(library="np")
    assert_targets(*crowd.both_chains(tmp_path, data, calibration, window=626), truth, 1)


def simulated(folder, **options):
    data, calibration = (
        {"reader": "simulator", "run": run, **options} for run in ("heater_scan", "calibration")
    )
    results = crowd.both_chains(folder, data, calibration | {"duration": "4 h"}, window=626)
    source = Simulator(**options).open([])
    return results, {number: source.read_table("truth", number, 0, 2**40) for number in source.channels}


@pytest.mark.slow
def test_both_of_our_bolometers(tmp_path):
    results, truths = simulated(tmp_path)
    for channel in (1, 2):
        assert_targets(*results, truths[channel], channel)


@pytest.mark.slow
def test_a_bolometer_whose_pulses_vary(tmp_path):
    (veto, subtracted), truths = simulated(tmp_path, shape_spread=0.03, channels=1, duration="12 h")
    assert np.all(subtracted.trees["efficiency"]["detected"] >= veto.trees["efficiency"]["detected"] - 1)
    assert crowd.plateau(subtracted) > crowd.plateau(veto) + 0.02
    assert fakes_a_day(subtracted, truths[1], 1) <= 20


@pytest.mark.parametrize("year", TES)
def test_recorded_tes_pulses_on_their_noise(year, test_data, tmp_path):
    noise_path, pulse_path = (test_data / "tes" / name for name in TES[year][:2])
    window, rng = TES[year][2], np.random.default_rng(0)
    noise, pulses = open_input(noise_path), open_input(pulse_path)
    ((number, info),) = noise.channels.items()
    samples = samples_of(noise, number).astype(float)
    whole = [(start, stop) for start, stop in segments_of(pulses, number) if stop - start == window]
    records = np.array([pulses.read(number, start, stop) for start, stop in whole], float)
    records -= records[:, : window // 8].mean(axis=1, keepdims=True)
    average = np.median(records, axis=0)
    rise = int(np.argmax(np.abs(average) > np.abs(average).max() / 2))

    large = np.arange(3 * window, len(samples) - 4 * window, 4 * window)
    small = large[::2] + rng.choice([-1, 1], len(large[::2])) * rng.integers(
        window // 5, window // 2, len(large[::2])
    )
    for start, record in zip(large, rng.permutation(records), strict=False):
        samples[start : start + window] += record
    for start in small:
        samples[start : start + window] += average / 40
    data = {"samples": samples, "sample_rate": info.rate_hz}
    veto, subtracted = crowd.both_chains(tmp_path, data, pulse_path, window=window)

    def found(result, starts):
        return np.sum(toy.distance_to(starts + rise, result.events["sample"]) <= 15)

    def fakes(result):
        return np.sum(toy.distance_to(result.events["sample"], np.append(large, small) + rise) > 15)

    assert found(subtracted, large) >= found(veto, large) >= len(large) - 1
    assert found(subtracted, small) >= 0.8 * len(small) > 2 * found(veto, small)
    assert fakes(subtracted) <= fakes(veto) + len(large) // 100
