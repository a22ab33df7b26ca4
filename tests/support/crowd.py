"""Toy recordings in which small pulses lie on the lobes of large ones, and how two chains fare on them."""

from dataclasses import dataclass

import numpy as np

from support import toy

SPACING = 1500
SMALL = 80.0
MIDDLE_OF_RISE = 4.5


def add_large(samples, start, height, stretch=0.0):
    """A pulse whose decay lengthens with its height, and by `stretch`. Returns the middle of its rise."""
    decay = toy.DECAY * (1 + 0.1 * height / 50_000 + stretch)
    near = np.arange(int(start), min(int(start) + 600, len(samples)))
    times = np.maximum(near - start, 0)
    # The rise is smooth, as it is behind an anti-aliasing filter.
    samples[near] += height * (1 - np.exp(-times / toy.RISE)) ** 4 * np.exp(-times / decay)
    return start + MIDDLE_OF_RISE


@dataclass
class Crowd:
    samples: np.ndarray
    large: np.ndarray
    small: np.ndarray

    def fakes(self, result):
        return int((toy.distance_to(result.events["sample"], np.append(self.large, self.small)) > 4).sum())

    def found(self, result):
        """The share of the small pulses that triggered."""
        return (toy.distance_to(self.small, result.events["sample"]) <= 4).mean()


def crowd(count=200, seed=0, spread=0.0, small=SMALL, heights=(30_000, 60_000)):
    """Every other large pulse has a small one, before or after it, that is clear of its top."""
    rng = np.random.default_rng(seed)
    samples = toy.noise((count + 1) * SPACING, seed) + 5000
    starts = SPACING * (1 + np.arange(count)) + rng.uniform(-200, 200, count)
    sizes, stretches = rng.uniform(*heights, count), rng.normal(0, spread, count)
    large = [add_large(samples, *pulse) for pulse in zip(starts, sizes, stretches, strict=True)]
    beside = starts[::2] + rng.choice([-1, 1], len(starts[::2])) * rng.uniform(40, 120, len(starts[::2]))
    return Crowd(samples, np.array(large), np.array([add_large(samples, start, small) for start in beside]))


def with_faults(made):
    """The samples with dropouts, NaN and baseline jumps near some of the large pulses."""
    samples, rng = made.samples.copy(), np.random.default_rng(1)
    for position in made.large[::9].astype(int):
        start = position + rng.integers(-300, 600)
        samples[start : start + rng.integers(20, 200)] = rng.choice([np.nan, 0, np.inf])
    for position in made.large[4::20].astype(int):
        samples[position + rng.integers(-300, 600) :] += rng.uniform(-3000, 3000)
    return samples


def plateau(result, channel=None):
    """The share of the heater pulses from 5 keV up that were detected."""
    scan = result.trees["efficiency"]
    rows = (scan["energy_kev"] >= 5) & (channel is None or scan["channel"] == channel)
    return scan["detected"][rows].sum() / scan["fired"][rows].sum()


FEW_INJECTIONS = {"InjectionEfficiency__pulses": 1, "ShapeCut__pulses": 100}


def both_chains(folder, data, calibration=None, **settings):
    """The results of the veto and of the subtraction."""
    chains = {"cuore_lowthr": settings, "cuore_subtract": FEW_INJECTIONS | settings}
    return [toy.run_chain(folder, data, calibration, chain, **options) for chain, options in chains.items()]


def dead_mask(result, length):
    dead = np.zeros(length, bool)
    for start, stop in zip(result.vetoes["start"], result.vetoes["stop"], strict=True):
        dead[start:stop] = True
    return dead
