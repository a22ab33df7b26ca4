from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from pydantic import ValidationError

from chainrun.core import ChainError, ChannelInfo, Processor, Result, Source, Status, Table, makes_result
from chainrun.core.config.chain import Chain, Step
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.store import Store
from chainrun.core.planning.plan import make_plan
from chainrun.core.running.stored_products import StoredProducts
from chainrun.plugins.report.canvas import picture
from chainrun.plugins.spectra.histogram import Histogram
from chainrun.plugins.spectra.select import Select

NAN = float("nan")


class Events(Source):
    has_stream, tables = False, frozenset({"events"})

    def __init__(self, columns, metadata):
        count = len(next(iter(columns.values())))
        self.rows = Table(columns, sample=10 * np.arange(count))
        self.channels = {1: ChannelInfo(1, 1.0, np.array([[0, 10 * count + 1]]), metadata=metadata)}

    def read(self, channel, start, stop):
        raise AssertionError("no sample should be read")

    def read_table(self, name, channel, start, stop):
        return self.rows.between(start, stop)


def run(columns, *processors, chunk=32, draw=False, **metadata):
    steps = tuple(Step(f"step{number}", processor) for number, processor in enumerate(processors))
    store, trees, objects, drawn = Store(), {}, {}, []
    engine = Engine(make_plan(Chain(steps, chunk_samples=chunk), {"data": Events(columns, metadata)}), store)
    try:
        engine.run()
        harvest = StoredProducts(engine)
        harvest.write(
            SimpleNamespace(
                append=lambda t, rows: trees.setdefault(t, []).append(rows), put=objects.__setitem__
            )
        )
        for plot in harvest.plots(1) if draw else ():
            drawn += filter(None, [picture(plot.draw)])
    finally:
        store.close()
    (outcome,) = harvest.outcomes
    warnings = " ".join(message.text for message in outcome.messages if message.is_warning)
    events = Table.concat(trees.get("events", []))
    return SimpleNamespace(**vars(outcome), events=events, objects=objects, warnings=warnings, drawn=drawn)


values = st.lists(
    st.one_of(st.floats(-3, 13), st.integers(-1, 11).map(float), st.sampled_from([NAN, np.inf, -np.inf]))
)


@given(values, st.integers(16, 500))
def test_counts_match_a_plain_loop_for_any_chunking(xs, chunk):
    flags = [index % 3 == 0 for index in range(len(xs))]
    done = run(
        {"x": np.array(xs), "flag": np.array(flags, bool)},
        Select(cuts={"flag": False, "x": {"min": -1, "max": 11}}),
        Histogram(column="x", range=[0, 10], bins=5),
        chunk=chunk,
    )
    kept = [x for x, flag in zip(xs, flags, strict=True) if not flag and -1 <= x <= 11]
    assert done.events["x"].tolist() == kept
    assert done.objects["ch1/events_cut_flow"].values.tolist() == [len(xs), flags.count(False), len(kept)]
    assert (done.summary["events_after_flag"], done.summary["events_selected"]) == (
        flags.count(False),
        len(kept),
    )
    curve = done.objects["ch1/x_histogram"]
    assert curve.values.tolist() == [sum(low <= x < low + 2 for x in kept) for low in range(0, 10, 2)]
    assert (curve.underflow, curve.overflow) == (sum(x < 0 for x in kept), sum(x >= 10 for x in kept))


def test_a_rate_is_per_bin_width_and_live_time_with_errors_from_the_counts():
    histogram = Histogram(
        column="energy_kev",
        range=["1 keV", "0.1 MeV"],
        bins=2,
        scale="log",
        per_live_time=True,
        time_unit="h",
    )
    done = run({"energy_kev": [0.5, 2, 3, 4, 5, 50, np.inf, NAN]}, histogram, live_time_s=7200, draw=True)
    rate = done.objects["ch1/energy_kev_histogram"]
    np.testing.assert_allclose(rate.values, [4 / 9 / 2, 1 / 90 / 2])
    np.testing.assert_allclose(np.sqrt(rate.variances), [2 / 9 / 2, 1 / 90 / 2])
    assert (rate.underflow, rate.overflow) == (0.5, 0.5)
    assert (rate.x_title, rate.y_title) == ("Energy [keV]", "Rate [counts / (keV h)]")
    assert done.objects["ch1/energy_kev_histogram_counts"].values.tolist() == [4, 1]
    assert "1 of 8 rows are left out" in done.warnings
    assert len(done.drawn) == 1


@dataclass(frozen=True)
class Clock(Result):
    live_time_s: float


class Timer(Processor):
    @makes_result("exposure")
    def time(self):
        return Clock(4.0)


def test_the_chains_own_live_time_comes_before_the_inputs():
    done = run(
        {"x": [0.5]}, Timer(), Histogram(column="x", range=[0, 1], bins=1, per_live_time=True), live_time_s=9
    )
    assert done.objects["ch1/x_histogram"].values.tolist() == [0.25]


@pytest.mark.parametrize(
    ("energies", "metadata", "status", "words"),
    [
        ([NAN, NAN], {"live_time_s": 1}, Status.NO_CALIBRATION, "no energy scale"),
        ([1.0], {}, Status.FAILED, "live time is unknown"),
        ([1.0], {"live_time_s": NAN}, Status.FAILED, "live time is unknown"),
        ([1.0], {"live_time_s": 0}, Status.NO_DATA, "no live time"),
    ],
)
def test_no_spectrum_is_better_than_a_wrong_one(energies, metadata, status, words):
    done = run(
        {"energy_kev": energies}, Histogram(column="energy_kev", range=[0, 9], per_live_time=True), **metadata
    )
    assert (done.status, done.objects) == (status, {})
    assert words in done.reason


def test_doubtful_cuts_and_empty_histograms_warn():
    done = run(
        {"x": [1, NAN, 3], "time_s": [0, 30, 90], "in_veto": [1, 0, 0]},
        Select(cuts={"x": {"min": 0}, "time_s": {"max": "1 min"}}),
        Histogram(column="x", range=[5, 6], per_live_time=True),
        live_time_s=100,
    )
    assert done.events["x"].tolist() == [1]
    for words in (
        "1 of 3 rows fail x >= 0 because it is NaN",
        "leaves the live time",
        "0 rows lie in the range",
        "in dead time are counted",
    ):
        assert words in done.warnings


def test_two_selects_make_one_cut_flow_and_names_stay_text():
    name = r"$\nonsense{$"
    done = run(
        {name: [1, 2, 3, 4], "y": [0, 0, 1, 0]},
        Select(cuts={name: {"min": 2}, "absent": None}),
        Select(cuts={"y": 0}),
        Histogram(column=name, range=[0, 5]),
        draw=True,
    )
    assert done.objects["ch1/events_cut_flow"].values.tolist() == [4, 3, 2]
    assert len(done.drawn) == 2


def test_mistakes_in_the_chain_are_named():
    with pytest.raises(ChainError, match="Did you mean 'energy_kev'"):
        run({"energy_kev": [1.0]}, Select(cuts={"energy": {"max": 1}}))
    with pytest.raises(ChainError, match="one number a row"):
        run({"x": np.ones((2, 3))}, Histogram(column="x", range=[0, 1]))
    with pytest.raises(ChainError, match="its own `output:`"):
        run({"x": [1.0]}, Histogram(column="x", range=[0, 1]), Histogram(column="x", range=[0, 2]))


@pytest.mark.parametrize(
    ("processor", "options", "words"),
    [
        (Select, {"cuts": {}}, "at least one cut"),
        (Select, {"cuts": {"x": {}}}, "give `min`"),
        (Select, {"cuts": {"x": {"min": 2, "max": 1}}}, "nothing could pass"),
        (Select, {"cuts": {"x": [1, 2]}}, "min: LOW"),
        (Select, {"cuts": {"x": "x > 1"}}, "valid number"),
        (Select, {"cuts": {"energy_kev": {"max": "3 s"}}}, "not a unit of energy"),
        (Histogram, {"column": "x", "range": [1, 1]}, "lower value to a higher"),
        (Histogram, {"column": "x", "range": [0, 1], "scale": "log"}, "above 0"),
        (Histogram, {"column": "amplitude", "range": [0, "1 keV"]}, "valid number"),
    ],
)
def test_bad_options_are_refused(processor, options, words):
    with pytest.raises(ValidationError, match=words):
        processor(**options)
