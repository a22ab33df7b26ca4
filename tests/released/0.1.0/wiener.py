"""A Wiener filter for chainrun."""

import numpy as np
from pydantic import Field

from chainrun.core import Array, Processor, hookimpl
from chainrun.plugins import LinearFilter


class WienerFilter(LinearFilter):
    """Turns each pulse into as narrow a peak as the noise allows, to tell close pulses apart.

    It divides by the pulse's spectrum where that is above the noise, and is the matched filter elsewhere.
    """

    snr: float = Field(30.0, gt=0)
    """The pulse height to design for, in sigmas of the matched filter. More is narrower and noisier."""

    def transfer(self, signal: Array, noise: Array, frequencies_hz: Array) -> Array:
        power = np.abs(signal) ** 2
        # Each bin stands for a positive and a negative frequency. The one at zero is not used.
        matched_variance = 1 / (2 * np.sum(power[1:] / noise[1:]))
        height_squared = self.snr**2 * matched_variance
        return np.asarray(np.conj(signal) / (power + noise / height_squared))


@hookimpl
def chainrun_processors() -> list[type[Processor]]:
    return [WienerFilter]
