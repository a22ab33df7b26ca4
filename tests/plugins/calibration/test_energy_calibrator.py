import numpy as np
import pytest

from chainrun.core import ChannelError, Status
from chainrun.plugins.calibration.energy_calibrator import EnergyCalibrator
from support.spectra import NOISE_KEV, OTHERS, THORIUM, Detector, Listener, line_of

RADIUM = [186.2, 295.22, 351.93, 609.31, 1120.29, 1764.49, 2204.06]


def errors(detector, scale, energies_kev=(30, 88, 2614.511)):
    energies = np.array(energies_kev)
    return np.abs(
        scale.to_kev(detector.gain * energies / (1 + energies / detector.saturation_kev)) / energies - 1
    )


def refusal(events, **options):
    with pytest.raises(ChannelError) as raised:
        Detector().scale(events, **options)
    assert raised.value.status is Status.NO_CALIBRATION
    return raised.value.reason


@pytest.mark.parametrize("seed", range(12))
def test_any_gain_nonlinearity_and_line_intensities_give_the_right_scale(seed):
    random = np.random.default_rng(seed)
    detector = Detector(10 ** random.uniform(-9, 3), 10 ** random.uniform(4.6, 6), random.uniform(1, 4))
    strangers = dict.fromkeys(random.uniform(100, 2500, 3).tolist(), 10)
    lines = {kev: n * 3 ** random.uniform(-1, 1) for kev, n in (THORIUM | OTHERS | strangers).items()}
    assert np.all(errors(detector, detector.scale(detector.run(seed, lines))) < [3e-3, 3e-3, 5e-4])


def test_a_stronger_unlisted_line_beside_the_top_one_is_not_taken_for_it():
    detector = Detector(width_kev=3)
    events = detector.run(7, THORIUM | {2614.511: 6, 2635: 15}, counts=3000)
    assert "two different ways" in refusal(events)


def test_a_weak_escape_peak_beside_the_top_line_does_no_harm():
    detector = Detector()
    events = detector.run(7, THORIUM | {2587: 1.5}, counts=10000)
    assert errors(detector, detector.scale(events)).max() < 1e-3


def test_residuals_and_widths_are_those_of_the_lines():
    detector, told = Detector(), Listener()
    lines = detector.scale(detector.run(1, counts=20000), listener=told).lines
    assert lines["line_kev"] == pytest.approx(sorted(THORIUM), abs=0.01)
    widths = 2.355 * np.hypot(detector.width_kev * np.sqrt(lines["line_kev"] / 2615), NOISE_KEV)
    assert lines["fwhm_kev"] == pytest.approx(widths, rel=0.08)
    assert np.abs(lines["residual_kev"]).max() < 0.15
    assert told.warnings == []


def test_a_users_own_lines_are_found_in_any_order_and_unit():
    detector = Detector()
    events = detector.run(2, dict.fromkeys(RADIUM, 1))
    scale = detector.scale(events, lines=["1.76449 MeV", 351.93, "609.31 keV", 1120.29])
    assert errors(detector, scale, [30, 1764.49]).max() < 1e-3


@pytest.mark.parametrize(
    "run",
    [
        {"lines": {}},
        {"lines": {}, "continuum": 100_000},
        {"lines": {}, "continuum": 0},
        {"lines": {5407.5: 1}},
        {"lines": {30: 1, 88: 2, 1460.82: 1, 5304.3: 5, 5407.5: 20}},
        {"lines": dict.fromkeys(RADIUM, 1)},
        {"counts": 25, "continuum": 25},
    ],
    ids=["continuum", "large continuum", "empty", "polonium", "background", "radium", "few counts"],
)
def test_a_run_that_does_not_show_the_source_is_refused(run):
    assert "no energy scale from 'calibration'" in refusal(Detector().run(3, **run))


def test_random_line_lists_are_refused():
    step, detector = EnergyCalibrator(), Detector()
    events = detector.run(4)
    spectrum = step.find_peaks(Listener(), events, events, detector.filter)
    random = np.random.default_rng(4)
    for _ in range(150):
        lines = np.exp(random.uniform(np.log(100), np.log(3000), random.integers(3, 15))).tolist()
        with pytest.raises(ChannelError):
            EnergyCalibrator(lines=lines).calibrate(Listener(), spectrum)


def test_lines_that_fit_in_two_ways_are_refused():
    events = Detector().run(5, dict.fromkeys([100, 200, 400, 800, 1600, 3200], 1))
    assert "two different ways" in refusal(events, lines=[100, 200, 400, 800, 1600])


@pytest.mark.parametrize("seed", [0, 3])
def test_a_gain_that_jumps_is_warned_of_and_the_scale_is_that_of_the_longer_part(seed):
    events, told = Detector().run(seed), Listener()
    jump = np.where(events["sample"] < 0.35 * events["sample"][-1], 1.01 + 0.011 * seed, 1)
    scale = Detector().scale(events.with_columns(amplitude=events["amplitude"] * jump), listener=told)
    assert "move with time" in told.warnings[0]
    assert errors(Detector(), scale, [2614.511]) < 1e-3


def test_a_straight_scale_is_fitted_on_request_and_refused_where_it_misses():
    linear = Detector(saturation_kev=np.inf)
    scale = linear.scale(linear.run(6), quadratic=False)
    assert scale.quadratic == 0
    assert errors(linear, scale).max() < 3e-4
    assert "without its quadratic term" in refusal(Detector(saturation_kev=1e5).run(6), quadratic=False)


def test_a_missing_top_line_and_a_wrong_stated_scale_are_warned_of():
    told = Listener(metadata={"adc_per_kev": 12.0})
    Detector().scale(Detector().run(7, {kev: n for kev, n in THORIUM.items() if kev < 1000}), listener=told)
    assert "highest line found is at 968.97 keV" in told.warnings[0]
    assert "states 12 units per keV" in told.warnings[1]


def test_with_no_reference_the_scale_holds_at_the_datas_temperature():
    detector, told = Detector(drift=0.01), Listener()
    data = detector.run(8, warmer=1.5, counts=6000)
    scale = detector.scale(detector.run(9), data, told)
    assert np.median(line_of(data, 2614.511, scale)) == pytest.approx(2614.511, rel=1e-3)
    assert "drift with the baseline" in told.warnings[0]
