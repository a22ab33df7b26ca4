"""Light at the time of heat, against the truth of closed forms."""

import numpy as np
import pytest
from ruamel.yaml import YAML

from chainrun.core import ChainError, InputError, run
from chainrun.core.testing import check_chain
from chainrun.plugins import VetoReason
from support.modules import (
    RATE_HZ,
    WINDOW,
    Sensor,
    at_onsets,
    best_sigma,
    heat_and_light,
    ideal_amplitudes,
    run_module,
)

ROLES = ("heat", "light")
SHORT = {f"inputs.{name}.duration": "1 h" for name in ("data", "calibration")} | {
    f"inputs.{name}.light_yield": 30 for name in ("data", "calibration")
}


@pytest.mark.parametrize(
    "light",
    [
        Sensor(rise=1, decay=5, delay=-3.3, noise=1e-9),
        Sensor(rise=2, decay=12, delay=60.4, gain=-1, knee=0.3),
    ],
    ids=["quick and early", "negative and late"],
)
def test_light_of_four_sigma_is_unbiased_and_as_sharp_as_can_be(light):
    rows, onsets, kinds, truth = heat_and_light(light, count=900)
    done = run_module("heat_light", rows, ROLES)
    events, found = at_onsets(done.events, onsets)
    amplitudes, kinds, sigma = events.light_amplitude.to_numpy(), kinds[found], best_sigma([light])
    assert amplitudes[kinds == 0].mean() == pytest.approx(truth.max(), rel=0.05)
    # The ideal filter sees the same noise, so a bias shows against it long before it does against zero.
    ideal = ideal_amplitudes(light, rows[1], onsets[found])
    assert abs((amplitudes - ideal)[kinds == 1].mean()) < 0.04 * sigma
    assert amplitudes[kinds == 1].std() == pytest.approx(sigma, rel=0.1)
    assert events.light_snr.to_numpy()[kinds == 1].std() == pytest.approx(1, rel=0.1)

    times = np.arange(-20, 100, 0.01)
    halves = [times[np.argmax(np.abs(each.pulse(times)) > 0.5)] for each in (light, Sensor())]
    assert done.summary.light_delay_s[0] * RATE_HZ == pytest.approx(halves[0] - halves[1], abs=0.4)


@pytest.fixture(scope="module")
def bright():
    return heat_and_light(Sensor(rise=2, decay=10, delay=5), count=150, snr=500)


def test_bright_light_is_right_event_by_event_and_a_dropout_is_dead_time(bright):
    rows, onsets, _, truth = bright
    rows, lost = rows.copy(), round(onsets[40])
    rows[1, lost - 50 : lost + 50] = np.nan
    done = run_module("heat_light", rows, ROLES)
    events, found = at_onsets(done.events, onsets)
    assert found.all()
    errors = events.light_amplitude.to_numpy() - truth
    assert np.flatnonzero(np.isnan(errors)).tolist() == np.flatnonzero(events.in_veto).tolist() == [40]
    assert np.nanmax(np.abs(errors)) < 4.5 * done.summary.light_sigma[0]
    (dead,) = done.vetoes[done.vetoes.reason == VetoReason.SENSOR.value].tolist()
    assert dead["stop"] - dead["start"] == 100 + WINDOW


def test_a_light_channel_with_no_light_is_named(bright):
    rows = [bright[0][0], np.random.default_rng(1).normal(size=bright[0].shape[1])]
    with pytest.raises(
        InputError, match=r"'light' \(channel 2\) shows no pulse in its mean over 1\d\d pulses"
    ):
        run_module("heat_light", rows, ROLES)


def test_light_must_not_come_first(bright):
    with pytest.raises(ChainError, match="Write the heat channel first"):
        run_module("heat_light", bright[0], ROLES[::-1])


def test_injection_and_subtraction_work_on_the_heat(project):
    chain = YAML(typ="safe").load((project / "chains/heat_light.yaml").read_text().replace("# - ", "- "))
    done = run(chain, settings=SHORT | {"InjectionEfficiency.pulses": 40}, output=False)
    alone = [step for step in chain["processors"] if step != "LightAmplitude"]
    heat = run(
        chain | {"processors": alone}, settings=SHORT | {"InjectionEfficiency.pulses": 40}, output=False
    )
    assert done.events.amplitude.tolist() == heat.events.amplitude.tolist()
    assert done["injection"].detected.tolist() == heat["injection"].detected.tolist()
    assert done.summary.injection_plateau_efficiency[0] > 0.85
    assert np.isfinite(done.events.light_amplitude[done.events.recovered].to_numpy()).sum() > 2
    # The simulator's alphas give a fifth of the light, at 0.1 counts for each keV.
    alphas = done.events[abs(done.events.energy_kev - 5407) < 50]
    assert np.median(alphas.light_amplitude) == pytest.approx(30 * 0.2 * 540.75, rel=0.05)


def test_it_keeps_the_contract():
    assert check_chain("chains/heat_light.yaml", settings=SHORT, steps=["LightAmplitude"])
