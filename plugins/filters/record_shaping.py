"""A causal filter on triggered records: where its output is read, and on which baseline."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chainrun.core import Array, ChannelError, Curve, Records, Result, Traces
from chainrun.plugins.detector.noise_model import convolved
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.averaging import finish_shape
from chainrun.plugins.dsp.curves import time_curve
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.records.following import checked_indices
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter

# The output is read in the middle of the stretch where it is over this fraction of its peak.
_TOP = 0.99
# A response that dips this many times further than it rises is upside down.
_INVERTED = 2.0
# The tail's decay is measured from this many rise times after the peak, down to this fraction of the height.
_SETTLING_RISES, _LOWEST_TAIL = 3, 0.05
# Fewer pulses do not show how their shapes scatter.
_FEWEST_PULSES = 20
# This fraction of the pulses that scatter most may hold a second one that was not flagged.
_PILED_UP = 0.05


@dataclass(frozen=True)
class Shaper(Result):
    """Taps that give a pulse's height when they are read `pick_off` samples after the middle of its rise."""

    taps: Array
    pick_off: float
    rate_hz: float

    @classmethod
    def of(cls, taps: Array, filter: RecordFilter) -> Shaper:
        usual = filter.model.times[filter.model.usual]
        response = convolved(filter.shape, taps)[: latest_pick_off(filter) + math.floor(usual) + 1]
        sign = -1 if -response.min() > _INVERTED * response.max() else 1
        response, peak = sign * response, int((sign * response).argmax())
        is_low = np.append(response < _TOP * response[peak], True)
        first, last = peak - int(is_low[peak::-1].argmax()) + 1, peak + int(is_low[peak:].argmax()) - 1
        if (
            not response[peak] > 0
            or first == len(response) - 1
            or (peak == len(response) - 1 and first > peak - filter.template.rise)
        ):
            raise ChannelError(
                "the filtered pulse does not reach its top before the record ends. Shorten the filter"
            )
        middle = (first + last) // 2
        return cls(sign * taps[: filter.window] / response[middle], middle - usual, filter.rate_hz)

    def weights(self, filter: RecordFilter) -> Array:
        """Return the weights of a record's samples for a pulse at the usual time, the baseline's included."""
        last = round(filter.model.times[filter.model.usual] + self.pick_off)
        weights = np.pad(self.taps, (0, filter.window))[last::-1][: filter.window]
        weights = np.pad(weights, (0, filter.window - len(weights)))
        weights[: filter.outline.lead] -= weights.sum() / filter.outline.lead
        return weights

    def amplitudes(self, traces: Traces, baselines: Array) -> Array:
        """Filter positive pulses. What lies before a record is taken to be at its baseline."""
        before = len(self.taps) - 1 + peaks.HALF_WIDTH
        levelled = replace(
            traces, samples=traces.samples - baselines[:, None, None], times=traces.times + self.pick_off
        )
        near = levelled.around(before, before + 1 + peaks.HALF_WIDTH)
        rows = np.where(near.starts[:, None] + np.arange(near.length) < traces.starts[:, None], 0, near.rows)
        return peaks.filtered_at(rows, self.taps[::-1], near.times - before)

    def objects(self) -> dict[str, Curve]:
        return {"taps": time_curve("Taps of the filter", "Weight [1/sample]", self.taps, 0, self.rate_hz)}


def latest_pick_off(filter: RecordFilter) -> int:
    """Return how many samples after its rise even the latest pulse can still be read."""
    return int(filter.window - filter.model.times[-1]) - peaks.HALF_WIDTH - 2


@dataclass(frozen=True)
class Resting(Result):
    """The level to which a channel returns, and the fraction of a record's departure from it that is a tail.

    A pole-zero correction cancels the tail of an earlier pulse only if the tail is not taken for a baseline.
    """

    level: float
    tail_fraction: float

    def baselines(self, levels: Array) -> Array:
        """Return the baselines to subtract, for records that begin at these levels."""
        return np.asarray(levels - self.tail_fraction * (levels - self.level))


@dataclass(frozen=True)
class RecordSample:
    """Some records of a run with what is known of them, on which a filter can tune itself."""

    records: Records
    filter: RecordFilter
    noise: RecordNoise

    @property
    def pulse(self) -> PulseShape:
        """The template in the form that a filter for streams takes, with a record for its window."""
        filter = self.filter
        shape = finish_shape(filter.template(np.arange(-filter.window, 3 * filter.window)), filter.window)
        return PulseShape(shape, filter.polarity, filter.window, filter.rate_hz, filter.pulses_averaged)

    @property
    def spectrum(self) -> NoiseSpectrum:
        return NoiseSpectrum(
            self.noise.model.spectrum(self.filter.window), self.filter.window, self.filter.rate_hz
        )

    @cached_property
    def decay(self) -> float:
        """The time constant of the template's tail, in samples. It is infinite if the tail does not fall."""
        shape, rise = self.filter.shape, self.filter.template.rise
        tail = shape[
            min(int(np.argmax(shape > _TOP * shape.max()) + _SETTLING_RISES * rise), len(shape) - 8) :
        ]
        tail = tail[: max(int(np.argmax(np.append(tail, 0) < _LOWEST_TAIL)), 2)].clip(1e-9)
        slope = np.polyfit(np.arange(len(tail)), np.log(tail), 1, w=tail)[0]
        return float(-1 / slope) if slope < 0 else math.inf

    @cached_property
    def traces(self) -> tuple[Traces, Array]:
        """The records with positive pulses, and the amplitude of each that is clean, or else NaN."""
        indices = checked_indices(self.records, self.filter.window)
        rows = self.records.take(indices)
        fits = self.filter.measure(rows, self.records.limits)
        traces = Traces(
            self.filter.polarity * rows[:, None], self.records.bounds[indices, 0], fits["arrival"]
        )
        return traces, np.where(
            fits["empty"] | fits["pile_up"] | fits["saturated"], np.nan, fits["amplitude"]
        )

    def resting(self) -> Resting:
        """Tell tails from a drifting baseline by the slope before the pulse, which only tails have."""
        leads = self.traces[0].rows[:, : self.filter.outline.lead]
        leads, times = (
            leads[np.isfinite(leads).all(axis=1)],
            np.arange(leads.shape[1]) - (leads.shape[1] - 1) / 2,
        )
        if len(leads) < _FEWEST_PULSES or len(times) < 2 or math.isinf(self.decay):
            return Resting(0.0, 0.0)
        levels, tails = leads.mean(axis=1), -self.decay * (leads @ times) / (times @ times)
        # Wald's estimate from the medians of the lowest and the highest levels is blind to a pulse in the
        # lead.
        low, high = (order := np.argsort(levels))[: len(order) // 2], order[-len(order) // 8 :]
        spread = np.median(levels[high]) - np.median(levels[low])
        error = float(mad_sigma(tails[high])) * math.sqrt(math.pi / 2 / len(high))
        difference = np.median(tails[high]) - np.median(tails[low])
        fraction = min(difference / spread, 1) if spread > 0 and difference > 3 * error else 0
        return Resting(float(np.median(levels[low])), float(fraction))

    def scatter(self, shaper: Shaper, reference: Shaper) -> float:
        """Return how much the larger pulses' amplitudes scatter against a reference's, beyond the noise.

        Pulses that rise more slowly than others read too low, unless the filter waits for them.
        """
        traces, heights = self.traces
        if np.count_nonzero(np.isfinite(heights)) < _FEWEST_PULSES:
            return 0.0
        # Not simply the upper half, which in a line would be the quick pulses.
        large = heights >= np.nanquantile(heights, 0.75) / 2
        traces, heights = traces.where(large), heights[large]
        baselines = traces.rows[:, : self.filter.outline.lead].mean(axis=1)
        ratios = (shaper.amplitudes(traces, baselines) - reference.amplitudes(traces, baselines)) / heights
        departures = np.abs(ratios - np.nanmedian(ratios))
        kept = departures <= np.nanquantile(departures, 1 - _PILED_UP)
        by_noise = self.noise.spread(shaper.weights(self.filter) - reference.weights(self.filter))
        excess = np.sum(np.square(departures * heights)[kept] - by_noise**2) / np.square(heights[kept]).sum()
        return math.sqrt(max(excess, 0)) * float(np.quantile(heights, 0.9))
