"""What is simulated, with every default filled in, and where its random numbers come from."""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Literal, get_args

import numpy as np

Run = Literal["heater_scan", "calibration", "background", "noise"]
Detector = Literal["paper", "tower", "heat_light", "two_sensors", "saturating", "two_ends"]
RUNS = get_args(Run)

FIRST_SENSOR = 1001
"""The number of the first auxiliary channel, clear of CUORE's 988."""


class Draw(IntEnum):
    """Each process has its own random numbers, so that switching one off leaves the others as they were."""

    DETECTOR = 0
    DRIFT = 1
    NOISE = 2
    SHAKING = 3
    UNRELATED_SHAKING = 4
    COUPLING = 5
    POLONIUM = 6
    BACKGROUND = 7
    SOURCE = 8
    HEATER = 9
    SPIKES = 10
    VIBRATIONS = 11
    COINCIDENCES = 12
    BURSTS = 13
    READOUT = 14
    ALPHAS = 15
    SENSOR_HITS = 16
    PHOTONS = 17
    CONTINUUM = 18
    SCATTERS = 19
    SCATTERED_HITS = 20


@dataclass(frozen=True)
class Settings:
    """One run of one detector. Every sample is a function of this, the channel and the sample number."""

    seed: int
    run: Run
    detector: Detector
    bolometers: int
    rate_hz: float
    po_rate_hz: float | None
    """None leaves it to each crystal."""
    source_rate_hz: float
    heater_rate_hz: float
    spike_rate_hz: float
    vibration_rate_hz: float
    continuum_rate_hz: float
    continuum_end_kev: float
    continuum_slope_kev: float | None
    shape_spread: float
    gain_drift: float
    shared_noise: float
    unrelated_sensors: bool
    noise_changes: tuple[tuple[float, float, float], ...]
    burst_rate_hz: float
    sensor_off: tuple[tuple[float, float], ...]
    gain_steps: tuple[tuple[float, float], ...]
    light_yield: float
    saturation_kev: float | None
    saturation_sharpness: float
    place_dependence: float
    run_number: int
    scatter_rate_hz: float
    delays_s: tuple[tuple[int, float], ...]
    vibration_heating_kev: float

    @property
    def tower(self) -> bool:
        return self.detector == "tower"

    @property
    def has_modules(self) -> bool:
        return self.detector in ("heat_light", "two_sensors", "two_ends")

    def sees_light(self, channel: int) -> bool:
        return self.detector == "heat_light" and channel % 2 == 0

    def prompt_slope(self, channel: int) -> float:
        """Return the fraction by which the prompt part of a pulse grows for each unit of place."""
        if self.sees_light(channel):
            return 0.0
        return self.place_dependence if self.crystal(channel) == channel else -self.place_dependence

    def crystal(self, channel: int) -> int:
        """The first channel of the module that a channel belongs to."""
        return channel - (self.has_modules and channel % 2 == 0)

    def random(self, draw: Draw, channel: int, index: int = 0) -> np.random.Generator:
        """The random numbers of one stretch of this run."""
        return np.random.Generator(self.bits(draw, channel, index))

    def bits(self, draw: Draw, channel: int, index: int = 0) -> np.random.PCG64:
        """The raw form of `random`, which can jump to any place in its sequence."""
        run = 1 + RUNS.index(self.run) + len(RUNS) * self.run_number
        return np.random.PCG64(_seed(self.seed, run, draw, channel, index))

    def random_for_all_runs(self, draw: Draw, channel: int) -> np.random.Generator:
        """The random numbers that build the detector."""
        return np.random.Generator(np.random.PCG64(_seed(self.seed, 0, draw, channel, 0)))


@lru_cache(maxsize=64)
def _seed(seed: int, *key: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=key)
