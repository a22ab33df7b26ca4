"""Reads a partner where the first channel of its module has a pulse, or has none."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, ChannelError, Probe, Span, Status, Stream, Table
from chainrun.core.model.spans import cut_windows
from chainrun.plugins.dsp import filter_design as design, peaks
from chainrun.plugins.dsp.convolution import BlockConvolver
from chainrun.plugins.dsp.intervals import covered, is_largest_within
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.noise.noise_averager import NoiseSpectrum, usual_windows
from chainrun.plugins.pulse.average_pulser import PulseShape

# A smaller pulse's time is so uncertain that it would smear the partner's.
_LEAST_SNR = 10.0
# What a pulse may differ from the template by, round its filtered peak: noise, and a share of its height.
_MISFIT_SIGMAS, _MISFIT_SHARE = 2.0, 0.05
# Days of a bolometer, or hours at 10 kHz.
_SAMPLING = Sampling(span=(1024, 2**20), total=(2**16, 2**26))
# Bounds the memory that a partner's windows take.
_MOST_SAMPLES_HELD = 2**22


@dataclass(frozen=True)
class Member:
    """One channel of a module, in one input."""

    stream: Probe[Stream]
    faults: Probe[Table] | None

    @property
    def name(self) -> str:
        return f"'{self.stream.channel.role}' (channel {self.stream.channel.number})"

    def windows(self, starts: Array, length: int) -> Array:
        """With NaN in faults and gaps."""

        def read(span: Span) -> Array:
            bad = self.faults.read(span) if self.faults else Table(start=[], stop=[])
            values = self.stream.read(span).samples.astype(float)
            for start, stop in zip(bad["start"], bad["stop"], strict=True):
                values[start - span.start : stop - span.start] = np.nan
            return values

        return cut_windows(read, self.stream.channel.segments, starts, length)

    def aligned(self, times: Array, window: int) -> Array:
        """Rows of a window and a quarter to each side, each with its time at the middle sample."""
        whole = np.rint(times).astype(np.int64)
        first, length = whole - window // 2 - window // 4, window + 2 * (window // 4)
        rows = self.windows(first - peaks.HALF_WIDTH, length + 2 * peaks.HALF_WIDTH)
        return peaks.read_later(rows - rows[:, :1], times - whole)


def quiet_starts(
    first: Member, heater: Probe[Table] | None, pulse: PulseShape, noise: NoiseSpectrum
) -> Array:
    """Where whole windows of the first channel hold only noise."""
    if noise.input == first.stream.channel.input and noise.is_located and not noise.is_from_pieces:
        return noise.quiet_starts
    return np.sort(usual_windows(first.stream, first.faults, heater, pulse).starts)


def template_times(filtered: Stream, positions: Array, response: Array, window: int) -> tuple[Array, Array]:
    """For peaks of a filtered stream: where the template's middle sample lies, and its height."""
    width, top = 2 * peaks.HALF_WIDTH + 1, int(response.argmax())
    starts = np.clip(positions - peaks.HALF_WIDTH, filtered.start, filtered.stop - width)
    offsets, heights = peaks.refine(filtered.windows(starts, width))
    lag = top + peaks.refine(response[None, top - peaks.HALF_WIDTH :][:, :width])[0][0] - 2 * (window // 2)
    return positions + offsets - lag, heights


def clean_pulses(
    first: Member, heater: Probe[Table] | None, pulse: PulseShape, noise: NoiseSpectrum, wanted: int
) -> Table:
    """The `time` and `height` of the first channel's particle pulses, from the lowest to the highest."""
    window = pulse.window
    kernel = design.matched_kernel(pulse.shape, noise.power, window)
    response, sigma = design.filtered_shape(kernel, pulse.shape), design.filter_sigma(kernel, noise.power)
    convolver, found = BlockConvolver(pulse.polarity * kernel), [Table(time=[], height=[])]
    half = min(math.ceil(2 * design.full_width(response)), window // 2)
    top = response[response.argmax() - half :][: 2 * half + 1]
    for span in _SAMPLING.spans(first.stream, window):
        wider = span.widened(2 * window, 2 * window)
        bad = first.faults.read(wider) if first.faults else Table(start=[], stop=[])
        filtered = convolver.apply(first.stream.read(wider), wider.start, wider.stop)
        at, sizes = np.hstack([filtered.peaks(sign * _LEAST_SNR * sigma) for sign in (1, -1)])
        at, sizes = np.sort(at).astype(np.int64), sizes[np.argsort(at)]
        usable = (sizes > 0) & is_largest_within(at, np.abs(sizes), window // 2)
        usable &= (at >= max(span.start, wider.start + window)) & (at < min(span.stop, wider.stop - window))
        usable &= ~covered(at, bad["start"] - window, bad["stop"] + window)
        if heater:
            flags = heater.read(wider)["sample"]
            usable &= ~covered(at, flags - window // 8, flags + window // 4)
        near = filtered.windows(at[usable] - half - peaks.HALF_WIDTH, len(top) + 2 * peaks.HALF_WIDTH)
        times, heights = template_times(filtered, at[usable], response, window)
        later = times - at[usable] + response.argmax() - 2 * (window // 2)
        misfits = (peaks.read_later(near, later) - heights[:, None] * top).std(axis=1)
        found.append(
            Table(time=times, height=heights).where(
                misfits < _MISFIT_SIGMAS * sigma + _MISFIT_SHARE * heights
            )
        )
        if sum(map(len, found)) >= wanted:
            break
    if len(pulses := Table.concat(found).sorted_by("height")) == 0:
        raise ChannelError(
            f"{first.name} has no clean pulse over {_LEAST_SNR:g} sigma in '{first.stream.channel.input}', "
            "at whose time its partners could be averaged. Give a calibration input with larger pulses",
            Status.TOO_FEW_PULSES,
        )
    return pulses.where(slice(-max(_MOST_SAMPLES_HELD // window, 32), None))
