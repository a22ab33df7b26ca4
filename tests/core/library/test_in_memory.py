import copy
import pickle
import tempfile
from dataclasses import dataclass

import awkward as ak
import numpy as np
import pytest

from chainrun.core import ChainrunError, Processor, Result, makes_result, makes_table, run
from chainrun.core.cli import main
from chainrun.io import open_input, open_output, write_native
from chainrun.plugins import AveragePulser, DataQuality, MatchedFilter, NoiseAverager, OptimumTrigger, Select
from support import toy

SAMPLES = toy.recording(150_000).samples
DATA = {"data": {"samples": SAMPLES, "sample_rate": toy.RATE_HZ}}
STEPS = [DataQuality(), AveragePulser(by_energy=False), NoiseAverager(), MatchedFilter(), OptimumTrigger()]
WINDOW = {"window": toy.WINDOW}


@pytest.fixture(scope="module")
def done():
    return run([*STEPS, "LobeVeto", "Summary"], DATA, settings=WINDOW, output=False)


def test_it_gives_the_rows_of_the_command_and_leaves_no_file(tmp_path, monkeypatch, short_runs):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    in_memory = run("chains/cuore_lowthr.yaml", settings=short_runs, output=False)
    assert (in_memory.output, in_memory.report, list(tmp_path.iterdir())) == (None, None, [])
    assert main(["chains/cuore_lowthr.yaml", *(f"--set={k}={v}" for k, v in short_runs.items())]) == 0
    written = open_output("cuore_lowthr.root")
    assert sorted(in_memory.trees) == sorted(written.trees)
    for name in written.trees:
        assert ak.array_equal(in_memory[name], written[name], equal_nan=True), name
    assert in_memory.provenance["chain"] == written.provenance["chain"]


def test_a_list_a_dict_and_the_provenance_are_the_same_chain(done):
    steps = ["DataQuality", {"AveragePulser": {"by_energy": False}}, NoiseAverager, *STEPS[3:], "LobeVeto"]
    as_dict = run({"window": "256 ms", "inputs": DATA, "processors": steps}, output=False)
    opened = open_input(SAMPLES, sample_rate=toy.RATE_HZ)
    again = done.provenance["chain"] | {"inputs": {"data": opened}}
    for other in (as_dict, run(again, output=False, jobs=2)):
        assert ak.array_equal(other.events, done.events, equal_nan=True)


def test_a_list_needs_no_window_and_takes_settings_and_a_step_twice():
    cuts = [Select(cuts={"snr": {"min": 10}}), Select(cuts={"amplitude": {"max": 1000}})]
    made = run(
        [*STEPS, "LobeVeto", *cuts],
        DATA,
        settings={"Select_2.cuts": {"amplitude": {"max": 9000}}},
        output=False,
    )
    assert 256 <= made.result(0, "window") < 2000
    assert made.events.snr.to_numpy().min() >= 10
    assert 7000 < made.events.amplitude.to_numpy().max() <= 9000


@dataclass(frozen=True)
class Count(Result):
    events: int


class Mine(Processor):
    factor: float = 2.0

    @makes_table("events")
    def double(self, events):
        return events.with_columns(mine=self.factor * events["amplitude"])

    @makes_result("count")
    def count(self, events):
        return Count(len(events))


def test_a_processor_need_not_be_installed():
    made = run([*STEPS, Mine(factor=3)], DATA, settings=WINDOW, output=False)
    assert ak.all(made.events.mine == 3 * made.events.amplitude)
    assert made.result(0, "count") == Count(len(made.events))
    assert made.result(0, "count")._repr_png_() is None


def test_the_filter_applies_to_any_array(done):
    filter = done.result(0, "filter")
    other = toy.noise(5000, seed=5) + 77
    toy.add_pulse(other, 2000, 500)
    literal = np.convolve(other, filter.kernel)[toy.WINDOW // 2 :][:5000]
    np.testing.assert_allclose(filter.apply(other)[200:-200], literal[200:-200], atol=0.01 * filter.sigma)
    assert filter.apply([other, 2 * other]).max(axis=1) == pytest.approx([500, 1000], abs=8 * filter.sigma)


def test_results_and_figures_draw_themselves(done):
    assert {"pulse", "noise", "filter", "trigger", "lobes"} <= done.results(0).keys()
    assert done.result(0, "filter")._repr_png_().startswith(b"\x89PNG")
    assert done.result(0, "noise").plot().axes[0].get_xscale() == "log"
    figures = done.figures(0)
    assert figures["Raw and filtered traces"]._repr_png_().startswith(b"\x89PNG")


def test_a_written_run_gives_the_same_until_its_file_is_replaced(done, tmp_path, monkeypatch):
    monkeypatch.setattr("chainrun.core.library.products._MOST_BYTES_HELD", 1000)
    arguments = {"settings": WINDOW, "output": tmp_path / "<b>&.root", "report": False, "force": True}
    written = run([*STEPS, "LobeVeto", "Summary"], DATA, **arguments)
    assert ak.array_equal(written.events, done.events, equal_nan=True)
    assert written.figures(0).keys() == done.figures(0).keys()
    for page in (written._repr_html_(), open_output(written.output)._repr_html_()):
        assert "&lt;b&gt;&amp;.root" in page
        assert f"<td>{len(done.events)}</td>" in page
    run(STEPS, DATA, **arguments)
    with pytest.raises(ChainrunError, match="replaced by another run"):
        written["summary"]


def test_a_run_pickles(done):
    for other in (pickle.loads(pickle.dumps(done)), copy.deepcopy(done)):
        assert other.result(0, "filter").sigma == done.summary.sigma_filtered[0]
        assert len(other["vetoes"]) == len(done.vetoes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: run(DataQuality(), DATA), r"a list such as \[DataQuality"),
        (lambda _: run([], DATA), "needs a list of `processors:`"),
        (lambda _: run([*STEPS, 5.5], DATA), "step 6 of the chain: there is no processor '5.5'"),
        (lambda _: run([print], DATA), "step 1 of the chain: expected the name of a processor"),
        (lambda _: run([dict], DATA), "dict is not a processor"),
        (lambda _: run(STEPS[3:], DATA), "step 1 of the chain: MatchedFilter needs 'pulse'.*AveragePulser"),
        (lambda _: run({"procesors": STEPS}, DATA), "Did you mean 'processors'"),
        (lambda _: run(STEPS), "the input 'data' has no file"),
        (lambda _: run(STEPS, {"date": SAMPLES}), "Did you mean 'data'"),
        (lambda _: run(STEPS, {"data": SAMPLES}), "sample_rate"),
        (lambda _: run(STEPS, DATA, settings=["window=1"]), "`settings` is a dict"),
        (lambda _: run(STEPS, DATA, output=True), "or False to write none"),
        (lambda _: run(STEPS, DATA, output=False, resume=True), "needs an `output`"),
        (lambda done: done["event"], "Did you mean 'events'"),
        (lambda done: done.result(0, "filtre"), "Did you mean 'filter'"),
        (lambda done: done.result("filter", 0), "no channel 'filter'"),
        (lambda done: done.result(0, "trigger").plot(), "no curve"),
        (lambda done: done.result(0, "filter").apply("run.root"), "must be a row of numbers"),
        (lambda done: done.waveforms([1, 2], 5, 5), "`channel` and `sample`"),
        (lambda done: done.waveforms(done.events, -5, 5), "`before` is -5"),
        (lambda done: done.waveforms(done.events, 0, "1e9 s"), "at most"),
        (lambda done: done.waveforms({"channel": 4, "sample": 1}, 5, 5), "no channel 4"),
        (lambda _: open_input("none.root"), "there is no file"),
        (lambda _: open_input(SAMPLES, sample_rte=1), "Did you mean 'sample_rate'"),
        (lambda _: open_input(SAMPLES, sample_rate=1).read(1), "no channel 1. It has: 0"),
        (lambda _: open_input(SAMPLES, sample_rate=1).read(0, 0.5, 7), "sample numbers"),
        (lambda _: open_input(SAMPLES, sample_rate=1).read(0, 10**6, 10**7), "runs from 0 to 150000"),
    ],
)
def test_wrong_arguments_get_a_message(done, call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ChainrunError, match=message):
        call(done)
    assert not list(tmp_path.iterdir())


def test_an_input_opens_as_in_a_chain(tmp_path):
    heater = {"sample": [5, 50], "energy_kev": 3.0}
    write_native(tmp_path / "a.root", {7: SAMPLES[:600].reshape(3, 200)}, 125, records=True, heater=heater)
    opened = open_input(tmp_path / "a*.root")
    assert opened.read(7, 10, 20).dtype == np.int32
    np.testing.assert_array_equal(opened.read(7, 199, 202), [SAMPLES[199], np.nan, SAMPLES[200]])
    assert np.isfinite(opened.read(7)).sum() == 600
    assert opened.table("heater", 7).sample.tolist() == [5, 50]
    assert "<td>600</td>" in opened._repr_html_()
    assert list(open_input(reader="simulator", channels=[2]).channels) == [2]
