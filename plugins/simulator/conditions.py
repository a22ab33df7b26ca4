"""How a cryostat changes during a run: louder noise, bursts, a sensor that is off, and steps in the gain."""

import math
from collections.abc import Iterator

import numpy as np

from chainrun.core import Array
from chainrun.plugins.simulator.events import EPOCH_S
from chainrun.plugins.simulator.noise import ADC_NOISE
from chainrun.plugins.simulator.settings import Draw, Settings

# From a few of the paper's windows to a few dozen, and from plain to overwhelming.
_BURST_S, _BURST_FACTORS = (20, 120), (2, 8)
# The noise swells over this long, as a sudden change would itself be a spike.
_SWELL_S = 1.0


def _bursts(settings: Settings, channel: int, start_s: float, stop_s: float) -> Iterator[tuple[float, ...]]:
    """Rows of (start, stop, factor), among them all that touch this stretch."""
    if settings.burst_rate_hz == 0:
        return
    for epoch in range(
        max(math.floor((start_s - _BURST_S[1]) / EPOCH_S), 0), math.floor(stop_s / EPOCH_S) + 1
    ):
        random = settings.random(Draw.BURSTS, channel, epoch)
        starts = (epoch + random.random(random.poisson(settings.burst_rate_hz * EPOCH_S))) * EPOCH_S
        stops = starts + random.uniform(*_BURST_S, len(starts))
        yield from zip(starts, stops, random.uniform(*_BURST_FACTORS, len(starts)), strict=True)


def make_louder(noise: Array, settings: Settings, channel: int, start: int) -> None:
    """Scales noise that begins at the sample `start`. Where changes overlap, their factors multiply."""
    start_s, stop_s = start / settings.rate_hz, (start + len(noise)) / settings.rate_hz
    for first, last, factor in (*settings.noise_changes, *_bursts(settings, channel, start_s, stop_s)):
        if first < stop_s and last > start_s:
            times_s = (start + np.arange(len(noise))) / settings.rate_hz
            noise *= 1 + (factor - 1) * np.clip(np.minimum(times_s - first, last - times_s) / _SWELL_S, 0, 1)


def switch_off(samples: Array, baseline: float, settings: Settings, channel: int, block: int) -> None:
    """Leaves only the readout's noise wherever the sensor is off in this block."""
    for stretch in settings.sensor_off:
        first, last = (max(round(time_s * settings.rate_hz) - block * len(samples), 0) for time_s in stretch)
        if first < min(last, len(samples)):
            readout = settings.random(Draw.READOUT, channel, block).normal(baseline, ADC_NOISE, len(samples))
            samples[first:last] = readout[first:last]


def stepped_gain(settings: Settings, times_s: Array) -> Array:
    gains = np.ones(len(times_s))
    for time_s, factor in settings.gain_steps:
        gains[times_s >= time_s] *= factor
    return gains
