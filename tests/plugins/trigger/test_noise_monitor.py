"""Noise that changes along a run, against the truth of what was made."""

import numpy as np
import pytest
import uproot
from hypothesis import given, strategies as st
from scipy import stats

from chainrun.plugins import Simulator, VetoReason
from chainrun.plugins.trigger import noise_level
from support import toy

LENGTH = 600_000
LOUD = slice(200_000, 320_000)
BURSTS = (52_000, 101_000, 400_500, 517_000)


def dead(result, reasons=tuple(VetoReason)):
    """For each sample, whether a veto with one of these reasons covers it."""
    mask = np.zeros(round(result.summary["recorded_time_s"] * result.summary["sample_rate_hz"]), bool)
    for start, stop, reason in zip(
        *(result.vetoes[name] for name in ("start", "stop", "reason")), strict=True
    ):
        mask[start:stop] |= reason in reasons
    return mask


@pytest.fixture(scope="module")
def made():
    """Heights of 2000, 20, 3000 and 75 sigma. The noise is 2.5 times larger for a fifth of the run."""
    made, factors = toy.recording(LENGTH), np.ones(LENGTH)
    factors[LOUD] = 2.5
    for start in BURSTS:
        factors[start : start + 1500] = 3
    made.steady, made.factors = made.samples, factors
    made.samples = made.samples + (factors - 1) * toy.noise(LENGTH)
    return made


@pytest.fixture(scope="module", params=["cuore_lowthr", "cuore_subtract"])
def unsteady(request, made, tmp_path_factory):
    few = {"InjectionEfficiency__pulses": 60, "ShapeCut__pulses": 500} if "subtract" in request.param else {}
    return toy.run_chain(tmp_path_factory.mktemp("unsteady"), made.samples, chain=request.param, **few)


def test_the_false_rate_holds_and_real_pulses_are_kept(made, unsteady):
    assert np.sum(toy.distance_to(unsteady.events["sample"], made.positions) > 6) <= 3
    assert toy.distance_to(made.positions, unsteady.events["sample"]).max() <= 6


def test_loud_time_is_dead_and_little_else(made, unsteady):
    loud = dead(unsteady, [VetoReason.NOISE])
    assert loud[made.factors > 1].mean() > 0.995
    assert loud[made.factors == 1].mean() < 0.02
    assert unsteady.summary["live_time_s"] == pytest.approx((~dead(unsteady)).sum() / toy.RATE_HZ)
    assert unsteady.summary["loud_time_s"] == pytest.approx(loud.sum() / toy.RATE_HZ)
    assert "not steady" in unsteady.warned


def test_events_carry_the_noise_round_them_and_are_judged_by_it(made, unsteady):
    events, sigma = unsteady.events, unsteady.summary["sigma_filtered"]
    inside = (events["sample"] > LOUD.start) & (events["sample"] < LOUD.stop)
    assert np.median(events["sigma_local"][inside]) == pytest.approx(2.5 * sigma, rel=0.06)
    assert np.median(events["sigma_local"][~inside]) == sigma
    assert events["in_veto"][inside].all()
    assert 0.6 < np.median(events["shape_indicator"][inside & (events["snr"] < 100)]) < 1.5


def test_the_history_shows_the_change(made, unsteady):
    rows, summary = unsteady.trees["history"], unsteady.summary
    inside = (rows["start"] > LOUD.start) & (rows["stop"] < LOUD.stop)
    assert np.median(rows["sigma"][inside]) == pytest.approx(2.5 * summary["sigma_filtered"], rel=0.05)
    assert np.median(rows["sigma"][~inside]) == pytest.approx(summary["sigma_filtered"], rel=0.05)
    assert np.median(rows["threshold"][inside]) == pytest.approx(2.5 * summary["threshold"], rel=0.06)
    assert np.median(rows["baseline"]) == pytest.approx(5000, abs=5)
    assert np.nanmedian(rows["reference_amplitude"]) == pytest.approx(12_000, rel=0.01)
    assert rows["live_share"] @ rows["recorded_time_s"] == pytest.approx(summary["live_time_s"])
    assert rows["trigger_rate_hz"] @ rows["recorded_time_s"] == pytest.approx(summary["triggers"])


def test_rows_depend_on_neither_chunks_nor_jobs(made, tmp_path):
    samples = made.samples[280_000:550_000].copy()
    samples[200_000:205_000] = 5000 + np.random.default_rng(0).normal(size=5000)
    whole, cut = (
        toy.run_chain(tmp_path, samples, **more) for more in ({}, {"chunk_samples": 23_456, "jobs": 2})
    )
    assert {VetoReason.NOISE, VetoReason.SILENT} <= set(whole.vetoes["reason"].tolist())
    for tree in ("events", "vetoes", "history"):
        toy.assert_same(whole.trees[tree], cut.trees[tree])


def test_on_steady_noise_it_changes_nothing_even_at_the_threshold(made, tmp_path):
    samples = made.steady.astype(float)
    for position, height in zip(made.positions + 1500, np.linspace(12, 32, len(made.positions)), strict=True):
        toy.add_pulse(samples, position, height)
    watched = toy.run_chain(tmp_path, samples)
    blind = toy.run_chain(tmp_path, samples, NoiseMonitor__tolerance=10)
    assert np.sum(blind.events["snr"] < 6) > 40
    assert len(blind.events["sample"]) - len(watched.events["sample"]) <= 1
    assert watched.summary["live_time_s"] > 0.995 * blind.summary["live_time_s"]
    assert "steady" not in watched.warned


def test_a_chain_without_the_monitor_is_told_to_add_it(made, tmp_path, project):
    released = project / "tests/released/0.1.0/chains/cuore_lowthr.yaml"
    assert "Add NoiseMonitor" in toy.run_chain(tmp_path, made.samples, chain=released).warned


def fakes(samples, truth):
    """A vibration goes on for over two seconds."""
    pulses, spikes, vibrations = (truth["sample"][np.isin(truth["kind"], kinds)] for kinds in ((0, 1), 2, 3))
    is_real = (toy.distance_to(samples, pulses) <= 10) | (toy.distance_to(samples, spikes) <= 20)
    return np.sum(~is_real & (toy.distance_to(samples, vibrations + 135) > 165))


@pytest.mark.parametrize(
    ("conditions", "most"),
    [({"noise_changes": [["8 h", "12.8 h", 2.5]]}, 30), ({"burst_rate": 2 / 3600}, 60)],
)
@pytest.mark.slow
def test_a_simulated_day(conditions, most, tmp_path):
    data = {"reader": "simulator", "channels": 1, **conditions}
    calibration = {"reader": "simulator", "channels": 1, "run": "calibration", "duration": "2 h"}
    result = toy.run_chain(tmp_path, data, calibration, window=626)
    truth = Simulator(**conditions).open([]).read_table("truth", 1, 0, 86_400 * 125)
    assert fakes(result.events["sample"], truth) <= most
    assert result.summary["loud_time_s"] > 2000
    assert result.summary["plateau_efficiency"] == pytest.approx(0.88, abs=0.02)


@pytest.mark.parametrize(("chain", "steady_efficiency"), [("cuore_lowthr", 0.880), ("cuore_subtract", 0.969)])
def test_an_unsteady_simulation_that_is_not_ours(test_data, chain, steady_efficiency, tmp_path):
    data, calibration = (test_data / "simulated" / f"{name}.root" for name in ("unsteady", "calibration"))
    result = toy.run_chain(tmp_path, data, calibration, chain=chain, window=626)
    assert fakes(result.events["sample"], uproot.open(data)["truth"].arrays(library="np")) <= 30
    hour, is_dead = 3600 * 125, dead(result)
    assert is_dead[3 * hour + 1000 : 5 * hour].all()
    assert is_dead[9 * hour : int(9.5 * hour)].all()
    curve = result.trees["efficiency"]
    fired, detected = (curve[name][curve["energy_kev"] >= 12].sum() for name in ("fired", "detected"))
    assert detected / (fired * 11.5 / 12) == pytest.approx(steady_efficiency, abs=0.02)


@given(st.lists(st.one_of(st.just(np.nan), st.floats(0, 50)), min_size=1, max_size=40), st.integers(0, 9))
def test_the_running_mean_agrees_with_a_loop(powers, half):
    near = [np.array(powers[max(i - half, 0) : i + half + 1]) for i in range(len(powers))]
    expected = [np.nansum(each) / max(np.isfinite(each).sum(), 1) for each in near]
    np.testing.assert_allclose(noise_level.running_mean(np.array(powers), half)[0], expected, atol=1e-3)


@pytest.mark.parametrize("freedom", [20, 70, 2000])
def test_the_limit_is_that_of_a_chi_square(freedom):
    expected = stats.chi2.isf(stats.norm.sf(4), freedom) / freedom
    assert noise_level.chi_square_limit(freedom, 4) == pytest.approx(expected, rel=0.01)
