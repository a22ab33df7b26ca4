"""What subtraction wins on a toy detector, and that it falls back to the veto where it cannot win."""

import numpy as np
import pytest

from chainrun.core import ChainError, run
from chainrun.plugins.quality.reasons import VetoReason
from support import crowd, toy


@pytest.fixture(scope="module")
def made():
    return crowd.crowd()


@pytest.fixture(scope="module")
def results(made, tmp_path_factory):
    return crowd.both_chains(tmp_path_factory.mktemp("crowd"), made.samples)


def rows_at(result, positions):
    return np.abs(result.events["sample"] - np.asarray(positions)[:, None]).argmin(axis=1)


def assert_no_worse(made, veto, subtracted):
    assert made.found(subtracted) >= made.found(veto)
    assert made.fakes(subtracted) <= made.fakes(veto) + 1
    kept = made.large[toy.distance_to(made.large, veto.events["sample"]) <= 4]
    assert np.all(toy.distance_to(kept, subtracted.events["sample"]) <= 4)
    length = len(made.samples)
    assert not np.any(crowd.dead_mask(subtracted, length) & ~crowd.dead_mask(veto, length))


def test_small_pulses_under_the_lobes_are_recovered(made, results):
    veto, subtracted = results
    assert made.found(veto) < 0.05
    assert made.found(subtracted) > 0.97
    assert made.fakes(subtracted) <= 1
    assert subtracted.events.keys() == {*veto.events, "recovered", "shape_ok", "shape_limit"}
    recovered = subtracted.events["sample"][subtracted.events["recovered"]]
    assert len(recovered) > 95
    assert toy.distance_to(recovered, veto.events["sample"]).min() > 4


def test_a_recovered_pulse_is_measured_as_if_the_large_one_were_not_there(made, results, tmp_path):
    alone = toy.noise(len(made.samples)) + 5000
    for position in made.small:
        crowd.add_large(alone, position - crowd.MIDDLE_OF_RISE, crowd.SMALL)
    _, subtracted = results
    expected = toy.run_chain(tmp_path, alone, made.samples)
    got, want = (
        {name: values[rows_at(result, made.small)] for name, values in result.events.items()}
        for result in (subtracted, expected)
    )
    error = (got["amplitude"] - want["amplitude"]) / subtracted.summary["sigma_filtered"]
    assert abs(np.median(error)) < 0.15
    assert np.quantile(np.abs(error), 0.9) < 0.7
    assert np.median(got["shape_indicator"] / want["shape_indicator"]) == pytest.approx(1, abs=0.25)
    assert np.abs(got["baseline"] - 5000).max() < 40


def test_a_lone_large_pulse_keeps_its_row(made, results):
    veto, subtracted = results
    lone = made.large[toy.distance_to(made.large, made.small) > 900]
    assert len(lone) > 80
    # Each chain learns the scale of the score from its own events.
    for name in veto.events.keys() - {"pile_up_score"}:
        np.testing.assert_array_equal(
            subtracted.events[name][rows_at(subtracted, lone)], veto.events[name][rows_at(veto, lone)]
        )


def test_live_time_is_what_the_vetoes_leave_and_pulses_are_found_in_it(made, results):
    veto, subtracted = results
    dead = crowd.dead_mask(subtracted, len(made.samples))
    assert subtracted.summary["live_time_s"] == pytest.approx(np.sum(~dead) / toy.RATE_HZ)
    assert dead.mean() < 0.05 < 0.2 < crowd.dead_mask(veto, len(dead)).mean()
    assert dead[np.rint(made.large).astype(int) + 5].all()
    np.testing.assert_array_equal(subtracted.events["in_veto"], dead[subtracted.events["sample"]])


def test_two_large_pulses_on_each_others_lobes_get_their_own_amplitudes(tmp_path):
    made = crowd.crowd(small=40_000)
    veto, subtracted = crowd.both_chains(tmp_path, made.samples)
    assert veto.events["snr"][rows_at(veto, made.small)].std() > 100
    assert subtracted.events["snr"][rows_at(subtracted, made.small)].std() < 5


@pytest.mark.parametrize("spread", [0.001, 0.01, 0.2])
def test_pulses_that_vary_fall_back_to_the_veto(spread, tmp_path):
    made = crowd.crowd(120, spread=spread)
    veto, subtracted = crowd.both_chains(tmp_path, made.samples)
    assert_no_worse(made, veto, subtracted)
    # Live time must not be claimed where small pulses are lost.
    dead = crowd.dead_mask(subtracted, len(made.samples))
    missed = made.small[toy.distance_to(made.small, subtracted.events["sample"]) > 4]
    assert np.sum(~dead[np.rint(missed).astype(int)]) <= 1
    assert (made.found(subtracted) > 0.8) == (spread == 0.001)


def test_with_too_few_pulses_the_veto_stands(tmp_path):
    veto, subtracted = crowd.both_chains(tmp_path, crowd.crowd(15).samples)
    assert "nothing is subtracted" in subtracted.warned
    assert not subtracted.events.pop("recovered").any()
    toy.assert_same({name: subtracted.events[name] for name in veto.events}, veto.events)
    toy.assert_same(subtracted.vetoes, veto.vetoes)


@pytest.mark.slow
def test_the_calibration_input_is_learnt_from_too(made, tmp_path):
    few = crowd.crowd(12, seed=1)
    subtracted = toy.run_chain(tmp_path, few.samples, made.samples, "cuore_subtract")
    assert subtracted.summary["subtraction_pulses"] > 200
    assert few.found(subtracted) == 1


def test_clipped_pulses_spikes_and_heights_never_seen_stay_vetoed(made, tmp_path):
    samples = made.samples.copy()
    giant, clipped, spike = ((made.large[1::2] + crowd.SPACING / 2).astype(int)[[10, 40, 70]]).tolist()
    crowd.add_large(samples, giant, 100_000)
    crowd.add_large(samples, clipped, 400_000)
    samples[spike] += 20_000
    data = {"samples": np.minimum(samples, 90_000), "sample_rate": toy.RATE_HZ}
    veto, subtracted = crowd.both_chains(tmp_path, data)
    before, after = (crowd.dead_mask(result, len(samples)) for result in (veto, subtracted))
    for position in (giant, clipped, spike):
        near = slice(position - 100, position + 100)
        assert before[near].mean() > 0.5
        assert after[near].mean() >= 0.95 * before[near].mean()
    assert subtracted.events["saturated"].sum() == 1
    assert VetoReason.CLIPPED in subtracted.vetoes["reason"]
    assert made.found(subtracted) > 0.9


def test_faults_beside_large_pulses_make_no_fakes(made, tmp_path):
    samples = crowd.with_faults(made)
    veto, subtracted = crowd.both_chains(tmp_path, samples)
    assert_no_worse(made, veto, subtracted)
    assert made.found(subtracted) > 0.7


FILTER = """
from chainrun.plugins import LinearFilter

class Sharp(LinearFilter):
    '''Narrower and noisier than the matched filter.'''

    def transfer(self, signal, noise, frequencies_hz):
        return signal.conj() / (noise + abs(300 * signal) ** 2)
"""
STEPS = "DataQuality, AveragePulser, NoiseAverager, {}, OptimumTrigger, LobeVeto, {}, Summary"


def run_steps(folder, made, filter, steps, **files):
    for name, text in files.items():
        (folder / f"{name}.py").write_text(text)
    plugins = ", ".join(f"{name}.py" for name in files)
    head = f"plugins: [{plugins}]\nwindow: 256\ninputs: {{data: {{}}, calibration: {{}}}}\n"
    (folder / "own.yaml").write_text(f"{head}processors: [{STEPS.format(filter, steps)}]\n")
    data = {"samples": made.samples, "sample_rate": toy.RATE_HZ}
    return toy.Result(
        run(folder / "own.yaml", {"data": data}, output=folder / "own.root", report=False, force=True)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_follows_a_filter_of_the_users(tmp_path):
    made = crowd.crowd(small=300)
    veto, subtracted = (
        run_steps(tmp_path, made, "Sharp", steps, sharp=FILTER)
        for steps in ("ShapeIndicator", "ShapeIndicator, PulseSubtractor")
    )
    assert_no_worse(made, veto, subtracted)
    assert made.found(subtracted) > 0.9


MARKER = """
from chainrun.core import Processor, makes_table

class Marker(Processor):
    '''Adds a column.'''

    @makes_table("events")
    def mark(self, events):
        return events.with_columns(mine=events["snr"])
"""


@pytest.mark.parametrize(
    ("steps", "advice"),
    [
        ("PulseSubtractor, ShapeIndicator", "ShapeIndicator makes later"),
        ("ShapeIndicator, Marker, PulseSubtractor", "cannot fill the column 'mine'"),
    ],
)
def test_a_wrong_place_in_the_chain_is_refused(made, steps, advice, tmp_path):
    with pytest.raises(ChainError, match=advice):
        run_steps(tmp_path, made, "MatchedFilter", steps, marker=MARKER)


def test_the_report_shows_the_subtraction(made, tmp_path):
    result = toy.run_chain(tmp_path, made.samples[:90_000], chain="cuore_subtract", report=True)
    assert 'alt="Subtraction of large pulses' in result.run.report.read_text()
    assert not result.run.warnings


def test_a_subtracted_pulse_is_not_in_its_own_veto(tmp_path):
    samples = toy.noise(200_000)
    for first in np.arange(1500.3, 198_000, 1500.1):
        toy.add_pulse(samples, first, 8000)
        if first % 6000 < 1500:
            toy.add_pulse(samples, first + 140 + first % 37, 8000)
    veto, subtracted = (result.events for result in crowd.both_chains(tmp_path, samples))
    assert np.mean(veto["in_veto"][veto["amplitude"] > 5000]) > 0.15
    assert np.mean(subtracted["in_veto"][subtracted["amplitude"] > 5000]) < 0.03
