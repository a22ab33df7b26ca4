"""Each released format keeps opening, whole. The files here are never rewritten.

output_1.root: cuore_lowthr.yaml on 20 minutes of the simulator's first bolometer, with a window of 256.
output_1_learned.root: cuore_spectrum.yaml likewise, with what it learned in the layout 1.
output_1_records.root, output_1_heat_light.root, output_1_two_sensors.root: the runs of support/old_runs.py,
by chainrun 0.2.0.
"""

from pathlib import Path

import pytest

from chainrun.core import run
from chainrun.io import open_output
from support import old_runs

FORMAT_1 = Path(__file__).with_name("output_1.root")
LEARNED_1 = Path(__file__).with_name("output_1_learned.root")


def test_format_1_opens_whole():
    output = open_output(FORMAT_1)
    assert output.provenance["format_version"] == 1
    assert (len(output.events), sum(output.events.sample)) == (60, 4_463_046)
    assert (len(output.vetoes), sum(output.efficiency.fired)) == (118, 60)
    assert output.summary.live_time_s[0] == pytest.approx(1075.784)
    results = output.results(1)
    assert results["average_pulse"].values().max() == pytest.approx(1)
    assert results["heater_efficiency"].total.values().sum() == 60
    assert len(results) == 7


def test_format_1_serves_as_an_input_and_as_a_source_of_curves(tmp_path):
    done = run("chains/spectrum.yaml", {"data": FORMAT_1}, output=tmp_path / "spectrum.root", report=False)
    assert done.simulated
    assert done.exit_status == 0
    settings = {"window": 256, "AveragePulser.file": FORMAT_1, "NoiseAverager.file": FORMAT_1}
    for input in ("data", "calibration"):
        settings |= {f"inputs.{input}.duration": "20 min", f"inputs.{input}.channels": 1}
    again = run("chains/cuore_lowthr.yaml", output=tmp_path / "again.root", settings=settings, report=False)
    assert again.channels[0].summary["sigma_filtered"] == pytest.approx(4.8356, rel=0.05)


def test_todays_output_has_every_name_of_format_1(tmp_path):
    settings = {f"inputs.{input}.duration": "30 min" for input in ("data", "calibration")}
    today = open_output(
        run("chains/cuore_lowthr.yaml", output=tmp_path / "new.root", settings=settings, report=False).output
    )
    released = open_output(FORMAT_1)
    for tree in released.trees:
        assert set(released[tree].fields) <= set(today[tree].fields), tree
    assert released.results(1).keys() <= today.results(1).keys()


def test_what_a_release_learned_is_reused_whole():
    released = open_output(LEARNED_1)
    assert (len(released.events), sum(released.events.sample)) == (32, 2_522_406)
    settings = {"window": 256, "inputs.data.duration": "20 min", "inputs.data.channels": 1}
    settings |= {"inputs.data.mass_kg": 0.75, "RateSpectrum.pulses": 100}
    chain = Path(__file__).parents[1] / "released/0.2.0/chains/cuore_spectrum.yaml"
    again = run(chain, settings=settings, output=False, reuse=LEARNED_1)
    assert not any("Learned anew" in note for note in again.provenance["notes"])
    assert again.summary.threshold[0] == released.summary.threshold[0]
    assert again.events.sample.tolist() == released.events.sample.tolist()


def test_a_released_spectrum_is_combined():
    combined = run("chains/combine.yaml", {"data": LEARNED_1}, output=False)["rate_spectrum"]
    released = open_output(LEARNED_1)["rate_spectrum"]
    assert sum(released.counts) == 28
    assert combined.rate.tolist() == pytest.approx(released.rate.tolist(), nan_ok=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", old_runs.NAMES)
def test_what_version_1_of_a_step_learned_is_reused_and_named(name):
    path, (chain, inputs, settings) = FORMAT_1.with_name(f"output_1_{name}.root"), old_runs.run_of(name)
    again, before = run(chain, inputs, settings=settings, output=False, reuse=path), open_output(path).events
    notes = " ".join(again.provenance["notes"])
    assert "Learned anew" not in notes
    assert "Learned by chainrun 0.2.0" in notes
    assert f"Version 1 of {old_runs.NAMES[name]} is behind what is reused" in notes
    assert not any("no longer fit" in each.text for each in again.channels[0].messages)
    for column in (field for field in before.fields if field.endswith("amplitude")):
        assert again.events[column].tolist() == pytest.approx(
            before[column].tolist(), rel=1e-5, abs=1e-3, nan_ok=True
        )
