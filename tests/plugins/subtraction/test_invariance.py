"""How the run is cut, shared out or signed must not change a bit of it."""

import numpy as np
import pytest

from chainrun.core.testing import check_chain
from chainrun.plugins import Simulator
from support import crowd, toy


@pytest.fixture(scope="module")
def samples():
    """So crowded that nearly every pulse lies on another's lobes."""
    made = crowd.crowd(80)
    samples, rng = crowd.with_faults(made), np.random.default_rng(5)
    for start in rng.uniform(0, len(samples), 120):
        crowd.add_large(samples, start, 10 ** rng.uniform(1.7, 4.7))
    return np.rint(samples)


@pytest.fixture(scope="module")
def reference(samples, tmp_path_factory):
    result = toy.run_chain(tmp_path_factory.mktemp("reference"), samples, chain="cuore_subtract")
    assert result.events["recovered"].sum() > 20
    return result


@pytest.mark.parametrize("settings", [{"chunk_samples": 3001}, {"chunk_samples": 40_000, "jobs": 2}], ids=str)
@pytest.mark.slow
def test_chunks_and_jobs_change_nothing(samples, reference, settings, tmp_path):
    got = toy.run_chain(tmp_path, samples, chain="cuore_subtract", **settings)
    for name in ("events", "vetoes", "summary"):
        toy.assert_same(got.trees[name], reference.trees[name])


def test_polarity_changes_only_the_baseline(samples, reference, tmp_path):
    got = toy.run_chain(tmp_path, -samples, chain="cuore_subtract")
    toy.assert_same(got.events, reference.events, but=["baseline"])
    toy.assert_same(got.vetoes, reference.vetoes)


@pytest.mark.slow
def test_the_step_keeps_the_contract(samples):
    inputs = {"data": {"samples": samples, "sample_rate": toy.RATE_HZ}}
    steps = ["PulseSubtractor"]
    assert (
        check_chain("chains/cuore_subtract.yaml", inputs, settings={"window": toy.WINDOW}, steps=steps)
        == steps
    )


@pytest.mark.slow
def test_an_oversampled_stream_is_recovered_on_the_coarse_grid_in_any_chunks(tmp_path):
    source = Simulator(sample_rate=1000, duration="70 min", channels=1, po_rate="30 mHz").open([])
    length = source.channels[1].recorded_samples
    heater = dict(source.read_table("heater", 1, 0, length).columns)
    data = {"samples": source.read(1, 0, length), "sample_rate": 1000, "adc_per_kev": 15, "heater": heater}
    veto, whole = crowd.both_chains(tmp_path, data, window=10_000)
    cut = toy.run_chain(
        tmp_path, data, chain="cuore_subtract", window=10_000, chunk_samples=700_001, **crowd.FEW_INJECTIONS
    )
    toy.assert_same(cut.events, whole.events)
    toy.assert_same(cut.vetoes, whole.vetoes)
    assert crowd.plateau(veto) < 0.75 < 0.9 < crowd.plateau(whole)
