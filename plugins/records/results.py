"""What is learned about a channel's records, and the measurement that it makes of any of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chainrun.core import Array, Channel, Curve, Records, Result, Table, Traces, describes
from chainrun.plugins.detector import columns
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.curves import time_curve
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.records.clipping import Clipping
from chainrun.plugins.records.least_squares import RecordFits, RecordModel
from chainrun.plugins.records.outline import Outline, as_positive
from chainrun.plugins.records.pile_up import PileUpLimit, PileUpSearch, misfit
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.timing import terms_of_line, timing_gain
from chainrun.plugins.variations.refit import Refit, refitted, shape_columns

# Spreads numpy's cost for each call over many records, and still fits the processor's cache.
_SAMPLES_A_BATCH = 2**19
# Amplitude, time and baseline.
_FITTED = 3


@dataclass(frozen=True)
class RecordFilter(Result):
    """The fit of whole records. Like a stream's `Filter`, it has `sigma`, `polarity` and `window`."""

    outline: Outline
    template: Template
    shape: Array
    """The template in a record, at the usual arrival time."""
    pulses_averaged: int
    sigma: float
    model: RecordModel
    timing_terms: Array
    clipping: Clipping
    search: PileUpSearch
    limit: PileUpLimit
    empty_sigmas: float
    pile_up_sigmas: float
    rate_hz: float
    usual_misfit: float = math.nan
    """How far the large pulses that it was learned from are from the template."""
    fit_sigma: float = 0.0
    """The sigma of the fit itself, if a later step has replaced `sigma` by that of its own amplitude."""

    @classmethod
    def from_stored(cls, name: str, fields: dict[str, Any]) -> Result:
        if fields.pop("usual_chi2", None) is not None:  # Version 1 of RecordFitter made it.
            fields["template"] = Template(fields["shape"])
        return cls(**fields)

    @staticmethod
    def learned_parts(
        template: Template,
        model: RecordModel,
        noise: RecordNoise,
        values: Array,
        empty: float,
        pile_up: float,
    ) -> dict[str, Any]:
        """Return the fields that follow from a model, and from a sample of records with positive pulses.

        `empty` and `pile_up` are the thresholds in sigmas.
        """
        fit, search = model.fit(values, empty), PileUpSearch.of(template, model)
        snr, misfits = search.snr(fit), misfit(fit.chi2, values.shape[1])
        if refit := _refit(template, model, values, fit, rows := _varying(template, fit)):
            snr[rows] = search.scan.snr(refit.residuals[:, 0].astype("f4"), model.noise)
            misfits[rows] = misfit(refit.chi2 * values.shape[1], values.shape[1])
        limit = PileUpLimit.of(snr, misfits, template.rise)
        # A family follows the pulses between the samples by itself.
        alone = ~fit.empty & ~limit.is_passed(snr, misfits, pile_up) & (template.variations is None)
        shape = template(np.arange(values.shape[1]) - model.times[model.usual])
        return {
            "template": template,
            "model": model,
            "search": search,
            "limit": limit,
            "shape": shape,
            "sigma": noise.filtered_sigma(shape),
            "timing_terms": terms_of_line(fit.amplitude[alone], fit.arrival[alone]),
        }

    def with_sigma(self, sigma: float) -> RecordFilter:
        """Return the same fit, for a chain in which a later step makes an `amplitude` with this sigma."""
        return replace(self, sigma=sigma, fit_sigma=self.fit_sigma or self.sigma)

    @property
    def noise(self) -> NoiseModel:
        return self.model.noise

    @property
    def heater_reach(self) -> int:
        """A flag counts within the jitter and a twentieth of a record of the pulse, about as in a stream."""
        return int(np.ptp(self.model.times)) + self.window // 20

    @property
    def polarity(self) -> int:
        return self.outline.polarity

    @property
    def window(self) -> int:
        return len(self.shape)

    def fit(self, values: Array) -> RecordFits:
        """Fit records that `as_positive` has prepared."""
        return self.model.fit(values, self.empty_sigmas * (self.fit_sigma or self.sigma) / self.model.sigma)

    def measure(self, rows: Array, limits: Mapping[str, float]) -> Table:
        """One row for each record. One with a sample that is not finite is `empty`, with NaN for numbers."""
        with np.errstate(invalid="ignore", over="ignore"):
            values, offsets = as_positive(rows, self.polarity)
            fit = self.fit(values)
            gains = np.where(fit.empty, 1, timing_gain(self.timing_terms, fit.arrival))
            lead = np.full(self.outline.lead, self.polarity / self.outline.lead, np.float32)
            amplitudes = np.where(np.isfinite(fit.chi2), fit.amplitude / gains, np.nan)
            arrivals, chi2 = fit.arrival.copy(), fit.chi2 / (self.window - _FITTED)
            piled, varying = np.zeros(len(rows), bool), _varying(self.template, fit)
            if len(suspects := np.setdiff1d(self.search.suspects(fit), varying, assume_unique=True)):
                snr, misfits = self.search.snr(fit, suspects), misfit(fit.chi2[suspects], self.window)
                piled[suspects] = self.limit.is_passed(snr, misfits, self.pile_up_sigmas)
            saturated = self.clipping.flags(rows, limits)
            piled &= ~saturated
            if refit := _refit(self.template, self.model, values, fit, varying):
                amplitudes[varying], arrivals[varying], chi2[varying] = (
                    refit.amplitudes,
                    refit.times,
                    refit.chi2,
                )
                snr = self.search.scan.snr(refit.residuals[:, 0].astype("f4"), self.noise)
                piled[varying] = self.limit.is_passed(
                    snr, misfit(refit.chi2 * self.window, self.window), self.pile_up_sigmas
                )
                piled &= ~saturated | (amplitudes >= self.template.saturates_from)
                saturated |= amplitudes >= self.template.saturates_from
            return Table(
                amplitude=amplitudes,
                arrival=arrivals.clip(0, self.window - 1),
                baseline=offsets + values[:, : len(lead)] @ lead,
                chi2=chi2,
                pile_up=piled,
                saturated=saturated,
                empty=(fit.empty & ~piled) | ~np.isfinite(fit.chi2),
                restored=np.isin(np.arange(len(rows)), varying),
                **shape_columns(len(rows), varying, refit),
            )

    @describes(columns.PULSE | columns.FILTER)
    def summary(self) -> dict[str, float]:
        return {
            "polarity": self.polarity,
            "window": self.window,
            "pulses_averaged": self.pulses_averaged,
            "sigma_filtered": self.sigma,
        }

    def objects(self) -> dict[str, Curve]:
        title = "Average pulse" + " (negative in the input)" * (self.polarity < 0)
        weights = self.model.noise.amplitude_filter(self.shape)
        return {
            "average_pulse": time_curve(title, "Height [peak = 1]", self.shape, 0, self.rate_hz),
            "weights": time_curve("Weights of the amplitude", "Weight [1/sample]", weights, 0, self.rate_hz),
        }


def _varying(template: Template, fit: RecordFits) -> Array:
    """Return the indices of the records whose pulses the template alone does not describe."""
    limit = template.variations.linear_up_to if template.variations else np.inf
    return np.flatnonzero(~fit.empty & np.isfinite(fit.chi2) & (fit.amplitude > limit))


def _refit(
    template: Template, model: RecordModel, values: Array, fit: RecordFits, rows: Array
) -> Refit | None:
    if len(rows) == 0:
        return None
    traces = Traces(values[rows, None].astype(float), np.zeros(len(rows), np.int64), fit.arrival[rows])
    return refitted(traces, fit.amplitude[rows], template, [model.noise])


def measured(records: Records, first: int, last: int, measure: Callable[[Array], Table]) -> Table:
    """Return what `measure` makes of the records [first, last), with one row for each.

    The last digits of a matrix product depend on its other rows, so the batches are anchored to the index.
    """
    length = int(records.bounds[0, 1] - records.bounds[0, 0])
    size = 2 ** (max(_SAMPLES_A_BATCH // length, 1).bit_length() - 1)
    firsts = range(min(first, len(records) - 1) // size * size, max(last, min(first + 1, len(records))), size)
    rows = Table.concat(measure(records.read(at, min(at + size, len(records)))) for at in firsts)
    return rows.where(slice(first - firsts[0], last - firsts[0]))


def with_amplitudes(channel: Channel, events: Table, amplitudes: Array, filter: RecordFilter) -> Table:
    """Replace the fitted amplitudes by those of a later step, whose sigma is that of `filter`."""
    return events.with_columns(
        fit_amplitude=events["amplitude"],
        amplitude=amplitudes,
        energy_kev=stated_scale(channel).to_kev(amplitudes),
        snr=amplitudes / filter.sigma,
        empty=(events["empty"] & (amplitudes < filter.empty_sigmas * filter.sigma)) | np.isnan(amplitudes),
    )
