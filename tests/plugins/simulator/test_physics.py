"""What the samples show, measured without the simulator's own formulas or the project's processors."""

import numpy as np
import pytest
from scipy import signal, stats
from scipy.interpolate import CubicSpline

from chainrun.plugins.simulator import Simulator
from chainrun.plugins.simulator.bolometer import FIRST, SECOND
from chainrun.plugins.simulator.response import nominal_pulse

ALL = (0, 2**62)
WINDOW_S = 5.008


def simulate(**options):
    return Simulator(**{"state_scale": True, **options}).open([])


def lone_pulses(run, channel, chosen, at_most=60):
    """The truth of isolated events, and their windows above the baseline. Each is half up at 1 s."""
    rate = round(run.channels[channel].rate_hz)
    truth = run.read_table("truth", channel, *ALL)
    gaps = np.diff(truth["sample"], prepend=0, append=run.channels[channel].recorded_samples)
    rows = truth.where((gaps[:-1] > 12 * rate) & (gaps[1:] > 5 * rate) & chosen(truth)).where(slice(at_most))
    windows = np.array(
        [run.read(channel, s - rate, s - rate + round(WINDOW_S * rate)) for s in rows["sample"]]
    )
    baselines = windows[:, : rate * 3 // 4].mean(axis=1)
    return rows.with_columns(baseline=baselines), windows - baselines[:, None]


def is_polonium(truth):
    return truth["energy_kev"] == 5407.5


def resolutions_kev(channel, sensors=(), **options):
    """Raw and matched-filter rms, after taking out whatever the sensors can predict."""
    quiet = simulate(run="noise", **options)
    rate, scale = quiet.channels[channel].rate_hz, quiet.channels[channel].metadata["adc_per_kev"]
    length = round(WINDOW_S * rate)
    traces = np.array(
        [quiet.read(n, 0, 600 * length).reshape(-1, length) / scale for n in (channel, *sensors)]
    )
    traces -= traces.mean(axis=2, keepdims=True)
    taper = np.hanning(length)
    spectra = np.fft.rfft(traces * taper / np.sqrt(np.mean(taper**2)))[..., 1:]
    cross = np.einsum("awf,bwf->fab", spectra, spectra.conj()) / spectra.shape[1]
    noise = 1 / np.linalg.inv(cross)[:, 0, 0].real
    pulse = lone_pulses(
        simulate(run="noise", po_rate=0.02, duration="1 h", **options), channel, is_polonium, 1
    )[1][0]
    information = 2 * np.sum(np.abs(np.fft.rfft(pulse / pulse.max())[1:]) ** 2 / noise)
    return traces[0].std(), information**-0.5


@pytest.mark.parametrize(
    ("channel", "rate", "expected"), [(1, 125, (1.1, 0.3)), (1, 1000, (1.1, 0.3)), (2, 125, (3.9, 0.65))]
)
def test_resolutions_are_the_papers(channel, rate, expected):
    assert resolutions_kev(channel, sample_rate=rate) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(("channel", "low", "high"), [(1, 9, 13), (2, 30, 50)])
def test_a_derivative_needs_what_the_papers_standard_trigger_needs(channel, low, high):
    run = simulate(run="noise")
    noise = run.read(channel, 0, 300_000) / run.channels[channel].metadata["adc_per_kev"]
    pulse = lone_pulses(simulate(duration="3 h"), channel, is_polonium, 1)[1][0]
    rise = (pulse[8:] - pulse[:-8]).max() / pulse.max()
    assert low < (4.5 + 2) * np.std(noise[8:] - noise[:-8]) / rise < high


def test_noise_is_gaussian_and_has_no_seams():
    noise = simulate(run="noise").read(1, 0, 300 * 12_288).astype(float)
    steps = np.diff(noise, prepend=noise[0])
    assert abs(stats.kurtosis(steps)) < 0.05
    at_seams = steps[3072::3072]
    assert at_seams.std() == pytest.approx(steps.std(), rel=0.1)


@pytest.mark.parametrize("detector", [FIRST, SECOND])
def test_the_pulse_is_that_of_scipys_bessel_filter(detector):
    times = np.arange(20_000) / 10_000

    def pair(tau_s):
        return (np.exp(-times / (0.75 * tau_s)) + np.exp(-times / (1.25 * tau_s))) / 2

    tail = detector.tail_share
    thermal = (
        (1 - tail) * pair(detector.decay_s) + tail * np.exp(-times / detector.tail_s) - pair(detector.rise_s)
    )
    bessel = signal.bessel(6, 2 * np.pi * detector.cutoff_hz, analog=True, norm="mag")
    expected = signal.lsim(bessel, thermal, times)[1]
    expected /= expected.max()
    half_s = np.interp(0.5, expected[: expected.argmax()], times[: expected.argmax()])
    at_samples = np.interp((np.arange(200) - 50.3) / 125 + half_s, times, expected)
    np.testing.assert_allclose(nominal_pulse(detector, 125, 200, 50.3), at_samples, atol=3e-4)


@pytest.mark.parametrize("rate", [125, 1000])
def test_truth_gives_the_height_and_the_middle_of_the_rise(rate):
    rows, windows = lone_pulses(simulate(sample_rate=rate, duration="3 h"), 1, is_polonium, 20)
    for window, phase in zip(windows, rows["position"] - rows["sample"], strict=True):
        spline = CubicSpline(np.arange(len(window)) - rate, window)
        peak = spline(np.linspace(0, rate / 5, 500)).max()
        assert peak == pytest.approx(15 * 5407.5, rel=1e-3)
        assert spline.solve(peak / 2, extrapolate=False)[0] == pytest.approx(phase, abs=1e-4 * rate)
    assert 0.2 < np.std(rows["position"] - rows["sample"]) < 0.4


def test_shape_follows_energy_and_varies_only_on_request():
    def areas(chosen, first=0, **options):
        rows, windows = lone_pulses(simulate(run="calibration", **options), 1, chosen)
        return windows[:, first:200].sum(axis=1) / rows["amplitude"]

    alphas, gammas = areas(is_polonium, 170), areas(lambda truth: truth["energy_kev"] == 911.2, 170)
    assert 1.005 < alphas.mean() / gammas.mean() < 1.03
    assert stats.variation(areas(is_polonium)) < 0.002
    assert 0.007 < stats.variation(areas(is_polonium, shape_spread=0.02)) < 0.02


def test_rates_flags_and_clipping():
    run = simulate()
    truth, heater = run.read_table("truth", 1, *ALL), run.read_table("heater", 1, *ALL)
    for chosen, rate_hz in [
        (is_polonium(truth), 0.01),
        (truth["kind"] == 2, 0.002),
        (truth["kind"] == 3, 0.001),
    ]:
        assert abs(chosen.sum() - 86_400 * rate_hz) < 4 * np.sqrt(86_400 * rate_hz)
    assert min((truth["energy_kev"][truth["kind"] == 0] == line).sum() for line in (30, 88)) > 25
    np.testing.assert_array_equal(heater["sample"] + 3, truth["sample"][truth["kind"] == 1])
    energies, fired = np.unique(heater["energy_kev"], return_counts=True)
    assert (energies[0], energies[-1], fired.min()) == (0.6, 100, 254)

    busy = simulate(duration="4 d").read_table("truth", 1, *ALL)
    muon = busy["sample"][busy["energy_kev"].argmax()]
    assert (simulate(duration="4 d").read(1, muon, muon + 100) == 2**17 - 1).sum() > 5


def test_shared_noise_doubles_sigma_and_only_related_sensors_take_it_out():
    tower = {"detector": "tower", "gain_drift": 0}
    clean = resolutions_kev(3, shared_noise=0, **tower)[1]
    assert resolutions_kev(3, **tower)[1] == pytest.approx(2 * clean, rel=0.05)
    assert resolutions_kev(3, (1001, 1002), **tower)[1] == pytest.approx(clean, rel=0.05)
    unrelated = resolutions_kev(3, (1001, 1002), unrelated_auxiliary=True, **tower)[1]
    assert unrelated == pytest.approx(2 * clean, rel=0.05)


@pytest.mark.parametrize("drift", [0, 0.01])
def test_the_reference_pulse_follows_the_baseline(drift):
    run = simulate(detector="tower", run="calibration", gain_drift=drift)
    rows, windows = lone_pulses(run, 2, lambda truth: truth["kind"] == 1, 200)
    heights = windows.max(axis=1) / windows.max(axis=1).mean()
    assert set(rows["energy_kev"]) == {3000}
    baselines_kev = rows["baseline"] / run.channels[2].metadata["adc_per_kev"]
    assert 30 < baselines_kev.std() < 90
    assert heights.std() == pytest.approx(drift * baselines_kev.std() / 60, abs=0.002)
    assert drift == 0 or np.corrcoef(heights, rows["baseline"])[0, 1] < -0.98


def test_tower_gains_span_a_decade_and_hold_the_2615_kev_line():
    run = simulate(detector="tower", run="calibration", gain_drift=0)
    scales = [run.channels[channel].metadata["adc_per_kev"] for channel in (1, 2)]
    assert scales[1] / scales[0] == pytest.approx(10, rel=0.07)
    rows, windows = lone_pulses(run, 2, lambda truth: truth["energy_kev"] == 2614.5)
    assert (windows.max(axis=1) + rows["baseline"]).max() < 2**17 - 1
    measured_kev = windows.max(axis=1) / scales[1]
    assert 0.985 < measured_kev.mean() / 2614.5 < 0.996
    assert 1.5 < measured_kev.std() < 4


def test_coincident_hits_share_a_time_and_a_gamma_ray():
    run = simulate(detector="tower", channels=5, duration="6 h")
    groups = {}
    for channel in range(1, 6):
        truth = run.read_table("truth", channel, *ALL)
        assert np.all((truth["group"] >= 0) == (truth["multiplicity"] > 1))
        for group, *hit in zip(
            *(truth[n] for n in ("group", "position", "multiplicity", "energy_kev")), strict=True
        ):
            groups.setdefault(group, []).append(hit)
    del groups[-1]
    assert {len(hits) for hits in groups.values()} == {2, 3, 4}
    for hits in groups.values():
        positions, multiplicities, energies = np.array(hits).T
        assert (np.ptp(positions), set(multiplicities)) == (0, {len(hits)})
        assert energies.sum() == pytest.approx(2614.5)
