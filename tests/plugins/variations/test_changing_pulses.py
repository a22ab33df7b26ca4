"""Sensors that saturate or see the place of a hit, against the truth and the Cramér-Rao bound."""

import numpy as np
import pytest

from support import records, sensors, toy

ON = {"RecordFitter.variations": True}


def test_saturated_lines_reach_their_bound_and_are_not_pile_up(tmp_path):
    sensor = sensors.levelling(800, 3)
    lines = [200.0, 650.0, 1200.0, 2000.0, 3000.0]
    heights = sensors.spectrum(lines, 1000, 0.2)
    events = sensors.fitted(tmp_path, sensor, heights, settings=ON).events
    widths = sensors.line_widths(events["amplitude"], heights, lines)
    assert widths == pytest.approx([sensors.bound(sensor, line) for line in lines], rel=0.3)
    assert events["pile_up"].mean() < 0.02
    assert (events["saturated"] & events["restored"])[heights > 1100].all()
    assert not events["saturated"][heights < 150].any()


def test_the_place_of_a_hit_is_measured_and_narrows_the_lines_tenfold(tmp_path):
    sensor, lines = sensors.with_place(0.2), [300.0, 1500.0]
    heights, places = sensors.spectrum(lines, 800, 0.2), np.random.default_rng(5).uniform(-1, 1, 800)
    events = sensors.fitted(tmp_path, sensor, heights, places, settings=ON).events
    widths = sensors.line_widths(events["amplitude"], heights, lines)
    plain = sensors.fitted(tmp_path, sensor, heights, places).events["amplitude"]
    assert (widths < sensors.line_widths(plain, heights, lines) / 10).all()
    assert abs(np.corrcoef(events["shape_1"], places)[0, 1]) > 0.95
    assert not events["saturated"].any()


def test_a_linear_sensor_gets_no_family(tmp_path):
    heights = sensors.spectrum([200.0, 3000.0], 400, 0.5)
    with_search = sensors.fitted(tmp_path, sensors.linear, heights, settings=ON)
    toy.assert_same(with_search.events, sensors.fitted(tmp_path, sensors.linear, heights).events)


def test_a_stream_is_filtered_for_small_pulses_and_its_large_ones_are_restored(tmp_path):
    random = np.random.default_rng(3)
    heights = sensors.spectrum([100.0, 2400.0], 200, 0.5)
    heat = records.pulses(heights, random.uniform(1000, 1400, 200), 2500, rise=4, decay=25).ravel()
    samples = heat / (1 + (heat / 800) ** 6) ** (1 / 6) + random.normal(size=len(heat))
    result = records.fit(tmp_path, samples, "cuore_lowthr")
    events = result.events
    largest = [events["amplitude"][events["sample"] // 2500 == n].max() for n in range(200)]
    assert largest == pytest.approx(heights, rel=0.02, abs=1.5)
    assert events["saturated"].sum() >= np.sum(heights > 900)
    assert not events["saturated"][events["amplitude"] < 400].any()
    best = records.true_sigma(records.shape(np.arange(626) - 300.5, rise=4, decay=25))
    assert result.summary["sigma_filtered"] == pytest.approx(best, rel=0.05)
