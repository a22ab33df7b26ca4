"""What the built-in steps may ask of a result with a well-known name, whichever plugin makes it."""

from collections.abc import Mapping
from typing import Protocol

from numpy.typing import ArrayLike

from chainrun.core import Array


class ScaleLike(Protocol):
    """The result `scale`. The built-in steps work out all else that they need, such as the inverse."""

    def to_kev(self, amplitudes: ArrayLike) -> Array:
        """Return the energies in keV, in the same shape. They rise with the amplitude, or are all NaN."""


class FilterLike(Protocol):
    """The result `filter`. The steps that also work on records read only its first three members."""

    sigma: float
    """The RMS of the filtered noise, in input units."""
    polarity: int
    """The sign of the pulses in the input, 1 or -1."""
    window: int
    """The length of the kernel or the record, in samples."""
    rate_hz: float
    kernel: Array
    """The weights for positive pulses, with the lags from -(window // 2) up."""
    response: Array
    """The filtered template, with a maximum of 1."""
    peak: int
    """The index of that maximum."""
    shift: int
    """The number of samples from the middle of the rise to the filtered peak."""
    fwhm: float
    """The width of the response, in samples."""
    noise_power: Array
    """The variance of the filtered noise in each DFT bin of one window."""
    decimation: int
    """The factor by which the filtered stream may be decimated without loss. 1 is always right."""
    double: bool
    """Whether the filtered stream is in double precision."""


class PulseLike(Protocol):
    """The result `pulse`."""

    shape: Array
    """The template, made positive, with a maximum of 1 at `window // 2` and two windows of tail."""
    polarity: int
    window: int
    rate_hz: float
    middle_of_rise: float
    """The index into `shape` at which it reaches half its height."""
    rise_samples: float
    """The number of samples from 10% to 90% of its height."""
    count: int
    """The number of pulses that were averaged."""
    partners: Mapping[str, Array]
    """What the other sensors of a joint filter record meanwhile, by role. It is empty for one sensor."""

    def shift_to(self, response: Array) -> int:
        """Return the number of samples from the middle of the rise to the peak of this filtered pulse."""


class NoiseLike(Protocol):
    """The result `noise`.

    The built-in filters also ask where the quiet windows lie, to try their kernels there. For them, derive
    the result from `NoiseSpectrum`, which by default knows of no such place.
    """

    power: Array
    """The variance in each DFT bin of one window, from 0 to half the sample rate."""
    sigma: float
    """The RMS of the raw noise, in input units."""
    window: int
    rate_hz: float
    loud_share: float
    """The fraction of the input whose raw noise is far higher, or 0."""
    pile_up_hz: float
    """The rate of the small pulses that had to be subtracted from the noise, or 0."""


class TriggerLike(Protocol):
    """The result `trigger`."""

    threshold: float
    """The threshold on the filtered stream, in input units."""
    noise_rate_hz: float
    """The rate of triggers that Gaussian noise would give."""
    sigma_measured: float
    """The RMS of the filtered stream away from pulses, or NaN."""
    heater_before: int
    """A trigger up to this many samples before a heater flag is a heater event."""
    heater_after: int
    """So is one up to this many samples after it."""


PROTOCOLS: dict[str, type] = {
    "scale": ScaleLike,
    "filter": FilterLike,
    "pulse": PulseLike,
    "noise": NoiseLike,
    "trigger": TriggerLike,
}
