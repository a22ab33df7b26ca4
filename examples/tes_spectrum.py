"""Draws the amplitude spectrum of triggered TES records, with the peaks that the calibrator's search finds.

python examples/tes_spectrum.py NOISE.ljh PULSES.ljh spectrum.png
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from chainrun.core import run
from chainrun.io import open_output
from chainrun.plugins.dsp import find_spectral_peaks

# Records hold no quiet windows, so the noise comes from a third input. A window shorter than a record
# leaves the filter room round the pulse.
CHAIN = """
inputs: {data: , calibration: , noise: }
processors:
  - DataQuality
  - AveragePulser: {by_energy: false}
  - NoiseAverager: {input: noise}
  - MatchedFilter
  - OptimumTrigger
  - LobeVeto
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("noise", type=Path, help="gapless noise of the pixel")
parser.add_argument("pulses", type=Path, help="its triggered records")
parser.add_argument("picture", type=Path, help="the PNG to write")
parser.add_argument("--window", type=int, default=1600, help="in samples; somewhat less than a record")
given = parser.parse_args()

with tempfile.TemporaryDirectory() as folder:
    chain = Path(folder, "tes.yaml")
    chain.write_text(CHAIN)
    inputs = {"data": given.pulses, "noise": given.noise}
    output = open_output(
        run(
            chain, inputs, output=chain.with_suffix(".root"), settings={"window": given.window}, report=False
        ).output
    )
    events, sigma = output.events, float(output.summary.sigma_filtered[0])
amplitudes = np.asarray(events.amplitude[events.snr > 20])
peaks = find_spectral_peaks(amplitudes, sigma)

print(f"{len(amplitudes)} pulses; the filtered noise has a FWHM of {2.355 * sigma:.1f}")
figure = Figure(figsize=(8, 3.2), layout="constrained")
axes = figure.subplots()
counts, edges = np.histogram(amplitudes, np.arange(0, 1.05 * amplitudes.max(), 6 * sigma))
axes.stairs(counts, edges, fill=True, color="#30363d")
for amplitude, width, count in zip(peaks["amplitude"], peaks["sigma"], peaks["counts"], strict=True):
    print(f"peak at {amplitude:.0f}: FWHM {2.355 * width:.0f}, {count:.0f} pulses")
    height = counts[np.abs(edges[:-1] - amplitude) < 2 * edges[1]].max()
    axes.annotate(f"{amplitude:.0f}", (amplitude, height + 1), ha="center", color="#d1382e", fontsize=9)
axes.set(xlabel="Filtered amplitude [ADC counts]", ylabel=f"Pulses per {edges[1]:.0f} counts", xlim=(0, None))
axes.margins(y=0.1)
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(given.picture, dpi=110)
