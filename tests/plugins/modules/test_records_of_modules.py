"""Heat and light, and several sensors, as triggered records. The truth comes from closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from chainrun.core import InputError
from chainrun.core.testing import check_chain
from support.formats import write_ljh
from support.modules import RATE_HZ, Sensor, as_records, best_record_sigma, run_records, warnings_of

HEAT_LIGHT = ["RecordFitter", "LightAmplitude", "ShapeIndicator", "RunHistory", "RecordSummary"]
JOINT = ["RecordFitter", "JointFilter", "SensorAmplitudes", "RecordSummary"]
ROLES, SENSORS = ("heat", "light"), ("first", "second", "third")
QUICK = Sensor(rise=1, decay=5, delay=-3.3)


def heat_and_light(light, snr, count=1500, **more):
    """A third each of a line, of alphas with no light, and of a continuum. The line's light has `snr`."""
    kinds, sigma = np.arange(count) % 3, best_record_sigma([replace(light, gain=1)])
    energies = np.choose(kinds, [2615, 5400, np.random.default_rng(0).uniform(50, 2400, count)])
    lights = (kinds != 1) * energies / 2615 * snr * sigma
    return as_records([Sensor(), light], [energies, lights], **more), kinds, lights, sigma


def noise_of(sensors, count=600):
    return as_records(sensors, np.zeros((len(sensors), count)), seed=7)


@pytest.mark.parametrize(
    ("light", "has_noise"),
    [(QUICK, True), (Sensor(rise=2, decay=40, delay=30.4, gain=-1, knee=0.3), False)],
    ids=["quick and early", "negative and late, with no noise input"],
)
@pytest.mark.slow
def test_light_of_four_sigma_is_unbiased_and_as_sharp_as_can_be(light, has_noise, tmp_path):
    rows, kinds, truth, sigma = heat_and_light(light, snr=4)
    noise = {"noise": noise_of([Sensor(), light])} if has_noise else {}
    done = run_records(HEAT_LIGHT, ROLES, tmp_path / "a.root", data=rows, **noise)
    amplitudes = done.events.light_amplitude.to_numpy()
    assert amplitudes[kinds == 0].mean() == pytest.approx(truth.max(), rel=0.05)
    assert abs(amplitudes[kinds == 1].mean()) < 0.15 * sigma
    assert np.std(amplitudes - truth) == pytest.approx(sigma, rel=0.1)
    assert done.summary.light_sigma[0] == pytest.approx(sigma, rel=0.07)
    assert "light" not in warnings_of(done)
    assert warnings_of(done) == "" or not has_noise
    assert "could not be drawn" not in done.report.read_text()


@pytest.fixture(scope="module")
def bright():
    return heat_and_light(QUICK, snr=60, count=300)


def on_a_clock(folder, rows, starts):
    paths = [
        write_ljh(folder / f"chan{n}.ljh", np.rint(9000 + 8 * own).astype("u2"), RATE_HZ, at, channel=n)
        for n, (own, at) in enumerate(zip(rows, starts, strict=True), 1)
    ]
    return {"path": paths}


def test_records_are_paired_by_time_where_some_are_missing_or_begin_apart(bright, tmp_path):
    (heat, light), _, truth, sigma = bright
    starts, kept, later = 1000 + 2000 * np.arange(300), np.arange(300) % 50 > 0, np.arange(300) % 40
    shorter = np.array([row[first:][:400] for row, first in zip(light, later, strict=True)])
    done = run_records(
        HEAT_LIGHT, ROLES, data=on_a_clock(tmp_path, [heat, shorter[kept]], [starts, (starts + later)[kept]])
    )
    errors = done.events.light_amplitude.to_numpy() / 8 - truth
    np.testing.assert_array_equal(np.isfinite(errors), kept)
    assert np.nanstd(errors) < 1.2 * sigma
    assert "2.0% of the records have none of 'light'" in warnings_of(done)


def test_records_on_separate_clocks_are_paired_by_number(bright, tmp_path):
    rows, _, truth, sigma = bright
    data = on_a_clock(tmp_path, rows, [2000 * np.arange(300), 1000 + 2000 * np.arange(300)])
    with pytest.raises(InputError, match=r"only 0 of 300 records have one of 'light'.*pairing: number"):
        run_records(HEAT_LIGHT, ROLES, data=data)
    done = run_records(HEAT_LIGHT, ROLES, data=data, settings={"LightAmplitude.pairing": "number"})
    assert np.std(done.events.light_amplitude.to_numpy() / 8 - truth) < 1.2 * sigma


def test_records_with_no_times_must_be_equally_many(bright):
    data = {"samples": {1: bright[0][0], 2: bright[0][1][:-1]}, "sample_rate": RATE_HZ, "records": True}
    with pytest.raises(InputError, match="have 300 and 299 records, so they cannot be paired by number"):
        run_records(HEAT_LIGHT, ROLES, data=data)


@pytest.mark.parametrize(
    ("sign", "delays", "said"),
    [
        (-1, 0.0, "opposite sign"),
        (1, 4.0, "delay of 'light' (channel 2) differs"),
        (1, np.linspace(0, 12, 300), "drifts along the run"),
    ],
    ids=["sign", "delay", "drift"],
)
def test_light_that_differs_from_its_calibration_is_followed(bright, sign, delays, said):
    rows, _, truth, sigma = heat_and_light(
        replace(QUICK, gain=sign), snr=60, count=300, seed=2, delays=delays
    )
    done = run_records(HEAT_LIGHT, ROLES, data=rows, calibration=bright[0])
    assert np.sqrt(np.mean((done.events.light_amplitude.to_numpy() - truth) ** 2)) < 1.2 * sigma
    assert said in warnings_of(done)


@pytest.mark.parametrize(
    "sensors",
    [
        [Sensor(), Sensor()],
        [Sensor(shared=20), Sensor(shared=15, shared_lag=3, gain=0.4, rise=2)],
        [Sensor(), Sensor(gain=1e-8, noise=1e-8, decay=40), Sensor(gain=-3, noise=2, delay=7.5)],
        [Sensor(shared=20), Sensor(shared=20, gain=0)],
    ],
    ids=["like", "correlated", "three", "one only cancels noise"],
)
@pytest.mark.slow
def test_several_sensors_reach_the_dense_fit(sensors, tmp_path):
    heights, roles = np.random.default_rng(0).uniform(300, 1000, 500), SENSORS[: len(sensors)]
    rows, best = as_records(sensors, [heights] * len(sensors)), best_record_sigma(sensors)
    done = run_records(JOINT, roles, tmp_path / "a.root", data=rows, noise=noise_of(sensors))
    amplitudes = done.events.amplitude.to_numpy()
    gain = amplitudes @ heights / (heights @ heights)
    assert gain == pytest.approx(1, abs=0.003)
    assert np.std(amplitudes - gain * heights) == pytest.approx(best, rel=0.1)
    assert done.summary.sigma_filtered[0] == pytest.approx(best, rel=0.06)
    assert np.median(done.events.sensor_misfit) < 1
    assert ("shows no pulse" in warnings_of(done)) if sensors[1].gain == 0 else warnings_of(done) == ""
    assert "could not be drawn" not in done.report.read_text()


def test_a_sensor_that_was_recorded_twice_gains_nothing():
    heights = np.random.default_rng(0).uniform(300, 1000, 300)
    rows, noise = as_records([Sensor()], [heights]), noise_of([Sensor()])
    done = run_records(JOINT, SENSORS[:2], data=rows[[0, 0]], noise=noise[[0, 0]])
    assert np.median(done.events.amplitude / heights) == pytest.approx(1, abs=0.002)
    assert done.summary.sigma_filtered[0] == pytest.approx(best_record_sigma([Sensor()]), rel=0.05)


@pytest.mark.slow
def test_a_sensor_of_another_sign_and_delay_is_followed():
    heights = np.random.default_rng(0).uniform(300, 1000, 300)
    learned = as_records([Sensor(), Sensor()], [heights] * 2)
    rows = as_records([Sensor(), Sensor(gain=-1, delay=5)], [heights] * 2, seed=2)
    done = run_records(JOINT, SENSORS[:2], data=rows, calibration=learned, noise=noise_of([Sensor()] * 2))
    assert np.median(done.events.amplitude / heights) == pytest.approx(1, abs=0.002)
    assert "'second' (channel 2) have the opposite sign" in warnings_of(done)


@pytest.mark.parametrize("chain", ["heat_light_records", "two_sensors_records"])
@pytest.mark.slow
def test_the_shipped_chains_keep_the_contract_and_are_reused(chain, bright, tmp_path):
    rows = bright[0] if "light" in chain else as_records([Sensor()] * 2, [np.linspace(300, 900, 200)] * 2)
    data, chain = (
        {"samples": dict(enumerate(rows, 1)), "sample_rate": RATE_HZ, "records": True},
        f"chains/{chain}.yaml",
    )
    assert check_chain(chain, {"data": data})
    roles = ROLES if "light" in chain else SENSORS[:2]
    first = run_records(chain, roles, tmp_path / "a.root", data=rows)
    again = run_records(chain, roles, reuse=first.output, data=rows)
    assert not any("Learned anew" in note for note in again.provenance["notes"])
    assert again.events.amplitude.tolist() == first.events.amplitude.tolist()
    assert again.events.fields == first.events.fields
