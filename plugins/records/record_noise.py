"""The noise of a channel's records, as it was measured."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from chainrun.core import Array, Curve, Result, describes
from chainrun.plugins.detector import columns
from chainrun.plugins.detector.noise_estimate import filtered_variance, lags_of
from chainrun.plugins.detector.noise_model import NoiseModel


@dataclass(frozen=True)
class RecordNoise(Result):
    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.records.results.RecordNoise",)

    model: NoiseModel
    power: Array
    """The spectrum of the tapered rows, from `power_spectrum`."""
    lags: Array
    """The autocovariance."""
    excess: float
    """How much more the amplitudes of the noise spread than its autocovariance says."""
    rows: int
    sigma: float
    repeat_chance: float
    """How often a sample equals the one before."""
    rate_hz: float
    probe: Array
    """Weights for the first samples of a record, which give this noise a spread of 1. It may be empty."""

    @classmethod
    def from_stored(cls, name: str, fields: dict[str, Any]) -> Result:
        if "lags" not in fields:  # Version 1 of RecordFitter made it.
            fields |= {"lags": lags_of(fields["power"]), "probe": np.empty(0)}
        return cls(**fields)

    def filtered_sigma(self, shape: Array) -> float:
        """Return the sigma of the amplitude of `shape`, in the measured and not the modelled noise."""
        return self.spread(self.model.amplitude_filter(shape))

    def spread(self, weights: Array) -> float:
        """Return the standard deviation of a weighted sum of a record's samples. The weights sum to zero."""
        return self.excess * math.sqrt(filtered_variance(weights, self.lags))

    def readings(self, rows: Array) -> Array:
        """Return the filtered noise before each record's pulse, in units of the learned sigma, or NaN."""
        if len(self.probe) == 0:
            return np.full(len(rows), np.nan)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.vecdot(rows[:, : len(self.probe)] - rows[:, :1].astype(float), self.probe))

    @property
    def reading_error(self) -> float:
        """The relative error of the unit of `readings`."""
        return 1.17 / math.sqrt(self.rows)

    @describes(columns.NOISE)
    def summary(self) -> dict[str, float]:
        return {"sigma_raw": self.sigma, "noise_windows": self.rows}

    def objects(self) -> dict[str, Curve]:
        edges = (np.arange(len(self.power) + 1) - 0.5) * self.rate_hz / (2 * len(self.power) - 2)
        titles = "Noise power spectrum", "Frequency [Hz]", "One-sided power density [(input units)^{2}/Hz]"
        return {"noise_psd": Curve(*titles, edges, 2 * self.power / self.rate_hz)}
