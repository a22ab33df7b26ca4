"""Whole chains of gain and scale, on lists of events whose energies are known."""

import numpy as np
import pytest

from chainrun.core import ChainrunError
from support.event_lists import IRON, NOISE_KEV, energies_of, run_on, wandering_iron, warnings_of, written

METALS = {4.511: 2, 5.415: 2, 5.899: 4, 6.404: 2}
SOFT_KEV = [0.277, 0.3924, 0.5249, 0.7048, 0.8515, 0.9297]
EBIT_KEV = [0.5739, 0.6536, 0.7746, 0.922, 1.0218, 1.5629, 1.7646, 2.1129, 3.1396, 3.323]


def listed(path, kev, response=lambda kev: 1000 * kev, noise_kev=NOISE_KEV, **more):
    random = np.random.default_rng(7)
    times, amplitudes = np.cumsum(random.exponential(1, len(kev))), response(random.normal(kev, noise_kev))
    columns = {"time_s": times, "baseline": random.normal(0, 1, len(kev)), "amplitude": amplitudes}
    return written(path / "list.csv", **columns | more)


def drawn(lines, count=2000):
    return energies_of(lines, count, np.random.default_rng(count))


def calibrator(**options):
    return {"EnergyCalibrator": options}


def error_of(done, kev):
    return np.sqrt(np.mean((np.asarray(done.events.energy_kev) - kev) ** 2))


def test_iron_alone_follows_a_wandering_gain_through_a_jump_of_the_offset(tmp_path):
    kev, columns = wandering_iron(0)
    done = run_on(written(tmp_path / "a.csv", **columns), "GainStabilizer", calibrator(lines=list(IRON)))
    assert error_of(done, kev) < 1.3 * NOISE_KEV
    assert (done.summary.gain_steps[0], warnings_of(done)) == (0, [])
    assert any("it is assumed that 5.899 keV is the peak" in said.text for said in done.channels[0].messages)


def test_a_jump_of_the_offset_leaves_a_stated_scale_right(tmp_path):
    kev, along = drawn(METALS, 3000), np.linspace(0, 1, 3000)
    warmth = 100 * np.sin(2 * np.pi * along)
    path = listed(
        tmp_path,
        kev,
        lambda kev: 1000 * kev * (1 - 5e-5 * warmth),
        5e-4,
        baseline=warmth + 4096 * (along > 0.5),
    )
    done = run_on({"path": str(path), "adc_per_kev": 1000}, {"GainStabilizer": {"line": 5.899}})
    assert error_of(done, kev) < 2e-4 * 4.511
    assert warnings_of(done) == []


@pytest.mark.parametrize(
    "later",
    [{5.96: 1}, {5.92: 3, 7.2: 1}, {kev * 1.02: 1 for kev in (4.511, 5.899)} | {3.0: 1, 7.5: 1}],
    ids=["one line", "a line close by", "two lines in step"],
)
def test_a_change_of_source_is_no_change_of_gain(later, tmp_path):
    done = run_on(listed(tmp_path, np.append(drawn(METALS), drawn(later, 1500))), "GainStabilizer")
    assert done.events.amplitude.tolist() == done.events.amplitude_raw.tolist()


def test_a_step_that_is_too_large_to_correct_is_warned_of(tmp_path):
    kev, gains = drawn(METALS), np.repeat([1000, 1700], 1000)
    done = run_on(listed(tmp_path, kev, lambda kev: gains * kev), "GainStabilizer")
    assert any("move by a factor of 1.7" in text for text in warnings_of(done))


def test_drift_that_too_few_pulses_cannot_follow_is_warned_of(tmp_path):
    kev, gains = drawn(IRON, 150), 1000 + 6 * np.sin(np.linspace(0, 40, 150))
    done = run_on(listed(tmp_path, kev, lambda kev: gains * kev), "GainStabilizer")
    assert any("still move with time" in text for text in warnings_of(done))


def test_a_line_that_moves_among_steady_ones_is_not_followed(tmp_path):
    kev = drawn({4.511: 1, 5.899: 1, 7.0: 6}, 4000)
    done = run_on(listed(tmp_path, np.where(kev == 7, np.linspace(7, 7.1, 4000), kev)), "GainStabilizer")
    assert done.events.amplitude.tolist() == done.events.amplitude_raw.tolist()


def test_a_shape_term_is_used_but_not_one_that_only_repeats_the_amplitude(tmp_path):
    kev, place = drawn(METALS), np.random.default_rng(0).uniform(-1, 1, 2000)
    sizes = 1000 * np.random.default_rng(1).normal(kev, NOISE_KEV) * (1 + 0.03 * place)
    path = listed(tmp_path, kev, amplitude=sizes, shape_1=sizes * place, shape_2=sizes / 7, shape_3=0 * kev)
    done = run_on(path, "GainStabilizer", calibrator(lines=list(METALS)))
    assert 0.9 * NOISE_KEV < error_of(done, kev) < 1.3 * NOISE_KEV


@pytest.mark.parametrize(
    "response",
    [
        lambda kev: 2e4 * kev / (1 + 2 * kev),
        lambda kev: 2e4 * kev * (1 - 0.33 * kev),
        lambda kev: np.tanh(kev),
    ],
    ids=["to a third", "by a third", "tanh"],
)
def test_a_scale_that_bends_is_found_and_its_error_covers_a_line_between(response, tmp_path):
    kev = drawn(dict.fromkeys(SOFT_KEV, 3) | {0.61: 1}, 4000)
    done = run_on(listed(tmp_path, kev, response, 0.001), calibrator(lines=SOFT_KEV))
    between = done.events[kev == 0.61]
    assert abs(np.mean(between.energy_kev) - 0.61) < min(3 * between.scale_error_kev[0] + 2e-4, 1e-3)
    assert (done.summary.lines_fitted[0], warnings_of(done)) == (6, [])


def test_the_scale_never_turns_back_and_flags_what_lies_beyond_its_lines(tmp_path):
    kev = np.append([1, 20, 30, 40, 50, 500], drawn(METALS))
    done = run_on(
        listed(tmp_path, kev, lambda kev: 1000 * kev * (1 + kev / 64)), calibrator(lines=list(METALS))
    )
    assert np.all(np.diff(done.events.energy_kev[:6]) > 0)
    assert done.events.energy_kev[1] == pytest.approx(20, rel=0.05)
    assert np.flatnonzero(done.events.extrapolated).tolist() == list(range(6))


def test_lines_that_all_have_a_twin_are_warned_of(tmp_path):
    twins = np.where(np.random.default_rng(0).random(2000) < 0.4, 1.004, 1)
    done = run_on(listed(tmp_path, drawn(METALS) * twins), calibrator(lines=list(METALS)))
    assert "Every line has a twin at 1.00" in warnings_of(done)[0]


@pytest.mark.parametrize(
    "options",
    [
        {"lines": 5.899},
        {"amplitudes": {"4511 eV": 4500}},
        {"lines": [5.415, 6.404], "amplitudes": {5.415: 5400}},
    ],
)
def test_one_line_or_an_amplitude_by_hand_gives_a_scale(options, tmp_path):
    kev = drawn(METALS | {5.899: 6})
    assert error_of(run_on(listed(tmp_path, kev), calibrator(**options)), kev) < 1.1 * NOISE_KEV


def test_a_source_is_found_by_name_within_a_range_of_time(tmp_path):
    kev = np.append(drawn({122.06065: 8, 136.47356: 1}, 1000), drawn({200: 1, 223: 1}))
    done = run_on(listed(tmp_path, kev, noise_kev=0.3), calibrator(lines="Co-57", time_range=[0, "15 min"]))
    assert np.mean(done.events.energy_kev[:1000]) == pytest.approx(kev[:1000].mean(), abs=0.05)


def test_a_failed_calibration_names_its_cause_and_writes_the_report(tmp_path):
    path = listed(tmp_path, drawn(METALS))
    with pytest.raises(ChainrunError, match=r"(?s)strongest peaks are at 451.*out.html shows"):
        run_on(path, calibrator(lines=[1, 2.7, 3.1, 9]), output=tmp_path / "out.root")
    assert "Peaks of the calibration run" in (tmp_path / "out.html").read_text()
    assert not (tmp_path / "out.root").exists()
    with pytest.raises(ChainrunError, match="0 clear peaks"):
        run_on(listed(tmp_path, np.random.default_rng(0).exponential(5, 5000)), calibrator(lines="Fe-55"))


@pytest.mark.parametrize(("gain", "stated"), [(1030, 1030), (1000, None), (1030, None)])
def test_reuse_applies_the_gain_once(gain, stated, tmp_path):
    kev, first = drawn(METALS, 600), tmp_path / "first.root"
    run_on(
        {"path": str(listed(tmp_path, kev)), "adc_per_kev": 1000},
        "GainStabilizer",
        output=first,
        report=False,
    )
    later = {"path": str(listed(tmp_path, kev, lambda kev: gain * kev)), "adc_per_kev": stated}
    done = run_on(later, "GainStabilizer", reuse=first)
    assert error_of(done, kev) < 1.1 * NOISE_KEV
    assert warnings_of(done) == []


def test_a_reused_scale_is_checked_against_the_lines_and_the_stated_scale(tmp_path):
    kev, first, step = drawn(METALS, 600), tmp_path / "first.root", calibrator(lines=list(METALS))
    run_on(listed(tmp_path, kev), step, output=first, report=False)
    assert warnings_of(run_on(listed(tmp_path, kev[::-1]), step, reuse=first)) == []
    later = {"path": str(listed(tmp_path, kev, lambda kev: 1050 * kev)), "adc_per_kev": 1050}
    moved, stated = warnings_of(run_on(later, step, reuse=first))
    assert "lie +5.00% from" in moved
    assert "states 1050 units" in stated


@pytest.mark.parametrize(("name", "lines"), [("nsls_2024_chan4", SOFT_KEV), ("ebit_2018_chan1", EBIT_KEV)])
def test_recorded_lists_are_calibrated_from_their_energies_alone(name, lines, test_data):
    done = run_on(test_data / "event_lists" / f"{name}.csv", "GainStabilizer", calibrator(lines=lines))
    rows = done["calibration_lines"]
    assert (rows.line_kev.tolist(), done.summary.gain_steps[0], warnings_of(done)) == (lines, 0, [])
    assert np.max(np.abs(rows.residual_kev)) < 1e-3
    assert rows.fwhm_kev[2] < 0.0057
