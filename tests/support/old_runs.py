"""Small runs whose outputs, as chainrun 0.2.0 wrote them, are kept in tests/formats."""

from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

from support import modules, records

CHAINS = Path(__file__).parents[1] / "released/0.2.0/chains"
# Each chain, and its step that has a later version now.
NAMES = {"records": "RecordFitter", "heat_light": "LightAmplitude", "two_sensors": "JointFilter"}


def run_of(name):
    """Return the chain, the inputs and the settings."""
    chain = YAML(typ="safe").load(CHAINS / f"{name}.yaml")
    chain["inputs"] = {input: {} for input in chain["inputs"]}
    if name == "records":
        rows = records.pulses(np.linspace(0, 900, 150), np.linspace(40, 41, 150), 128, decay=20)
        data = {"samples": rows + records.noise(150, 128), "sample_rate": 1000, "records": True}
        return chain, {"data": data}, {}
    sensors, onsets = [modules.Sensor(decay=10), modules.Sensor(decay=6)], modules.onsets_of(40, 2000, 0)
    rows = modules.record(sensors, onsets, np.outer([1, 0.5], np.linspace(500, 900, 40)), 84_000, 0)
    data = {"samples": dict(enumerate(rows, 1)), "sample_rate": modules.RATE_HZ}
    return chain, {"data": data}, {"window": 200, "AveragePulser.by_energy": False}


def drifting_run(seed, gain=5.0):
    """Return the true energies and the input of records whose gain follows the baseline."""
    random = np.random.default_rng(seed)
    kev, drift = random.choice([600.0, 1000, 1700, 2200], 240), np.sin(np.arange(240) / 12.7)
    rows = records.pulses(gain * kev * (1 - 0.01 * drift), np.full(240, 40.0), 128, decay=20)
    heater = {"sample": np.flatnonzero(kev == 2200) * 129 + 40, "energy_kev": 2200}
    samples = rows + records.noise(240, 128) + 300 * drift[:, None]
    return kev, {"samples": samples, "sample_rate": 1000, "records": True, "heater": heater}


# output_1_calibrated.root is this chain on the drifting runs 0 and 1, as `data` and `calibration`.
CALIBRATED = {
    "inputs": {"data": {}, "calibration": {}, "noise": {}},
    "processors": ["RecordFitter", "GainStabilizer", {"EnergyCalibrator": {"lines": [600, 1000, 1700]}}],
}
