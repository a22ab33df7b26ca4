"""Runs a chain on samples that are in memory."""

import numpy as np

from chainrun.core import run
from chainrun.io import open_output

# 100 s of white noise at 10 kHz, with large pulses to learn the shape from, and small ones to find.
samples = np.random.default_rng(1).normal(0, 1, 1_000_000)
time = np.arange(1000)
pulse = np.exp(-time / 50) - np.exp(-time / 5)
starts = np.arange(10_000, 990_000, 10_000)
for start, height in zip(starts, np.resize([200, 2], len(starts)), strict=True):
    samples[start : start + len(pulse)] += height * pulse / pulse.max()

done = run(
    "chains/any_detector.yaml",
    {"data": {"samples": samples, "sample_rate": "10 kHz"}},
    output="from_arrays.root",
    report=False,
)
events = open_output(done.output).events
small = events[(events.amplitude > 1.2) & (events.amplitude < 10)]
print(
    f"{len(small)} small pulses of {len(starts) // 2}, with a mean height of {np.mean(small.amplitude):.2f}"
)
