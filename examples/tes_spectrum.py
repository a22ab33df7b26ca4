"""Calibrates the triggered records of a TES on six soft X-ray lines, and draws its spectrum.

python examples/tes_spectrum.py NOISE.ljh PULSES.ljh spectrum.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from chainrun.core import run

LINES_KEV = {"C K": 0.277, "N K": 0.3924, "O K": 0.5249, "Fe L": 0.7048, "Ni L": 0.8515, "Cu L": 0.9297}
CHAIN = {
    "inputs": {"data": {}, "calibration": {}, "noise": {}},
    "processors": ["RecordFitter", {"EnergyCalibrator": {"lines": list(LINES_KEV.values())}}],
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("noise", type=Path, help="gapless noise of the pixel")
parser.add_argument("pulses", type=Path, help="its triggered records")
parser.add_argument("picture", type=Path, help="the PNG to write")
given = parser.parse_args()

done = run(CHAIN, {"data": given.pulses, "noise": given.noise}, output=False)
energies_ev = 1000 * np.asarray(done.events.energy_kev)
print(f"{len(energies_ev)} pulses")
for line in done["calibration_lines"]:
    width = f"{1000 * line.fwhm_kev:.1f} +- {1000 * line.fwhm_error_kev:.1f} eV"
    print(f"line at {1000 * line.line_kev:.1f} eV: FWHM {width}, {line.counts:.0f} pulses")

figure = Figure(figsize=(8, 3.2), layout="constrained")
axes = figure.subplots()
counts, edges = np.histogram(energies_ev, np.arange(0, 1050, 4))
axes.stairs(counts, edges, fill=True, color="#30363d")
for name, kev in LINES_KEV.items():
    height = counts[np.abs(edges[:-1] - 1000 * kev) < 15].max()
    axes.annotate(name, (1000 * kev, height + 1), ha="center", color="#d1382e", fontsize=9)
axes.set(xlabel="Energy [eV]", ylabel="Pulses per 4 eV", xlim=(0, None))
axes.margins(y=0.1)
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(given.picture, dpi=110)
