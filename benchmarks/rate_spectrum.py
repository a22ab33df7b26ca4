"""The figures of docs/spectrum.md and docs/campaign.md. All are of simulated runs.

python benchmarks/rate_spectrum.py [flat] [falling] [cuts] [memory] [--seeds 30]
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import CHAINRUN, hardware
from ruamel.yaml import YAML
from scipy.optimize import minimize

from chainrun.core import Processor, makes_result, run
from chainrun.io import open_output

RATE_HZ, END_KEV, MASS_KG, SLOPE_KEV, DAY_S = 0.04, 120, 0.75, 3.0, 86_400
FLAT = RATE_HZ * DAY_S / END_KEV / MASS_KG
RANGES_KEV = [(0, 5), (5, 10), (10, 20), (20, 50), (50, 100), (0, 100)]
DETECTOR = {"reader": "simulator", "channels": 1}
DATA = {"run": "noise", "duration": "12 h", "continuum_rate": RATE_HZ, "mass_kg": MASS_KG}
DATA |= {"po_rate": 0.01, "spike_rate": 0.002, "vibration_rate": 0.001, "heater_rate": 0.01}
UNSTEADY = {
    "noise_changes": [["1 h", "3 h", 2.5], ["5 h", "7 h", 1.2]],
    "burst_rate": "1 mHz",
    "sensor_off": [["9 h", "9.5 h"]],
}
# A child's peak counts its parent's memory, so a small process starts the command.
PEAK_MEMORY = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def simulate(folder, seed, steps=(), cuts=None, **options):
    chain = YAML(typ="safe").load(Path(__file__).parents[1] / "chains/cuore_spectrum.yaml")
    chain["inputs"] = {
        "data": DETECTOR | DATA | {"seed": seed} | options,
        "calibration": DETECTOR | {"seed": seed, "run": "calibration", "duration": "3 h"},
    }
    chain["processors"][-5:-5] = steps
    chain["processors"][-2]["Select"]["cuts"] |= cuts or {}
    return run(chain, output=folder / f"{seed}.root", report=False).output


def combine(paths, output):
    return run("chains/combine.yaml", {"data": paths}, output=output, report=False, force=True).output


def mean_rate(path, low, high):
    """Over the bins that start one sigma or more over the threshold, with the covariance between them."""
    output = open_output(path)
    rows = output["rate_spectrum"]
    rows = rows[rows.channel == 1]
    used = np.asarray((rows.spoiled < 2) & (rows.low_kev >= low) & (rows.high_kev <= high))
    factors = used * np.asarray(rows.exposure_kg_day * (rows.high_kev - rows.low_kev))
    counts, sensitivity = np.sum(rows.counts[used]), factors @ np.asarray(rows.efficiency)
    variance = factors @ output.results(1)["rate_covariance"].values() @ factors
    pulls = np.asarray((rows.rate - FLAT) / rows.rate_error)[used]
    return counts / sensitivity, np.sqrt(counts + (counts / sensitivity) ** 2 * variance) / sensitivity, pulls


def judge(title, paths, folder):
    print(f"{title}: {len(paths)} outputs")
    together = combine(paths, folder / "together.root")
    for low, high in RANGES_KEV:
        rate, error, _ = mean_rate(together, low, high)
        rates, errors, of_bins = zip(*(mean_rate(path, low, high) for path in paths), strict=True)
        print(
            f"  {low:3} to {high:3} keV: found / true {rate / FLAT:.3f} +- {error / FLAT:.3f}; width of the "
            f"pulls {np.std((np.array(rates) - FLAT) / errors, ddof=1):.2f}, "
            f"and bin by bin {np.concatenate(of_bins).std():.2f}",
            flush=True,
        )


def flat(folder, seeds):
    steady = [simulate(folder, seed) for seed in seeds]
    judge("Steady noise", steady, folder)
    judge("Unsteady noise", [simulate(folder, 1000 + seed, **UNSTEADY) for seed in seeds], folder)
    louder = [simulate(folder, 2000 + seed, noise_changes=[[-10, "13 h", 2]]) for seed in seeds]
    pairs = [
        combine(pair, folder / f"pair{n}.root") for n, pair in enumerate(zip(steady, louder, strict=True))
    ]
    judge("Pairs of runs whose thresholds differ twofold", pairs, folder)


def cuts(folder, seeds):
    variants = {
        "Events in vetoes kept, on unsteady noise": {"cuts": {"in_veto": None}, **UNSTEADY},
        "ShapeCut": {"steps": ["ShapeCut"], "cuts": {"shape_ok": 1}},
        "shape_indicator under 4": {"cuts": {"shape_indicator": {"max": 4}}},
        "PulseSubtractor": {"steps": ["PulseSubtractor"]},
        "GainStabilizer, and a step of 7%": {
            "steps": [{"GainStabilizer": {"line": "5407.5 keV"}}],
            "gain_steps": [["7 h", 0.93]],
        },
    }
    for number, (title, options) in enumerate(variants.items(), start=4):
        judge(title, [simulate(folder, 1000 * number + seed, **options) for seed in seeds], folder)


def fit_exponential(path):
    """The total rate and the slope, and their errors, by a Poisson likelihood of the folded model."""
    output = open_output(path)
    rows, response = output["rate_spectrum"], output.results(1)["rate_response"]
    rows = rows[rows.channel == 1]
    used = np.asarray((rows.spoiled < 3) & (rows.high_kev <= 20))
    counts, noise = np.asarray(rows.counts)[used], np.asarray(rows.noise_counts)[used]
    truth = np.array([RATE_HZ * DAY_S / MASS_KG, SLOPE_KEV])

    def folded(ratios):
        rate, slope = ratios * truth
        true = -rate * np.diff(np.exp(-response.axes[0].edges / slope))
        return rows.exposure_kg_day[0] * (true @ response.values())[used]

    best = minimize(
        lambda x: np.sum(folded(x) - counts * np.log(folded(x) + noise)), [1.1, 0.9], method="Nelder-Mead"
    ).x
    slopes = np.array([(folded(best + step) - folded(best)) / 1e-5 for step in 1e-5 * np.eye(2)])
    expected = folded(best) + noise
    shifts = np.linalg.solve(slopes / expected @ slopes.T, slopes / expected)
    relative = folded(best) / np.asarray(rows.efficiency)[used]
    of_efficiency = (
        np.outer(relative, relative) * output.results(1)["rate_covariance"].values()[used][:, used]
    )
    return best, np.sqrt(np.diag(shifts @ (np.diag(expected) + of_efficiency) @ shifts.T))


def falling(folder, seeds):
    paths = [simulate(folder, 3000 + seed, continuum_slope=SLOPE_KEV) for seed in seeds]
    ratios, errors = np.array([fit_exponential(path) for path in paths]).transpose(1, 2, 0)
    together = fit_exponential(combine(paths, folder / "together.root"))
    print(f"A falling exponential: {len(paths)} outputs")
    for name, pulls, error, ratio, its_error in zip(
        ("rate", "slope"), (ratios - 1) / errors, errors, *together, strict=True
    ):
        print(
            f"  {name}: error of one run {error.mean():.3f}, pulls {pulls.mean():+.2f} +- "
            f"{pulls.std(ddof=1):.2f}; all combined, found / true {ratio:.3f} +- {its_error:.3f}"
        )


def memory(folder, seeds):
    short = {f"inputs.{name}.duration": "2 h" for name in ("data", "calibration")}
    done = run("chains/cuore_spectrum.yaml", settings=short, output=False)

    class Copy(Processor):
        @makes_result("rate_spectrum")
        def copy(self, channel):
            return done.result(channel.number, "rate_spectrum")

    (folder / "many").mkdir()
    for seed in range(1000):
        data = {"reader": "simulator", "seed": seed, "duration": 1}
        run([Copy()], {"data": data}, output=folder / f"many/{seed:03}.root", report=False)
    for pattern in ("00?", "0??", "???"):
        command = [*CHAINRUN, "chains/combine.yaml", f"--input=data={folder}/many/{pattern}.root"]
        start = time.perf_counter()
        flags = ["--quiet", "--force", "-o", folder / "all.root"]
        peak_kb = int(subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, *command, *flags]))
        count, took_s = 10 ** pattern.count("?"), time.perf_counter() - start
        print(f"{count} outputs of two channels: {peak_kb / 1024:.0f} MB, {took_s:.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (flat, falling, cuts, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts:
            parts[name](Path(scratch), range(1, arguments.seeds + 1))
