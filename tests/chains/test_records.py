"""Records in the engine: one row for each, the steps that follow, and the chains for streams."""

from pathlib import Path

import numpy as np
import pytest

from chainrun.core import ChainError, InputError
from chainrun.core.testing import check_chain
from support import toy
from support.formats import write_ljh
from support.records import fit, noise, pulses

pytestmark = pytest.mark.filterwarnings("ignore:(data|calibration). :UserWarning")
LENGTH = 200


def records(heights, seed=0, length=LENGTH, onset=80, decay=15):
    onsets = onset + np.random.default_rng(seed).random(len(heights))
    made = pulses(heights, onsets, length, rise=3, decay=decay) + 5 * noise(len(heights), length, seed)
    return np.rint(2000 + made).astype("u2")


def chain_with(folder, *steps):
    text = Path(__file__).parents[2].joinpath("chains/records.yaml").read_text()
    added = "".join(f"  - {step}\n" for step in steps)
    (path := folder / "more.yaml").write_text(text.replace("  - RecordSummary", added + "  - RecordSummary"))
    return path


@pytest.mark.parametrize("options", [{}, {"records": True}])
def test_records_that_touch_or_overlap_are_each_whole(options, tmp_path):
    heights = np.linspace(500, 3000, 40)
    starts = np.cumsum(np.resize([LENGTH, LENGTH - 1, LENGTH - 60, 5000], 40))
    paths = [
        write_ljh(tmp_path / f"chan{n}.ljh", records(n * heights, n), 1000, starts + 7 * n, channel=n)
        for n in (1, 2)
    ]
    settings = {"chunk_samples": 1024}
    chain = chain_with(tmp_path, "Coincidence: {window: 10}")
    events = fit(tmp_path, {"path": paths, **options}, chain, settings=settings).events
    assert events["record"].tolist() == [*range(40)] * 2
    np.testing.assert_allclose(events["amplitude"], [*heights, *2 * heights], atol=10)
    np.testing.assert_allclose(events["time_s"][:40] * 1000, starts - starts[0] + 82, atol=1)
    assert (events["multiplicity"] == 2).all()


def test_records_are_numbered_as_stored_and_copies_count_once(tmp_path):
    heights = np.linspace(500, 3000, 30)
    data, starts = records(heights), 1000 * np.arange(30)
    parts = {"late": slice(10, 30), "early": slice(0, 12)}
    paths = [write_ljh(tmp_path / f"{name}.ljh", data[p], 1000, starts[p]) for name, p in parts.items()]
    events = fit(tmp_path, paths).events
    assert events["record"].tolist() == [*range(20, 30), *range(20)]
    np.testing.assert_allclose(events["amplitude"], heights, atol=10)


def test_records_of_two_lengths_are_refused(tmp_path):
    for name, length in (("a", 200), ("b", 300)):
        np.save(tmp_path / f"{name}.npy", records(np.full(10, 900), length=length))
    with pytest.raises(InputError, match="record 0 has 200 samples, and record 10 has 300"):
        fit(tmp_path, {"path": str(tmp_path / "*.npy"), "sample_rate": 1000, "records": True})


@pytest.mark.slow
def test_rows_do_not_depend_on_the_cut(tmp_path):
    data = records(np.linspace(0, 3000, 5000))
    whole = fit(tmp_path, data)
    cut = fit(tmp_path, data, jobs=2, settings={"chunk_samples": 77_777})
    toy.assert_same(whole.events, cut.events)
    toy.assert_same(whole.summary, cut.summary)


def test_the_steps_keep_the_contract():
    data = {"samples": records(np.linspace(0, 3000, 100)), "sample_rate": 1000, "records": True}
    assert check_chain("chains/records.yaml", {"data": data}) == ["RecordFitter", "RecordSummary"]


def test_gain_energy_cuts_spectrum_and_report_follow(tmp_path):
    random = np.random.default_rng(0)
    energies, drift = random.choice([600.0, 1000, 1700, 2200], 3000), np.sin(np.arange(3000) / 300)
    data = records(5 * energies * (1 - 0.01 * drift)) + 300 * drift[:, None]
    data[::10] += pulses(np.full(300, 2000), 100, LENGTH, rise=3, decay=15)
    fired = np.flatnonzero(energies == 2200)
    heater = {"sample": fired * (LENGTH + 1) + 79, "energy_kev": 2200}
    chain = chain_with(
        tmp_path,
        "GainStabilizer",
        "EnergyCalibrator: {lines: [600, 1000, 1700], quadratic: false}",
        "Select: {cuts: {pile_up: 0, heater: 0}}",
        "Histogram: {column: energy_kev, range: [0, 2000]}",
    )
    given = {"samples": data, "sample_rate": 1000, "records": True, "heater": heater}
    result = fit(tmp_path, given, chain, report=True)
    kept = np.flatnonzero((energies < 2200) & (np.arange(3000) % 10 > 0))
    assert result.events["record"].tolist() == kept.tolist()
    # The drift alone would give 25 sigma.
    assert np.std(result.events["energy_kev"] - energies[kept]) < 1.5 * result.summary["sigma_filtered_kev"]
    assert result.summary["energy_kev_histogram_entries"] == len(kept)
    page = result.run.report.read_text()
    assert "could not be drawn" not in page
    assert page.count("<img") >= 8


def test_a_step_for_streams_is_named(tmp_path):
    with pytest.raises(ChainError, match=r"DataQuality needs 'stream'.*Remove the step"):
        fit(tmp_path, records(np.full(10, 900)), chain_with(tmp_path, "DataQuality"))


@pytest.mark.parametrize(
    ("made", "window", "problem"),
    [
        ({"onset": 300}, 600, "leaves 0 of their 600 samples to search"),
        ({"onset": 60}, 256, "the pulse at sample 62 is not among them"),
        ({"onset": 140, "decay": 150}, 240, "took for noise hold their pulses or tails"),
        ({"onset": 300}, 700, "looks like triggered records"),
    ],
)
def test_chains_for_streams_stop_and_name_the_chain_for_records(made, window, problem, project, tmp_path):
    data = records(np.geomspace(100, 5000, 60), length=600, **made)
    inputs = {"calibration": toy.recording(60_000).samples} | (
        {"noise": toy.noise(60_000)} if window == 600 else {}
    )
    chain = "any_detector" if "noise" in inputs else project / "tests/released/0.1.0/chains/cuore_lowthr.yaml"
    with pytest.raises(InputError, match=f"{problem}.*chains/records.yaml"):
        fit(tmp_path, data, chain, settings={"window": window}, **inputs)
