import awkward as ak
import numpy as np
import pytest
from pydantic import ValidationError
from scipy.stats import norm

from chainrun.core import InputError, run
from chainrun.io import open_output
from chainrun.plugins import InjectionEfficiency

WINDOW = 200
TIME = np.arange(400)
PULSE = np.exp(-TIME / 15) - np.exp(-TIME / 4)
PULSE /= PULSE.max()
WINDOW_SHARE = 2 * norm.cdf(2.3548) - 1


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(0, 10, shape)


def inputs_of(samples, sign=1, **options):
    calibration = noise(60_000, seed=1)
    for start in range(1000, 59_000, 1000):
        calibration[start : start + len(PULSE)] += 5000 * PULSE
    return {
        "data": {"samples": sign * samples, "sample_rate": 1000, **options},
        "calibration": {"samples": sign * calibration, "sample_rate": 1000},
    }


@pytest.fixture(scope="module")
def scan(run_with):
    def scan(samples, options="{pulses: 30}", sign=1, chunk_samples=2**21, **reading):
        inputs = inputs_of(samples, sign, **reading)
        return run_with(
            f"InjectionEfficiency: {options}", inputs=inputs, window=WINDOW, chunk_samples=chunk_samples
        )

    return scan


def test_on_gaussian_noise_the_curve_is_the_error_function(scan):
    output, warnings = scan(noise(1_000_000), "{pulses: 400}")
    points = output["injection"]
    assert points.fired.tolist() == pytest.approx([400] * 13, abs=1)
    # Picking the highest noise near the pulse adds about 1 / (2 snr) sigma.
    expected = norm.cdf(points.snr + 0.6 / points.snr - 4.5) * WINDOW_SHARE
    np.testing.assert_allclose(points.efficiency, expected, atol=0.06)
    assert output.summary.injection_plateau_efficiency[0] == pytest.approx(WINDOW_SHARE, abs=0.012)
    assert points.bias[1] > 10 * points.bias_error[1]
    assert abs(points.bias[-1]) < 3 * points.bias_error[-1]
    assert abs(output.summary.injection_relative_bias[0]) < 0.002
    curve = output.results(0)["injection_efficiency"]
    assert curve.passed.values()[curve.total.values() > 0].tolist() == points.detected.tolist()
    assert "injected" not in warnings


def test_injected_pulses_never_reach_the_output(scan, run_with):
    samples = noise(100_000)
    samples[50_000 : 50_000 + len(PULSE)] += 300 * PULSE
    with_step, without = scan(samples)[0], run_with(inputs=inputs_of(samples), window=WINDOW)[0]
    assert len(without.events) > 0
    for tree in ("events", "vetoes"):
        assert ak.array_equal(with_step[tree], without[tree], equal_nan=True)


def test_only_the_seed_changes_the_counts(scan):
    samples = np.rint(noise(100_000)).astype(np.int32)
    first = scan(samples)[0]["injection"].detected.tolist()
    assert scan(samples + 2**30, sign=-1, chunk_samples=7777)[0]["injection"].detected.tolist() == first
    assert scan(samples, "{pulses: 30, seed: 2}")[0]["injection"].detected.tolist() != first


def test_amplitudes_take_three_units(scan):
    output, _ = scan(noise(100_000), "{pulses: 5, amplitudes: [0.1 MeV, 10 sigma, 70]}", adc_per_kev=2)
    points = output["injection"]
    assert points.amplitude.tolist() == pytest.approx([10 * output.summary.sigma_filtered[0], 70, 200])
    assert points.energy_kev.tolist() == pytest.approx((points.amplitude / 2).tolist())
    with pytest.raises(InputError, match="no energy scale to inject 5 keV"):
        scan(noise(100_000), "{amplitudes: [5 keV]}")


@pytest.mark.parametrize("bad", ["5 s", "sigma", -3, "0 keV", "nan", "inf sigma", True, [1]])
def test_a_bad_amplitude_is_refused(bad):
    with pytest.raises(ValidationError, match="height"):
        InjectionEfficiency(amplitudes=[bad])


def test_a_dropout_loses_its_pulses_though_they_hide_it(scan):
    samples = np.rint(noise(200_000)).astype(np.int16)
    samples[50_000:110_000] = 0
    output, _ = scan(samples, "{pulses: 700, amplitudes: [30 sigma]}")
    point = output["injection"][0]
    assert point.efficiency == pytest.approx(0.7 * WINDOW_SHARE, abs=0.02)
    assert point.live_detected / point.live_fired == pytest.approx(WINDOW_SHARE, abs=0.02)


def test_in_records_the_edges_are_lost(scan):
    output, _ = scan(noise((200, 2 * WINDOW)), "{pulses: 100, amplitudes: [30 sigma]}", records=True)
    point, row = output["injection"][0], output.summary[0]
    assert point.efficiency == pytest.approx(row.live_time_s / row.recorded_time_s, abs=0.07)
    assert point.efficiency < 0.6
    assert point.live_detected / point.live_fired > 0.9


def test_the_work_is_bounded(scan):
    output, warnings = scan(noise(100_000), "{pulses: 100000, max_samples: 500000}")
    assert 0 < ak.sum(output["injection"].fired) < 500_000 / WINDOW
    assert "before `max_samples` was reached" in warnings


def test_injection_agrees_with_the_heater(heater_scan):
    output = heater_scan[0]
    row, heater, injected = output.summary[0], output.efficiency, output["injection"]
    error = np.hypot(row.plateau_error, row.injection_plateau_error)
    assert abs(row.injection_plateau_efficiency - row.plateau_efficiency) < 2.5 * error < 0.04
    assert row.injection_half_efficiency_kev == pytest.approx(row.half_efficiency_kev, rel=0.06)
    rising = heater[(heater.energy_kev > injected.energy_kev[0]) & (heater.energy_kev < 20)]
    expected, errors = (
        np.interp(rising.energy_kev, injected.energy_kev, values)
        for values in (injected.efficiency, (injected.high - injected.low) / 2)
    )
    pulls = (rising.efficiency - expected) / np.hypot(errors, (rising.high - rising.low) / 2)
    assert np.mean(pulls**2) < 2.5


def test_the_shipped_chain_measures_it_on_recorded_tes_noise(test_data, tmp_path):
    inputs = {
        name: test_data / f"tes/20240405_run000{number}_chan1.ljh"
        for number, name in enumerate(["data", "calibration"])
    }
    row = open_output(
        run("chains/any_detector.yaml", inputs, output=tmp_path / "o.root", report=False).output
    ).summary[0]
    assert row.polarity == -1
    assert row.injection_plateau_efficiency == pytest.approx(WINDOW_SHARE, abs=0.025)
    assert row.injection_half_efficiency_amplitude == pytest.approx(row.threshold, rel=0.08)
