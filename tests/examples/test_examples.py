"""The examples, and the code in the manual, run and give the right numbers."""

import ast
import importlib
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import uproot

from chainrun.core import run
from chainrun.io import open_output, write_native
from chainrun.plugins import Simulator
from support import records

needs_root = pytest.mark.skipif(not find_spec("ROOT"), reason="needs CERN ROOT: pip install root")
needs_wiener = pytest.mark.skipif(
    not find_spec("chainrun_wiener"), reason="needs the example: pip install examples/chainrun-wiener"
)
LENGTH = 200_000
PAGES = [
    page
    for page in sorted(Path(__file__).parents[2].glob("docs/*.md"))
    if page.stem != "plugins" and "```python" in page.read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def simulated():
    source = Simulator(run="calibration").open([])
    samples = source.read(1, 0, LENGTH)
    np.save("stream.npy", samples)
    write_native("stream.root", samples, 125, adc_per_kev=15)
    return source.read_table("truth", 1, 0, LENGTH)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_every_block_of_python_in_the_manual_runs(page, simulated, monkeypatch):
    """plugins.md is run as the tutorial that it is, elsewhere."""
    shutil.copy("stream.root", "run_1.root")
    np.save("pulses.npy", records.pulses(500, np.linspace(99, 101, 50), 300) + records.noise(50, 300))
    names = {"__name__": "__main__"}
    with ExitStack() as stack:
        if page.stem == "scaling":  # no batch system is at hand
            distributed = pytest.importorskip("distributed")
            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = stack.enter_context(distributed.LocalCluster(n_workers=1, **local))
            stack.callback(lambda: distributed.get_client().close())
            scale = cluster.scale
            monkeypatch.setattr(cluster, "scale", lambda n=1, jobs=None: scale(n))
            monkeypatch.setitem(
                sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=lambda **_: cluster)
            )
        for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            exec(code, names)
    if page.stem == "python":
        assert names["done"].summary.threshold_kev[0] == pytest.approx(4.5 * 0.3, rel=0.15)
        assert names["heights"].max() == pytest.approx(np.max(names["done"].events.amplitude), rel=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_the_notebook(project, tmp_path):
    cells = json.loads((project / "examples/first_lesson.ipynb").read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    (tmp_path / "lesson.py").write_text(code + "\nprint(edges[counts[20:].argmax() + 20])", encoding="utf-8")
    ran = subprocess.run(
        [sys.executable, "lesson.py"], capture_output=True, text=True, env=os.environ | {"MPLBACKEND": "agg"}
    )
    assert ran.returncode == 0, ran.stderr
    # The simulator's strongest low line.
    assert float(ran.stdout.split()[-1]) == pytest.approx(88, abs=1.5)
    assert (
        sum("image/png" in output.get("data", {}) for cell in cells for output in cell.get("outputs", [])) > 4
    )


def test_running_on_a_file(project, simulated, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "stream.root"])
    runpy.run_path(str(project / "examples/run_on_a_file.py"))
    rate_mhz = float(re.search(r"([\d.]+) mHz", capsys.readouterr().out)[1])
    assert rate_mhz == pytest.approx(1000 * len(simulated) / (LENGTH / 125), rel=0.2)


def test_running_on_arrays(project, capsys):
    runpy.run_path(str(project / "examples/run_on_arrays.py"))
    found, added, height = map(float, re.findall(r"[\d.]+", capsys.readouterr().out))
    assert found == added == 49
    assert height == pytest.approx(2, abs=0.1)


def in_root(*arguments):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, capture_output=True, text=True
    ).stdout


@needs_root
def test_the_rdataframe_analysis(project, paper_run):
    in_root(project / "examples/rdataframe_spectrum.py", paper_run.output, 1)
    output = open_output(paper_run.output)
    events = output.events
    kept = events[~events.heater & ~events.saturated & ~events.in_veto & (events.shape_indicator < 4)]
    counts = np.histogram(kept.energy_kev.to_numpy(), 200, (0, 100))[0]
    assert counts.any()
    with uproot.open("rdataframe_spectrum.root") as file:
        np.testing.assert_allclose(
            file["spectrum"].values(), counts / 0.5 / (output.summary.live_time_s[0] / 86400)
        )


@needs_root
def test_the_cpp_macro(project, paper_run, tmp_path):
    code = "import ROOT, sys; ROOT.gROOT.SetBatch(); ROOT.gROOT.LoadMacro(sys.argv[1]); "
    code += "ROOT.draw_channel(sys.argv[2])"
    said = in_root("-c", code, project / "examples/draw_channel.C", paper_run.output)
    output = open_output(paper_run.output)
    assert f"{np.count_nonzero(output.events.shape_indicator > 0)} events" in said
    assert f"highest energy: {output.efficiency.efficiency[-1]:.4f}" in said
    assert (tmp_path / "channel_1.pdf").read_bytes().startswith(b"%PDF")


def test_the_wiener_chain_differs_by_one_line(project):
    paths = "chains/cuore_lowthr.yaml", "examples/chainrun-wiener/wiener_lowthr.yaml"
    paper, wiener = ((project / path).read_text(encoding="utf-8").splitlines() for path in paths)
    changed = [
        (one.split()[1], other.split()[1]) for one, other in zip(paper, wiener, strict=True) if one != other
    ]
    assert changed == [("MatchedFilter", "WienerFilter")]


def test_the_plugin_and_the_python_examples_import_only_public_names(project):
    imports = [
        node
        for pattern in ("chainrun-wiener/**/*.py", "*.py")
        for path in (project / "examples").glob(pattern)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("chainrun.")
    ]
    assert imports
    for node in imports:
        assert node.module.removeprefix("chainrun.") in (
            "core",
            "core.testing",
            "io",
            "plugins",
            "plugins.dsp",
        )
        assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__)


@needs_wiener
def test_the_wiener_chain_runs_with_narrower_pulses_and_more_noise(project, short_runs, paper_run):
    done = run(project / "examples/chainrun-wiener/wiener_lowthr.yaml", settings=short_runs, report=False)
    wiener, matched = done.channels[0].summary, paper_run.channels[0].summary
    assert wiener["filtered_fwhm_s"] < matched["filtered_fwhm_s"] / 2
    assert matched["sigma_filtered"] < wiener["sigma_filtered"] < 2.5 * matched["sigma_filtered"]
    assert wiener["sigma_measured"] == pytest.approx(wiener["sigma_filtered"], rel=0.05)
    assert wiener["plateau_efficiency"] > 0.8
    events = open_output(done.output).events
    assert 0.7 < np.median(events.shape_indicator[events.heater]) < 1.4


@needs_wiener
def test_the_wiener_filter_parts_pairs_that_the_matched_filter_cannot(project):
    benchmark = runpy.run_path(str(project / "benchmarks/filters.py"))
    for name in ("Wiener, snr 10", "Wiener, snr 100", "trapezoidal", "band-pass"):
        del benchmark["FILTERS"][name]
    matched, wiener = benchmark["compare"](10).values()
    assert matched["both found, 96 ms apart"] == 0
    assert wiener["both found, 96 ms apart"] == matched["both found, 512 ms apart"] == 1
