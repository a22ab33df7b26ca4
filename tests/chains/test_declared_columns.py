"""The shipped chains write exactly the columns that their steps declare."""

from pathlib import Path

import pytest
import uproot

from chainrun.core import run
from chainrun.core.model.outcome import ENGINE_COLUMNS
from chainrun.io import open_output
from support import interface

CHAINS = Path(__file__).parents[2] / "chains"


def assert_declared(path):
    declared = open_output(path).provenance["columns"]
    with uproot.open(path) as file:
        trees = file.keys(filter_classname="TTree", cycle=False)
        assert "summary" in trees
        for tree in trees:
            own = ENGINE_COLUMNS.keys()
            assert set(file[tree].keys()) - own == declared[tree].keys() - own, tree
            assert not any("/" in branch.title for branch in file[tree].branches), tree


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", sorted({path.stem for path in CHAINS.glob("*.yaml")}))
@pytest.mark.slow
def test_a_shipped_chain(name, tmp_path):
    interface.written_by(CHAINS / f"{name}.yaml", tmp_path)
    assert_declared(tmp_path / f"{name}.root")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_steps_and_tables_that_no_shipped_chain_writes(tmp_path):
    steps = "DataQuality AveragePulser NoiseAverager MatchedFilter OptimumTrigger LobeVeto NoiseMonitor"
    steps += " DerivativeTrigger HeaterEfficiency PulseParameters Waveforms FilteredWaveforms RunHistory"
    tables = "events faults loud_noise noise_trace standard_events heater_hits arrivals baseline_readings"
    input = {"reader": "simulator", "run": "heater_scan", "duration": "1 h", "channels": 1}
    chain = {"window": 626, "processors": steps.split(), "write": tables.split()}
    inputs = {"data": input, "calibration": input | {"run": "calibration"}}
    assert_declared(run(chain, inputs, output=tmp_path / "a.root", report=False).output)
