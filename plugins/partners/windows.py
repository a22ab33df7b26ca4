"""Reads a partner where the first channel of its module has a pulse, or has none."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, ChannelError, Probe, Span, Status, Stream, Table, Traces
from chainrun.core.model.spans import cut_windows
from chainrun.plugins.detector.agreement import compared_width, sightings
from chainrun.plugins.detector.isolated import is_heater_pulse, isolated_peaks, template_times
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.dsp.convolution import BlockConvolver
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.noise.noise_averager import NoiseSpectrum, usual_windows
from chainrun.plugins.pulse.average_pulser import PulseShape

# A smaller pulse's time is so uncertain that it would smear the partner's.
LEAST_SNR = 10.0
# What a pulse may differ from the template by, round its filtered peak: noise, and a fraction of its height.
_MISFIT_SIGMAS, _MISFIT_FRACTION = 1.7, 0.05
# Days of a bolometer, or hours at 10 kHz.
_SAMPLING = Sampling(span=(1024, 2**20), total=(2**16, 2**26))
# Bounds the memory that a partner's windows take.
MOST_SAMPLES_HELD = 2**22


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

    def traces(self, pulses: Table, window: int) -> Traces:
        """Return the rows round the first channel's `pulses`, with room for a partner's delay and tail."""
        before, whole = 3 * window // 8, np.rint(pulses["time"]).astype(np.int64)
        rows = self.windows(whole - before, before + 3 * window // 4)
        return Traces(rows[:, None], whole - before, before + pulses["time"] - whole)


def quiet_starts(
    first: Member, heater: Probe[Table] | None, pulse: PulseShape, noise: NoiseSpectrum
) -> Array:
    """Where whole windows of the first channel hold only noise."""
    if noise.input == first.stream.channel.input and noise.is_located and not noise.is_from_pieces:
        return noise.quiet_starts
    return np.sort(usual_windows(first.stream, first.faults, heater, pulse).starts)


def survey(
    first: Member, heater: Probe[Table] | None, pulse: PulseShape, noise: NoiseSpectrum, sampling: Sampling
) -> Iterator[tuple[Table, Array]]:
    """Yield, span by span, the first channel's clean particle pulses and some samples far from any pulse.

    The pulses have a `height`, and the `time` of the middle of their rise.
    """
    window = pulse.window
    kernel = design.matched_kernel(pulse.shape, noise.power, window)
    response, sigma = design.filtered_shape(kernel, pulse.shape), design.filter_sigma(kernel, noise.power)
    convolver, half = BlockConvolver(pulse.polarity * kernel), min(compared_width(response) // 2, window)
    for span in sampling.spans(first.stream, window):
        wider = span.widened(2 * window, 2 * window)
        bad = first.faults.read(wider) if first.faults else Table(start=[], stop=[])
        filtered = convolver.apply(first.stream.read(wider), wider.start, wider.stop)
        every, sizes = isolated_peaks(filtered, LEAST_SNR * sigma, window // 2)
        start, stop = max(span.start, wider.start + window), min(span.stop, wider.stop - window)
        usable = (sizes > 0) & (every >= start) & (every < stop)
        usable &= ~covered(every, bad["start"] - window, bad["stop"] + window)
        if heater:
            usable &= ~is_heater_pulse(every, heater.read(wider)["sample"], window)
        seen = sightings(filtered.windows(every[usable] - half, 2 * half + 1) / sigma, response)
        times = template_times(filtered, every[usable], response, window) + pulse.middle_of_rise - window // 2
        is_clean = (seen["sign"] > 0) & (seen["misfit"] < _MISFIT_FRACTION + _MISFIT_SIGMAS / seen["snr"])
        calm = np.arange(start, stop, window // 2)
        calm = calm[~covered(calm, every - window, every + 3 * window // 2)]
        yield Table(time=times, height=seen["snr"] * sigma).where(is_clean), calm


def clean_pulses(
    first: Member, heater: Probe[Table] | None, pulse: PulseShape, noise: NoiseSpectrum, wanted: int
) -> Table:
    """Return about `wanted` pulses of the `survey`, or the largest that the memory allows."""
    found = []
    for pulses, _ in survey(first, heater, pulse, noise, _SAMPLING):
        found.append(pulses)
        if sum(map(len, found)) >= wanted:
            break
    if len(pulses := Table.concat(found).sorted_by("height")) == 0:
        raise no_clean_pulse(first.name, first.stream.channel.input)
    return pulses.where(slice(-max(MOST_SAMPLES_HELD // pulse.window, 32), None))


def no_clean_pulse(name: str, input: str) -> ChannelError:
    return ChannelError(
        f"{name} has no clean pulse over {LEAST_SNR:g} sigma in '{input}', at whose time its partners could "
        "be averaged. Give a calibration input with larger pulses",
        Status.TOO_FEW_PULSES,
    )
