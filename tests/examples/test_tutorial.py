"""The code in docs/plugins.md runs, and the reference leaves nothing out."""

import importlib
import re
import runpy
import shlex
import subprocess
import sys

import awkward as ak
import numpy as np
import pytest

from chainrun.core import run
from chainrun.core.cli import main
from chainrun.core.config.registry import installed
from chainrun.io import open_output


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory, project):
    """The folder in which the page's files were saved and its commands run."""
    folder = tmp_path_factory.mktemp("tutorial")
    page = (project / "docs/plugins.md").read_text(encoding="utf-8")
    for text, name in re.findall(r"```\w+\n(# (\w+\.\w+)\n.*?)```", page, re.DOTALL):
        (folder / name).write_text(text, encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1].splitlines():
            program, *arguments = shlex.split(line)
            if program == "python":
                runpy.run_path(*arguments)
            else:
                assert main(arguments) == 0
    return folder


def test_each_plugin_leaves_its_mark(tutorial):
    output = open_output(tutorial / "tutorial.root")
    samples, results = output.events.sample.to_numpy(), output.results(0)
    assert len(samples) > 100
    assert output.summary.recorded_time_s[0] == 3600

    near = (np.abs(samples[:, None] - samples) <= 3 * 125).sum(axis=1) - 1
    assert near.any()
    assert output.events.neighbours.tolist() == near.tolist()

    assert results["history"].sum() == len(samples)
    assert output.summary.most_triggers[0] == results["history"].values().max()
    assert "Triggers over time" in (tutorial / "tutorial.html").read_text(encoding="utf-8")

    gain = np.abs(np.fft.rfft(results["kernel"].values()))
    at_7_hz, at_5_hz = (gain[round(hz * 626 / 125)] for hz in (7, 5))
    assert at_7_hz < 0.02 * at_5_hz


def test_the_plugins_work_in_worker_processes(tutorial, monkeypatch):
    monkeypatch.chdir(tutorial)
    done = run("tutorial.yaml", {"data": "run.wave"}, output="two.root", jobs=2, report=False)
    assert ak.array_equal(
        open_output(done.output).events, open_output("tutorial.root").events, equal_nan=True
    )


def test_no_block_is_left_out(tutorial, project, monkeypatch):
    page = (project / "docs/plugins.md").read_text(encoding="utf-8")
    assert page.count("```python") == len(list(tutorial.glob("*.py")))
    monkeypatch.syspath_prepend(tutorial)
    (offered,) = runpy.run_path(str(tutorial / "my_filters.py"))["chainrun_processors"]()
    assert offered.__name__ == "NotchedFilter"


@pytest.mark.slow
def test_the_tutorials_own_tests_pass(tutorial, monkeypatch):
    monkeypatch.chdir(tutorial)
    monkeypatch.syspath_prepend(tutorial)
    tests = [test for name, test in runpy.run_path("test_tutorial.py").items() if name.startswith("test_")]
    assert len(tests) == 3
    for test in tests:
        test()


@pytest.mark.parametrize(
    ("module", "page"),
    [
        ("core", "plugins"),
        ("core.testing", "plugins"),
        ("plugins", "plugins"),
        ("io", "python"),
        ("plugins.dsp", "python"),
    ],
)
def test_every_public_name_exists_and_is_in_the_reference(project, module, page):
    package = importlib.import_module(f"chainrun.{module}")
    text = (project / f"docs/{page}.md").read_text(encoding="utf-8")
    for name in package.__all__:
        assert getattr(package, name)
        assert re.search(rf"`{name}[`(]", text), name


def test_every_built_in_processor_is_public():
    plugins = importlib.import_module("chainrun.plugins")
    for offer in installed().processors:
        if offer.package == "chainrun":
            assert offer.name in plugins.__all__
            assert getattr(plugins, offer.name) is offer.cls


def test_importing_the_packages_loads_nothing_heavy():
    code = "import sys, chainrun.plugins; sys.exit('numpy' in sys.modules or 'pydantic' in sys.modules)"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)
