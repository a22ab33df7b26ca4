"""The paper's chain writes a file that CERN ROOT reads as uproot does."""

import importlib.util
import json
import subprocess
import sys

import numpy as np
import pytest
import uproot

from chainrun.core import Column, Curve, Matrix, Table
from chainrun.io.outputs.writer import RootWriter
from support import toy

SCRIPT = """
import json, sys, ROOT
path = sys.argv[1]
trees = {n: ROOT.RDataFrame(n, path).AsNumpy() for n in ("events", "vetoes", "summary", "efficiency")}
file = ROOT.TFile.Open(path)
names = ("noise_psd", "filtered_noise_psd", "average_pulse", "filtered_pulse", "kernel")
curves = {name: file.Get("ch1/" + name) for name in names}
curve = file.Get("ch1/heater_efficiency")
total = curve.GetTotalHistogram()
bins = [i for i in range(1, total.GetNbinsX() + 1) if total.GetBinContent(i)]
graph, events = curve.CreateGraph(), file.Get("events")
ROOT.RDataFrame("events", path).Snapshot("events", path + ".copy.root")
events.Draw("amplitude", "", "goff")
drawn = [events.GetV1()[i] for i in range(events.GetSelectedRows())]
print(json.dumps({
    "trees": {name: {key: values.tolist() for key, values in tree.items()} for name, tree in trees.items()},
    "curves": {
        name: [h.ClassName(), h.GetXaxis().GetTitle(), h.GetMaximum(), h.Integral("width")]
        for name, h in curves.items()
    },
    "errors": [h.GetBinError(i) for h in curves.values() for i in range(h.GetNcells())],
    "energy_kev": list(graph.GetX()),
    "title": str(events.GetBranch("amplitude").GetTitle()),
    "drawn": drawn,
    "looped": [event.amplitude for event in events],
    "copied": ROOT.RDataFrame("events", path + ".copy.root").AsNumpy()["amplitude"].tolist(),
    "efficiency": [curve.GetEfficiency(i) for i in bins],
    "low": [curve.GetEfficiency(i) - curve.GetEfficiencyErrorLow(i) for i in bins],
    "provenance": json.loads(str(file.Get("provenance").GetString())),
}))
"""


@pytest.mark.skipif(importlib.util.find_spec("ROOT") is None, reason="needs CERN ROOT: pip install root")
def test_the_output_opens_in_cern_root(tmp_path):
    inputs = [
        {"reader": "simulator", "run": run, "duration": "2 h", "channels": 1}
        for run in ("heater_scan", "calibration")
    ]
    result = toy.run_chain(tmp_path, *inputs, window=626)
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, result.run.output], capture_output=True, text=True, check=True
    )
    seen = json.loads(done.stdout)
    assert len(seen["trees"]["events"]["sample"]) > 300
    for name, tree in seen["trees"].items():
        toy.assert_same(tree, result.trees[name])
    assert all(kind == "TH1D" and "[" in title for kind, title, *_ in seen["curves"].values())
    assert [seen["curves"][name][2] for name in ("average_pulse", "filtered_pulse")] == pytest.approx([1, 1])
    assert seen["curves"]["noise_psd"][3] == pytest.approx(result.summary["sigma_raw"] ** 2)
    assert seen["curves"]["filtered_noise_psd"][3] == pytest.approx(result.summary["sigma_filtered"] ** 2)
    assert set(seen["errors"]) == {0}
    assert seen["title"].endswith("(input units)")
    assert seen["drawn"] == seen["looped"] == seen["copied"] == seen["trees"]["events"]["amplitude"]
    for name in ("efficiency", "low", "energy_kev"):
        np.testing.assert_allclose(seen[name], result.trees["efficiency"][name], atol=1e-6)
    assert seen["provenance"]["format_version"] == 1


ODD_SCRIPT = """
import json, sys, ROOT
file = ROOT.TFile.Open(sys.argv[1])
errors = {name: file.Get(name).GetBinError(1) for name in ("counts", "curve", "measured")}
errors |= {name: file.Get(name).GetBinError(1, 1) for name in ("counted", "matrix")}
tree = file.Get("rows")
copy = ROOT.TFile.Open(sys.argv[1] + ".copy.root", "RECREATE")
rows = [[[row.flag, row.size, *row.wave] for row in each] for each in (tree, tree.CloneTree())]
frame = ROOT.RDataFrame("rows", sys.argv[1]).Define("last", "wave[2]")
print(json.dumps([errors, rows, frame.Sum("last").GetValue()]))
"""


@pytest.mark.skipif(importlib.util.find_spec("ROOT") is None, reason="needs CERN ROOT: pip install root")
def test_only_counts_have_errors_of_their_root_and_no_title_misleads(tmp_path):
    edges, odd = np.array([0.0, 1.0]), Column("x[7]/C:y[n]/I µ\n" * 30, "mV/s")
    rows = Table(flag=[True, False], size=[1.5, 2.5], wave=np.arange(6, dtype=np.float32).reshape(2, 3))
    with open(tmp_path / "a.root", "w+b") as handle:
        writer = RootWriter(handle)
        writer.describe({"rows": dict.fromkeys(rows.columns, odd)})
        writer.append("rows", rows)
        for name, value, variances in (("counts", 4.0, None), ("curve", 0.25, None), ("measured", 4, [9])):
            writer.put(name, Curve("", "", "", edges, np.array([value]), variances))
        for name, value in (("counted", 4.0), ("matrix", 0.25)):
            writer.put(name, Matrix("", "", "", edges, edges, np.array([[value]])))
        writer.close()
    done = subprocess.run([sys.executable, "-c", ODD_SCRIPT, handle.name], capture_output=True, check=True)
    errors, seen, total = json.loads(done.stdout)
    assert errors == {"counts": 2, "curve": 0, "measured": 3, "counted": 2, "matrix": 0}
    assert seen == [[[True, 1.5, 0, 1, 2], [False, 2.5, 3, 4, 5]]] * 2
    assert total == 7
    assert b" in <T" not in done.stderr
    with uproot.open(handle.name) as file:
        assert file["rows/wave"].title.endswith("(mV per s)")
        toy.assert_same(file["rows"].arrays(library="np"), dict(rows.columns))
