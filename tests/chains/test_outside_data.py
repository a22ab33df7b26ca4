"""The chain on recordings, and on a simulation that is not ours."""

import numpy as np
import pytest
import uproot
from scipy.signal import oaconvolve

from chainrun.io import write_native
from chainrun.plugins.dsp.intervals import covered
from support import toy
from support.formats import open_input, samples_of, segments_of

TES_2024 = ("20240405_run0000_chan1.ljh", "20240405_run0001_chan1.ljh")
TES_2015 = ("regress_noise_chan1.ljh", "regress_chan1.ljh")
MKID_PULSES = [45089, 72805, 79522, 91264, 97526, 101885, 102339, 105006, 106970]
MKID_PULSES += [138226, 138279, 154885, 155665, 170846, 182816, 195177, 198544]


@pytest.fixture(scope="module")
def scan(test_data, tmp_path_factory):
    data, calibration = (test_data / "simulated" / f"{name}.root" for name in ("heater_scan", "calibration"))
    result = toy.run_chain(tmp_path_factory.mktemp("scan"), data, calibration, window=626)
    truth = uproot.open(data)["truth"].arrays(library="np")
    pulses, spikes, vibrations = (truth["sample"][np.isin(truth["kind"], kinds)] for kinds in ((0, 1), 2, 3))
    samples = result.events["sample"]
    result.is_pulse = toy.distance_to(samples, pulses) <= 10
    # A vibration goes on for over two seconds.
    result.is_disturbance = (toy.distance_to(samples, spikes) <= 20) | (
        toy.distance_to(samples, vibrations + 135) <= 165
    )
    result.data, result.truth, result.pulses = data, truth, pulses
    return result


def test_sigma_is_the_spread_of_the_filtered_noise(scan):
    kernel = uproot.open(scan.run.output)["ch1/kernel"].values()
    filtered = oaconvolve(samples_of(open_input(scan.data), 1) - 40_000.0, kernel, "same")
    quiet = np.ones(len(filtered), bool)
    for at, energy_kev in zip(scan.truth["sample"].astype(int), scan.truth["energy_kev"], strict=True):
        quiet[max(at - 400, 0) : at + (2000 if energy_kev > 100 else 700)] = False
    assert scan.summary["sigma_filtered"] == pytest.approx(
        filtered[1000:-1000][quiet[1000:-1000]].std(), rel=0.05
    )


def test_the_efficiency(scan):
    curve = scan.trees["efficiency"]
    assert curve["efficiency"][curve["energy_kev"] >= 5].mean() >= 0.85
    assert curve["efficiency"][curve["energy_kev"] == 2.5] >= 0.82
    assert curve["fired"].sum() == np.sum(scan.truth["kind"] == 1)
    assert scan.summary["plateau_kev"] <= 2.5 < 8 < scan.summary["standard_half_efficiency_kev"] < 12


def test_fakes_and_timing(scan):
    assert np.sum(~scan.is_pulse & ~scan.is_disturbance) <= 20
    large = scan.is_pulse & (scan.events["snr"] > 100) & ~scan.events["in_veto"].astype(bool)
    assert toy.distance_to(scan.events["sample"][large], scan.pulses).max() <= 2


def test_the_shape_indicator(scan):
    low = (scan.events["snr"] > 8) & (scan.events["energy_kev"] < 100)
    signal = scan.events["shape_indicator"][low & scan.is_pulse]
    background = scan.events["shape_indicator"][low & scan.is_disturbance & ~scan.is_pulse]
    assert 0.7 < np.median(signal) < 1.4
    assert len(background) > 100
    assert np.mean(background > np.quantile(signal, 0.9)) >= 0.99


@pytest.mark.parametrize(("chain", "steady"), [("cuore_lowthr", 0.880), ("cuore_subtract", 0.969)])
def test_a_run_with_loud_hours_bursts_and_a_dead_sensor(test_data, tmp_path, chain, steady):
    data, calibration = (test_data / "simulated" / f"{name}.root" for name in ("unsteady", "calibration"))
    result = toy.run_chain(tmp_path, data, calibration, chain=chain, window=626)
    truth, samples = uproot.open(data)["truth"].arrays(library="np"), result.events["sample"]
    pulses, spikes, vibrations = (truth["sample"][np.isin(truth["kind"], kinds)] for kinds in ((0, 1), 2, 3))
    is_fake = (toy.distance_to(samples, pulses) > 10) & (toy.distance_to(samples, spikes) > 20)
    assert np.sum(is_fake & (toy.distance_to(samples, vibrations + 135) > 165)) <= 30

    hour, vetoes = 3600 * 125, result.trees["vetoes"]
    for first, last in ((3.02, 4.5), (9, 9.5)):
        assert covered(np.arange(first * hour, last * hour, 50), vetoes["start"], vetoes["stop"]).all()

    flags, curve = uproot.open(data)["heater"].arrays(library="np"), result.trees["efficiency"]
    working = (flags["energy_kev"] >= 12) & (np.abs(flags["sample"] / hour - 9.25) > 0.25)
    detected = curve["detected"][curve["energy_kev"] >= 12].sum()
    assert detected / working.sum() == pytest.approx(steady, abs=0.02)


def test_the_tes_resolution(test_data, tmp_path):
    result = toy.run_chain(tmp_path, *(test_data / "tes" / name for name in TES_2024), window=2000)
    assert result.summary["sigma_filtered"] == pytest.approx(6.0, rel=0.05)
    assert result.summary["polarity"] == -1


@pytest.mark.parametrize("height", [60.0, None], ids=["at 10 sigma", "at full size"])
def test_recorded_tes_pulses_in_recorded_noise_are_all_found(test_data, height, tmp_path):
    noise, pulses = (open_input(test_data / "tes" / name) for name in TES_2024)
    records = np.array([pulses.read(1, start, start + 2000) for start, _ in segments_of(pulses, 1)], float)
    records -= records[:, 900:980].mean(axis=1, keepdims=True)
    records = records[
        (np.abs(records[:, :980]).max(axis=1) < 300) & (np.abs(records[:, 1700:]).max(axis=1) < 300)
    ]
    # Only the pulse is added: its record's own noise is faded out round it.
    records *= np.interp(np.arange(2000), [980, 995, 1450, 1900], [0, 1, 1, 0])
    samples = samples_of(noise, 1).astype(float)
    starts = np.arange(3000, len(samples) - 5000, 6000)
    for start, record in zip(starts, records, strict=False):
        samples[start : start + 2000] += record * (height / -record.min() if height else 1)
    data = {"samples": samples, "sample_rate": noise.channels[1].rate_hz}
    events = toy.run_chain(tmp_path, data, test_data / "tes" / TES_2024[1], window=2000).events
    assert len(records) >= len(starts) > 100
    assert toy.distance_to(starts + 1003, events["sample"]).max() <= 25
    assert len(events["sample"]) <= len(starts) + 2


@pytest.fixture(scope="module")
def mkid(test_data, tmp_path_factory):
    i, q = np.fromfile(next((test_data / "mkid").glob("*.bin")), ">f8").reshape(-1, 2).T
    path = tmp_path_factory.mktemp("mkid") / "phase.root"
    write_native(path, np.pi - np.arctan2(q, i) % (2 * np.pi), 1e6)
    return toy.run_chain(path.parent, path, window=512), path


def test_the_mkid_pulses_are_found(mkid):
    assert np.sum(toy.distance_to(MKID_PULSES, mkid[0].events["sample"]) <= 5) >= 16


def test_any_detector_on_the_mkid(mkid, tmp_path):
    result = toy.run_chain(tmp_path, mkid[1], chain="any_detector")
    assert result.summary["sigma_filtered"] < 1.15 * mkid[0].summary["sigma_filtered"]


@pytest.mark.parametrize(("names", "sigma"), [(TES_2024, 6.0), (TES_2015, 12.4)])
def test_any_detector_on_the_tes(test_data, names, sigma, tmp_path):
    result = toy.run_chain(tmp_path, *(test_data / "tes" / name for name in names), chain="any_detector")
    assert result.summary["sigma_filtered"] == pytest.approx(sigma, rel=0.15)
    assert result.summary["sigma_measured"] == pytest.approx(result.summary["sigma_filtered"], rel=0.05)
