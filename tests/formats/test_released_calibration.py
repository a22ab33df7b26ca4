"""A gain and a scale of chainrun 0.2.0 are reused without their calibration. The file is never rewritten."""

from pathlib import Path

import numpy as np
import pytest

from chainrun.core import run
from chainrun.io import open_output
from support import old_runs

RELEASED = Path(__file__).with_name("output_1_calibrated.root")


@pytest.mark.parametrize("gain", [5.0, 5.15])
def test_a_released_gain_and_scale_are_reused_and_the_gain_is_applied_once(gain):
    kev, data = old_runs.drifting_run(0, gain)
    again = run(old_runs.CALIBRATED, {"data": data}, output=False, reuse=RELEASED)
    notes = " ".join(again.provenance["notes"])
    assert "Version 1 of EnergyCalibrator is behind what is reused" in notes
    assert "Learned anew" not in notes
    before = np.asarray(open_output(RELEASED).events.energy_kev)
    assert np.mean(again.events.energy_kev / before) == pytest.approx(1, abs=2e-4)
    assert np.asarray(again.events.energy_kev) == pytest.approx(kev, rel=3e-3)
    assert not any(said.is_warning and said.step != "RecordFitter" for said in again.channels[0].messages)
