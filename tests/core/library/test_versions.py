"""Results are reused only by the code that made them, or by a version that says it can apply them."""

import json
import subprocess
import sys
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from chainrun.core import InputError, Processor, makes_result, run
from chainrun.core.execution.store import Store
from chainrun.core.model.errors import OutputError
from chainrun.core.running.provenance import fingerprint
from chainrun.plugins import LinearFilter, MatchedFilter

TESTS = Path(__file__).parents[2]
DATA = {"data": {"samples": np.zeros(1000), "sample_rate": 1}}

PLUGIN = """
from dataclasses import dataclass
from chainrun.core import *

@dataclass(frozen=True)
class Level(Result):
    value: float

class First(Processor):
    step_version = {version}
    reuses_versions = {older}

    @makes_result("level")
    def learn(self, stream):
        return Level({version})

class Second(Processor):
    step_version = {version}
    reuses_versions = {older}
    factor: int = 10

    @makes_result("product")
    def learn(self, level):
        return self.factor * level.value
"""


def notes_of(done):
    return " ".join([*done.provenance["notes"]])


@pytest.fixture
def run_version(tmp_path):
    def with_version(version, older, name, reuse=None, **settings):
        (tmp_path / "mine.py").write_text(PLUGIN.format(version=version, older=older))
        chain = {"plugins": [tmp_path / "mine.py"], "processors": ["First", {"Second": settings}]}
        with warnings.catch_warnings(action="ignore"):
            return run(chain, DATA, output=tmp_path / name, reuse=reuse and tmp_path / reuse, report=False)

    return with_version


def test_a_listed_version_is_reused_and_stays_known_through_later_reuses(run_version):
    assert run_version(1, (), "a.root").provenance["step_versions"] == {"First": 1, "Second": 1}
    second = run_version(2, (1,), "b.root", "a.root", factor=100)
    assert second.result(0, "product") == 100
    assert "Version 1 of First is behind what is reused. This run has version 2" in notes_of(second)
    third = run_version(2, (1,), "c.root", "b.root", factor=100)
    assert third.provenance["reused"]["step_versions"] == {"First": [1], "Second": [2]}
    # The product was made by version 2, but from a level of version 1.
    fourth = run_version(3, (2,), "d.root", "c.root", factor=100)
    assert fourth.result(0, "product") == 300
    assert "since First was version 1 and is now version 3" in notes_of(fourth)


def test_a_later_version_is_not_taken_for_an_earlier_one(run_version):
    run_version(2, (1,), "a.root")
    assert run_version(1, (), "b.root", "a.root").result(0, "product") == 10


@pytest.mark.parametrize(("cls", "older"), [(MatchedFilter, (1,)), (LinearFilter, ())])
def test_a_released_output_is_version_1_of_every_step_and_base(cls, older, monkeypatch):
    monkeypatch.setattr(cls, "step_version", 99)
    monkeypatch.setattr(cls, "reuses_versions", older)
    settings = {"window": 256, "inputs.data.duration": "20 min", "inputs.data.channels": 1}
    chain, released = (
        TESTS / "released/0.1.0/chains/cuore_lowthr.yaml",
        TESTS / "formats/output_1_learned.root",
    )
    done = run(chain, settings=settings, output=False, reuse=released)
    assert "Learned by chainrun 0." in notes_of(done)
    assert {"pulse", "noise"} <= set(done.provenance["reused"]["results"])
    assert ("trigger" in done.provenance["reused"]["results"]) == bool(older)
    said = (
        "Version 1 of MatchedFilter is behind"
        if older
        else "LinearFilter was version 1 and is now version 99"
    )
    assert said in notes_of(done)


class Mean(Processor):
    @makes_result("mean")
    def learn(self, stream):
        return float(stream.around(0, 0, 9).samples.mean())


def test_resume_does_not_mix_versions(tmp_path, monkeypatch):
    with closing(Store(tmp_path / "a.root.work")) as store:
        store.set_label("fingerprint", json.dumps(fingerprint(run([Mean], DATA, output=False).provenance)))
    monkeypatch.setattr(Mean, "step_version", 2)
    with pytest.raises(OutputError, match="the version of Mean was 1 and is now 2"):
        run([Mean], DATA, output=tmp_path / "a.root", resume=True, report=False)


NOTEBOOK = """
import functools, logging, threading
from dataclasses import dataclass
import numpy as np
from chainrun.core import Options, Processor, makes_result

CONSTANT = 1.0
WEIGHTS = np.array([1.0, 2.0])
CURVE = np.poly1d([1.0, 3.0])
NAMES = {"alpha", "beta", "gamma", "delta"}
LOG, LOCK, CALLS = logging.getLogger("mine"), threading.Lock(), []

@functools.cache
def helper(x, offset=4):
    return helper(x - 1) if x else offset + deeper()

def deeper():
    return 5

def scaled_by(factor):
    return lambda x: factor * x

closure, bound = scaled_by(6), functools.partial(pow, exp=7)

@dataclass
class Helper:
    size: float = 8
    @property
    def twice(self):
        return 9 * self.size

instance = Helper(10)

class Inner(Options):
    depth: float = 11

class Mine(Processor):
    gain: float = 12
    inner: Inner = Inner()

    @makes_result("mine")
    def learn(self, stream):
        with LOCK:
            CALLS.append(LOG.name)
        parts = [CONSTANT, WEIGHTS.sum(), CURVE(1), len(NAMES), helper(2), closure(1), bound(2)]
        return float(sum([*parts, Helper().twice, instance.size, self.gain, self.inner.depth, self.more()]))

    def more(self, *, extra=13):
        return extra
"""
EDITS = ["CONSTANT = 1", "[1.0, 2", "[1.0, 3", "offset=4", "return 5", "scaled_by(6", "exp=7", "float = 8"]
EDITS += ["return 9", "Helper(10", "float = 11", "float = 12", "extra=13"]


def typed_in(text):
    cells = {"__name__": "__main__"}
    exec(text, cells)
    return cells["Mine"]


@pytest.fixture(scope="module")
def notebook_run(tmp_path_factory):
    cls = typed_in(NOTEBOOK)
    return cls, run([cls], DATA, output=tmp_path_factory.mktemp("notebook") / "first.root", report=False)


@pytest.mark.parametrize("edit", EDITS)
def test_a_notebooks_processor_learns_anew_when_anything_that_it_uses_has_changed(edit, notebook_run):
    first = notebook_run[1]
    with pytest.warns(UserWarning, match="the code of Mine, or a value that it uses, has changed"):
        done = run([typed_in(NOTEBOOK.replace(edit, edit + "1"))], DATA, reuse=first.output, output=False)
    assert done.result(0, "mine") != first.result(0, "mine")


def test_an_unchanged_notebook_reuses_here_and_in_a_new_process(notebook_run):
    cls, first = notebook_run
    for same in (cls, typed_in("\n\n" + NOTEBOOK + "\nUNUSED = 3")):
        assert run([same], DATA, reuse=first.output, output=False).provenance["reused"]["results"] == ["mine"]
    script = NOTEBOOK + (
        "from chainrun.core import run\ndata = {'data': {'samples': np.zeros(1000), 'sample_rate': 1}}\n"
        f"print(run([Mine], data, reuse={str(first.output)!r}, output=False).provenance['reused']['results'])"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True).strip() == "['mine']"


class ChosenWindow(Processor):
    @makes_result("window")
    def choose(self, stream):
        return 626


class Calibrated(Processor):
    @makes_result("level", needs={"stream": "stream@calibration"})
    def learn(self, stream, window):
        return 1.0


@pytest.mark.parametrize("steps", [[Calibrated], [ChosenWindow, Calibrated]])
def test_rates_may_differ_while_a_window_slips_by_a_small_part_of_a_sample(steps, tmp_path):
    def at(**rates_hz):
        return {name: {"samples": np.zeros(100_000), "sample_rate": rate} for name, rate in rates_hz.items()}

    options = {"settings": {"window": 626} if len(steps) == 1 else {}, "report": False}
    first = run(steps, at(data=125, calibration=125.002), output=tmp_path / "a.root", **options).output
    again = run(steps, at(data=125.002), reuse=first, output=False, **options)
    assert "level" in again.provenance["reused"]["results"]
    for inputs, reuse in ((at(data=125.2), first), (at(data=125, calibration=125.2), None)):
        with pytest.raises(InputError, match=r"a slip of 1 samples over a window of 626"):
            run(steps, inputs, reuse=reuse, output=False, **options)
