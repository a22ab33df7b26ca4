"""Fits events that a linear filter has measured already, in all their sensors, with what lies beneath."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chainrun.core import Array, Result, Table, Traces
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.scan import PulseScan
from chainrun.plugins.detector.template import Template
from chainrun.plugins.fitting.columns import shape_columns
from chainrun.plugins.fitting.tails import tail_terms
from chainrun.plugins.fitting.timing import timing_gain, timing_terms
from chainrun.plugins.variations.finding import SensorStart
from chainrun.plugins.variations.refit import Beneath, refitted

# A smaller pulse is timed too poorly for a fit to improve on the filter.
LEAST_FITTED_SNR = 10.0
_TAIL_TERMS = 2
_NEXT = "next_snr", "next_amplitude", "next_time"
# The fit may be this much noisier than the filter, and still always replace it.
_AS_GOOD = 1.2


@dataclass(frozen=True)
class SensorsFit(Result):
    """Without variations, only the first sensor is fitted. Otherwise those that have a family are."""

    template: Template
    sensors: Mapping[str, SensorStart]
    length: int
    sigma: float
    """That of the linear filter."""
    timing_terms: Array | None = None

    def timed(self, traces: Traces, amplitudes: Array) -> SensorsFit:
        """Return the fit without the dependence on the arrival time that a line among these pulses shows."""
        fitted = self.fitted(traces, amplitudes, np.zeros(len(traces), bool))
        fitted = fitted.where(fitted["amplitude"] > LEAST_FITTED_SNR * self.sigma)
        terms = timing_terms(self.template, fitted["amplitude"], fitted["time"])
        return replace(self, timing_terms=terms)

    @property
    def noises(self) -> list[NoiseModel]:
        count = len(self.template.variations.families) if self.template.variations else 1
        return [each.noise for each in self.sensors.values()][:count]

    @cached_property
    def tails(self) -> Array:
        """By term, sensor and sample. Each sensor has terms of its own."""
        tails = np.zeros((len(self.noises), _TAIL_TERMS, len(self.noises), self.length))
        for k, each in enumerate(list(self.sensors.values())[: len(self.noises)]):
            tails[k, :, k] = tail_terms(each.template, each.noise, self.length)[:_TAIL_TERMS]
        return tails.reshape(-1, len(self.noises), self.length)

    @cached_property
    def margin(self) -> float:
        """The change that the fit's own noise can make, since it does not know what noise sensors share."""
        lags, fitted = np.arange(self.length) - self.length / 3, list(self.sensors.values())
        power = sum(each.noise.sigma(each.pulse(lags)) ** -2 for each in fitted[: len(self.noises)])
        return float(2 * np.sqrt(max(1 / power - (_AS_GOOD * self.sigma) ** 2, 0)))

    def is_varied(self, amplitudes: Array) -> Array:
        """Return which events need the fit, because the template alone does not describe them."""
        linear_up_to = self.template.variations.linear_up_to if self.template.variations else np.inf
        return np.asarray(amplitudes > max(linear_up_to, LEAST_FITTED_SNR * self.sigma))

    def fitted(
        self, traces: Traces, amplitudes: Array, on_tail: Array, seconds: Array | None = None
    ) -> Table:
        """Fit positive pulses. `seconds` holds the amplitude and the time of a second pulse, or zeros.

        Times and delays are in samples. Without a second pulse, the columns `next_snr`, `next_amplitude` and
        `next_time` describe the likeliest one in what the fit leaves.
        """
        seconds = np.zeros((len(traces), 2)) if seconds is None else seconds
        traces, kinds = (
            replace(traces, samples=traces.samples[:, : len(self.noises)]),
            2 * (seconds[:, 0] > 0),
        )
        names = "amplitude", "time", "chi2", "pair_snr", "tail", "pile_up_amplitude", "pile_up_delay", *_NEXT
        found = Table({name: np.zeros(len(traces)) for name in names})
        shapes = np.zeros(
            (len(traces), len(self.template.variations.spreads) if self.template.variations else 0)
        )
        for kind in np.unique(kinds := kinds + on_tail):
            rows, tails = np.flatnonzero(kinds == kind), self.tails[: len(self.tails) * (kind % 2)]
            beneath = Beneath(tails, np.zeros((len(rows), len(tails))), seconds[rows] if kind > 1 else None)
            refit = refitted(traces.where(rows), amplitudes[rows], self.template, self.noises, beneath)
            at = np.rint(np.nan_to_num(refit.times)).astype(int).clip(0, self.length - 1)
            found["tail"][rows], shapes[rows] = np.vecdot(refit.heights, tails[:, 0, at].T), refit.shapes
            found["amplitude"][rows], found["chi2"][rows] = refit.amplitudes, refit.chi2
            found["pair_snr"][rows], found["time"][rows] = refit.pair_snr, refit.times
            if kind < 2:
                for name, values in zip(_NEXT, self._likeliest(refit.residuals[:, 0]), strict=True):
                    found[name][rows] = values
            else:
                heights, delays = refit.seconds[:, 0], refit.seconds[:, 1] - refit.times
                found["pile_up_amplitude"][rows], found["pile_up_delay"][rows] = heights, delays
                found["tail"][rows] += heights * self.template(np.nan_to_num(-delays)) * (delays < 0)
        gains = (
            1
            if self.timing_terms is None
            else timing_gain(self.timing_terms, self.template, found["amplitude"], found["time"])
        )
        return found.with_columns(amplitude=found["amplitude"] / gains, **shape_columns(shapes))

    @cached_property
    def _scan(self) -> PulseScan:
        return PulseScan.of(self.template, self.noises[0], self.length)

    def _likeliest(self, residuals: Array) -> tuple[Array, Array, Array]:
        snr = self._scan.snr(residuals, self.noises[0])[:, 1:]
        places, best = snr.argmax(axis=1), snr.max(axis=1)
        return best, best / np.sqrt(self._scan.variances[1 + places]), places - self.template.onset
