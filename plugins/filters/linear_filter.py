"""What every linear filter shares: from a kernel to a filtered stream."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import (
    Array,
    Channel,
    Column,
    Curve,
    Length,
    Probe,
    Processor,
    Result,
    Span,
    Stream,
    Table,
    describes,
    draws,
    for_streams,
    makes_result,
    makes_stream,
)
from chainrun.plugins.detector import columns
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.dsp.convolution import BlockConvolver, Convolver, convolved
from chainrun.plugins.dsp.curves import density, spectrum_curve, time_curve
from chainrun.plugins.dsp.multirate import MultirateConvolver, safe_decimation
from chainrun.plugins.filters import trials
from chainrun.plugins.filters.searchable import refuse_unsearchable_records
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape, template_of
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Filter(Result):
    """A designed filter. Its output is positive for either polarity, with unit gain on the average pulse."""

    kernel: Array
    """For positive pulses, with the lags from -(window // 2) up."""
    polarity: int
    response: Array
    """The filtered average pulse, tail included."""
    shift: int
    """Samples from the middle of the rise to the peak of `response`."""
    noise_power: Array
    """N_f(omega_k), held as `NoiseSpectrum.power` is."""
    rate_hz: float
    double: bool = False
    thinning: int = 1
    """The released name of `decimation`."""
    saturates_from: float = field(default=math.inf, kw_only=True)
    """The amplitude from which the sensor flattens its pulses, so that they differ from `response`."""

    @property
    def decimation(self) -> int:
        """By how much the sample rate is cut for filtering."""
        return self.thinning

    @property
    def window(self) -> int:
        return len(self.kernel)

    @cached_property
    def sigma(self) -> float:
        """sigma_f of equation 3.4."""
        return design.noise_sigma(self.noise_power, self.window)

    @cached_property
    def peak(self) -> int:
        """The index of the maximum of `response`."""
        return int(self.response.argmax())

    @cached_property
    def fwhm(self) -> float:
        return design.full_width(self.response)

    @cached_property
    def convolver(self) -> Convolver:
        if self.decimation > 1:
            return MultirateConvolver(self.polarity * self.kernel, self.decimation)
        return BlockConvolver(self.polarity * self.kernel, self.double)

    def apply(self, samples: ArrayLike) -> Array:
        """Filters raw samples, or each row of them. Half a window at each end is not to be trusted."""
        return convolved(self.convolver, samples)

    @describes(columns.FILTER | {"filtered_fwhm_s": Column("FWHM of the filtered pulse", "s")})
    def summary(self) -> dict[str, float]:
        return {"sigma_filtered": self.sigma, "filtered_fwhm_s": self.fwhm / self.rate_hz}

    def objects(self) -> dict[str, Curve]:
        window, rate_hz = self.window, self.rate_hz
        return {
            "filtered_noise_psd": spectrum_curve(
                "Filtered noise spectrum", self.noise_power, window, rate_hz
            ),
            "filtered_pulse": time_curve(
                "Filtered pulse", "Height [peak = 1]", self.response, window, rate_hz
            ),
            "kernel": time_curve("Filter kernel", "Weight [1/sample]", self.kernel, window // 2, rate_hz),
        }


class KernelFilter(Processor):
    """Filters the stream with the kernel that a subclass makes."""

    precision: Literal["single", "double"] = "single"
    """`single` is within 0.01 sigma for pulses up to about 20,000 sigma. `double` is exact, and slower."""

    @abstractmethod
    def _kernel(
        self, channel: Channel, pulse: PulseShape, noise: NoiseSpectrum, stretches: Sequence[Array]
    ) -> tuple[Array, Array]:
        """The kernel, and the spectrum of the noise after it. `stretches` are samples of noise alone."""

    @for_streams
    @makes_result(
        "filter",
        needs={name: f"{name}@data" for name in ("stream", "faults", "heater")},
        probes=("faults", "heater"),
    )
    def design(
        self,
        channel: Channel,
        pulse: PulseShape,
        noise: NoiseSpectrum,
        stream: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
    ) -> Filter:
        noise = noise.located(stream, faults, heater, pulse)
        kernel, power = self._kernel(channel, pulse, noise, noise.quiet_stretches(stream))
        response = design.filtered_shape(kernel, pulse.shape)
        shift = pulse.shift_to(response)
        refuse_unsearchable_records(stream, noise, shift)
        double = self.precision == "double"
        decimation = 1 if double else safe_decimation(kernel, pulse.shape, noise.power, power)
        parts = kernel, pulse.polarity, response, shift, power, channel.rate_hz, double, decimation
        return Filter(*parts, saturates_from=template_of(pulse).saturates_from)

    @for_streams
    @makes_stream("filtered", reach=lambda filter: filter.convolver.reach)
    def apply(self, span: Span, stream: Stream, filter: Filter) -> Stream:
        return filter.convolver.apply(stream, span.start, span.stop)

    @for_streams
    @draws("Average pulse and noise, before and after the filter")
    def draw(self, figure: Figure, pulse: PulseShape, noise: NoiseSpectrum, filter: Filter) -> None:
        shapes, spectra = figure.subplots(1, 2)
        window, rate_hz = filter.window, filter.rate_hz
        times_s = (np.arange(window) - window // 2) / rate_hz
        shapes.plot(times_s, pulse.shape[:window], color=RAW_COLOUR, label="raw")
        shapes.plot(
            times_s, filter.response[window // 2 :][:window], "--", color=FILTERED_COLOUR, label="filtered"
        )
        shapes.set(xlabel="Time [s]", ylabel="Height [peak = 1]")
        shapes.legend()
        frequencies_hz = np.fft.rfftfreq(window, 1 / rate_hz)[1:]
        raw, filtered = (density(power, window, rate_hz)[1:] for power in (noise.power, filter.noise_power))
        spectra.loglog(frequencies_hz, raw, color=RAW_COLOUR, label=f"raw, RMS {noise.sigma:.3g}")
        spectra.loglog(
            frequencies_hz, filtered, "--", color=FILTERED_COLOUR, label=f"filtered, RMS {filter.sigma:.3g}"
        )
        spectra.set(xlabel="Frequency [Hz]", ylabel="Power density [(input units)²/Hz]")
        spectra.set_ylim(bottom=min(raw.min(), filtered.max()) / 1000)
        spectra.legend()


class LinearFilter(KernelFilter):
    """The base of filters: write `transfer`, and the padding, smoothing, gain and chunks are seen to."""

    smoothing_period: Length | None = None
    """The period L of the cosine that smooths the kernel's ends. By default 120 for a window of 626, or
    longer if that lets through 5% less noise."""

    not_for_records: ClassVar[str] = (
        "A filter in the frequency domain would wrap round the ends of a record. RecordFitter is the matched "
        "filter for records, and filters that are given by their taps can follow it."
    )
    _may_notch: ClassVar[bool] = False
    """Whether the matched kernel with notches may stand in, if it passes less noise."""

    @abstractmethod
    def transfer(self, signal: Array, noise: Array, frequencies_hz: Array) -> Array:
        """H(omega_k) at any scale, for k = 0 to M / 2.

        `signal` is the DFT, divided by M, of the average pulse with a height of 1 and its peak at time zero.
        `noise` is the variance in each DFT bin, so `abs(height * signal)**2 / noise` is a pure ratio.
        """

    def _kernel(
        self, channel: Channel, pulse: PulseShape, noise: NoiseSpectrum, stretches: Sequence[Array]
    ) -> tuple[Array, Array]:
        window = pulse.window
        frequencies_hz = np.fft.rfftfreq(window, 1 / channel.rate_hz)
        transfer = self.transfer(design.pulse_spectrum(pulse.shape, window), noise.power, frequencies_hz)
        if np.shape(transfer) != frequencies_hz.shape or not np.isfinite(transfer[1:]).all():
            raise ValueError(f"`transfer` must return {len(frequencies_hz)} finite numbers")
        period = channel.samples(self.smoothing_period) if self.smoothing_period else None
        kernel, power = trials.best_kernel(
            transfer, pulse, noise.power, stretches, channel.note, period, self._may_notch
        )
        trials.judge_window(channel, pulse, noise.power, design.noise_sigma(power, window), stretches)
        return kernel, power
