"""Draws the figures of the README and the manual from the simulator's first bolometer.

python benchmarks/figures.py docs/figures
"""

from __future__ import annotations

import base64
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from chainrun.core import run
from chainrun.io import Output, open_output
from chainrun.plugins import Simulator

BLACK, RED, BLUE, GREY = "#30363d", "#d1382e", "#1565c0", "#8c959f"
RATE_HZ, ADC_PER_KEV = 125, 15


def overview(figure: Figure, paper: Output, subtracted: Output) -> None:
    shapes, curves = figure.subplots(1, 2)
    results = paper.results(1)
    for name, label, colour in (("average_pulse", "raw", BLACK), ("filtered_pulse", "filtered", RED)):
        shapes.plot(results[name].axes[0].centers, results[name].values(), color=colour, label=label)
    for rows, label, colour in (
        (subtracted["efficiency"], "with subtraction", BLUE),
        (paper["efficiency"], "the paper's method", RED),
        (paper["standard_efficiency"], "a derivative trigger", BLACK),
    ):
        errors = abs(rows.efficiency - rows.low), abs(rows.high - rows.efficiency)
        curves.errorbar(
            rows.energy_kev, rows.efficiency, errors, fmt="o-", color=colour, label=label, ms=3, lw=0.8
        )
    shapes.set(xlim=(-2.5, 2.5), xlabel="Time [s]", ylabel="Average pulse [peak = 1]")
    curves.set(xscale="log", xlabel="Heater energy [keV]", ylabel="Detection efficiency")


def veto(figure: Figure, paper: Output, subtracted: Output) -> None:
    events, kernel = paper.events, paper.results(1)["kernel"].values()
    alone = np.minimum(np.diff(events.sample, prepend=0), np.diff(events.sample, append=0)) > 1500
    lags = np.arange(-500, 901)
    for axes, energy_kev in zip(figure.subplots(1, 2, sharey=True), (20, 5407), strict=True):
        sample = int(events.sample[alone & (abs(events.energy_kev / energy_kev - 1) < 0.02)][0])
        raw = Simulator().open([]).read(1, sample - 1500, sample + 1500).astype(float)
        filtered = np.convolve(raw, kernel)[1500 + len(kernel) // 2 + lags]
        axes.plot(lags / RATE_HZ, filtered / ADC_PER_KEV, color=RED, lw=0.8, label="filtered stream")
        threshold = paper.summary.threshold_kev[0]
        axes.hlines([threshold, -threshold], -4, 7.2, BLUE, ":", lw=1, label="± threshold")
        near = paper.vetoes[abs(paper.vetoes.start - sample) < 1000]
        bands = np.column_stack([near.start - sample, near.stop - near.start]) / RATE_HZ
        axes.broken_barh(bands, (-1e4, 2e4), color=GREY, alpha=0.3, lw=0, label="vetoed")
        axes.set_yscale("symlog", linthresh=10, linscale=2)
        axes.set(xlim=(-4, 7.2), ylim=(-1e4, 1e4), xlabel="Time [s]", title=f"A pulse of {energy_kev} keV")
    figure.axes[0].set_ylabel("Filtered signal [keV]")


def shape_cut(figure: Figure, paper: Output, subtracted: Output) -> None:
    events, axes = subtracted.events, figure.subplots()
    truth = Simulator().open([]).read_table("truth", 1, 0, 86_400 * RATE_HZ)
    nearest = np.abs(events.sample.to_numpy()[:, None] - truth["sample"]).argmin(axis=1)
    is_pulse = truth["kind"][nearest] < 2
    for rows, label, colour in ((is_pulse, "true pulses", BLACK), (~is_pulse, "spikes and vibrations", BLUE)):
        axes.loglog(events.snr[rows], events.shape_indicator[rows], ".", ms=2, color=colour, label=label)
    ordered = events[np.argsort(events.snr)]
    axes.plot(ordered.snr, ordered.shape_limit, color=RED, label="the limit that keeps 90%")
    for text, place in (("noise sets the limit", (6, 0.012)), ("the pulses' own shape sets it", (900, 0.1))):
        axes.annotate(text, place, color=RED)
    axes.set(xlabel="Amplitude [filtered sigma]", ylabel="Shape indicator", ylim=(0.005, None))


def history(scratch: Path, path: Path) -> None:
    """The report's own figure, for a day with every kind of change."""
    day = {
        "channels": [1],
        "noise_changes": [["4 h", "8 h", 2.5]],
        "burst_rate": 2 / 3600,
        "sensor_off": [["13 h", "13.5 h"]],
        "gain_steps": [["18 h", 1.02]],
    }
    settings = {f"inputs.data.{key}": value for key, value in day.items()}
    page = run("chains/cuore_lowthr.yaml", output=scratch / "day.root", settings=settings).report.read_text()
    path.write_bytes(base64.b64decode(re.search(r'base64,([^"]*)" alt="The run over time', page)[1]))


def main(folder: str) -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        history(Path(scratch), Path(folder, "history.png"))
        outputs = []
        for chain in ("cuore_lowthr", "cuore_subtract"):
            path, settings = Path(scratch, f"{chain}.root"), {"inputs.data.channels": [1]}
            run(f"chains/{chain}.yaml", output=path, settings=settings, report=False)
            outputs.append(open_output(path))
        for draw in (overview, veto, shape_cut):
            figure = Figure(figsize=(9, 3.2), layout="constrained")
            draw(figure, *outputs)
            figure.suptitle("A simulated bolometer", fontsize="medium")
            for axes in figure.axes:
                axes.legend(frameon=False, fontsize="small")
                axes.spines[["top", "right"]].set_visible(False)
            figure.savefig(Path(folder, f"{draw.__name__}.png"), dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
