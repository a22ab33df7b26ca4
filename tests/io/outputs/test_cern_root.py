"""The paper's chain writes a file that CERN ROOT reads as uproot does."""

import importlib.util
import json
import subprocess
import sys

import numpy as np
import pytest

from support import toy

SCRIPT = """
import json, sys, ROOT
path = sys.argv[1]
trees = {n: ROOT.RDataFrame(n, path).AsNumpy() for n in ("events", "vetoes", "summary", "efficiency")}
file = ROOT.TFile.Open(path)
names = ("noise_psd", "filtered_noise_psd", "average_pulse", "filtered_pulse", "kernel")
curves = {name: file.Get("ch1/" + name) for name in names}
curve = file.Get("ch1/heater_efficiency")
bins = range(1, curve.GetTotalHistogram().GetNbinsX() + 1)
print(json.dumps({
    "trees": {name: {key: values.tolist() for key, values in tree.items()} for name, tree in trees.items()},
    "curves": {
        name: [h.ClassName(), h.GetXaxis().GetTitle(), h.GetMaximum(), h.Integral("width")]
        for name, h in curves.items()
    },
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
    for name in ("efficiency", "low"):
        np.testing.assert_allclose(seen[name], result.trees["efficiency"][name], atol=1e-6)
    assert seen["provenance"]["format_version"] == 1
