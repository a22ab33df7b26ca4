"""From amplitudes to energies."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, Channel, Result


@dataclass(frozen=True)
class EnergyScale(Result):
    """energy = linear * amplitude + quadratic * amplitude**2, in keV. NaN if there is no scale."""

    linear: float
    quadratic: float = 0.0

    @property
    def is_known(self) -> bool:
        return math.isfinite(self.linear)

    def to_kev(self, amplitudes: ArrayLike) -> Array:
        sizes = np.asarray(amplitudes, float)
        return np.asarray(sizes * (self.linear + self.quadratic * sizes))

    def to_amplitude(self, energies_kev: ArrayLike) -> Array:
        """The inverse of `to_kev`. NaN for an energy that the scale does not reach."""
        energies = np.asarray(energies_kev, float)
        with np.errstate(invalid="ignore"):
            return np.asarray(
                2 * energies / (self.linear + np.sqrt(self.linear**2 + 4 * self.quadratic * energies))
            )

    def text(self, amplitude: float) -> str:
        """An amplitude for people: in keV if there is a scale, and else in the input's units."""
        return f"{self.to_kev(amplitude):#.3g} keV" if self.is_known else f"{amplitude:.4g}"

    def axis(self, amplitudes: ArrayLike) -> tuple[Array, str]:
        """The values and title of an energy axis, or of an amplitude axis if there is no scale."""
        if self.is_known:
            return self.to_kev(amplitudes), "Energy [keV]"
        return np.asarray(amplitudes, float), "Amplitude [input units]"


def stated_scale(channel: Channel) -> EnergyScale:
    """The scale that the input gives as `adc_per_kev`."""
    adc_per_kev = abs(channel.metadata.get("adc_per_kev", math.nan))
    return EnergyScale(1 / adc_per_kev if 0 < adc_per_kev < math.inf else math.nan)
