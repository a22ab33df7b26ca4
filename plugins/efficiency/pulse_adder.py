"""Adds the template to a stream, at any time between samples."""

import math

import numpy as np

from chainrun.core import Array, Channel, Stream
from chainrun.plugins.pulse.average_pulser import PulseShape, template_of


class PulseAdder:
    """The average pulse as a function of continuous time, counted from the middle of its rise."""

    def __init__(self, pulse: PulseShape, channel: Channel | None = None) -> None:
        """With a `channel`, the sum clips as its digitiser would."""
        from scipy.interpolate import CubicSpline

        # A tail that has not ended would leave a step, on which the filter rings.
        fade = np.cos(np.linspace(0, np.pi / 2, pulse.window // 2)) ** 2
        fade = np.append(np.ones(len(pulse.shape) - len(fade)), fade)
        traces = {"": pulse.polarity * pulse.shape, **pulse.partners}
        self._pieces = {
            role: CubicSpline(np.arange(len(fade)), each * fade).c for role, each in traces.items()
        }
        self._middle = pulse.middle_of_rise
        self._channel = channel
        self._template, self._fade = template_of(pulse), pulse.polarity * fade

    def add(self, positions: Array, amplitudes: Array, stream: Stream, role: str = "") -> Stream:
        """The sum is not rounded, which would distort small pulses. `role` names a partner in a module."""
        if (pieces := self._pieces.get(role)) is None:
            return stream
        samples = stream.samples.astype(float)
        for position, amplitude in zip(positions - stream.start - self._middle, amplitudes, strict=True):
            first = math.ceil(position)
            start, stop = max(first, 0), min(first + pieces.shape[1], len(samples))
            if start < stop and self._template.variations and not role:
                lags = np.arange(start, stop)[None] - position - self._middle
                fade = self._fade[start - first : stop - first]
                samples[start:stop] += fade * self._template.at_size(lags, amplitude)[0]
            elif start < stop:
                powers = amplitude * (first - position) ** np.arange(3, -1, -1)
                samples[start:stop] += powers @ pieces[:, start - first : stop - first]
        if self._channel is None or role:
            return Stream(stream.start, samples)
        lowest, highest = (self._channel.metadata.get(name, math.nan) for name in ("adc_min", "adc_max"))
        if stream.samples.dtype.kind in "iu":
            held = np.iinfo(stream.samples.dtype)
            lowest, highest = np.fmax(lowest, held.min), np.fmin(highest, held.max)
        lowest, highest = np.fmax(lowest, -np.inf), np.fmin(highest, np.inf)
        return Stream(stream.start, samples.clip(lowest, highest, out=samples, where=np.isfinite(samples)))
