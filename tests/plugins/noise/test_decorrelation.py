"""On a small array that is made here, and so owes nothing to the project's simulator."""

from functools import cache

import numpy as np
import pytest
import uproot
from scipy.signal import lfilter

from chainrun.core import run
from chainrun.plugins.quality.reasons import VetoReason

LENGTH, WINDOW, HEIGHT = 400_000, 256, 2000.0
ONSETS = np.arange(3000, LENGTH - 3000, 5000)
CHAIN = """
window: 256
inputs: {data: , calibration: }
processors: [DataQuality, AveragePulser, NoiseDecorrelator, NoiseAverager, MatchedFilter, OptimumTrigger,
             LobeVeto, Summary]
"""


def white(seed):
    return np.random.default_rng(seed).normal(size=LENGTH)


def pulses(onsets, height):
    kicks = np.zeros(LENGTH)
    kicks[onsets] = height
    return lfilter([0, 0.4], np.poly([0.95, 0.7]), kicks)


DRIFT = 30 * np.sin(np.arange(LENGTH) / 30_000)
CLEAN = 2**20 + DRIFT + white(1) + pulses(ONSETS, HEIGHT)
SHAKES = [lfilter([1], [1, -1.6, 0.8], white(2)), lfilter([1], [1, -0.8], white(3))]
SHAKEN = CLEAN + 0.3 * np.roll(SHAKES[0], 7) + lfilter([0.15], [1, -0.6], np.roll(SHAKES[1], -3))
SENSORS = {
    10: 500 + 40 * (SHAKES[0] + 0.3 * SHAKES[1] + DRIFT) + white(4),
    11: 1e-9 * (SHAKES[1] - 0.2 * SHAKES[0] + 0.02 * white(5)),
}


@pytest.fixture(scope="module")
def process(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decorrelation")

    def process(bolometer, sensors, calibration=None, chain=CHAIN, **settings):
        (folder / "chain.yaml").write_text(chain)
        inputs = {"data": {"samples": {1: bolometer, **sensors}, "sample_rate": 100}}
        if calibration is not None:
            inputs["calibration"] = {"samples": {1: calibration}, "sample_rate": 100}
        settings["NoiseDecorrelator.auxiliary"] = list(sensors)
        finished = run(
            folder / "chain.yaml",
            inputs,
            output=folder / "o.root",
            settings=settings,
            force=True,
            report=False,
        )
        with uproot.open(folder / "o.root") as file:
            found = {name: file[name].arrays(library="np") for name in ("events", "vetoes")}
            summary = file["summary"].arrays(library="np")
        assert summary["channel"].tolist() == [1]
        said = " ".join(message.text for message in finished.channels[0].messages if message.is_warning)
        return found | {name: values[0] for name, values in summary.items()} | {"warnings": said}

    return process


@pytest.fixture(scope="module")
def plain(process):
    return cache(lambda shaken: process(SHAKEN if shaken else CLEAN, {}))


def large(outcome, column):
    return outcome["events"][column][outcome["events"]["amplitude"] > HEIGHT / 2]


def fakes(outcome):
    return np.count_nonzero(outcome["events"]["amplitude"] < HEIGHT / 2)


def test_shared_noise_goes_and_pulses_and_baselines_stay(process, plain):
    clean, cleaned = plain(False), process(SHAKEN, SENSORS)
    assert plain(True)["sigma_filtered"] > 2 * clean["sigma_filtered"]
    assert cleaned["sigma_measured"] == pytest.approx(clean["sigma_measured"], rel=0.03)
    assert cleaned["sigma_filtered"] == pytest.approx(clean["sigma_filtered"], rel=0.03)
    assert large(cleaned, "amplitude") == pytest.approx(large(clean, "amplitude"), rel=1e-3)
    # One sensor follows the drift too, which must not be subtracted.
    assert large(cleaned, "baseline") == pytest.approx(large(clean, "baseline"), abs=1.5)
    assert cleaned["live_time_s"] > 0.98 * clean["live_time_s"]


def test_useless_sensors_change_nothing(process, plain):
    useless = {10 + seed: white(20 + seed) for seed in range(10)}
    outcome = process(CLEAN, useless | {30: np.zeros(LENGTH), 31: np.full(LENGTH, np.nan)})
    assert outcome["sensors_used"] == 0
    assert np.array_equal(outcome["events"]["amplitude"], plain(False)["events"]["amplitude"])
    assert "Channel 30 is left out" in outcome["warnings"]


def test_many_sensors_and_few_windows_do_not_overfit(process, plain):
    crowd = SENSORS | {12: SENSORS[10]} | {20 + seed: white(20 + seed) for seed in range(14)}
    outcome = process(SHAKEN, crowd, **{"NoiseDecorrelator.windows": 64})
    assert outcome["sensors_used"] <= 3
    assert outcome["sigma_measured"] < 1.08 * plain(False)["sigma_measured"]


def test_faults_of_a_sensor_make_no_events_however_the_run_is_cut(process, plain):
    faulty = SENSORS[10] + pulses(ONSETS[::10] + 2500, 20_000)
    faulty[ONSETS + 1500] += 30_000
    faulty[ONSETS + 3500] = np.nan
    faulty[100_000:110_000], faulty[200_000:205_000] = np.nan, faulty[199_999]
    faulty[302_000:] += 5000
    whole, cut = (process(SHAKEN, SENSORS | {10: faulty}, chunk_samples=size) for size in (2**20, 50_021))
    assert whole["sigma_measured"] < 1.05 * plain(False)["sigma_measured"]
    assert fakes(whole) <= fakes(plain(False)) + 3
    assert VetoReason.SENSOR in whole["vetoes"]["reason"]
    assert 150 < plain(False)["live_time_s"] - whole["live_time_s"] < 300
    for tree in ("events", "vetoes"):
        np.testing.assert_equal(cut[tree], whole[tree])


def test_knocks_that_the_sensors_see_are_subtracted_and_not_vetoed(process, plain):
    kicks = np.zeros(LENGTH)
    kicks[ONSETS + 2500] = 30
    knocks = lfilter([1], [1, -1.6, 0.8], kicks)
    sensors = {10: SENSORS[10] + 40 * knocks, 11: SENSORS[11] - 0.2e-9 * knocks}
    outcome = process(SHAKEN + 0.3 * np.roll(knocks, 7), sensors)
    assert outcome["live_time_s"] > 0.985 * plain(False)["live_time_s"]
    assert fakes(outcome) < len(ONSETS) / 4


def test_a_calibration_run_without_the_sensors_is_left_as_it_is(process):
    chain = CHAIN.replace("Summary]", "GainStabilizer, Summary]")
    outcome = process(SHAKEN, SENSORS, calibration=SHAKEN.copy(), chain=chain)
    assert outcome["sensors_used"] == 2
    assert "'calibration' lacks one of channels 10, 11" in outcome["warnings"]


def test_a_sensor_that_picks_up_the_pulses_is_warned_of_and_vetoes_none(process):
    outcome = process(SHAKEN, SENSORS | {11: SENSORS[11] + 1e-9 * pulses(ONSETS, 0.05 * HEIGHT)})
    assert len(large(outcome, "sample")) == len(ONSETS)
    assert "pick up this channel's pulses" in outcome["warnings"]


@pytest.mark.parametrize("offset", [0, 3000])
def test_noise_that_follows_the_square_of_a_sensor_goes_too(process, plain, offset):
    shake = lfilter([1], [1, 0.5, 0.8], white(6))
    heat = lfilter([0, 0.1], np.poly([0.95, 0.7]), shake**2 / shake.var() - 1)
    sensors = {10: offset + 100 * shake + white(7) + DRIFT * (offset > 0), 11: white(8)}
    heated, cleaned, clean = process(CLEAN + 3 * heat, {}), process(CLEAN + 3 * heat, sensors), plain(False)
    assert heated["sigma_measured"] > 3 * clean["sigma_measured"]
    assert "vibration that heats the crystal" in heated["warnings"]
    assert cleaned["sensors_used"] == 1
    assert cleaned["sigma_measured"] == pytest.approx(clean["sigma_measured"], rel=0.08)
    assert large(cleaned, "amplitude") == pytest.approx(large(clean, "amplitude"), rel=1e-3)
    assert fakes(cleaned) <= fakes(clean) + 3
    assert cleaned["live_time_s"] > 0.98 * clean["live_time_s"]
    assert "skewed" not in cleaned["warnings"]
