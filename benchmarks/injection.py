"""Injection against the heater, and the shape cut against the truth, on the two simulated bolometers.

python benchmarks/injection.py
"""

from __future__ import annotations

import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np

from chainrun.core import run
from chainrun.io import Output, open_output
from chainrun.plugins import Simulator

DAY_SAMPLES = 86400 * 125
SPIKE = 2


def run_day(folder: Path, name: str) -> Output:
    paper = files("chainrun.chains").joinpath("cuore_lowthr.yaml").read_text(encoding="utf-8")
    (folder / "chain.yaml").write_text(paper + "  - InjectionEfficiency\n  - ShapeCut\n", encoding="utf-8")
    settings = {"inputs.data.run": name}
    return open_output(
        run(folder / "chain.yaml", settings=settings, output=folder / name, report=False).output
    )


def print_plateaus(output: Output) -> None:
    print("| data | heater plateau | injection plateau | heater 50% point | injection 50% point |")
    for row in output.summary:
        plateaus = (
            f"{row[f'{by}plateau_efficiency']:.3f} ± {row[f'{by}plateau_error']:.3f}"
            for by in ("", "injection_")
        )
        halves = (f"{row[f'{by}half_efficiency_kev']:.2f} keV" for by in ("", "injection_"))
        print(f"| simulated bolometer {row.channel} |", " | ".join([*plateaus, *halves]), "|")


def print_shares(output: Output, name: str) -> None:
    for channel in output.channels:
        events = output.events[(output.events.channel == channel) & ~output.events.saturated]
        truth = Simulator(run=name).open([]).read_table("truth", channel, 0, DAY_SAMPLES)
        samples, snr = events.sample.to_numpy(), events.snr.to_numpy()
        nearest = np.searchsorted((truth["sample"][1:] + truth["sample"][:-1]) / 2, samples)
        kinds, distances = truth["kind"][nearest], np.abs(truth["sample"][nearest] - samples)
        true, disturbed = (kinds < SPIKE) & (distances < 10), (kinds >= SPIKE) & (distances < 200)
        groups = true & (snr < 50), true & (snr >= 50) & (snr < 5000), true & (snr >= 5000), disturbed
        cells = (f"{np.sum(events.shape_ok[rows])} of {rows.sum()}" for rows in groups)
        print(f"| `{name}`, bolometer {channel} |", " | ".join(cells), "|")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        outputs = {name: run_day(Path(folder), name) for name in ("heater_scan", "background")}
        print_plateaus(outputs["heater_scan"])
        print("\n| run | true, under 50 sigma | 50 to 5,000 sigma | larger | spikes and vibrations |")
        for name, output in outputs.items():
            print_shares(output, name)


if __name__ == "__main__":
    main()
