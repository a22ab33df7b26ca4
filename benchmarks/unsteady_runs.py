"""Fakes, live time and efficiency on simulated days whose noise changes, with and without NoiseMonitor.

python benchmarks/unsteady_runs.py
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from chainrun.core import run
from chainrun.io import Output, open_output
from chainrun.plugins import Simulator
from chainrun.plugins.dsp.intervals import covered

DAYS = {
    "steady": {},
    "2.5 times the noise for a fifth of the day": {"noise_changes": [["8 h", "12.8 h", 2.5]]},
    "two bursts an hour": {"burst_rate": 2 / 3600},
}
# How far before and after each kind of true event a trigger is put down to it. A vibration lasts seconds.
BEHIND = np.array([(10, 10), (10, 10), (20, 20), (30, 300)])
# No rise of the noise is this large, so the step does nothing.
WITHOUT_MONITOR = {"NoiseMonitor.tolerance": 10}


def fakes(output: Output, conditions: dict, channel: int) -> int:
    truth = Simulator(**conditions).open([]).read_table("truth", channel, 0, 86_400 * 125)
    before, after = BEHIND[truth["kind"]].T
    samples = output.events.sample[output.events.channel == channel].to_numpy()
    return np.count_nonzero(~covered(samples, truth["sample"] - before, truth["sample"] + after + 1))


def day(conditions: dict, settings: dict, path: Path) -> Output:
    settings = settings | {f"inputs.data.{key}": value for key, value in conditions.items()}
    return open_output(run("chains/cuore_lowthr.yaml", output=path, settings=settings, report=False).output)


def main() -> None:
    warnings.simplefilter("ignore")
    for name, conditions in DAYS.items():
        with tempfile.TemporaryDirectory() as folder:
            followed = day(conditions, {}, Path(folder, "followed.root"))
            fixed = day(conditions, WITHOUT_MONITOR, Path(folder, "fixed.root"))
            print(name)
            for label, output in (("followed", followed), ("fixed threshold", fixed)):
                for row in output.summary:
                    count, live = (
                        fakes(output, conditions, row.channel),
                        row.live_time_s / row.recorded_time_s,
                    )
                    print(f"  {label:16} bolometer {row.channel}: {count:5} fakes, {live:.1%} live")
            change = np.abs(followed.efficiency.efficiency - fixed.efficiency.efficiency).to_numpy().max()
            print(f"  The efficiencies differ by at most {change:.3f}.")


if __name__ == "__main__":
    main()
