"""The shipped chain, from an earlier output file to a new one."""

import shutil
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import uproot

from chainrun.core import ChainError, InputError, run
from chainrun.io import open_output

PLUGIN = '''
from dataclasses import dataclass

import numpy as np

from chainrun.core import Processor, Result, Table, makes_result, makes_table


@dataclass(frozen=True)
class SixHours(Result):
    def summary(self):
        return {"live_time_s": 6 * 3600.0}


class Ideal(Processor):
    """Events as a perfect trigger would give them."""

    @makes_table("events")
    def events(self, truth):
        return Table(
            sample=truth["sample"],
            energy_kev=truth["energy_kev"],
            heater=truth["kind"] == 1,
            saturated=truth["energy_kev"] > 13_000,
            in_veto=truth["sample"] % 5 == 0,
            shape_indicator=np.where(truth["kind"] > 1, 50.0, 1.0),
        )

    @makes_result("clock")
    def clock(self):
        return SixHours()
'''

CHAIN = """
plugins: [ideal.py]
inputs: {data: {reader: simulator}}
processors: [Ideal]
"""


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    (folder / "ideal.py").write_text(PLUGIN)
    (folder / "ideal.yaml").write_text(CHAIN)
    return run(folder / "ideal.yaml", output=folder / "ideal.root", report=False).output


def test_the_spectrum_is_the_cut_events_per_kev_and_live_day(earlier, tmp_path):
    done = run("chains/spectrum.yaml", {"data": earlier}, output=tmp_path / "spectrum.root")
    with uproot.open(earlier) as before, uproot.open(done.output) as after:
        events = before["events"].arrays(library="np")
        good = (events["heater"] + events["saturated"] + events["in_veto"] == 0) & (
            events["shape_indicator"] < 2
        )
        np.testing.assert_array_equal(after["events"]["sample"].array(library="np"), events["sample"][good])
        for channel in (1, 2):
            counts = np.histogram(events["energy_kev"][good & (events["channel"] == channel)], 200, (0, 100))[
                0
            ]
            assert min(counts[60], counts[176]) > 20
            np.testing.assert_allclose(after[f"ch{channel}/spectrum"].values(), counts / 0.5 / 0.25)
            np.testing.assert_allclose(after[f"ch{channel}/spectrum"].errors(), np.sqrt(counts) / 0.5 / 0.25)
    page = done.report.read_text("utf-8")
    assert page.count("<img") == 4
    assert "Simulated data" in page


def test_it_has_no_default_input(tmp_path):
    with pytest.raises(ChainError, match="--input"):
        run("chains/spectrum.yaml", output=tmp_path / "spectrum.root")


def spectrum_of(paths, output):
    return run("chains/spectrum.yaml", {"data": paths}, output=output, report=False).output


def test_the_same_simulation_is_not_counted_twice_even_through_another_output(earlier, tmp_path):
    other = run(
        earlier.with_suffix(".yaml"),
        settings={"inputs.data.seed": 77},
        output=tmp_path / "b.root",
        report=False,
    ).output
    both = spectrum_of([earlier, other], tmp_path / "both.root")
    assert open_output(both).summary["live_time_s"].tolist() == [12 * 3600] * 2
    for pair in ([earlier, shutil.copy(earlier, tmp_path / "copy.root")], [both, other]):
        with pytest.raises(InputError, match=r"same raw data.*count twice"):
            spectrum_of(pair, tmp_path / "twice.root")


@pytest.mark.skipif(not find_spec("ROOT"), reason="needs CERN ROOT")
def test_outputs_that_hadd_merged_are_refused(earlier, tmp_path):
    merged = tmp_path / "merged.root"
    code = (
        "import ROOT, sys; merger = ROOT.TFileMerger(); merger.OutputFile(sys.argv[1]);"
        "[*map(merger.AddFile, sys.argv[2:])]; merger.Merge()"
    )
    subprocess.run([sys.executable, "-c", code, merged, earlier, earlier], check=True, capture_output=True)
    for use in (open_output, lambda path: spectrum_of(path, tmp_path / "spectrum.root")):
        with pytest.raises(InputError, match=r"merged\.root: it is several outputs merged.*as one input"):
            use(merged)
