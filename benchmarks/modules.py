"""Light amplitudes and joint filters against closed forms, and the memory of many modules.

    python benchmarks/modules.py

The modules are those of the tests, which share no code with the simulator. It takes about five minutes.
"""

from __future__ import annotations

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import simulate
from scaling import show, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from chainrun.core import run
from support import modules as made
from support.modules import Sensor

SEEDS = range(10, 70, 10)
LIGHT = {
    "like the heat pulse": Sensor(),
    "five times as quick, and early": Sensor(rise=1, decay=5, delay=-3.3),
    "negative, late, in 1/f noise": Sensor(rise=2, decay=12, delay=60.4, gain=-1, knee=1),
}
JOINT = {
    "like, independent noise": [Sensor(), Sensor()],
    "like, each with a strong line": [Sensor(line=20), Sensor(line=20)],
    "unlike, most of the noise shared": [
        Sensor(shared=20),
        Sensor(shared=15, shared_lag=3, gain=0.4, rise=2),
    ],
    "three unlike": [Sensor(), Sensor(decay=40), Sensor(gain=-3, noise=2, delay=7.5)],
    "the second has no pulses": [Sensor(), Sensor(gain=0)],
    "the second has 300 times the noise": [Sensor(), Sensor(noise=300)],
}


def light() -> None:
    print("Light of 4 sigma: the line over its truth; with no light, the mean and spread in the least sigma")
    for name, sensor in LIGHT.items():
        lines, dark = [], []
        for seed in SEEDS:
            rows, onsets, kinds, truth = made.heat_and_light(sensor, 1500, seed)
            events, found = made.at_onsets(
                made.run_module("heat_light", rows, ["heat", "light"]).events, onsets
            )
            amplitudes = events.light_amplitude.to_numpy()
            lines.append(amplitudes[kinds[found] == 0].mean() / truth.max())
            dark += list(amplitudes[kinds[found] == 1] / made.best_sigma([sensor]))
        print(
            f"  {name}: {min(lines):.3f} to {max(lines):.3f}; {np.mean(dark):+.3f}, {np.std(dark):.3f}",
            flush=True,
        )


def joint() -> None:
    print("The joint sigma over the closed form, and over the first sensor's own")
    for name, sensors in JOINT.items():
        rows = made.one_absorber(sensors)[0]
        done = made.run_module("two_sensors", rows, ["first", "second", "third"][: len(sensors)])
        data = {"samples": rows[0], "sample_rate": made.RATE_HZ}
        alone = run(
            "chains/cuore_lowthr.yaml", {"data": data}, settings={"window": made.WINDOW}, output=False
        )
        sigma, single = (each.summary.sigma_filtered[0] for each in (done, alone))
        print(
            f"  {name}: {sigma / made.best_sigma(sensors):.3f}, {sigma / single:.3f}",
            flush=True,
        )


def memory(folder: Path) -> None:
    for chain, roles in (("heat_light", ("heat", "light")), ("two_sensors", ("first", "second"))):
        figures = []
        for count in (10, 100):
            options = {"detector": chain, "channels": 2 * count, "duration": "30 min", "light_yield": 10}
            data = simulate(folder / f"{chain}_{count}.root", "calibration", **options)
            modules = [dict(zip(roles, (2 * n + 1, 2 * n + 2), strict=True)) for n in range(count)]
            figures.append(timed(data, data, f"--set=modules={modules}", "--no-report", chain=chain))
        show(f"{chain}, 10 to 100 modules", *figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        memory(Path(scratch))  # First, as a child's peak memory is at least that of this process.
    light()
    joint()
