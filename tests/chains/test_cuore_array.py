"""The shipped chain on the simulated tower, against the simulator's truth."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot

from chainrun.core import ChainrunError, Status, Table, run
from chainrun.plugins.simulator import Simulator

CHAIN = "chains/cuore_array.yaml"
TOWER = {"detector": "tower", "channels": 2, "shared_noise": 0, "auxiliary": 0}
DATA = TOWER | {"run": "heater_scan", "duration": "8 h"}
SOURCE = TOWER | {"run": "calibration", "duration": "6 h"}


def process(path, data, calibration, report=False, **settings):
    inputs = {"data": data, "calibration": calibration}
    inputs = {name: {"reader": "simulator", **options} for name, options in inputs.items()}
    return run(CHAIN, inputs, output=path, settings=settings | {"report": {"channels": 1}}, report=report)


def tree(finished, name):
    with uproot.open(finished.output) as file:
        return Table(file[name].arrays(library="np"))


def with_truth(events, options, channel):
    """The channel's events that are true pulses, with the columns `true_kev` and `true_multiplicity`."""
    truth = Simulator(**options).open([]).read_table("truth", channel, 0, 2**40)
    events = events.where(events["channel"] == channel)
    truth = truth.where(truth["kind"] <= 1)
    nearest = np.abs(events["sample"][:, None] - truth["sample"]).argmin(axis=1)
    events = events.with_columns(
        true_kev=truth["energy_kev"][nearest], true_multiplicity=truth["multiplicity"][nearest]
    )
    return events.where(np.abs(events["sample"] - truth["sample"][nearest]) <= 3)


@pytest.fixture(scope="module")
def tower(tmp_path_factory):
    return process(tmp_path_factory.mktemp("tower") / "tower.root", DATA, SOURCE, chunk_samples=250_007)


def test_the_tower_is_calibrated_stabilised_and_grouped(tower):
    summary = tree(tower, "summary")
    assert summary["scale_linear"][0] / summary["scale_linear"][1] > 9
    assert np.all((summary["threshold_kev"] > 1.1) & (summary["threshold_kev"] < 1.7))
    right = []
    for channel in (1, 2):
        events = with_truth(tree(tower, "events"), DATA, channel)
        for line_kev, tolerance in {30: 0.02, 88: 0.01, 3000: 0.001}.items():
            energies = events["energy_kev"][
                (events["true_kev"] == line_kev) & (events["heater"] == (line_kev > 100))
            ]
            assert np.median(energies) == pytest.approx(line_kev, rel=tolerance)
        assert np.ptp(np.quantile(energies, [0.16, 0.84])) < 2
        right.append((events["multiplicity"] == events["true_multiplicity"])[events["snr"] > 20])
        assert np.count_nonzero(events["multiplicity"] == 2) > 50
    assert np.concatenate(right).mean() > 0.99


@pytest.mark.parametrize("name", ["efficiency", "standard_efficiency"])
def test_drift_does_not_push_heater_pulses_out_of_their_window(tower, name):
    rows = tree(tower, name)
    rows = rows.where(rows["energy_kev"] == 100)
    assert rows["detected"].sum() / rows["fired"].sum() > 0.82


@pytest.mark.slow
def test_events_depend_on_neither_chunks_nor_the_report_and_each_step_draws(tower, tmp_path):
    again = process(tmp_path / "again.root", DATA, SOURCE, report=True)
    np.testing.assert_equal(dict(tree(again, "events").columns), dict(tree(tower, "events").columns))
    page = again.report.read_text()
    for title in (
        "Gain against the baseline",
        "Residuals and widths",
        "Peaks of the calibration",
        "Coincidences",
    ):
        assert title in page


def test_a_calibration_run_with_no_source_is_refused(tmp_path):
    short = {"channels": 1, "duration": "6 h"}
    with pytest.raises(ChainrunError, match="no energy scale from 'calibration'"):
        process(tmp_path / "none.root", DATA | short, SOURCE | short | {"source_rate": 0})


def test_a_channel_that_cannot_be_calibrated_fails_alone(tmp_path):
    wrong = {"channels": {2: {"EnergyCalibrator": {"lines": [295.2, 351.9, 609.3, 1120.3, 1764.5]}}}}
    with pytest.warns(UserWarning, match="no energy scale"):
        finished = process(tmp_path / "one.root", DATA | {"duration": "1 h"}, SOURCE, **wrong)
    assert [channel.status for channel in finished.channels] == [Status.GOOD, Status.NO_CALIBRATION]
    assert set(tree(finished, "events")["multiplicity"]) == {1}


def test_an_outside_simulation_is_calibrated_without_its_stated_scale(test_data, tmp_path):
    path = test_data / "simulated" / "calibration.root"
    inputs = {"data": {"path": path, "adc_per_kev": 1000}}
    events = tree(run(CHAIN, inputs, output=tmp_path / "outside.root", report=False), "events")
    energies = events["energy_kev"][~events["in_veto"]]
    for line_kev, half_width, tolerance in ((30.5, 2, 0.015), (88, 3, 0.01), (2614.5, 15, 3e-4)):
        assert np.median(energies[np.abs(energies - line_kev) < half_width]) == pytest.approx(
            line_kev, rel=tolerance
        )


def test_the_example_calibrates_recorded_pulses_whose_gain_bends_by_a_third(test_data, tmp_path):
    script = Path(__file__).parents[2] / "examples" / "tes_spectrum.py"
    files = [test_data / "tes" / f"20240405_run000{number}_chan1.ljh" for number in (0, 1)]
    command = [sys.executable, script, *files, "spectrum.png"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert said.startswith("279 pulses")
    assert said.count("line at") >= 5
    assert 5.9 < float(re.search(r"line at 524.9 eV: FWHM (\S+)", said)[1]) < 7.5
    assert (tmp_path / "spectrum.png").read_bytes().startswith(b"\x89PNG")
