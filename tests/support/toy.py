"""A small detector for tests, which shares no code with the simulator or the processors."""

import warnings
from dataclasses import dataclass

import numpy as np

from chainrun.core import run
from chainrun.io import open_output

RATE_HZ = 1000.0
WINDOW = 256
RISE, DECAY = 3.0, 25.0
_PEAK = RISE * np.log(1 + DECAY / RISE)
_HEIGHT = (1 - np.exp(-_PEAK / RISE)) * np.exp(-_PEAK / DECAY)


def shape(times):
    """A pulse of height 1 that starts at time zero."""
    times = np.maximum(times, 0)
    return (1 - np.exp(-times / RISE)) * np.exp(-times / DECAY) / _HEIGHT


_FINE = np.linspace(0, _PEAK, 1000)
MIDDLE_OF_RISE = float(np.interp(0.5, shape(_FINE), _FINE))


def add_pulse(samples, middle_of_rise, height):
    near = np.arange(max(int(middle_of_rise) - 5, 0), min(int(middle_of_rise) + 600, len(samples)))
    samples[near] += height * shape(near - middle_of_rise + MIDDLE_OF_RISE)


def noise(length, seed=0):
    """White, red and line noise, with an RMS near 13."""
    rng = np.random.default_rng(seed)
    frequencies = np.fft.rfftfreq(length)
    density = 1 + 0.01 / (frequencies + 0.001) + 60 * np.exp(-0.5 * ((frequencies - 0.05) / 0.001) ** 2)
    return np.fft.irfft(np.fft.rfft(rng.normal(0, 10, length)) * np.sqrt(density), length)


@dataclass
class Recording:
    samples: np.ndarray
    positions: np.ndarray
    heights: np.ndarray


def recording(length=300_000, seed=0, spacing=3000, heights=(8000, 80, 12000, 300), baseline=5000):
    """Pulses `spacing` apart, so that the stretches halfway between them are free."""
    rng = np.random.default_rng(seed)
    samples = noise(length, seed) + baseline
    positions = np.arange(spacing, length - spacing // 2, spacing)
    positions = positions + rng.uniform(-20, 20, len(positions))
    sizes = np.resize(np.array(heights, float), len(positions))
    for position, height in zip(positions, sizes, strict=True):
        add_pulse(samples, position, height)
    return Recording(np.rint(samples).astype(np.int32), positions, sizes)


def run_chain(folder, data, calibration=None, chain="cuore_lowthr", jobs=1, report=False, **settings):
    """Runs a shipped chain, or a path, and opens its output. In settings, `__` stands for a dot."""

    def spelt(given):
        return {"samples": given, "sample_rate": RATE_HZ} if isinstance(given, np.ndarray) else given

    inputs = {"data": spelt(data)} | ({} if calibration is None else {"calibration": spelt(calibration)})
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    if chain != "any_detector":
        settings.setdefault("window", WINDOW)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        finished = run(
            f"chains/{chain}.yaml" if isinstance(chain, str) else chain,
            inputs,
            output=folder / "out.root",
            settings=settings,
            jobs=jobs,
            report=report,
            force=True,
        )
    return Result(finished)


class Result:
    """An output as plain numpy, read at once so that the next run may replace the file."""

    def __init__(self, finished):
        self.run = finished
        self.output = output = open_output(finished.output)
        self.trees = {
            name: {f: output[name][f].to_numpy() for f in output[name].fields} for name in output.trees
        }
        self.events, self.vetoes = self.trees["events"], self.trees.get("vetoes")
        self.summary = {name: values[0] for name, values in self.trees["summary"].items()}
        self.said = " ".join(message.text for channel in finished.channels for message in channel.messages)
        self.warned = " ".join(
            m.text for channel in finished.channels for m in channel.messages if m.is_warning
        )


def distance_to(samples, positions):
    """From each sample to the nearest of the positions."""
    return np.abs(np.asarray(samples, float)[:, None] - np.asarray(positions)[None, :]).min(
        axis=1, initial=np.inf
    )


def assert_same(one, other, but=()):
    assert one.keys() == other.keys()
    for name in one.keys() - set(but):
        np.testing.assert_array_equal(one[name], other[name], err_msg=name)
