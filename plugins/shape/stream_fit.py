"""Fits the raw samples round a stream's events, where the filter's amplitude may be wrong."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from chainrun.core import Array, Curve, Result, Stream, Table, Traces, describes
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.intervals import pairs_within
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.fitting import resolving
from chainrun.plugins.fitting.columns import SHAPES
from chainrun.plugins.fitting.pile_up import misfit
from chainrun.plugins.fitting.resolving import PairRejection
from chainrun.plugins.fitting.score import ScoreScale
from chainrun.plugins.fitting.sensors_fit import LEAST_FITTED_SNR, SensorsFit
from chainrun.plugins.fitting.tails import TAIL_SIGMAS, lead_filter, tail_terms
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.variations.refit import half_separation

# Other events disturb one if they move its filtered amplitude by this many sigmas.
_DISTURBING_SIGMAS = 0.5
# A saturated pulse that leaves more than this fraction of itself unexplained is not restored.
_MOST_LEFT = 0.15
# A chi-square is usual within this many of its sigmas in noise, and this many times the usual misfit.
_CHI2_SIGMAS, _MISFIT_MARGIN = 4.0, 4.0
_SECOND_SIGMAS = 7.0
# Noise that seems over this many times as high as usual may be a crowd of pulses, and excuses no misfit.
_LOUDEST = 4.0
_PULSES_A_BAND, _MOST_BANDS = 20, 10
_IDEAL = {"amplitude": [np.inf], "gain": [1.0], "chi2": [1.0], "rough_chi2": [1.0]}


@dataclass(frozen=True)
class Habits(Result):
    """The medians of some columns of lone pulses, in bands of their amplitude."""

    bands: Table = field(default_factory=lambda: Table(_IDEAL))

    @classmethod
    def of(cls, pulses: Table) -> Habits:
        if (count := min(len(pulses) // _PULSES_A_BAND, _MOST_BANDS)) == 0:
            return cls()
        bands = np.array_split(np.argsort(pulses["amplitude"]), count)
        return cls(Table({n: [np.nanmedian(v[band]) for band in bands] for n, v in pulses.columns.items()}))

    def gains(self, amplitudes: Array) -> Array:
        """Return the filter's amplitude over the fit's. They differ where the template is not exact."""
        return np.asarray(np.interp(amplitudes, self.bands["amplitude"], self.bands["gain"]))

    def highest(self, chi2: str, amplitudes: Array, length: int) -> Array:
        """Return the limit of lone pulses in the column `chi2`, for rows of this length."""
        sizes = self.bands["amplitude"]
        # Beyond the pulses that were learned from, an error of the template still grows with the size.
        excess = np.interp(amplitudes, sizes, self.bands[chi2] - 1).clip(0)
        excess *= np.maximum(amplitudes / sizes[-1], 1) ** 2
        return np.asarray(1 + _CHI2_SIGMAS * np.sqrt(2 / length) + (1 + _MISFIT_MARGIN) * excess)


@dataclass(frozen=True)
class StreamFit(Result):
    """The rows that are cut round each event, their fit, and the test for close pairs."""

    fit: SensorsFit
    signs: Array
    """The polarity of each sensor."""
    before: int
    corrects: bool = True
    """Whether the variations change the amplitude, and do not only describe the shape."""
    habits: Habits = field(default_factory=Habits)
    score_scale: ScoreScale = field(default_factory=ScoreScale)
    pairs: PairRejection = field(default_factory=PairRejection)

    @describes(resolving.SUMMARY)
    def summary(self) -> dict[str, float]:
        return self.pairs.summary()

    def objects(self) -> dict[str, Curve]:
        return self.pairs.objects()

    def traces(self, streams: Mapping[str, Stream], samples: Array) -> Traces:
        """Return the rows of all sensors round these samples, with positive pulses."""
        rows = {
            r: Traces.of_stream(streams[r], samples, self.before, self.fit.length) for r in self.fit.sensors
        }
        traces = Traces.of_module(rows)
        return replace(traces, samples=self.signs[:, None] * traces.samples)

    def linear_test(self, traces: Traces) -> tuple[Array, Array]:
        """Return the test for pairs of pulses with the template's shape, in sigmas, and each pulse's time."""
        rows, shifts = traces.samples - traces.samples[..., :1], np.zeros(len(traces))

        def read(component: int) -> Array:
            weights = self._weights[component]
            return np.asarray(sum(peaks.filtered_at(rows[:, k], w, shifts) for k, w in enumerate(weights)))

        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in range(2):
                shifts = np.nan_to_num(shifts + read(1) / read(0)).clip(-1, 1)
            return read(2), self.before + shifts

    def lone(self, traces: Traces, amplitudes: Array) -> Table:
        """Return the `amplitude`, `time` and `pair_snr` of pulses that have no neighbours."""
        (pair_snr, times), found = self.linear_test(traces), amplitudes.copy()
        if (rows := self.fit.is_varied(amplitudes)).any():
            some = replace(traces, times=times).where(rows)
            fitted = self.fit.fitted(some, amplitudes[rows], np.zeros(len(some), bool))
            found[rows], pair_snr[rows] = fitted["amplitude"], fitted["pair_snr"]
        return Table(amplitude=found, time=times, pair_snr=pair_snr)

    def rough_fit(self, traces: Traces) -> Fit:
        """Fit the first sensor with components that all rows share, which is quick."""
        first, lags = next(iter(self.fit.sensors.values())), np.arange(traces.length) - self.before
        size, shift, bend = (first.template(lags, derivative) for derivative in range(3))
        return Fit.of(traces, first.noise, size=size, shift=shift, bend=bend)

    def measured(self, streams: Mapping[str, Stream], events: Table, with_overlaps: bool) -> Table:
        """Return the columns of these events, which come from `with_neighbours`. Delays are in samples."""
        traces, heights = self.traces(streams, events["sample"]), events["amplitude"]
        (pair_snr, times), ratios = self.linear_test(traces), events["noise_ratio"]
        lead = traces.rows[:, : len(self._lead_filter)] - traces.rows[:, :1]
        on_tail = np.abs(np.vecdot(lead, self._lead_filter)) > TAIL_SIGMAS * ratios
        is_moved = np.abs(events["moved"]) > _DISTURBING_SIGMAS * self.fit.sigma
        is_varied, is_suspect = self.fit.is_varied(heights), np.zeros(len(events), bool)
        if with_overlaps:
            rough = self.rough_fit(traces)
            limits = self.habits.highest("rough_chi2", heights, traces.length) * ratios**2
            is_suspect = on_tail | is_moved | (rough.chi2 / rough.degrees > limits)
        rows = np.flatnonzero(is_varied | (is_suspect & (heights > LEAST_FITTED_SNR * self.fit.sigma)))
        fitted = self._fitted(replace(traces, times=times).where(rows), events.where(rows), on_tail[rows])
        fitted = Table({name: _spread(values, rows, len(events)) for name, values in fitted.columns.items()})

        better, is_good, has_second = fitted["amplitude"], fitted["is_good"] == 1, fitted["has_second"] == 1
        if not (self.fit.template.variations and self.corrects):
            better = better * self.habits.gains(heights)
        left = misfit(fitted["chi2"] / ratios**2 * traces.length, traces.length)
        is_restored = is_varied & self.corrects & (left < (_MOST_LEFT * heights / self.fit.sigma) ** 2)
        is_taken = is_restored | (is_good & with_overlaps & (on_tail | is_moved | has_second))
        amplitudes = np.where(is_taken & (np.abs(better - heights) > self.fit.margin), better, heights)
        pair_snr = np.where(is_varied, fitted["pair_snr"], pair_snr)
        return Table(
            amplitude=amplitudes,
            restored=is_restored,
            pile_up=(is_moved | has_second) & ~is_good,
            pile_up_score=self.score_scale.scores(pair_snr, amplitudes, times) / ratios,
            **{n: np.where(is_good, fitted[n], 0) for n in ("tail", "pile_up_amplitude", "pile_up_delay")},
            **{name: np.nan_to_num(fitted[name]) for name in SHAPES},
        )

    def _fitted(self, traces: Traces, events: Table, on_tail: Array) -> Table:
        """Fit one pulse, and two where that leaves another. `is_good` says that nothing more is left."""
        heights, ratios, rise = events["amplitude"], events["noise_ratio"], self.fit.template.rise
        limits = self.habits.highest("chi2", heights, traces.length) * ratios**2
        one = self.fit.fitted(traces, heights, on_tail)
        has_second = (one["chi2"] > limits) & (one["next_snr"] > _SECOND_SIGMAS * ratios)
        rows, seconds = np.flatnonzero(has_second), np.column_stack([one["next_amplitude"], one["next_time"]])
        two = self.fit.fitted(traces.where(rows), heights[rows], on_tail[rows], seconds[rows])
        is_pair = (two["chi2"] < one["chi2"][rows]) & (np.abs(two["pile_up_delay"]) > rise / 2)
        is_pair &= (two["amplitude"] > 0) & (two["pile_up_amplitude"] > 0)
        for name, values in two.without("pair_snr").columns.items():
            one[name][rows[is_pair]] = values[is_pair]
        return one.with_columns(is_good=one["chi2"] <= limits, has_second=has_second)

    @cached_property
    def _lead_filter(self) -> Array:
        first = next(iter(self.fit.sensors.values()))
        return lead_filter(first.template, first.noise, self.before + 2 * first.template.onset - 1)

    @cached_property
    def _weights(self) -> Array:
        """By component, sensor and sample: those of the size, the shift and the bend, which is in sigmas."""
        length, sensors = self.fit.length - 2 * peaks.HALF_WIDTH, list(self.fit.sensors.values())
        lags, apart = np.arange(length) + peaks.HALF_WIDTH - self.before, half_separation(self.fit.template)
        components = np.zeros((3 + len(sensors), len(sensors), length))
        weighed = np.zeros(components.shape)
        for k, each in enumerate(sensors):
            early, pulse, late = (each.pulse(lags + shift) for shift in (apart, 0, -apart))
            slope = -each.height * each.template(lags - each.delay, derivative=1)
            noise = each.noise.shortened(length)
            components[:3, k] = pulse, slope, early + late - 2 * pulse
            components[3 + k, k] = tail_terms(each.template, noise, length)[0]
            weighed[:, k] = noise.weighed(noise.levelled(components[:, k]))
        covariance = np.linalg.inv(np.tensordot(weighed, components, ([1, 2], [1, 2])))
        weights = np.tensordot(covariance[:3], weighed, 1)
        weights[2] /= np.sqrt(abs(covariance[2, 2]))
        return np.asarray(weights)


def with_neighbours(events: Table, filter: Filter) -> Table:
    """Return what `StreamFit.measured` needs: each event, and how far the others move its amplitude."""
    samples, heights = events["sample"], events["amplitude"]
    event, other = pairs_within(samples, samples, len(filter.response) - filter.peak - 1, filter.peak)
    moves = heights[other] * filter.response[filter.peak + samples[event] - samples[other]]
    moved = np.bincount(event, moves * (event != other), len(events))
    ratios = np.minimum(noise_ratios(events, filter), _LOUDEST)
    return Table(sample=samples, amplitude=heights, noise_ratio=ratios, moved=moved)


def _spread(values: Array, rows: Array, count: int) -> Array:
    """Return `count` values, which are NaN but for these rows."""
    every = np.full(count, np.nan)
    every[rows] = values
    return every
