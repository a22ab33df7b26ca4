"""Measures the figures of docs/calibration.md. The recorded lists are used if CHAINRUN_TEST_DATA is set.

python benchmarks/calibration.py
"""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from chainrun.core import Array, ChainrunError
from chainrun.plugins.calibration.line_match import NoMatchError, match_lines
from chainrun.plugins.dsp import find_spectral_peaks
from chainrun.plugins.lines.line_fit import FWHM_IN_SIGMAS, find_line, fit_line
from support import event_lists
from support.spectra import Detector

EBIT_KEV = [0.5739, 0.6536, 0.7746, 0.922, 1.0218, 1.5629, 1.7646, 2.1129, 3.1396, 3.323]
RECORDED = {
    "nsls_2024_chan4": [0.277, 0.3924, 0.5249, 0.7048, 0.8515, 0.9297],
    "ebit_2018_chan1": EBIT_KEV,
    "ebit_2018_chan3": EBIT_KEV,
}


def pulls() -> None:
    random, found = np.random.default_rng(1), []
    for counts in np.geomspace(50, 5000, 1000).astype(int):
        energies = event_lists.line_on_background(random, counts)
        if (start := find_line(energies, 100)) and (fit := fit_line(energies, *start)).is_found:
            found.append(
                [(fit.centre - 100) / fit.centre_error, (fit.fwhm - FWHM_IN_SIGMAS / 2) / fit.fwhm_error]
            )
    print(
        f"{len(found)} of 1000 lines: pulls of centre and width {np.mean(found, 0).round(2)} +- "
        f"{np.std(found, 0).round(2)}"
    )


def wander(folder: Path) -> None:
    for noise_kev in (0.002, 0.0005):
        ratios = []
        for seed in range(10):
            kev, columns = event_lists.wandering_iron(seed, noise_kev=noise_kev)
            steps = "GainStabilizer", {"EnergyCalibrator": {"lines": list(event_lists.IRON)}}
            done = event_lists.run_on(event_lists.written(folder / "iron.csv", **columns), *steps)
            ratios.append(np.sqrt(np.mean((np.asarray(done.events.energy_kev) - kev) ** 2)) / noise_kev)
            print(*event_lists.warnings_of(done), sep="\n", end="")
        print(f"Fe-55, noise {1e3 * noise_kev:g} eV: error over noise {np.round(ratios, 2)}")


def wrong_lists(name: str, amplitudes: Array, fewest: int, most: int, span: float) -> None:
    """Match random lists of `fewest` to `most` lines, whose energies lie within a factor `span`."""
    random, peaks, accepted = np.random.default_rng(2), find_spectral_peaks(amplitudes, 0), 0
    for _ in range(3000):
        with contextlib.suppress(NoMatchError):
            match_lines(peaks, np.sort(span ** random.random(random.integers(fewest, most + 1))))
            accepted += 1
    print(f"{name}: {accepted} of 3000 random lists of {fewest} to {most} lines are matched")


def _spread(amplitudes: Array, centre: float, half: float) -> float:
    """Return the RMS of the amplitudes in a window round a line, which needs no model of it."""
    for _ in range(5):
        centre = (near := amplitudes[np.abs(amplitudes - centre) < half]).mean()
    return float(near.std())


def recorded(folder: Path, scratch: Path) -> None:
    for name, lines in RECORDED.items():
        steps = "GainStabilizer", {"EnergyCalibrator": {"lines": lines}}
        done = event_lists.run_on(folder / f"{name}.csv", *steps)
        rows, stable = done["calibration_lines"], np.asarray(done.events.amplitude)
        sizes, raw = np.asarray(rows.amplitude), np.asarray(done.events.amplitude_raw)
        halves = 1.2 * np.asarray(rows.fwhm_kev) / np.asarray(rows.line_kev) * sizes
        widths = [
            [_spread(each, size, half) for size, half in zip(sizes, halves, strict=True)]
            for each in (raw, stable)
        ]
        print(
            name,
            "steps",
            done.summary.gain_steps[0],
            "FWHM [eV]",
            np.round(1e3 * np.asarray(rows.fwhm_kev), 2),
        )
        print("  width over that before the correction", np.round(np.divide(*widths[::-1]), 2))
        path, misses = event_lists.written(scratch / "stable.csv", amplitude=stable, amplitude_raw=stable), []
        for line, size in zip(lines, sizes, strict=True):
            others = {"EnergyCalibrator": {"lines": [each for each in lines if each != line]}}
            try:
                events = event_lists.run_on({"path": str(path), "reader": "event_table"}, others).events
            except ChainrunError:
                misses.append(np.nan)
                continue
            scale = (np.sort(np.asarray(each)) for each in (events.amplitude, events.energy_kev))
            misses.append(1e3 * (np.interp(size, *scale) - line))
        if len(lines) < 10:
            wrong_lists(name, stable, 5, 6, 3.7)
        print("  a line that is left out is missed by [eV]", np.round(misses, 1))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        pulls()
        wander(Path(scratch))
        wrong_lists("Th-232", Detector().run(4)["amplitude"], 3, 14, 30)
        if data := os.environ.get("CHAINRUN_TEST_DATA"):
            recorded(Path(data, "event_lists"), Path(scratch))
