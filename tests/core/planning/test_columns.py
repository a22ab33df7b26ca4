"""Declared columns are checked before the run, and describe the output."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import uproot

from chainrun.core import (
    ChainError,
    Column,
    Processor,
    Result,
    Table,
    describes,
    makes_result,
    makes_table,
    run,
)
from chainrun.core.cli import main
from chainrun.core.testing import check_processor
from chainrun.io import open_output

RELEASED = Path(__file__).parents[2] / "formats/output_1.root"
DATA = {"data": {"samples": {1: np.arange(100.0), 2: np.arange(100.0)}, "sample_rate": 1}}
LEARNING = ["DataQuality", "AveragePulser", "NoiseAverager", "MatchedFilter", "OptimumTrigger"]
NASTY = "<b>Height</b> [3]/F:x {y}"


class Ticks(Processor):
    name_of_level: str = "level"

    @makes_table(
        "events",
        "vetoes",
        adds={"events": {"{name_of_level}": Column(NASTY, "mV/s")}, "vetoes": {"reason": Column("Why")}},
    )
    def tick(self, stream):
        samples = np.arange(stream.start, stream.stop)
        events = Table({"sample": samples, self.name_of_level: stream.samples})
        return events, Table(start=samples[:0], stop=samples[:0], reason=samples[:0])


@dataclass(frozen=True)
class Total(Result):
    of: str

    @describes({"{of}_total": Column("Sum of {of}", "mV")})
    def summary(self):
        return {f"{self.of}_total": 1.0}

    @describes(lambda self: {"parts": {self.of: Column("One part")}})
    def tables(self):
        return {"parts": Table({self.of: [1.0]})}


class Adder(Processor):
    column: str = "level"

    @makes_result("total", uses={"events": ("{column}", "sample"), "vetoes": ("reason",)})
    def add(self, vetoes, events):
        return Total(self.column)


class Undeclared(Processor):
    @makes_table("events")
    def add(self, events):
        return events.with_columns(extra=np.ones(len(events)))


class Overriding(Ticks):
    def tick(self, stream):
        events, vetoes = super().tick(stream)
        return events.with_columns(extra=np.ones(len(events))), vetoes


def test_declarations_reach_the_titles_the_provenance_and_the_report(tmp_path):
    done = run(
        [Ticks(name_of_level="volts"), Undeclared, Adder(column="volts")], DATA, output=tmp_path / "a.root"
    )
    with uproot.open(done.output) as file:
        assert file["events/volts"].title == "<b>Height< per b> (3) per F,x {y} (mV per s)"
        assert file["events/volts"].array().tolist() == [*range(100)] * 2
        assert (file["summary/volts_total"].title, file["parts/volts"].title) == (
            "Sum of volts (mV)",
            "One part",
        )
        assert file["events/extra"].title == "extra/D"
    assert done.provenance["columns"]["events"] == {"volts": {"description": NASTY, "unit": "mV/s"}}
    assert "<dt>volts [mV/s]</dt><dd>&lt;b&gt;Height&lt;/b&gt;" in done.report.read_text()

    histogram = {"Histogram": {"column": "volts", "range": [0, 100]}}
    later = run([histogram], {"data": done.output}, output=tmp_path / "b.root", report=False)
    assert later.provenance["columns"]["events"] == done.provenance["columns"]["events"]
    assert open_output(later.output).results(1)["volts_histogram"].axes[0].label == "Volts [mV/s]"


def test_the_columns_of_a_released_output_are_described_by_its_steps():
    done = run([{"Histogram": {"column": "amplitude", "range": [0, 1e5]}}], {"data": RELEASED}, output=False)
    assert done.result(1, "amplitude_histogram_bins").counts.x_title == "Amplitude [input units]"


@pytest.mark.parametrize("steps", [[Ticks, Undeclared], [Overriding]])
def test_any_column_may_follow_a_method_that_declares_none(steps):
    assert run([*steps, {"Select": {"cuts": {"extra": 1}}}], DATA, output=False).exit_status == 0


def test_the_options_of_each_channel_are_checked():
    with pytest.raises(ChainError, match=r"Adder needs the column 'levl' of 'events'.* Did you mean 'level'"):
        run([Ticks, Adder], DATA, settings={"channels.2.Adder.column": "levl"}, output=False)


@pytest.mark.parametrize(
    ("steps", "advice"),
    [
        ([*LEARNING, "Select: {cuts: {in_veto: 0}}"], "Add LobeVeto before it."),
        ([*LEARNING, "Select: {cuts: {in_veto: 0}}", "LobeVeto"], "LobeVeto makes it later in the chain"),
        ([*LEARNING, "Histogram: {column: rise_time_s, range: [0, 1]}"], "Add PulseParameters before it."),
        ([*LEARNING, "Select: {cuts: {in_veto: null, snr: {min: 5}, sample: {min: 0}}}"], None),
        (["Select: {cuts: {pulse_like: 1}}"], "Add FixedShapeCut to this chain, or to the one that made the"),
        (["Select: {cuts: {amplitud: 1}}"], "Did you mean 'amplitude'?"),
        (["Coincidence", "Select: {cuts: {multiplicity: 1, snr: {min: 5}}}"], None),
    ],
)
def test_check_names_the_step_that_would_make_a_column(steps, advice, tmp_path, capsys):
    simulated = "{data: {reader: simulator}, calibration: {reader: simulator}}"
    inputs = simulated if steps[0] == LEARNING[0] else f"{{data: {RELEASED}}}"
    lines = ["window: 626", f"inputs: {inputs}", "processors:", *(f"- {step}" for step in steps)]
    (tmp_path / "c.yaml").write_text("\n".join(lines))
    assert main([str(tmp_path / "c.yaml"), "--check"]) == (2 if advice else 0)
    error = capsys.readouterr().err
    assert (advice in error and "c.yaml, line" in error) if advice else not error


@pytest.mark.parametrize(
    ("adds", "problem"),
    [
        ({}, "adds, but does not declare, the column 'extra'"),
        ({"extra": Column("a"), "b": Column("b")}, "'b'"),
    ],
)
def test_a_plugins_check_compares_declared_and_made_columns(adds, problem):
    class Wrong(Processor):
        @makes_table("events", adds=adds)
        def add(self, events):
            return events.with_columns(extra=np.ones(len(events)))

    with pytest.raises(AssertionError, match=problem):
        check_processor(Wrong(), [Ticks()], DATA)


@pytest.mark.parametrize(
    ("declared", "problem"),
    [
        ({"adds": {"x": "text"}}, "must be declared as Column"),
        ({"adds": {"evens": {"x": Column("x")}}}, "makes no table evens"),
        ({"uses": {"rows": ["x"]}}, "has no argument rows"),
    ],
)
def test_a_wrong_declaration_fails_where_it_is_written(declared, problem):
    with pytest.raises(TypeError, match=problem):
        makes_table("events", **declared)(lambda self, events: events)
