"""What is learned about a channel's records, and the measurement that it makes of any of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chainrun.core import Array, Channel, Curve, Records, Result, Table, describes
from chainrun.plugins.detector import columns
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.curves import time_curve
from chainrun.plugins.fitting import resolving
from chainrun.plugins.fitting.least_squares import RecordFits, RecordModel
from chainrun.plugins.fitting.resolving import PairRejection
from chainrun.plugins.fitting.row_fitter import RowFitter
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.records.clipping import Clipping
from chainrun.plugins.records.outline import Outline, as_positive

# Spreads numpy's cost for each call over many records, and still fits the processor's cache.
_SAMPLES_A_BATCH = 2**19


@dataclass(frozen=True, kw_only=True)
class RecordFilter(RowFitter):
    """The fit of whole records. Like a stream's `Filter`, it has `sigma`, `polarity` and `window`."""

    outline: Outline
    shape: Array
    """The template in a record, at the usual arrival time."""
    pulses_averaged: int
    sigma: float
    clipping: Clipping
    usual_misfit: float = math.nan
    """How far the large pulses that it was learned from are from the template."""
    fit_sigma: float = 0.0
    """The sigma of the fit itself, if a later step has replaced `sigma` by that of its own amplitude."""
    pairs: PairRejection = field(default_factory=PairRejection)

    @classmethod
    def from_stored(cls, name: str, fields: dict[str, Any]) -> Result:
        if fields.pop("usual_chi2", None) is not None:  # Version 1 of RecordFitter made it.
            fields["template"] = Template(fields["shape"])
        return cls(**fields)

    def with_sigma(self, sigma: float) -> RecordFilter:
        """Return the same fit, for a chain in which a later step makes an `amplitude` with this sigma."""
        return replace(self, sigma=sigma, fit_sigma=self.fit_sigma or self.sigma)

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

    @property
    def threshold(self) -> float:
        return self.empty_sigmas * (self.fit_sigma or self.sigma) / self.model.sigma

    def fit(self, values: Array) -> RecordFits:
        """Fit the template alone, on any tail, to records that `as_positive` has prepared."""
        return self.tails.fitted(values, self.model, self.threshold)[0]

    def measure(self, rows: Array, limits: Mapping[str, float]) -> Table:
        """One row for each record. One with a sample that is not finite is `empty`, with NaN for numbers."""
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            values, offsets = as_positive(rows, self.polarity)
            found = self.fitted(values, is_clipped := self.clipping.flags(rows, limits))
            lead = np.full(self.outline.lead, self.polarity / self.outline.lead, np.float32)
            return found.with_columns(
                baseline=offsets + values[:, : len(lead)] @ lead,
                saturated=is_clipped | (found["amplitude"] >= self.template.saturates_from),
            )

    @describes(columns.PULSE | columns.FILTER | resolving.SUMMARY)
    def summary(self) -> dict[str, float]:
        return {
            "polarity": self.polarity,
            "window": self.window,
            "pulses_averaged": self.pulses_averaged,
            "sigma_filtered": self.sigma,
        } | self.pairs.summary()

    def objects(self) -> dict[str, Curve]:
        title = "Average pulse" + " (negative in the input)" * (self.polarity < 0)
        weights = self.model.noise.amplitude_filter(self.shape)
        return {
            "average_pulse": time_curve(title, "Height [peak = 1]", self.shape, 0, self.rate_hz),
            "weights": time_curve("Weights of the amplitude", "Weight [1/sample]", weights, 0, self.rate_hz),
        } | self.pairs.objects()


def usual_shape(template: Template, model: RecordModel) -> Array:
    """Return the template in a record, at the usual arrival time."""
    return template(np.arange(model.basis.shape[1]) - model.times[model.usual])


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
        restored=np.zeros(len(events), bool),
        energy_kev=stated_scale(channel).to_kev(amplitudes),
        snr=amplitudes / filter.sigma,
        empty=(events["empty"] & (amplitudes < filter.empty_sigmas * filter.sigma)) | np.isnan(amplitudes),
    )
