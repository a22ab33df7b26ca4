"""The filters that the matched one is usually compared with. They tune themselves for the least noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Annotated, TypeVar

import numpy as np
from pydantic import Field

from chainrun.core import Array, Channel, ChannelError, Hertz, Length, Limit
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.filters.record_shaping import RecordSample, Shaper, latest_pick_off
from chainrun.plugins.filters.taps import FirFilter, IirFilter, impulse_response
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape

Setting = TypeVar("Setting")

# Settings this factor apart differ in sigma by a percent or so, near the best.
_STEP = 2**0.5
# In cycles a window. A high-pass filter with a lower corner rings for longer than its kernel is.
_LOWEST_CORNER = 2.0
# Of the sample rate: just under the highest frequency there is.
_HIGHEST_CORNER = 0.45
# In rise times of the template. Even the slowest pulses of a germanium detector have risen by then.
_LONGEST_FLAT = 16


class TrapezoidalFilter(FirFilter):
    """Subtracts the mean of the samples before a gap from the mean of those after it.

    A step comes out as a trapezoid. In a stream it takes the place of `MatchedFilter`. On triggered records
    it follows `RecordFitter`, and replaces its `amplitude`.
    """

    rise: Annotated[Length | None, Limit(windows=0.5)] = None
    """How many samples each mean takes. By default, what gives the least noise."""
    flat: Annotated[Length | None, Limit(windows=1)] = None
    """The gap, which is the trapezoid's flat top. In a stream it is by default the pulse's rise time, from 10
    to 90%. On records it is what gives their larger pulses the least scatter."""
    decay: Length | None = None
    """The decay time of an exponential pulse, to cancel its undershoot (pole-zero correction). In a stream
    there is by default no correction. On records the default is the decay of the template."""

    def taps(self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum) -> Array:
        flat = self.flat.samples(rate_hz) if self.flat else round(pulse.rise_samples)

        decay = max(self.decay.samples(rate_hz), 1) if self.decay else math.inf
        if self.rise:
            return _trapezoid(max(self.rise.samples(rate_hz), 1), flat, decay)
        rises = _lengths(1, (pulse.window - flat) // 2)
        return _trapezoid(
            _quietest(rises, lambda rise: _trapezoid(rise, flat, decay), pulse, noise), flat, decay
        )

    def _shaper(self, channel: Channel, sample: RecordSample) -> Shaper:
        """Choose the flat top too, by how the records' pulses scatter against a very long one."""
        filter, room = sample.filter, latest_pick_off(sample.filter)
        decay = max(channel.samples(self.decay), 1) if self.decay else sample.decay

        def shaper(rise: int, flat: int) -> Shaper:
            return Shaper.of(_trapezoid(rise, flat, decay), filter)

        def noise(rise: int, flat: int) -> float:
            return sample.noise.spread(shaper(rise, flat).weights(filter))

        def best_rise(flat: int) -> int:
            rises = [max(channel.samples(self.rise), 1)] if self.rise else _lengths(1, room - flat, last=True)
            return min(rises, key=lambda rise: noise(rise, flat))

        flat = channel.samples(self.flat)
        if not self.flat:
            longest = min(_LONGEST_FLAT * filter.template.rise, room - channel.samples(self.rise, room / 2))
            flats = _lengths(filter.template.rise, longest, last=True)
            shapers = {each: shaper(best_rise(each), each) for each in flats}
            scatters = {each: sample.scatter(shapers[each], shapers[flats[-1]]) for each in flats}
            flat = min(flats, key=lambda each: math.hypot(noise(best_rise(each), each), scatters[each]))
        rise = best_rise(flat)
        channel.note(
            f"The trapezoid rises for {rise} samples, is flat for {flat}, and corrects a decay of "
            f"{decay:.5g}."
        )
        return shaper(rise, flat)


def _trapezoid(rise: int, flat: int, decay: float) -> Array:
    taps = np.repeat([1.0, 0.0, -1.0], [rise, flat, rise])
    # The pulse plus its integral over the decay time is a step.
    return np.asarray(taps + (np.cumsum(taps) - taps) * -np.expm1(-1 / decay))


class BandPassFilter(IirFilter):
    """A Butterworth band-pass filter. It replaces `MatchedFilter`, or on records follows `RecordFitter`."""

    low: Hertz | None = Field(None, gt=0)
    """The lower corner. By default, what gives the least noise."""
    high: Hertz | None = Field(None, gt=0)
    """The upper corner, likewise."""
    order: int = Field(2, ge=1, le=8)
    """The number of poles at each corner."""

    def coefficients(self, rate_hz: float, pulse: PulseShape, noise: NoiseSpectrum) -> Array:
        from scipy.signal import butter

        def sections(band: tuple[float, float]) -> Array:
            return np.asarray(butter(self.order, band, "bandpass", fs=rate_hz, output="sos"))

        def best(lows: Iterable[float], highs: Iterable[float]) -> tuple[float, float]:
            bands = [(low, high) for low in lows for high in highs if low < high < rate_hz / 2]
            if not bands:
                raise ChannelError(
                    f"BandPassFilter needs `low` under `high`, and both under {rate_hz / 2:g} Hz, which is "
                    "half the sample rate"
                )
            return _quietest(bands, lambda band: impulse_response(sections(band), pulse.window), pulse, noise)

        corners = _ladder(_LOWEST_CORNER * rate_hz / pulse.window, _HIGHEST_CORNER * rate_hz).tolist()
        lows, highs = [self.low] if self.low else corners, [self.high] if self.high else corners
        # Every third corner first, and then each of the two in turn: a ninth of the work of all pairs.
        low, high = best(lows[::3], highs[::-3])
        low, high = best(lows, [high])
        return sections(best([low], highs))


def _ladder(lowest: float, highest: float) -> Array:
    count = int(np.log(max(highest / lowest, 1)) / np.log(_STEP)) + 1
    return np.asarray(lowest * _STEP ** np.arange(count))


def _lengths(shortest: float, longest: float, last: bool = False) -> list[int]:
    """Return a ladder of whole numbers. With `last` it ends at `longest` itself."""
    lengths = np.append(_ladder(shortest, longest), [max(longest, shortest)] * last)
    return [int(each) for each in np.unique(np.rint(lengths))]


def _quietest(
    settings: list[Setting], taps_of: Callable[[Setting], Array], pulse: PulseShape, noise: NoiseSpectrum
) -> Setting:
    def sigma(setting: Setting) -> float:
        return design.filter_sigma(
            design.kernel_of_taps(taps_of(setting), pulse.shape, pulse.window), noise.power
        )

    return min(settings, key=sigma)
