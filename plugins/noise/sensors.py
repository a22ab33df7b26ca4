"""Reads auxiliary channels, which have faults of their own, and predicts a channel's noise from them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from chainrun.core import Array, Channel, Column, Recording, Result, Stream, describes
from chainrun.plugins.dsp.convolution import BlockConvolver
from chainrun.plugins.dsp.robust import clipped_rms
from chainrun.plugins.noise.decorrelation import mend_glitches, squared_swing

# Gaussian noise never steps this far.
_GLITCH_SIGMAS = 8.0
# Sensors are subtracted sample by sample, so only rounding may part the rates.
_IN_STEP_TOLERANCE = 1e-9
# A sensor's level is taken over so many windows to each side, so that it hardly follows the vibration.
_LEVEL_WINDOWS = 8


def block_length(window: int) -> int:
    """Sensors are judged in blocks of this many samples, anchored to the sample numbers."""
    return max(window // 8, 16)


def is_in_step(recording: Recording, sensor: int, channel: Channel) -> bool:
    """Whether the input has samples of the sensor, at the channel's rate."""
    info = recording.channels.get(sensor)
    if info is None or info.recorded_samples == 0:
        return False
    return abs(info.rate_hz / channel.rate_hz - 1) < _IN_STEP_TOLERANCE


def largest_step(pieces: list[Array]) -> float:
    """The change from one sample to the next beyond which a sensor has a glitch."""
    with np.errstate(invalid="ignore"):
        steps = np.concatenate([np.diff(piece) for piece in pieces])
    steps = steps[np.isfinite(steps) & (steps != 0)]
    return _GLITCH_SIGMAS * clipped_rms(steps[:: len(steps) // 2**16 + 1]) if len(steps) else np.inf


def read_sensor(
    recording: Recording, sensor: int, start: int, stop: int, window: int, step: float, squared: bool
) -> Array:
    """Return a sensor's samples or their squared swing, with glitches mended and NaN where it is stuck."""
    if squared:
        first, last = (
            (start // window - _LEVEL_WINDOWS) * window,
            (stop // window + 1 + _LEVEL_WINDOWS) * window,
        )
        blocks = read_sensor(recording, sensor, first, last, window, step, squared=False).reshape(-1, window)
        return squared_swing(blocks, _LEVEL_WINDOWS)[start % window :][: stop - start]
    block = block_length(window)
    first, last = (start // block - 1) * block, (stop // block + 2) * block
    samples = mend_glitches(recording.read(sensor, first, last), step)
    blocks = samples.reshape(-1, block)
    alike = np.flatnonzero(blocks[:, 0] == blocks[:, -1])
    blocks[alike[(blocks[alike] == blocks[alike, :1]).all(axis=1)]] = np.nan
    return samples[start - first : stop - first]


@dataclass(frozen=True)
class Coupling(Result):
    """How sensors predict one channel's noise. With no sensors it predicts nothing."""

    window: int
    sensors: tuple[int, ...] = ()
    kernels: Array = field(default_factory=lambda: np.empty((0, 0)))
    largest_steps: tuple[float, ...] = ()
    power_before: Array = field(default_factory=lambda: np.empty(0))
    power_after: Array = field(default_factory=lambda: np.empty(0))
    """On windows that the prediction was not learned from."""
    sigma_ratio: float = 1.0
    """The resolution of an ideal matched filter after the subtraction, over that before."""
    largest_prediction: float = np.inf
    """Beyond this, a prediction is not the steady noise that was learned."""
    squared: tuple[int, ...] = ()
    """The places in `sensors` at which a sensor's square is used. A sensor may be there in both forms."""

    @describes(
        {
            "sensors_used": Column("Number of auxiliary sensors whose noise is subtracted"),
            "decorrelation_ratio": Column("Fraction of the filtered noise that is left"),
        }
    )
    def summary(self) -> dict[str, float]:
        return {"sensors_used": len(set(self.sensors)), "decorrelation_ratio": self.sigma_ratio}

    @property
    def described(self) -> str:
        """The sensors' numbers, for messages."""
        return ", ".join(f"{n}{' squared' * (place in self.squared)}" for place, n in enumerate(self.sensors))

    @cached_property
    def _convolvers(self) -> list[BlockConvolver]:
        return [BlockConvolver(kernel) for kernel in self.kernels]

    def applies_to(self, recording: Recording, channel: Channel) -> bool:
        return bool(self.sensors) and all(is_in_step(recording, sensor, channel) for sensor in self.sensors)

    def predict(self, recording: Recording, start: int, stop: int) -> Array:
        """The noise in samples [start, stop). NaN where a sensor has no samples, or is stuck."""
        total = np.zeros(stop - start, np.float32)
        for place, (sensor, convolver) in enumerate(zip(self.sensors, self._convolvers, strict=True)):
            first, last, step = (
                start - convolver.reach[0],
                stop + convolver.reach[1],
                self.largest_steps[place],
            )
            samples = read_sensor(recording, sensor, first, last, self.window, step, place in self.squared)
            total += convolver.apply(Stream(first, samples), start, stop).samples
            total[np.isnan(samples[start - first : stop - first])] = np.nan
        return total
