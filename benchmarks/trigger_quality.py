"""Efficiency and fake triggers of both chains, cait and detprocess, on the same simulated streams.

    benchmarks/run trigger_quality [HEATER_SCAN.root CALIBRATION.root]

Files, if given, are native ones at 125 Hz with a `truth` tree. All four are scored alike: the paper's
windows in time and amplitude, and the mean over heater pulses of 5 to 30 keV, where the peers lose nothing by
taking amplitudes at whole samples. Each peer is shown at its best setting. That has at most 20 fakes a day
(or else the fewest), a plateau within 0.01 of the best, and then the lowest 50% point.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import uproot
from common import simulate
from peers import Detprocess, Learned, cait_triggers, read_with_uproot

from chainrun.core import Array, run
from chainrun.plugins.dsp.intervals import covered, largest_within
from chainrun.plugins.efficiency.statistics import FWHM_IN_SIGMAS, half_point, peak_centre

MOST_FAKES_A_DAY = 20
THRESHOLDS = (4.5, 5.0, 6.0)
CAIT_WINDOWS = (314, 626, 940, 1252)
PILEUP_WINDOWS = (30, 60, 125, 200, 313, 450, 626, 900)
# How far from each kind of true event a trigger is put down to it, in samples. A vibration lasts seconds.
BEHIND = {0: (10, 10), 1: (10, 10), 2: (20, 20), 3: (30, 300)}


@dataclass(frozen=True)
class Score:
    setting: str
    plateau: float
    half_kev: float
    fakes_a_day: float


class Judge:
    def __init__(self, data: Path, channel: int, days: float, sigma: float) -> None:
        with uproot.open(data) as file:
            flags, truth = (
                file[name].arrays(cut=f"channel == {channel}", library="np") for name in ("heater", "truth")
            )
        before, after = np.array([BEHIND[kind] for kind in truth["kind"].tolist()]).T
        self._explained = truth["sample"] - before, truth["sample"] + after + 1
        self._flags, self._days, self._half_width = flags, days, FWHM_IN_SIGMAS * sigma

    def score(self, setting: str, samples: Array, amplitudes: Array) -> Score:
        found = np.append(amplitudes, np.nan)[
            largest_within(self._flags["sample"], samples, amplitudes, 20, 30)
        ]
        energies = np.unique(self._flags["energy_kev"])
        efficiency = np.array(
            [self._in_peak(found[self._flags["energy_kev"] == energy]) for energy in energies]
        )
        plateau = efficiency[(energies >= 5) & (energies <= 30)].mean()
        fakes = np.count_nonzero(~covered(samples, *self._explained))
        return Score(setting, plateau, half_point(energies, efficiency), fakes / self._days)

    def _in_peak(self, amplitudes: Array) -> float:
        seen = amplitudes[np.isfinite(amplitudes)]
        centre = peak_centre(seen, self._half_width) if len(seen) else np.nan
        return float(np.mean(np.abs(amplitudes - centre) <= self._half_width))


def best(scores: list[Score]) -> Score:
    limit = max(MOST_FAKES_A_DAY, min(score.fakes_a_day for score in scores))
    allowed = [score for score in scores if score.fakes_a_day <= limit]
    highest = max(score.plateau for score in allowed)
    return min(
        (score for score in allowed if score.plateau >= highest - 0.01), key=lambda score: score.half_kev
    )


def compare(folder: Path, data: Path, calibration: Path) -> None:
    def output(chain: str, window: int) -> Path:
        inputs, path = {"data": data, "calibration": calibration}, folder / f"{chain}_{window}.root"
        return run(
            f"chains/{chain}.yaml", inputs, output=path, settings={"window": window}, report=False
        ).output

    paper = {window: output("cuore_lowthr", window) for window in CAIT_WINDOWS}
    ours = {"cuore_lowthr": paper[626], "cuore_subtract": output("cuore_subtract", 626)}
    for channel in uproot.open(paper[626])["summary"]["channel"].array().tolist():
        samples = read_with_uproot(data, channel)
        learned = {window: Learned.of(path, channel) for window, path in paper.items()}
        judge = Judge(data, channel, len(samples) / 125 / 86400, learned[626].sigma)
        scores = {}
        for chain, path in ours.items():
            events = uproot.open(path)["events"].arrays(cut=f"channel == {channel}", library="np")
            scores[chain] = judge.score("as shipped", events["sample"], events["amplitude"])
        scores["cait"] = best(
            [
                judge.score(f"window {w}, {t} sigma", *cait_triggers(samples, learned[w], t))
                for w in CAIT_WINDOWS
                for t in THRESHOLDS
            ]
        )
        filtered = Detprocess(samples, learned[626])
        scores["detprocess"] = best(
            [
                judge.score(f"pile-up window {w}, {t} sigma", *filtered.triggers(w, t))
                for w in PILEUP_WINDOWS
                for t in THRESHOLDS
            ]
        )
        print(f"\n{data.name}, channel {channel} (simulated)")
        print(f"  {'':16}{'plateau':>8}{'50% at':>11}{'fakes a day':>13}  setting")
        for name, s in scores.items():
            print(f"  {name:16}{s.plateau:8.3f}{s.half_kev:7.2f} keV{s.fakes_a_day:13.0f}  {s.setting}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    files = parser.parse_args().files
    if len(files) not in (0, 2):
        parser.error("give a heater scan and a calibration run, or neither")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        compare(
            folder,
            *(files or [simulate(folder / f"{run}.root", run) for run in ("heater_scan", "calibration")]),
        )


if __name__ == "__main__":
    main()
