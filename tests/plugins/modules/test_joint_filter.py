"""Several sensors on one absorber, against the closed form of the best filter."""

import numpy as np
import pytest

from chainrun.core import run
from chainrun.core.testing import check_chain
from chainrun.io import open_output
from chainrun.plugins import InjectionEfficiency
from support.modules import RATE_HZ, WINDOW, Sensor, at_onsets, best_sigma, one_absorber, run_module

ROLES = ("first", "second", "third")
MODULES = {
    "like": [Sensor(), Sensor()],
    "correlated": [Sensor(shared=20), Sensor(shared=15, shared_lag=3, gain=0.4, rise=2)],
    "three": [Sensor(), Sensor(gain=1e-8, noise=1e-8, decay=40), Sensor(gain=-3, noise=2, delay=7.5)],
}
STEPS = ["DataQuality", {"AveragePulser": {"by_energy": False}}, "NoiseAverager"]


def sigma_alone(samples):
    data = {"samples": samples, "sample_rate": RATE_HZ}
    done = run([*STEPS, "MatchedFilter"], {"data": data}, settings={"window": WINDOW}, output=False)
    return done.summary.sigma_filtered[0]


@pytest.mark.parametrize("name", MODULES)
def test_sigma_is_the_least_possible_and_amplitudes_are_in_the_first_channels_units(name):
    sensors = MODULES[name]
    rows, onsets, heights = one_absorber(sensors, count=75)
    done = run_module("two_sensors", rows, ROLES[: len(sensors)])
    (summary,) = done.summary.tolist()
    assert summary["sigma_filtered"] == pytest.approx(best_sigma(sensors), rel=0.05)
    assert summary["sigma_measured"] == pytest.approx(best_sigma(sensors), rel=0.05)
    if name == "like":
        assert summary["sigma_filtered"] == pytest.approx(sigma_alone(rows[0]) / 2**0.5, rel=0.02)

    events, found = at_onsets(done.events, onsets)
    truth, in_absorber = heights[0, found], heights[1, found] > 0
    for column in ("amplitude", "first_amplitude", "second_amplitude"):
        assert np.median((events[column] / truth)[in_absorber]) == pytest.approx(1, abs=0.003)
    assert max(events.sensor_misfit[in_absorber]) < 10 < min(events.sensor_misfit[~in_absorber])

    filtered = done.result(1, "filter").apply(rows)
    np.testing.assert_allclose(
        done.waveforms(events[3], 5, 5, filtered=True), filtered[events.sample[3] - 5 :][:10], atol=1e-2
    )


@pytest.mark.parametrize("useless", [Sensor(gain=0), Sensor(noise=300)], ids=["no pulses", "all noise"])
def test_a_useless_sensor_costs_next_to_nothing(useless):
    rows = one_absorber([Sensor(line=5), useless], count=75)[0]
    done = run_module("two_sensors", rows, ROLES[:2])
    assert done.summary.sigma_filtered[0] == pytest.approx(sigma_alone(rows[0]), rel=0.02)
    warnings = [
        said.text for said in done.channels[0].messages if said.step == "JointFilter" and said.is_warning
    ]
    assert any("shows no pulse" in text for text in warnings) == (useless.gain == 0)


def test_injected_pulses_go_into_every_sensor_and_a_fault_in_one_is_dead_time():
    rows, onsets, _ = one_absorber(MODULES["three"], count=60)
    hole = round(onsets[20]) + 4000
    rows[2, hole : hole + 10] = np.nan
    steps = [*STEPS, "JointFilter", "OptimumTrigger", "LobeVeto", "SensorAmplitudes"]
    steps += [{"Select": {"cuts": {"sensor_misfit": {"max": 10}}}}]
    steps += [InjectionEfficiency(amplitudes=["30 sigma"], pulses=100)]
    done = run(
        steps,
        {"data": {"samples": dict(enumerate(rows, 1)), "sample_rate": RATE_HZ}},
        settings={"window": WINDOW, "modules": {"first": 1, "second": 2, "third": 3}},
        output=False,
    )
    (point,) = done["injection"].tolist()
    assert point["live_detected"] > 0.9 * point["live_fired"]
    assert abs(point["bias"]) < 0.02 * point["amplitude"]
    assert any((done.vetoes.start < hole - 200) & (done.vetoes.stop > hole + 200))


def test_they_keep_the_contract():
    short = {f"inputs.{name}.duration": "1 h" for name in ("data", "calibration")}
    assert check_chain("chains/two_sensors.yaml", settings=short, steps=["JointFilter", "SensorAmplitudes"])


def test_an_output_gives_the_joint_stream_that_the_trigger_saw(short_runs, tmp_path):
    settings = {key: value for key, value in short_runs.items() if key.endswith("duration")}
    done = run("chains/two_sensors.yaml", settings=settings, output=tmp_path / "out.root", report=False)
    seen, stored = (
        each.waveforms(done.events[5:9], 50, 50, filtered=True) for each in (done, open_output(done.output))
    )
    np.testing.assert_allclose(stored, seen, atol=0.05 * done.summary.sigma_filtered[0], rtol=1e-4)
