"""The bases of filters that are given by their taps, or by the coefficients of a recursion."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Records,
    Table,
    Traces,
    for_records,
    makes_result,
    makes_table,
)
from chainrun.plugins.detector.columns import FIT_AMPLITUDE
from chainrun.plugins.detector.events import RECORD_PLACE, in_batches
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.filters import trials
from chainrun.plugins.filters.linear_filter import KernelFilter
from chainrun.plugins.filters.record_shaping import RecordSample, Resting, Shaper
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter, with_amplitudes

# Of the kernel's RMS. A smaller change moves sigma by under 1%.
_NOTICEABLE_SHARE = 0.1
# An impulse response is followed for this many windows, to see how much of it the kernel leaves out.
_WINDOWS_FOLLOWED = 4


class CausalFilter(KernelFilter):
    """A filter that is given by its impulse response. On triggered records it replaces `amplitude`."""

    @abstractmethod
    def _impulse_response(self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum) -> Array: ...

    def _shaper(self, channel: Channel, sample: RecordSample) -> Shaper:
        return Shaper.of(
            self._impulse_response(channel.rate_hz, sample.pulse, sample.spectrum), sample.filter
        )

    @for_records
    @makes_result("shaper", needs={"records": "records@data", "filter": "filter@data"})
    def shape(
        self, channel: Channel, record_noise: RecordNoise, records: Records, filter: RecordFilter
    ) -> Shaper:
        return self._shaper(channel, RecordSample(records, filter, record_noise))

    @for_records
    @makes_result("resting", reuse=False)
    def find_resting_level(
        self, records: Records, filter: RecordFilter, record_noise: RecordNoise
    ) -> Resting:
        return RecordSample(records, filter, record_noise).resting()

    @for_records
    @makes_result("filter")
    def state_sigma(
        self, channel: Channel, filter: RecordFilter, shaper: Shaper, record_noise: RecordNoise
    ) -> RecordFilter:
        sigma = record_noise.spread(shaper.weights(filter))
        channel.note(f"The filtered noise is {sigma / filter.sigma:.3g} times that of the least-squares fit.")
        return filter.with_sigma(sigma)

    @for_records
    @makes_table("events", adds=FIT_AMPLITUDE, uses=(*RECORD_PLACE, "amplitude", "baseline"))
    def read_off(
        self,
        channel: Channel,
        events: Table,
        records: Records,
        filter: RecordFilter,
        shaper: Shaper,
        resting: Resting,
    ) -> Table:
        def measure(some: Table) -> Table:
            traces = Traces.of_records(records, some)
            traces = replace(traces, samples=filter.polarity * traces.samples)
            return Table(
                amplitude=shaper.amplitudes(traces, resting.baselines(filter.polarity * some["baseline"]))
            )

        return with_amplitudes(
            channel, events, in_batches(events, filter.window, measure)["amplitude"], filter
        )


class FirFilter(CausalFilter):
    """The base of finite filters: write `taps`, and the delay, gain and chunks are seen to."""

    @abstractmethod
    def taps(self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum) -> ArrayLike:
        """The weights b of y[n] = sum of b[k] x[n - k], at any scale. They must fit in the window."""

    def _impulse_response(self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum) -> Array:
        taps = np.asarray(self.taps(rate_hz, pulse, noise), float)
        if taps.ndim != 1 or not np.isfinite(taps).all() or not taps.any():
            raise ValueError("`taps` must return a row of finite numbers, not all zero")
        if len(taps) > pulse.window:
            raise ChannelError(
                f"the filter has {len(taps)} taps, and the window only {pulse.window} samples. Set a longer "
                "`window`, or shorten the filter"
            )
        return taps

    def _kernel(
        self, channel: Channel, pulse: PulseShape, noise: NoiseSpectrum, stretches: Sequence[Array]
    ) -> tuple[Array, Array]:
        taps = self._impulse_response(channel.rate_hz, pulse, noise)
        kernel = design.kernel_of_taps(taps, pulse.shape, pulse.window)
        if abs(taps.sum()) > _NOTICEABLE_SHARE * np.sqrt(pulse.window * (taps @ taps)):
            channel.note("The taps pass the baseline, so its mean over the window is taken away.")
        return kernel, trials.noise_after(kernel, noise.power, stretches, channel.note)


class IirFilter(CausalFilter):
    """The base of recursive filters: write `coefficients`. The response to an impulse becomes the kernel."""

    @abstractmethod
    def coefficients(
        self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum
    ) -> Array | tuple[ArrayLike, ArrayLike]:
        """The pair (b, a), or an array of second-order sections, as `scipy.signal` makes them."""

    def _impulse_response(self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum) -> Array:
        response = impulse_response(self.coefficients(rate_hz, pulse, noise), pulse.window)
        sizes = np.abs(response).reshape(_WINDOWS_FOLLOWED, -1).max(axis=1)
        if not np.isfinite(sizes).all() or sizes[-1] >= sizes[0]:
            raise ChannelError("the filter is not stable: its response to an impulse does not die away")
        return response

    def _kernel(
        self, channel: Channel, pulse: PulseShape, noise: NoiseSpectrum, stretches: Sequence[Array]
    ) -> tuple[Array, Array]:
        response = self._impulse_response(channel.rate_hz, pulse, noise)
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
