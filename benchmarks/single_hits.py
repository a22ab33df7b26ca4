"""The figures of docs/coincidences.md, and those on heating in docs/array.md. All are of simulated runs.

python benchmarks/single_hits.py [spectrum] [heating] [lists] [streams] [--seeds 20]
"""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import uproot
from common import CHAINRUN, hardware
from rate_spectrum import PEAK_MEMORY, combine
from ruamel.yaml import YAML

from chainrun.core import run
from chainrun.io import open_output

CHAINS = Path(__file__).parents[1] / "chains"
RATE_HZ, END_KEV, MASS_KG, DAY_S, CRYSTALS = 0.04, 120, 0.75, 86_400, 3
FLAT = RATE_HZ * DAY_S / END_KEV / MASS_KG
# The neighbours' events, at 0.16 Hz, fall in this window of a fifth of the single hits.
WINDOW = "0.68 s"
SIZES = (99, 988)


def single_hit_chain(**coincidence):
    text = (CHAINS / "cuore_spectrum.yaml").read_text("utf-8")
    chain = YAML(typ="safe").load(re.sub(r"# (- Coincidence:|multiplicity:)", r"\1", text))
    chain["processors"][-3]["Coincidence"] |= coincidence
    return chain


def mean_rate(path, low=0, high=100):
    """Return the rate of all channels over the unspoiled bins, and its error, as fractions of the truth."""
    output = open_output(path)
    rows = output["rate_spectrum"]
    rows = rows[rows.channel == -1]
    used = np.asarray((rows.spoiled == 0) & (rows.low_kev >= low) & (rows.high_kev <= high))
    factors = used * np.asarray(rows.exposure_kg_day * (rows.high_kev - rows.low_kev))
    counts, sensitivity = np.sum(rows.counts[used]), factors @ np.asarray(rows.efficiency)
    with uproot.open(path) as file:
        variance = factors @ file["all/rate_covariance"].values() @ factors
    error = np.sqrt(counts + (counts / sensitivity) ** 2 * variance) / sensitivity
    return np.array([counts / sensitivity, error]) / FLAT


def spectrum(folder, seeds):
    chain, paths, accidental = single_hit_chain(window=WINDOW), [], []
    for seed in seeds:
        detector = {"reader": "simulator", "channels": CRYSTALS, "seed": seed}
        data = {"run": "noise", "duration": "6 h", "mass_kg": MASS_KG, "delays": {2: "80 ms"}}
        data |= {"continuum_rate": RATE_HZ, "scatter_rate": RATE_HZ, "po_rate": 0.002, "heater_rate": 0.005}
        chain["inputs"] = {
            "data": detector | data,
            "calibration": detector | {"run": "calibration", "duration": "3 h"},
        }
        done = run(chain, output=folder / f"{seed}.root", report=False)
        paths.append(done.output)
        accidental.append(np.mean(done.summary.accidental_fraction))
    print(f"Single hits in {len(paths)} runs; accidentals cost {np.mean(accidental):.1%}")
    together = combine(paths, folder / "together.root")
    for low, high in [(0, 10), (10, 20), (20, 50), (50, 100), (0, 100)]:
        rates, errors = np.transpose([mean_rate(path, low, high) for path in paths])
        print(
            "  {:3} to {:3} keV: found / true {:.3f} +- {:.3f}; width of the pulls {:.2f}".format(
                low, high, *mean_rate(together, low, high), np.std((rates - 1) / errors, ddof=1)
            )
        )


def heating(folder, seeds):
    chain = YAML(typ="safe").load(CHAINS / "cuore_lowthr.yaml")
    chain["processors"].insert(2, "NoiseDecorrelator")
    cases = {
        "not shaken": {},
        "not shaken, 8 useless sensors": {"auxiliary": 8, "unrelated_auxiliary": True},
        "heated, no sensor": {"vibration_heating": 2},
        "heated, one sensor": {"vibration_heating": 2, "auxiliary": 1},
        "heated and shaken, two sensors": {"vibration_heating": 2, "shared_noise": 1, "auxiliary": 2},
    }
    for title, options in cases.items():
        detector = {"reader": "simulator", "duration": "6 h", **options}
        chain["inputs"] = {
            "data": detector | {"run": "noise"},
            "calibration": detector | {"run": "calibration"},
        }
        summary = run(chain, output=False).summary
        sigmas = np.asarray(summary.sigma_measured / summary.sigma_filtered * summary.sigma_filtered_kev)
        print(f"{title}: sigma {sigmas.round(3)} keV, {4 * summary.triggers.to_numpy()} triggers a day")


def positions(folder):
    """Write CUORE's layout, 19 towers of 13 floors with 4 crystals each, in cm."""
    rows = [
        (14 * (tower % 5) + 5.8 * (corner % 2), 14 * (tower // 5) + 5.8 * (corner // 2), 5.8 * floor)
        for tower in range(19)
        for floor in range(13)
        for corner in range(4)
    ]
    for size in SIZES:
        lines = [f"{number},{x:g},{y:g},{z:g}" for number, (x, y, z) in enumerate(rows[:size], start=1)]
        (folder / f"crystals{size}.csv").write_text("\n".join(["channel,x,y,z", *lines]))


def measured(folder, chain):
    """Run a chain in a process of its own, and return its seconds and its peak memory in MB."""
    YAML(typ="safe").dump(chain, folder / "chain.yaml")
    command = [*CHAINRUN, folder / "chain.yaml", "--quiet", "--force", "--no-report", "--jobs=1"]
    start = time.perf_counter()
    peak_kb = subprocess.check_output(
        [sys.executable, "-c", PEAK_MEMORY, *command, "-o", folder / "out.root"]
    )
    return time.perf_counter() - start, int(peak_kb) / 1024


def lists(folder, seeds):
    """Time the grouping alone, on a day of events at 10 mHz in each channel."""
    positions(folder)
    for size in SIZES:
        random = np.random.default_rng(size)
        times_s, channels = random.uniform(0, DAY_S, 576 * size), random.integers(1, size + 1, 576 * size)
        shared = slice(len(times_s) // 2)
        times_s = np.append(times_s, times_s[shared] + random.normal(0, 0.001, len(times_s) // 2))
        channels = np.append(channels, (channels[shared] + 3) % size + 1)
        order, kev = np.argsort(times_s), random.uniform(5, 100, len(times_s))
        with uproot.recreate(folder / "events.root") as file:
            columns = {
                "time_s": times_s[order],
                "channel": channels[order],
                "amplitude": kev,
                "energy_kev": kev,
            }
            file.mktree("events", columns | {"heater": np.zeros(len(kev), bool)})
        inputs = {"data": {"reader": "event_table", "path": "events.root"}}
        grouping = {"Coincidence": {"window": "auto", "positions": f"crystals{size}.csv", "radius": 8.5}}
        cut = {"Select": {"cuts": {"energy_kev": {"min": 0}}}}
        without, with_it = (
            measured(folder, {"inputs": inputs, "processors": steps}) for steps in ([cut], [grouping, cut])
        )
        print(
            "{} lists: {:.1f} s, {:.0f} MB; without it {:.1f} s, {:.0f} MB".format(size, *with_it, *without)
        )


def streams(folder, seeds):
    """Time the whole chain, from raw data to the spectrum of single hits."""
    positions(folder)
    for size in SIZES:
        chain = single_hit_chain(positions=f"crystals{size}.csv", radius=8.5)
        chain["processors"][-1]["RateSpectrum"] |= {"pulses": 100, "bins": 10}
        data = {"run": "noise", "duration": "20 min", "continuum_rate": 0.01, "scatter_rate": 0.02}
        source = {"run": "noise", "duration": "20 min", "po_rate": 0.03, "run_number": 1}
        detector = {"reader": "simulator", "channels": size, "mass_kg": MASS_KG}
        chain["inputs"] = {"data": detector | data, "calibration": detector | source}
        print("{} streams: {:.0f} s, {:.0f} MB".format(size, *measured(folder, chain)), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (spectrum, heating, lists, streams)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts:
            parts[name](Path(scratch), range(1, arguments.seeds + 1))
