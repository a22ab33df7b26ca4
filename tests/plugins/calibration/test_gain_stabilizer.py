import numpy as np
import pytest

from chainrun.core import Stream, Table
from chainrun.plugins.calibration.gain_stabilizer import GainStabilizer
from chainrun.plugins.gain.baselines import slow_baselines
from support.spectra import OTHERS, Detector, Listener, line_of

TOP_KEV = 2614.511
SCAN = (2.0, 5.0, 12.0, 30.0, 90.0)
DRIFTING = Detector(drift=0.01)


def top_line(detector, data, calibration, **options):
    data, calibration = detector.stabilised(data, calibration, **options)
    return line_of(data, TOP_KEV, detector.scale(calibration, data))


def steady_width():
    return np.hypot(Detector().width_kev, 0.3)


@pytest.mark.parametrize(
    ("polarity", "in_data", "in_calibration", "options"),
    [
        (1, (3000.0,), (3000.0,), {}),
        (-1, (*SCAN, 1500.0), (3000.0,), {}),
        (1, SCAN, (), {}),
        (-1, SCAN, SCAN, {}),
        (1, (), (), {"line": TOP_KEV}),
        (-1, (), (3000.0,), {"line": "5407.5 keV"}),
    ],
)
def test_a_line_keeps_its_place_and_width_under_drift(polarity, in_data, in_calibration, options):
    detector = Detector(drift=0.01, polarity=polarity)
    data = detector.run(1, counts=6000, heaters=in_data, warmer=1.0)
    energies = top_line(detector, data, detector.run(2, heaters=in_calibration), **options)
    assert energies.mean() == pytest.approx(TOP_KEV, rel=7e-4)
    assert energies.std() < 1.15 * steady_width()


@pytest.mark.parametrize(("heaters", "options"), [((3000.0,), {}), ((), {"line": TOP_KEV})])
def test_a_shared_reference_bridges_a_new_offset_and_gain(heaters, options):
    data = Detector(gain=10.2, drift=0.01).run(1, heaters=heaters, offset=40_000)
    energies = top_line(DRIFTING, data, DRIFTING.run(2, heaters=heaters), **options)
    assert energies.mean() == pytest.approx(TOP_KEV, rel=5e-4)


def test_the_lines_of_two_runs_link_them_where_no_heater_does():
    data = Detector(gain=10.2, drift=0.01).run(1, heaters=[500], offset=40_000)
    assert top_line(DRIFTING, data, DRIFTING.run(2, heaters=[3000])).mean() == pytest.approx(
        TOP_KEV, rel=5e-4
    )


def test_runs_that_nothing_links_are_warned_of():
    told, data = Listener(), DRIFTING.run(1, {}, heaters=[500], offset=40_000)
    DRIFTING.stabilised(data, DRIFTING.run(2, heaters=[3000]), told)
    assert "share no reference" in told.warnings[0]


@pytest.mark.parametrize("options", [{}, {"line": 2000}, {"heater_energy": 1000}])
def test_with_no_reference_it_says_so_and_changes_nothing(options):
    events, told = DRIFTING.run(3, {}, heaters=[1.5]), Listener()
    stable, _ = DRIFTING.stabilised(events, listener=told, **options)
    assert np.array_equal(stable["amplitude"], events["amplitude"])
    assert "'data' has no reference heater pulse" in told.warnings[0]


def test_lines_need_no_name_and_no_scale_to_show_the_gain():
    events, told = DRIFTING.run(4, OTHERS), Listener()
    stable, _ = DRIFTING.stabilised(events, listener=told)
    polonium = stable["amplitude"][events["true_kev"] == 5407.5]
    assert polonium.std() / polonium.mean() < 7e-4
    assert told.warnings == []


def test_outliers_tails_and_curvature_do_not_spoil_the_correction():
    events = DRIFTING.run(5, counts=6000, heaters=[3000])
    random = np.random.default_rng(5)
    spoiled = events["heater"] & (random.random(len(events)) < 0.3)
    on_tail = np.arange(len(events)) % 5 == 1
    curved = events["amplitude"] * (1 + 0.002 * (events["baseline"] / 500) ** 2)
    events = events.with_columns(
        sample=events["sample"] - 1500 * on_tail,
        baseline=events["baseline"] + 3000 * on_tail,
        amplitude=curved * np.where(spoiled, random.uniform(1, 2, len(events)), 1),
    )
    stable, _ = DRIFTING.stabilised(events)
    assert line_of(stable, TOP_KEV, DRIFTING.scale(stable)).std() < 1.15 * steady_width()
    assert np.array_equal(stable["amplitude_raw"], events["amplitude"])


def test_noise_that_moves_baseline_and_amplitude_together_is_not_taken_for_drift():
    events = Detector().run(6, heaters=[30.0])
    noise = np.random.default_rng(6).normal(size=len(events))
    events = events.with_columns(baseline=10 * noise, amplitude=events["amplitude"] - 2 * noise)
    assert np.array_equal(Detector().stabilised(events)[0]["amplitude"], events["amplitude"])


def test_a_jump_that_the_baseline_does_not_show_is_warned_of():
    events, told = DRIFTING.run(7, heaters=[3000]), Listener()
    jump = np.where(events["sample"] < 0.3 * events["sample"][-1], 1.01, 1)
    DRIFTING.stabilised(events.with_columns(amplitude=events["amplitude"] * jump), listener=told)
    assert "baseline does not show" in told.warnings[0]


def test_the_slow_baseline_follows_the_drift_through_noise_and_tails():
    times = np.arange(400_000)
    random = np.random.default_rng(8)
    samples = np.sort(random.integers(5000, 395_000, 150))
    drift = 200 * np.sin(times / 60_000)
    stream = drift + 5 * random.normal(size=len(times))
    for sample in samples:
        stream[sample : sample + 3000] += 1e4 * np.exp(-np.arange(3000) / 100)
    slow = slow_baselines(Stream(0, stream), samples, np.full(len(samples), 1e3), 626)
    assert np.isfinite(slow).mean() > 0.95
    assert np.sqrt(np.nanmean((slow - drift[samples]) ** 2)) < 0.3


@pytest.mark.parametrize("noisy", ["baseline", "baseline_slow"])
def test_the_baseline_that_the_gain_follows_better_is_used(noisy):
    events = DRIFTING.run(9, counts=6000, heaters=[3000])
    events = events.with_columns(baseline_slow=events["baseline"])
    events = events.with_columns(**{noisy: np.random.default_rng(9).normal(events[noisy], 100)})
    assert top_line(DRIFTING, events, events).std() < 1.15 * steady_width()


def test_another_triggers_rows_take_the_correction_of_the_event_beside_them():
    events = Table(sample=[1000, 9000], amplitude=[102.0, 49.0], amplitude_raw=[100.0, 50.0])
    rows = Table(sample=[1002, 5000, 8999], amplitude=[100.0, 7.0, 50.0])
    corrected = GainStabilizer().correct_also(rows, events, Detector().filter)
    assert corrected["amplitude"] == pytest.approx([102, 7, 49])


def stepped(events, *steps):
    """Each step is (the share of the run before it, its factor)."""
    share = events["sample"] / events["sample"][-1]
    factors = np.prod([np.where(share >= at, factor, 1) for at, factor in steps], axis=0)
    return events.with_columns(amplitude=events["amplitude"] * factors)


LARGE, SMALL, SEVERAL = [(0.3, 1.04)], [(0.8, 0.997)], [(0.2, 0.98), (0.45, 1.03), (0.9, 1.01)]


@pytest.mark.parametrize(
    ("steps", "detector", "heaters", "options"),
    [
        (SMALL, DRIFTING, (3000.0,), {}),
        (SEVERAL, DRIFTING, (3000.0,), {}),
        (LARGE, DRIFTING, (), {"line": TOP_KEV}),
        (SMALL, DRIFTING, (), {}),
        (SEVERAL, Detector(), (), {}),
    ],
)
def test_steps_in_the_gain_are_corrected_piece_by_piece(steps, detector, heaters, options):
    events, told = stepped(detector.run(10, counts=6000, heaters=heaters), *steps), Listener()
    stable, _ = detector.stabilised(events, listener=told, **options)
    energies = line_of(stable, TOP_KEV, detector.scale(stable))
    assert np.mean(np.abs(energies - TOP_KEV) < 3.5 * steady_width()) > 0.98
    assert f"{len(steps)} in all" in told.warnings[0]


def test_a_step_between_two_files_is_placed_at_their_gap_and_may_move_the_baseline():
    events = DRIFTING.run(11, counts=6000, heaters=[3000])
    gap = events["sample"][5000] - 10
    later = events["sample"] > gap
    moved = events.with_columns(
        amplitude=events["amplitude"] * np.where(later, 1.03, 1), baseline=events["baseline"] + 20_000 * later
    )
    told = Listener(segments=np.array([[0, gap], [gap + 1, 2**40]]))
    stable, _ = DRIFTING.stabilised(moved, listener=told)
    np.testing.assert_allclose(stable["amplitude"], DRIFTING.stabilised(events)[0]["amplitude"], rtol=1e-3)
    assert "wrong one" not in told.warnings[0]


@pytest.mark.parametrize("seed", range(3))
def test_drift_and_two_close_lines_are_no_step(seed):
    told = Listener()
    DRIFTING.stabilised(DRIFTING.run(seed, {2000.0: 7, 2050.0: 3}, heaters=SCAN), listener=told)
    assert not any("steps" in text for text in told.warnings)
