"""A product suits the steps that take it, or the chain is refused. What merely looks alike still works."""

from dataclasses import dataclass, make_dataclass
from typing import Protocol

import numpy as np
import pytest
from scipy.interpolate import interp1d

from chainrun.core import ChainError, Processor, Result, Table, makes_result, makes_table, run
from chainrun.core.cli import main
from chainrun.plugins import EnergyScale, Filter, FilterLike
from chainrun.plugins.pulse.energy_scale import energy_scale
from support import records

DATA = {"data": {"samples": np.zeros(100), "sample_rate": 1}}
LEARNING = ["DataQuality", "AveragePulser", "NoiseAverager", "MatchedFilter"]
SIMULATED = {"reader": "simulator", "duration": "1 h", "channels": 1}
INPUTS = {"data": SIMULATED | {"run": "heater_scan"}, "calibration": SIMULATED | {"run": "calibration"}}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def maker(name, value, annotation=None):
    def make(self):
        return value

    make.__annotations__ = {"return": annotation} if annotation else {}
    return type("Maker", (Processor,), {"__module__": __name__, "make": makes_result(name)(make)})


@dataclass(frozen=True)
class Curved(Result):
    def to_kev(self, amplitudes):
        return 0.07 * amplitudes**1.01


@dataclass(frozen=True)
class Bent(EnergyScale):
    to_kev = Curved.to_kev


@dataclass(frozen=True)
class Bare(Result):
    sigma: float = 2.0


def test_a_scale_needs_only_to_kev_on_records_and_on_streams():
    rows = records.pulses(np.full(100, 500), np.full(100, 400.0)) + records.noise(100)
    given = {"data": {"samples": rows, "sample_rate": 1000, "records": True}}
    step = maker("scale", Curved(), Curved)
    of_records = run(["RecordFitter", step, "RecordSummary"], given, output=False)
    injection = {"InjectionEfficiency": {"amplitudes": ["30 keV"], "pulses": 10}}
    steps = [*LEARNING, "OptimumTrigger", "LobeVeto", step, injection, "Summary"]
    of_stream = run(steps, INPUTS, settings={"window": 626}, output=False)
    for summary in (of_records.summary, of_stream.summary):
        assert summary.sigma_filtered_kev[0] == pytest.approx(Curved().to_kev(summary.sigma_filtered[0]))
    assert of_stream["injection"].energy_kev.tolist() == pytest.approx([30])


@pytest.mark.parametrize("scale", [Curved(), Bent(1.0)])
def test_the_inverse_of_a_plugins_scale_is_that_of_its_own_curve(scale):
    amplitudes, whole = np.array([[0, 1e-9], [3.0, 4e7]]), energy_scale(scale, None)
    np.testing.assert_allclose(whole.to_amplitude(scale.to_kev(amplitudes)), amplitudes, atol=1e-20)
    assert np.isnan(whole.to_amplitude([-1, np.nan, 1e99])).all()


class Tabulated(Result):
    def to_kev(self, amplitudes):
        return interp1d([0, 100, 1000], [0, 10, 50])(amplitudes)


def test_a_scale_that_refuses_amplitudes_beyond_its_table_has_an_inverse_within_it():
    whole = energy_scale(Tabulated(), None)
    assert whole.is_known
    np.testing.assert_allclose(whole.to_amplitude([5, 49.96, 51]), [50, 999.1, np.nan])


PLUGIN = """
from dataclasses import dataclass
from chainrun.core import Processor, Result, makes_result

@dataclass(frozen=True)
class Mine(Result):
    sigma: float = 1.0

class Maker(Processor):
    @makes_result("{name}")
    def make(self){annotation}:
        return Mine()
"""


@pytest.mark.parametrize(("name", "member"), [("scale", "`to_kev`"), ("filter", "`window`")])
def test_a_missing_member_is_named_by_check_or_as_soon_as_the_product_is_made(name, member, tmp_path, capsys):
    steps = [*LEARNING, "Maker", "OptimumTrigger", "LobeVeto", "Summary"]
    (tmp_path / "c.yaml").write_text(
        f"plugins: [mine.py]\nwindow: 626\ninputs: {INPUTS}\nprocessors: {steps}"
    )
    errors = []
    for annotation, flag in ((" -> Mine", "--check"), ("", f"--output={tmp_path}/a.root")):
        (tmp_path / "mine.py").write_text(PLUGIN.format(name=name, annotation=annotation))
        assert main([str(tmp_path / "c.yaml"), flag]) == 2
        errors.append(capsys.readouterr().err)
    assert errors[0] == errors[1]
    assert f"cannot use the '{name}' that Maker makes: a Mine has no" in errors[0]
    assert member in errors[0]


Copy = make_dataclass("Copy", list(FilterLike.__annotations__), bases=(Result,), frozen=True)


class Copier(Processor):
    @makes_result("filter")
    def copy(self, filter) -> Copy:
        return Copy(**{name: getattr(filter, name) for name in FilterLike.__annotations__})


def test_a_filter_with_just_the_documented_members_gives_the_same_events():
    rest = [
        "OptimumTrigger",
        "LobeVeto",
        "NoiseMonitor",
        "ShapeIndicator",
        "PulseSubtractor",
        "GainStabilizer",
        "Summary",
    ]
    plain, copied = (
        run([*LEARNING, *more, *rest], INPUTS, settings={"window": 626}, output=False)
        for more in ([], [Copier])
    )
    assert copied.events.amplitude.tolist() == plain.events.amplitude.tolist()


class Wide(Protocol):
    sigma: float

    def width(self): ...


class Careful(Processor):
    @makes_result("a")
    def concrete(self, filter: Filter):
        return filter.sigma * (len(filter.kernel) if hasattr(filter, "kernel") else 1)

    @makes_result("b")
    def unresolved(self, filter: "NotImported", stream: np.ndarray):  # noqa: F821
        return filter.sigma

    @makes_result("c")
    def either(self, filter: Wide | Bare | None = None):
        return filter.sigma


class Strict(Processor):
    @makes_result("a")
    def use(self, filter: "Wide"):
        return 1


class Careless(Processor):
    @makes_result("a")
    def use(self, filter):
        return filter.fwhm


@pytest.mark.parametrize("annotation", [None, Bare, Result, "NotImported", Bare | None, Filter])
def test_a_look_alike_serves_the_steps_that_read_only_what_it_has(annotation):
    done = run([maker("filter", Bare(), annotation), Careful], DATA, output=False)
    assert [done.result(0, name) for name in "abc"] == [2, 2, 2]


@pytest.mark.parametrize(("taker", "member"), [(Strict, "width"), (Careless, "fwhm")])
def test_a_protocol_holds_if_it_is_annotated_or_if_its_name_is_well_known(taker, member):
    with pytest.raises(ChainError, match=f"a Bare has no `{member}`"):
        run([maker("filter", Bare(), Bare), taker], DATA, output=False)


class TableOfScales(Processor):
    @makes_table("scale")
    def make(self, span):
        return Table(sample=[span.start])


@pytest.mark.parametrize(
    ("steps", "problem"),
    [
        ([TableOfScales, "Summary"], "needs 'scale' as a result, but TableOfScales makes it as a table"),
        (
            [{"Select": {"table": "filter", "cuts": {"a": 1}}}],
            "as a table, but MatchedFilter makes it as a result",
        ),
        ([{"Histogram": {"table": "filtered", "column": "a", "range": [0, 1]}}], "makes it as a stream"),
    ],
)
def test_a_product_of_another_kind_is_refused(steps, problem):
    with pytest.raises(ChainError, match=problem):
        run([*LEARNING, "OptimumTrigger", "LobeVeto", *steps], INPUTS, settings={"window": 626}, output=False)
