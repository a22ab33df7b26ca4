"""Measures the figures of docs/array.md on the simulated tower, against its truth.

python benchmarks/array_figures.py [SEED]
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from chainrun.core import Array, Table, run
from chainrun.plugins.simulator import Simulator

SEED = int(sys.argv[1]) if len(sys.argv) > 1 else 1
TOWER = {"detector": "tower", "seed": SEED}
STILL = {"shared_noise": 0, "auxiliary": 0}
CHANNELS = (1, 2, 3, 4)
TOP_KEV = 2614.5


def process(data: dict[str, Any], **both: Any) -> tuple[list[Table], Table]:
    """Each channel's true pulses with their truth, and the summary. `both` applies to both inputs."""
    options = {"data": TOWER | both | data, "calibration": TOWER | both | {"run": "calibration"}}
    inputs = {name: {"reader": "simulator", **each} for name, each in options.items()}
    with tempfile.TemporaryDirectory() as folder:
        output = run("chains/cuore_array.yaml", inputs, output=Path(folder, "o.root"), report=False).output
        with uproot.open(output) as file:
            events, summary = (Table(file[name].arrays(library="np")) for name in ("events", "summary"))
    source = Simulator.model_validate(options["data"]).open([])
    truths = {channel: source.read_table("truth", channel, 0, 2**40) for channel in CHANNELS}
    return [_with_truth(events.where(events["channel"] == n), truths[n]) for n in CHANNELS], summary


def _with_truth(events: Table, truth: Table) -> Table:
    truth = truth.where(truth["kind"] == 0)
    truth = truth.where(np.searchsorted((truth["sample"][1:] + truth["sample"][:-1]) / 2, events["sample"]))
    events = events.with_columns(
        true_kev=truth["energy_kev"], true_multiplicity=truth["multiplicity"], true_group=truth["group"]
    )
    return events.where(np.abs(events["sample"] - truth["sample"]) <= 3)


def line(events: Table, energy_kev: float, column: str = "energy_kev") -> Array:
    return np.asarray(events[column][(events["true_kev"] == energy_kev) & ~events["in_veto"]])


def fwhm_kev(events: Table, column: str) -> float:
    """From the central 68% of the 2615 keV line."""
    low, middle, high = np.quantile(line(events, TOP_KEV, column), [0.1587, 0.5, 0.8413])
    return float(2.355 * (high - low) / 2 / middle * TOP_KEV)


def show(title: str, values: Any, form: str) -> None:
    print(f"{title:58}", *(f"{value:{form}}".rjust(8) for value in values), flush=True)


def main() -> None:
    background, cleaned = process({"run": "background", "duration": "48 h"})
    source = {"run": "background", "duration": "12 h", "source_rate": "60 mHz"}
    drifting, _ = process(source, **STILL)
    steady, quiet = process(source, gain_drift=0, **STILL)
    show("counts per keV", 1 / cleaned["scale_linear"], ".1f")
    for runs, kev in ((drifting, TOP_KEV), (background, 88), (background, 30)):
        show(f"median of the {kev:g} keV line", [np.median(line(e, kev)) / kev - 1 for e in runs], "+.2%")
    for title, runs, column in (
        ("no drift", steady, "amplitude_raw"),
        ("1% drift", drifting, "amplitude_raw"),
        ("1% drift, stabilised", drifting, "amplitude"),
    ):
        show(f"FWHM at 2615 keV, {title} [keV]", [fwhm_kev(events, column) for events in runs], ".1f")
    noise = {"run": "background", "duration": "12 h"}
    for title, summary in (
        ("no shared noise", quiet),
        ("shared noise, no sensors", process(noise, auxiliary=0)[1]),
        ("shared noise, decorrelated", cleaned),
        ("no shared noise, 8 useless sensors", process(source, gain_drift=0, shared_noise=0, auxiliary=8)[1]),
    ):
        show(f"filtered noise, {title} [keV]", summary["sigma_measured"] * summary["scale_linear"], ".3f")
    clear = [events.where((events["snr"] > 20) & ~events["heater"]) for events in background]
    show("right multiplicity", [np.mean(e["multiplicity"] == e["true_multiplicity"]) for e in clear], ".1%")
    groups, hits = np.unique(Table.concat(background)["true_group"], return_counts=True)
    seen = [hits[np.searchsorted(groups, events["true_group"])] for events in clear]
    whole = [e.where(n >= e["true_multiplicity"]) for e, n in zip(clear, seen, strict=True)]
    right = [np.mean(events["multiplicity"] == events["true_multiplicity"]) for events in whole]
    show("right multiplicity, with no hit lost in a veto", right, ".1%")


if __name__ == "__main__":
    main()
