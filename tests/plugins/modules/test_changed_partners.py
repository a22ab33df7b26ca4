"""Partners in a stream that differ from what was learned. The truth comes from closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from chainrun.core import run
from support.modules import (
    RATE_HZ,
    WINDOW,
    Sensor,
    at_onsets,
    best_sigma,
    onsets_of,
    record,
    run_module,
    warnings_of,
)

COUNT, SPACING, LIGHT = 150, 6 * WINDOW, Sensor(rise=1, decay=5)
ONSETS = onsets_of(COUNT, SPACING, 0)
HEAT_LIGHT, TWO = ("heat_light", ("heat", "light")), ("two_sensors", ("first", "second"))


def module(partner, height, delays=0.0, seed=1):
    length = (COUNT + 3) * SPACING
    first = record([Sensor()], ONSETS, [np.full(COUNT, 2000)], length, seed)
    return np.concatenate(
        [first, record([partner], ONSETS + delays, [np.full(COUNT, height)], length, seed + 50)]
    )


def changes_in(done):
    return [m.text for m in done.channels[0].messages if m.is_warning and "no longer fit" in m.text]


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    output, given = (
        tmp_path_factory.mktemp("learned") / "a.root",
        dict(enumerate(module(LIGHT, 40, seed=0), 1)),
    )
    settings = {"window": WINDOW, "AveragePulser.by_energy": False}
    data = {"samples": given, "sample_rate": RATE_HZ}
    return run(
        "chains/heat_light.yaml", {"data": data}, settings=settings, output=output, report=False
    ).output


@pytest.fixture(params=["calibration", "reuse"])
def with_light(request, learned):
    def after_learning(rows):
        if request.param == "calibration":
            return run_module(HEAT_LIGHT[0], rows, HEAT_LIGHT[1], module(LIGHT, 40, seed=0))
        data = {"samples": dict(enumerate(rows, 1)), "sample_rate": RATE_HZ}
        settings = {"window": WINDOW, "AveragePulser.by_energy": False}
        return run("chains/heat_light.yaml", {"data": data}, settings=settings, output=False, reuse=learned)

    return after_learning


@pytest.mark.parametrize(
    ("sign", "delays", "warning"),
    [
        (1, 0.0, None),
        (-1, 0.0, "'light' (channel 2) have the opposite sign"),
        (1, 3.0, "delay of 'light' (channel 2) differs"),
        (1, np.linspace(0, 25, COUNT), "drifts along the run"),
    ],
    ids=["nothing", "sign", "delay", "drift"],
)
def test_light_is_followed(with_light, sign, delays, warning):
    done = with_light(module(LIGHT, 40 * sign, delays))
    amplitudes = at_onsets(done.events, ONSETS)[0].light_amplitude.to_numpy()
    assert amplitudes.mean() == pytest.approx(40, rel=0.02)
    assert amplitudes.std() < 1.25 * best_sigma([LIGHT])
    assert [warning in text for text in changes_in(done)] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("partner", "warning"),
    [(replace(LIGHT, decay=9), "differ from it by"), (replace(LIGHT, gain=0), "shows no pulse at the times")],
    ids=["shape", "dead"],
)
def test_light_that_cannot_be_followed_is_named(with_light, partner, warning):
    assert warning in warnings_of(with_light(module(partner, 40)))


def test_light_whose_noise_rises_for_a_while_is_named(with_light):
    rows = module(LIGHT, 40)
    rows[1, 300_000:] += np.random.default_rng(0).normal(0, 2, rows.shape[1] - 300_000)
    assert "times as high at times between" in warnings_of(with_light(rows))


def test_a_drift_within_the_calibration_does_not_smear_the_template():
    done = run_module(HEAT_LIGHT[0], module(LIGHT, 40, np.linspace(0, 15, COUNT)), HEAT_LIGHT[1])
    assert at_onsets(done.events, ONSETS)[0].light_amplitude.to_numpy().mean() == pytest.approx(40, rel=0.03)


@pytest.mark.parametrize(
    ("partner", "warning", "is_followed"),
    [
        (Sensor(gain=-1), "opposite sign", True),
        (Sensor(delay=9), "delay of 'second' (channel 2) differs", True),
        (Sensor(gain=1.2), "are 1.2 times as high", False),
    ],
    ids=["sign", "delay", "gain"],
)
@pytest.mark.slow
def test_a_sensor_of_a_joint_filter(partner, warning, is_followed):
    done = run_module(TWO[0], module(partner, 2000), TWO[1], module(Sensor(), 2000, seed=0))
    assert [warning in text for text in changes_in(done)] == [True]
    amplitude = np.median(at_onsets(done.events, ONSETS)[0].amplitude)
    assert amplitude == pytest.approx(2000 if is_followed else 2200, rel=0.003)


def test_a_sensor_that_was_recorded_twice_gains_nothing():
    done = run_module(TWO[0], module(Sensor(), 2000)[[0, 0]], TWO[1])
    assert np.median(at_onsets(done.events, ONSETS)[0].amplitude) == pytest.approx(2000, rel=0.003)
    assert done.summary.sigma_filtered[0] == pytest.approx(best_sigma([Sensor()]), rel=0.04)
