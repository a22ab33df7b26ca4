"""From amplitudes to energies."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, Channel, Result
from chainrun.plugins.protocols import ScaleLike

# The inverse of a plugin's scale is sought among these amplitudes, which span those of any input units.
_AMPLITUDES = np.append(0, 2.0 ** np.arange(-100, 101, 1 / 8))
# Halving one step of that ladder this often reaches the precision of a float.
_HALVINGS = 50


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


@dataclass(frozen=True)
class PluginScale(EnergyScale):
    """A plugin's scale, with all that the built-in steps ask of one."""

    curve: ScaleLike = field(kw_only=True)

    @property
    def is_known(self) -> bool:
        stated = getattr(self.curve, "is_known", None)
        return bool(np.isfinite(self._ladder).any() if stated is None else stated)

    def to_kev(self, amplitudes: ArrayLike) -> Array:
        return np.asarray(self.curve.to_kev(np.asarray(amplitudes, float)), float)

    def to_amplitude(self, energies_kev: ArrayLike) -> Array:
        """Return the lowest amplitude that reaches each energy, or NaN if the scale does not pass it."""
        # The inverse that a subclass of EnergyScale inherits is not that of its own curve.
        if (
            getattr(type(self.curve), "to_amplitude", EnergyScale.to_amplitude)
            is not EnergyScale.to_amplitude
        ):
            return np.asarray(self.curve.to_amplitude(energies_kev), float)  # type: ignore[attr-defined]
        energies = np.asarray(energies_kev, float)
        reached = np.maximum.accumulate(np.nan_to_num(self._ladder, nan=-np.inf))
        # A table of the scale may end between two rungs.
        rung = np.searchsorted(reached, energies.ravel()).clip(
            1, min(int(reached.argmax()) + 1, len(reached) - 1)
        )
        low, high = _AMPLITUDES[rung - 1], _AMPLITUDES[rung]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_enough = ~(self._where_defined(middle) < energies.ravel())
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        is_found = np.isclose(self._where_defined(high), energies.ravel(), rtol=1e-6, atol=1e-12)
        return np.where(is_found, high, np.nan).reshape(energies.shape)

    @cached_property
    def _ladder(self) -> Array:
        return self._where_defined(_AMPLITUDES)

    def _where_defined(self, amplitudes: Array) -> Array:
        """Return `to_kev`, with NaN for the amplitudes that the scale refuses, as an interpolation may."""
        try:
            with np.errstate(all="ignore"):
                return self.to_kev(amplitudes)
        except ValueError:
            parts = np.split(amplitudes, len(amplitudes)) if len(amplitudes) > 1 else []
            return np.concatenate([self._where_defined(each) for each in parts] or [np.array([np.nan])])


def energy_scale(scale: ScaleLike | None, channel: Channel) -> EnergyScale:
    """Return the product `scale` as an `EnergyScale`, or the input's own scale if the chain makes none."""
    if scale is None:
        return stated_scale(channel)
    if isinstance(scale, EnergyScale) and type(scale).to_kev is EnergyScale.to_kev:
        return scale
    return PluginScale(getattr(scale, "linear", math.nan), getattr(scale, "quadratic", 0.0), curve=scale)


def stated_scale(channel: Channel) -> EnergyScale:
    """The scale that the input gives as `adc_per_kev`."""
    adc_per_kev = abs(channel.metadata.get("adc_per_kev", math.nan))
    return EnergyScale(1 / adc_per_kev if 0 < adc_per_kev < math.inf else math.nan)
