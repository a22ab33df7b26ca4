"""Where the pulse, the spectrum, the window and the threshold come from."""

import shutil

import numpy as np
import pytest
import uproot

from chainrun.core import InputError
from support import toy
from support.formats import write_wforms


@pytest.fixture(scope="module")
def made():
    return toy.recording(200_000)


@pytest.fixture(scope="module")
def learned(made, tmp_path_factory):
    return toy.run_chain(tmp_path_factory.mktemp("learned"), -made.samples)


def test_pulses_are_taken_from_the_energy_range_or_it_says_so(made, tmp_path):
    in_range = toy.run_chain(tmp_path, made.samples, inputs__data__adc_per_kev=3.0)
    assert "cleanest" not in in_range.said
    assert 14 <= in_range.summary["pulses_averaged"] <= np.sum(made.heights == 8000)
    np.testing.assert_allclose(in_range.events["energy_kev"], in_range.events["amplitude"] / 3)
    assert (
        "Too few pulses (0) lie between"
        in toy.run_chain(tmp_path, made.samples, inputs__data__adc_per_kev=50.0).warned
    )


def test_with_no_scale_and_no_heater_it_says_so(learned):
    assert "no energy scale" in learned.warned
    assert "no heater flags" in learned.warned
    assert np.isnan(learned.events["energy_kev"]).all()
    assert "efficiency" not in learned.trees


def test_many_spikes_of_the_other_sign_do_not_turn_the_polarity(made, tmp_path):
    samples = made.samples.copy()
    samples[1000::1500] -= 3000
    assert toy.run_chain(tmp_path, samples).summary["polarity"] == 1


def test_records_in_cuores_layout_serve_as_calibration(made, learned, tmp_path):
    records = [made.samples[int(at) - 77 :][:256] - 69_000 for at in made.positions]
    calibration = {"path": write_wforms(tmp_path / "wforms.root", records), "sample_rate": toy.RATE_HZ}
    result = toy.run_chain(tmp_path, made.samples, calibration)
    assert result.summary["sigma_filtered"] == pytest.approx(learned.summary["sigma_filtered"], rel=0.02)
    assert toy.distance_to(made.positions, result.events["sample"]).max() <= 2


def test_an_earlier_output_gives_the_pulse_the_noise_and_the_polarity(made, learned, tmp_path):
    earlier = shutil.copy(learned.run.output, tmp_path / "earlier.root")
    no_pulses = toy.noise(20_000)
    result = toy.run_chain(
        tmp_path, -made.samples, no_pulses, AveragePulser__file=earlier, NoiseAverager__file=earlier
    )
    assert result.summary["polarity"] == -1
    np.testing.assert_array_equal(result.events["sample"], learned.events["sample"])
    np.testing.assert_allclose(result.events["amplitude"], learned.events["amplitude"], rtol=1e-5)


def test_a_pulse_as_text_and_a_spectrum_as_npy(made, learned, tmp_path):
    times = np.arange(256.0)
    np.savetxt(tmp_path / "pulse.txt", np.column_stack([times / toy.RATE_HZ, 3 + 7 * toy.shape(times - 50)]))
    np.save(tmp_path / "noise.npy", uproot.open(learned.run.output)["ch0/noise_psd"].values())
    files = {"AveragePulser__file": tmp_path / "pulse.txt", "NoiseAverager__file": tmp_path / "noise.npy"}
    result = toy.run_chain(tmp_path, -made.samples, **files)
    assert "opposite sign" in result.warned
    assert result.summary["sigma_filtered"] == pytest.approx(learned.summary["sigma_filtered"], rel=0.02)
    assert toy.distance_to(made.positions, result.events["sample"]).max() <= 2


@pytest.mark.parametrize(
    ("step", "rows", "complaint"),
    [
        ("AveragePulser", toy.shape(np.arange(200.0) - 50), "has 200 samples, but the window has 256"),
        (
            "AveragePulser",
            np.column_stack([np.arange(256) / 500, toy.shape(np.arange(256.0) - 50)]),
            "steps by 0.002 s",
        ),
        ("AveragePulser", np.zeros(256), "not a pulse"),
        ("NoiseAverager", np.ones(256), "has 256 bins"),
        ("NoiseAverager", np.column_stack([np.arange(129), np.ones(129)]), "steps by 1 Hz"),
        ("NoiseAverager", np.zeros(129), "above zero"),
    ],
)
def test_a_curve_of_another_rate_or_length_is_refused(made, step, rows, complaint, tmp_path):
    np.savetxt(tmp_path / "curve.txt", rows)
    with pytest.raises(InputError, match=f"curve.txt.*{complaint}"):
        toy.run_chain(tmp_path, made.samples[:60_000], **{f"{step}__file": tmp_path / "curve.txt"})


@pytest.mark.parametrize("stretch", [1, 10])
def test_the_automatic_window_follows_the_pulse(stretch, tmp_path):
    samples = toy.noise(150_000 * stretch)
    pulse = 5000 * toy.shape(np.arange(600 * stretch) / stretch)
    for at in range(2000 * stretch, len(samples) - len(pulse), 3000 * stretch):
        samples[at : at + len(pulse)] += pulse
    result = toy.run_chain(tmp_path, samples, window="auto")
    assert result.summary["window"] == pytest.approx(4 * np.sum(pulse > 250), rel=0.1)


def test_triggered_records_are_searched_with_a_window_that_fits(made, tmp_path):
    records = np.array([made.samples[int(at) - 300 :][:600] for at in made.positions])
    np.save(tmp_path / "records.npy", records)
    data = {"path": tmp_path / "records.npy", "sample_rate": toy.RATE_HZ, "records": True}
    result = toy.run_chain(tmp_path, data, window="auto", OptimumTrigger__threshold=5.5)
    np.testing.assert_allclose(result.events["amplitude"], made.heights, rtol=0.01, atol=15)


@pytest.mark.parametrize(("rate_hz", "hours"), [(1e-2, 24), (1e-3, 96)])
def test_noise_triggers_at_the_false_rate(rate_hz, hours, tmp_path):
    data = {"reader": "simulator", "run": "noise", "duration": f"{hours} h", "channels": 1}
    calibration = {"reader": "simulator", "run": "calibration", "duration": "2 h", "channels": 1}
    result = toy.run_chain(tmp_path, data, calibration, window=626, OptimumTrigger__false_rate=rate_hz)
    assert result.summary["noise_trigger_rate_hz"] == pytest.approx(rate_hz)
    assert result.summary["triggers"] / result.summary["live_time_s"] == pytest.approx(rate_hz, rel=0.3)
    assert "Gaussian" not in result.warned


def test_noise_with_heavy_tails_is_warned_of(made, tmp_path):
    samples = toy.noise(600_000) * np.where(np.arange(600_000) % 5000 < 500, 1.6, 1)
    assert (
        "not Gaussian"
        in toy.run_chain(tmp_path, samples, made.samples, OptimumTrigger__false_rate="1 mHz").warned
    )


def test_a_strong_pure_line_neither_leaks_nor_falsifies_sigma(made, tmp_path):
    line = 600 * np.sin(2 * np.pi * 5.5 / toy.WINDOW * np.arange(len(made.samples)))
    result = toy.run_chain(tmp_path, made.samples + line, made.samples, OptimumTrigger__threshold=5.5)
    kernel = uproot.open(result.run.output)["ch0/kernel"].values()
    spread = np.convolve(toy.noise(len(line)) + line, kernel, "valid").std()
    assert result.summary["sigma_filtered"] == pytest.approx(spread, rel=0.05)
    assert "smoothing period" in result.said
    assert len(result.events["sample"]) == len(made.positions)


def test_a_tail_that_outlasts_the_measured_pulse_gives_no_triggers(tmp_path):
    samples, times = toy.noise(400_000), np.arange(4000.0)
    starts = np.arange(3000, 390_000, 5000)
    for start in starts:
        samples[start : start + 4000] += 400_000 * (toy.shape(times) - 0.1 * toy.shape(times / 8))
    result = toy.run_chain(tmp_path, samples, OptimumTrigger__threshold=5.5)
    assert len(result.events["sample"]) == len(starts)


def test_one_pulse_can_be_enough(made, learned, tmp_path):
    result = toy.run_chain(tmp_path, made.samples, made.samples[:4500], AveragePulser__min_pulses=1)
    assert "rests on only 1" in result.warned
    assert result.summary["sigma_filtered"] == pytest.approx(learned.summary["sigma_filtered"], rel=0.05)
