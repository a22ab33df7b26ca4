import pytest
import uproot

from chainrun.core import run
from chainrun.io import open_output
from chainrun.plugins import Simulator

CHAIN = """\
window: 626
inputs:
  data: {reader: simulator, channels: 1}
  calibration: {reader: simulator, channels: 1, run: calibration, duration: 3 h}
processors:
  - DataQuality
  - AveragePulser
  - NoiseAverager
  - MatchedFilter
  - OptimumTrigger
  - LobeVeto
  - ShapeIndicator
  - Summary
"""


@pytest.fixture(scope="session")
def run_with(tmp_path_factory):
    """Runs the paper's trigger and then the given steps. Returns the output and the channel's warnings."""

    def run_with(*steps, inputs=None, **settings):
        folder = tmp_path_factory.mktemp("injection")
        (folder / "chain.yaml").write_text(CHAIN + "".join(f"  - {step}\n" for step in steps))
        settings = {key.replace("__", "."): value for key, value in settings.items()}
        done = run(folder / "chain.yaml", inputs, settings=settings, output=folder / "out.root", report=False)
        return open_output(done.output), " ".join(m.text for m in done.channels[0].messages if m.is_warning)

    return run_with


@pytest.fixture(scope="session", params=["own", "outside"])
def heater_scan(request, run_with):
    """A day with a heater scan from either simulator: the output, its warnings and the truth."""
    steps = "HeaterEfficiency", "InjectionEfficiency", "ShapeCut"
    if request.param == "own":
        return *run_with(*steps), Simulator().open([]).read_table("truth", 1, 0, 86400 * 125)
    folder = request.getfixturevalue("test_data") / "simulated"
    inputs = {"data": folder / "heater_scan.root", "calibration": folder / "calibration.root"}
    with uproot.open(inputs["data"]) as file:
        return *run_with(*steps, inputs=inputs), file["truth"].arrays(library="np")
