"""Draws the README's figure from the simulator's first bolometer.

python benchmarks/overview_figure.py docs/figures/overview.png
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from chainrun.core import run
from chainrun.io import open_output

CURVES = (
    ("cuore_subtract", "efficiency", "with subtraction", "#1565c0"),
    ("cuore_lowthr", "efficiency", "the paper's method", "#d1382e"),
    ("cuore_lowthr", "standard_efficiency", "a derivative trigger", "#30363d"),
)


def main(picture: str) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    shapes, curves = figure.subplots(1, 2)
    with tempfile.TemporaryDirectory() as scratch:
        outputs = {}
        for chain in ("cuore_lowthr", "cuore_subtract"):
            path, settings = Path(scratch, f"{chain}.root"), {"inputs.data.channels": [1]}
            outputs[chain] = open_output(
                run(f"chains/{chain}.yaml", output=path, settings=settings, report=False).output
            )
        results = outputs["cuore_lowthr"].results(1)
        for name, label, colour in (
            ("average_pulse", "raw", "#30363d"),
            ("filtered_pulse", "filtered", "#d1382e"),
        ):
            shapes.plot(results[name].axes[0].centers, results[name].values(), color=colour, label=label)
        for chain, tree, label, colour in CURVES:
            rows = outputs[chain][tree]
            errors = abs(rows.efficiency - rows.low), abs(rows.high - rows.efficiency)
            curves.errorbar(
                rows.energy_kev, rows.efficiency, errors, fmt="o-", color=colour, label=label, ms=3, lw=0.8
            )
    shapes.set(xlim=(-2.5, 2.5), xlabel="Time [s]", ylabel="Average pulse [peak = 1]")
    curves.set(xscale="log", xlabel="Heater energy [keV]", ylabel="Detection efficiency")
    figure.suptitle("A simulated bolometer", fontsize="medium")
    for axes in (shapes, curves):
        axes.legend(frameon=False, fontsize="small")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
