"""What is learned about a channel's records, and the measurement that it makes of any of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Curve, Result, Table
from chainrun.plugins.dsp.curves import time_curve
from chainrun.plugins.records.clipping import Clipping
from chainrun.plugins.records.least_squares import RecordModel
from chainrun.plugins.records.noise_model import NoiseModel, filtered_variance
from chainrun.plugins.records.pile_up import PileUpLimit, PileUpSearch, misfit
from chainrun.plugins.records.timing import timing_gain

# Amplitude, time and baseline.
_FITTED = 3


@dataclass(frozen=True)
class Outline(Result):
    """The sign and rough shape of the pulse in a record."""

    polarity: int
    shape: Array
    lead: int
    """How many samples lie well before the pulse."""


@dataclass(frozen=True)
class RecordNoise(Result):
    model: NoiseModel
    power: Array
    """From `power_spectrum`."""
    excess: float
    """How much more the amplitudes of the noise spread than its spectrum says."""
    rows: int
    sigma: float
    repeat_chance: float
    """How often a sample equals the one before."""
    rate_hz: float

    def filtered_sigma(self, shape: Array) -> float:
        """Of the amplitude of `shape`, in the noise as it was measured and not as it is modelled."""
        return self.excess * float(np.sqrt(filtered_variance(self.model.amplitude_filter(shape), self.power)))

    def summary(self) -> dict[str, float]:
        return {"sigma_raw": self.sigma, "noise_windows": self.rows}

    def objects(self) -> dict[str, Curve]:
        edges = (np.arange(len(self.power) + 1) - 0.5) * self.rate_hz / (2 * len(self.power) - 2)
        titles = "Noise power spectrum", "Frequency [Hz]", "One-sided power density [(input units)^{2}/Hz]"
        return {"noise_psd": Curve(*titles, edges, 2 * self.power / self.rate_hz)}


@dataclass(frozen=True)
class RecordFilter(Result):
    """The fit of whole records. Like a stream's `Filter`, it has `sigma`, `polarity` and `window`."""

    outline: Outline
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
    usual_chi2: float = 1.0
    """In the run that it was learned for, for a later one to compare with."""

    @property
    def polarity(self) -> int:
        return self.outline.polarity

    @property
    def window(self) -> int:
        return len(self.shape)

    def measure(self, rows: Array, metadata: Mapping[str, float]) -> Table:
        """One row for each record. One with a sample that is not finite is `empty`, with NaN for numbers."""
        with np.errstate(invalid="ignore", over="ignore"):
            values, offsets = as_positive(rows, self.polarity)
            fit = self.model.fit(values, self.empty_sigmas * self.sigma / self.model.sigma)
            gains = np.where(fit.empty, 1, timing_gain(self.timing_terms, fit.arrival))
            lead = np.full(self.outline.lead, self.polarity / self.outline.lead, np.float32)
            piled = np.zeros(len(rows), bool)
            if len(suspects := self.search.suspects(fit)):
                snr, misfits = self.search.snr(fit, suspects), misfit(fit.chi2[suspects], self.window)
                piled[suspects] = self.limit.is_passed(snr, misfits, self.pile_up_sigmas)
            saturated = self.clipping.flags(rows, metadata)
            return Table(
                amplitude=np.where(np.isfinite(fit.chi2), fit.amplitude / gains, np.nan),
                arrival=fit.arrival,
                baseline=offsets + values[:, : len(lead)] @ lead,
                chi2=fit.chi2 / (self.window - _FITTED),
                pile_up=piled & ~saturated,
                saturated=saturated,
                empty=(fit.empty & ~piled) | ~np.isfinite(fit.chi2),
            )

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


def as_positive(rows: Array, polarity: int) -> tuple[Array, Array]:
    """In single precision with positive pulses, and the offset taken from each row to keep its digits."""
    if np.can_cast(rows.dtype, np.float32):
        return np.multiply(rows, polarity, dtype=np.float32), np.zeros(len(rows))
    offsets = rows[:, 0].astype(float)
    return np.multiply(rows - offsets[:, None], polarity, dtype=np.float32), offsets
