"""The bases of filters that are given by their taps, or by the coefficients of a recursion."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, Channel, ChannelError
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.filters import trials
from chainrun.plugins.filters.linear_filter import KernelFilter
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape

# Of the kernel's RMS. A smaller change moves sigma by under 1%.
_NOTICEABLE_SHARE = 0.1
# An impulse response is followed for this many windows, to see how much of it the kernel leaves out.
_WINDOWS_FOLLOWED = 4


class FirFilter(KernelFilter):
    """The base of finite filters: write `taps`, and the delay, gain and chunks are seen to."""

    @abstractmethod
    def taps(self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum) -> ArrayLike:
        """The weights b of y[n] = sum of b[k] x[n - k], at any scale. They must fit in the window."""

    def _kernel(
        self, channel: Channel, pulse: PulseShape, noise: NoiseSpectrum, stretches: Sequence[Array]
    ) -> tuple[Array, Array]:
        taps = np.asarray(self.taps(channel.rate_hz, pulse, noise), float)
        if taps.ndim != 1 or not np.isfinite(taps).all() or not taps.any():
            raise ValueError("`taps` must return a row of finite numbers, not all zero")
        if len(taps) > pulse.window:
            raise ChannelError(
                f"the filter has {len(taps)} taps, and the window only {pulse.window} samples. Set a longer "
                "`window`, or shorten the filter"
            )
        kernel = design.kernel_of_taps(taps, pulse.shape, pulse.window)
        if abs(taps.sum()) > _NOTICEABLE_SHARE * np.sqrt(pulse.window * (taps @ taps)):
            channel.note("The taps pass the baseline, so its mean over the window is taken away.")
        return kernel, trials.noise_after(kernel, noise.power, stretches, channel.note)


class IirFilter(KernelFilter):
    """The base of recursive filters: write `coefficients`. The response to an impulse becomes the kernel."""

    @abstractmethod
    def coefficients(
        self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum
    ) -> Array | tuple[ArrayLike, ArrayLike]:
        """The pair (b, a), or an array of second-order sections, as `scipy.signal` makes them."""

    def _kernel(
        self, channel: Channel, pulse: PulseShape, noise: NoiseSpectrum, stretches: Sequence[Array]
    ) -> tuple[Array, Array]:
        response = impulse_response(self.coefficients(channel.rate_hz, pulse, noise), pulse.window)
        sizes = np.abs(response).reshape(_WINDOWS_FOLLOWED, -1).max(axis=1)
        if not np.isfinite(sizes).all() or sizes[-1] >= sizes[0]:
            raise ChannelError("the filter is not stable: its response to an impulse does not die away")
        kernel = design.kernel_of_taps(response, pulse.shape, pulse.window)
        if np.linalg.norm(response[pulse.window // 2 :]) > _NOTICEABLE_SHARE * np.linalg.norm(response):
            channel.warn(
                "The filter's response to an impulse outlasts half a window, and was cut there. The figures "
                "are those of the cut filter. A longer `window` holds more of it."
            )
        return kernel, trials.noise_after(kernel, noise.power, stretches, channel.note)


def impulse_response(coefficients: Array | tuple[ArrayLike, ArrayLike], window: int) -> Array:
    from scipy.signal import lfilter, sosfilt

    impulse = np.append(1.0, np.zeros(_WINDOWS_FOLLOWED * window - 1))
    if isinstance(coefficients, tuple | list) and len(coefficients) == 2:
        b, a = (np.atleast_1d(np.asarray(each, float)) for each in coefficients)
        return np.asarray(lfilter(b, a, impulse))
    if np.ndim(coefficients) != 2 or np.shape(coefficients)[1] != 6:
        raise ValueError("`coefficients` must return the pair (b, a), or an array of sections x 6")
    return np.asarray(sosfilt(np.asarray(coefficients, float), impulse))
