"""Sensors that saturate or see the place of a hit, against the truth and the Cramér-Rao bound."""

import numpy as np
import pytest
from scipy.signal import decimate

from support import records, sensors, toy
from support.formats import write_ljh

OFF = {"RecordFitter.variations": False}
PLACES = np.random.default_rng(5).uniform(-1, 1, 600)


def largest_in_slots(events, count, length):
    """The amplitude of the pulse in each slot of a stream that holds one pulse a slot."""
    return np.array(
        [events["amplitude"][events["sample"] // length == n].max(initial=0) for n in range(count)]
    )


@pytest.mark.slow
def test_saturated_lines_reach_their_bound_and_are_not_pile_up(tmp_path):
    sensor = sensors.levelling(800, 3)
    lines = [200.0, 650.0, 1200.0, 2000.0, 3000.0]
    heights = sensors.spectrum(lines, 1000, 0.2)
    result = sensors.fitted(tmp_path, sensor, heights, report=True)
    events = result.events
    widths = sensors.line_widths(events["amplitude"], heights, lines)
    assert widths == pytest.approx([sensors.bound(sensor, line) for line in lines], rel=0.2)
    assert events["pile_up"].mean() < 0.02
    assert (events["saturated"] & events["restored"])[heights > 1100].all()
    assert not events["saturated"][heights < 150].any()
    assert result.summary["sigma_filtered"] == pytest.approx(sensors.bound(sensor, 10), rel=0.05)
    for line in lines:
        assert np.mean(events["pile_up_score"][heights == line] < 1.28) == pytest.approx(0.9, abs=0.08)


@pytest.mark.slow
def test_heater_pulses_straighten_the_scale_of_a_sensor_that_bends_from_the_start(tmp_path):
    sensor, energies = sensors.curved(400, lambda heat: -np.expm1(-heat)), np.array([1, 3, 8, 15, 22, 30.0])
    is_heater = np.arange(600) % 3 == 0
    heights = np.where(is_heater, 40 * np.resize(energies.repeat(3), 600), sensors.spectrum([1200.0], 600, 1))
    data = sensor(heights, sensors.ONSET + (PLACES + 1) / 2) + records.noise(600, sensors.LENGTH)
    starts = 1000 * np.arange(600)
    path = write_ljh(tmp_path / "a.ljh", np.rint(2000 + 10 * data).astype("u2"), 1000, starts)
    flags = np.column_stack([starts + sensors.ONSET, heights / 40])[is_heater]
    np.savetxt(tmp_path / "flags.csv", flags, "%d,%g", header="sample,energy_kev", comments="")
    quiet = 10 * records.noise(400, sensors.LENGTH, 1)
    result = records.fit(tmp_path, {"path": path, "heater": tmp_path / "flags.csv"}, noise=quiet)
    gains = (result.events["amplitude"] / heights)[~is_heater & (heights > 120) & (heights < 1200)]
    assert "heater energies fix the response curve" in result.said
    assert gains.std() / gains.mean() < 0.004


@pytest.mark.slow
def test_the_place_of_a_hit_is_measured_and_its_lines_reach_their_bound(tmp_path):
    sensor, lines = sensors.with_place(0.2), [300.0, 1500.0]
    heights = sensors.spectrum(lines, 600, 0.2)
    events = sensors.fitted(tmp_path, sensor, heights, PLACES).events
    widths = sensors.line_widths(events["amplitude"], heights, lines)
    assert widths == pytest.approx([sensors.bound(sensor, line, 0) for line in lines], rel=0.3)
    assert abs(np.corrcoef(events["shape_1"], PLACES)[0, 1]) > 0.95
    assert not events["saturated"].any()


@pytest.mark.slow
def test_without_a_line_the_amplitudes_are_as_good_as_with_one_template(tmp_path):
    sensor, heights = sensors.with_place(0.3), sensors.spectrum([1500.0], 300, 1)
    varied, plain = (sensors.fitted(tmp_path, sensor, heights, PLACES[:300], settings=s) for s in ({}, OFF))
    assert "No line shows" in varied.said
    gains = [each.events["amplitude"] / heights for each in (varied, plain)]
    assert gains[0].std() / gains[0].mean() < 1.01 * gains[1].std() / gains[1].mean()


@pytest.mark.parametrize("kind", ["stream", "records"])
@pytest.mark.slow
def test_two_sensors_that_see_the_place_reach_their_joint_bound(kind, tmp_path):
    random, lines, length = np.random.default_rng(0), [150.0, 1000.0], 1800 if kind == "stream" else 512
    heights, onsets = sensors.spectrum(lines, 300, 0.1), random.uniform(120, 121, 300) + (length - 512) / 2

    def module(*rows):
        noisy = {k + 1: each + random.normal(size=each.shape) for k, each in enumerate(rows)}
        samples = {k: each.ravel() for k, each in noisy.items()} if kind == "stream" else noisy
        return {"samples": samples, "sample_rate": toy.RATE_HZ, "records": kind == "records"}

    first, second = (sensors.with_place(k, length)(heights, onsets, PLACES[:300]) for k in (0.3, -0.1))
    if kind == "stream":
        events = records.fit(tmp_path, module(first, -second), "two_sensors").events
        amplitudes = largest_in_slots(events, 300, length)
    else:
        chain = {
            "modules": [{"first": 1, "second": 2}],
            "inputs": {"data": {}, "noise": {}, "calibration": {}},
            "processors": ["RecordFitter", "JointFilter"],
        }
        amplitudes = records.fit(tmp_path, module(first, -second), chain, noise=module(0 * first, 0 * first))
        amplitudes = amplitudes.events["amplitude"]
    partners = [sensors.with_place(-0.1)]
    bounds = [sensors.bound(sensors.with_place(0.3), line, 0, partners=partners) for line in lines]
    assert sensors.line_widths(amplitudes, heights, lines) == pytest.approx(bounds, rel=0.3)


def test_a_linear_sensor_gets_no_family(tmp_path):
    heights = sensors.spectrum([200.0, 3000.0], 400, 0.5)
    with_search = sensors.fitted(tmp_path, sensors.linear, heights)
    toy.assert_same(
        with_search.events, sensors.fitted(tmp_path, sensors.linear, heights, settings=OFF).events
    )


def test_beside_saturated_lines_a_stream_keeps_its_small_pulses_and_restores_its_large_ones(tmp_path):
    random = np.random.default_rng(3)
    heights = np.where(np.arange(300) % 2, random.uniform(5, 200, 300), random.choice([2400, 2650], 300))
    heat = records.pulses(heights, random.uniform(1000, 1400, 300), 2500, rise=4, decay=25).ravel()
    samples = heat / (1 + (heat / 800) ** 6) ** (1 / 6) + random.normal(size=len(heat))
    result = records.fit(tmp_path, samples, "cuore_lowthr")
    events = result.events
    assert largest_in_slots(events, 300, 2500) == pytest.approx(heights, rel=0.03, abs=1.5)
    assert events["saturated"].sum() == np.sum(heights > 900)
    assert not events["in_veto"][events["amplitude"] > 4].any()
    best = records.true_sigma(records.shape(np.arange(626) - 300.5, rise=4, decay=25))
    assert result.summary["sigma_filtered"] == pytest.approx(best, rel=0.05)


@pytest.mark.parametrize("small", [0, 10])
def test_a_few_small_pulses_give_the_shape_and_none_give_a_warning(small, tmp_path):
    random = np.random.default_rng(6)
    heights = np.append(random.uniform(60, 120, small), random.choice([1450, 1600], 150))
    heat = records.pulses(heights, random.uniform(1000, 1400, len(heights)), 2500, rise=4, decay=25).ravel()
    result = records.fit(tmp_path, 500 * np.tanh(heat / 500) + random.normal(size=len(heat)), "cuore_lowthr")
    best = records.true_sigma(records.shape(np.arange(626) - 300.5, rise=4, decay=25))
    assert ("flat top" in result.warned) == (small == 0)
    assert (result.summary["sigma_filtered"] == pytest.approx(best, rel=0.05)) == (small > 0)
    assert "no longer fit" not in result.warned


def test_clipping_is_seen_after_decimation(tmp_path):
    random = np.random.default_rng(4)
    heights = random.uniform(1000, 6000, 120)
    fine = records.pulses(heights, random.uniform(4000, 4400, 120), 9000, rise=15, decay=100).ravel()
    samples = decimate(np.minimum(fine + random.normal(0, 8, len(fine)), 3500), 4, ftype="fir")
    events = records.fit(tmp_path, samples, "cuore_lowthr").events
    assert largest_in_slots(events, 120, 2250) == pytest.approx(heights, rel=0.01)
    assert events["saturated"][events["amplitude"] > 3600].all()
    assert not events["saturated"][events["amplitude"] < 3000].any()


def test_other_sizes_than_the_calibrations_are_no_change_of_shape_and_another_decay_is(tmp_path):
    def rows(heights, seed, **times):
        onsets = sensors.ONSET + np.random.default_rng(seed).uniform(0, 1, len(heights))
        return sensors.levelling(500, 3, **times)(heights, onsets) + records.noise(len(heights), 512, seed)

    inputs = {"calibration": rows(np.geomspace(30, 2000, 300), 0), "noise": records.noise(400, 512, 1)}
    first = records.fit(tmp_path, rows(np.full(60, 1800.0), 2), **inputs)
    assert first.warned == ""
    data = {"samples": rows(np.full(60, 1800.0), 3, decay=65), "sample_rate": toy.RATE_HZ, "records": True}
    with pytest.warns(UserWarning, match="no longer fit the learned average pulse"):
        toy.run("chains/records.yaml", {"data": data}, reuse=first.run.output, output=False)
