"""Compares matched, Wiener, trapezoidal and band-pass filters, on the simulator's first bolometer.

    pip install examples/chainrun-wiener
    python benchmarks/filters.py

It adds a simulated heater pulse to simulated noise, alone and in pairs, and runs each whole chain on the sum.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np

from chainrun.core import Array, run
from chainrun.plugins import Simulator

RATE_HZ = 125
ADC_PER_KEV = 15
ENERGY_KEV = 20
SLOT = 3000
LEAD = 50
GAPS = (8, 12, 16, 20, 24, 32, 48, 64, 128)
TOLERANCE = 3

FILTERS = {
    "matched": "MatchedFilter",
    **{f"Wiener, snr {snr}": {"WienerFilter": {"snr": snr}} for snr in (10, 30, 100)},
    "trapezoidal": "TrapezoidalFilter",
    "band-pass": "BandPassFilter",
}


def simulate(samples: int, **options: Any) -> Array:
    return Simulator(duration=samples / RATE_HZ, **options).open([]).read(1, 0, samples).astype(float)


def true_pulse() -> Array:
    """The difference that the heater makes to a run, scaled to 1 keV, from `LEAD` samples before a rise."""
    length = 3600 * RATE_HZ
    added = simulate(length, run="heater_scan") - simulate(length, run="heater_scan", heater_rate=0)
    truth = Simulator(run="heater_scan").open([]).read_table("truth", 1, SLOT, length - SLOT)
    heater = truth.where(truth["kind"] == 1)
    row = heater["energy_kev"].argmax()
    return np.asarray(added[heater["sample"][row] - LEAD :][: SLOT // 2] / heater["energy_kev"][row])


def make_stream(trials: int) -> tuple[Array, Array, Array]:
    """The samples, and for each slot its first pulse's place and the gap to its second (0 for none)."""
    gaps = np.tile([0, 0, 0, *GAPS], trials)
    firsts = SLOT * (1 + np.arange(len(gaps)))
    samples, pulse = simulate(SLOT * (len(gaps) + 2), run="noise"), ENERGY_KEV * true_pulse()
    for place in np.append(firsts, (firsts + gaps)[gaps > 0]):
        samples[place - LEAD :][: len(pulse)] += pulse
    return samples, firsts, gaps


def compare(trials: int) -> dict[str, dict[str, float]]:
    samples, firsts, gaps = make_stream(trials)
    streams = {"data": samples, "calibration": simulate(4 * 3600 * RATE_HZ, run="calibration")}
    inputs = {
        name: {"samples": stream, "sample_rate": RATE_HZ, "adc_per_kev": ADC_PER_KEV}
        for name, stream in streams.items()
    }
    figures = {}
    for name, filter in FILTERS.items():
        chain = [
            "DataQuality",
            "AveragePulser",
            "NoiseAverager",
            filter,
            "OptimumTrigger",
            "LobeVeto",
            "Summary",
        ]
        output = run(chain, inputs, settings={"window": 626}, output=False)
        found, energies = output.events.sample.to_numpy(), output.events.energy_kev.to_numpy()
        first, second = (np.abs(found - places[:, None]) for places in (firsts, firsts + gaps))
        both = (first.min(axis=1) <= TOLERANCE) & (second.min(axis=1) <= TOLERANCE)
        figures[name] = {
            "sigma_f [keV]": output.summary.sigma_filtered_kev[0],
            "spread of lone pulses [keV]": energies[first.argmin(axis=1)[both & (gaps == 0)]].std(ddof=1),
            "threshold [keV]": output.summary.threshold_kev[0],
            "filtered FWHM [ms]": 1000 * output.summary.filtered_fwhm_s[0],
            **{f"both found, {1000 * gap // RATE_HZ} ms apart": both[gaps == gap].mean() for gap in GAPS},
        }
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=200, help="pairs at each distance")
    warnings.simplefilter("ignore")
    figures = compare(parser.parse_args().trials)
    print(f"Simulated pulses of {ENERGY_KEV} keV\n")
    print("| |", " | ".join(figures), "|\n" + "|---" * (len(figures) + 1) + "|")
    for row in figures["matched"]:
        style = ".0%" if row.startswith("both") else "#.3g"
        cells = (format(column[row], style).rstrip(".") for column in figures.values())
        print(f"| {row} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
