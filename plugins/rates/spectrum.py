"""A spectrum with all that is needed to turn it into a rate, and to add it to another."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from chainrun.core import Array, ChannelError, Curve, Matrix, Result, Table, describes
from chainrun.plugins.rates import columns
from chainrun.plugins.rates.response import true_edges

_MEASURED = "Measured energy [keV]"
# The title of `rate_counts` records the cuts, after a colon. It is part of the format.
_COUNTS, _NO_CUTS = "Selected events", "no cuts"


class Spoiled(IntEnum):
    """The `spoiled` column of `rate_spectrum`, from best to worst. The numbers are part of the format."""

    NO = 0
    NOISE = 1
    TURN_ON = 2
    NO_EFFICIENCY = 3


@dataclass(frozen=True)
class Spectrum(Result):
    """Counts in even bins of measured energy, and the exposure and efficiency that they were taken with."""

    edges: Array
    counts: Array
    counts_left_out: Array
    """Those of runs or channels in which the bin is more spoiled than in the others."""
    noise_counts: Array
    spoiled: Array
    efficiency: Array
    covariance: Array
    """Of the efficiency, between bins."""
    response: Array
    exposure: float
    """Recorded days, times the mass in kg if `per_kg`."""
    per_kg: bool
    sigma_kev: float
    threshold_kev: float
    cuts: tuple[str, ...] | None = None
    """Those that the counted events passed; in a sum, those that all parts share. None if not recorded."""

    @classmethod
    def from_rows(cls, rows: Table) -> Self:
        """From the table of the reader `spectra`."""
        return cls(
            edges=np.append(rows["low_kev"], rows["high_kev"][-1]),
            counts=rows["counts"],
            counts_left_out=rows["counts_left_out"],
            noise_counts=rows["noise_counts"],
            spoiled=rows["spoiled"],
            efficiency=rows["efficiency"],
            covariance=rows["covariance"],
            response=rows["response"].T,
            exposure=float(rows["exposure_kg_day"][0]),
            per_kg=bool(rows["per_kg"][0]),
            sigma_kev=float(rows["sigma_kev"][0]),
            threshold_kev=float(rows["threshold_kev"][0]),
            cuts=_cuts_in(str(rows["title"][0])),
        )

    @property
    def unit(self) -> str:
        return f"counts / (keV {'kg' if self.per_kg else 'detector'} day)"

    @property
    def rates(self) -> tuple[Array, Array]:
        """Each bin's rate and error."""
        factors = self.exposure * np.diff(self.edges)
        return rate_and_error(self.counts, factors * self.efficiency, factors**2 * np.diag(self.covariance))

    def sums(self, low_kev: float = 0, high_kev: float = math.inf) -> tuple[int, float, float]:
        """Over the unspoiled bins in a range, the arguments of `rate_and_error`."""
        used = (self.spoiled == Spoiled.NO) & (self.edges[:-1] >= low_kev) & (self.edges[1:] <= high_kev)
        factors = used * self.exposure * np.diff(self.edges)
        variance = factors @ self.covariance @ factors
        return int(self.counts[used].sum()), float(factors @ self.efficiency), float(variance)

    def combined(self, other: Self) -> Self:
        """In each bin, the less spoiled of the two stands alone; two that are alike are added."""
        if not np.array_equal(self.edges, other.edges):
            raise ChannelError("this channel has other bins than those before it. Give all the same bins.")
        if self.per_kg != other.per_kg:
            raise ChannelError("only some channels have a mass. Give `mass_kg` for all of them, or for none.")
        ours, theirs = set(self.cuts or ()), set(other.cuts or ())
        if unlike := sorted(cut for cut in ours ^ theirs if "multiplicity" in cut):
            raise ChannelError(f"only some channels have the cut '{unlike[0]}'. Give it to all, or to none.")
        shared = tuple(sorted(ours & theirs))
        exposure, spoiled = self.exposure + other.exposure, np.minimum(self.spoiled, other.spoiled)
        own, others = self.spoiled == spoiled, other.spoiled == spoiled
        share = self.exposure / exposure
        a, b = own * share, others * (1 - share)
        counts = own * self.counts + others * other.counts
        return replace(
            self,
            counts=counts,
            counts_left_out=self.counts
            + self.counts_left_out
            + other.counts
            + other.counts_left_out
            - counts,
            noise_counts=own * self.noise_counts + others * other.noise_counts,
            spoiled=spoiled,
            efficiency=a * self.efficiency + b * other.efficiency,
            covariance=np.outer(a, a) * self.covariance + np.outer(b, b) * other.covariance,
            response=a * self.response + b * other.response,
            exposure=exposure,
            sigma_kev=share * self.sigma_kev + (1 - share) * other.sigma_kev,
            threshold_kev=share * self.threshold_kev + (1 - share) * other.threshold_kev,
            cuts=other.cuts if self.cuts is None else self.cuts if other.cuts is None else shared,
        )

    @describes(lambda self: columns.of_summary(self.per_kg))
    def summary(self) -> dict[str, float]:
        good = self.edges[:-1][self.spoiled == Spoiled.NO]
        return {"exposure_kg_day": self.exposure, "spectrum_from_kev": good[0] if len(good) else math.nan}

    def headline(self) -> dict[str, str]:
        exposure = f"{self.exposure:.4g} {'kg' if self.per_kg else 'detector'} day"
        if math.isnan(start_kev := self.summary()["spectrum_from_kev"]):
            return {"exposure": exposure, "spectrum from": "nowhere"}
        rate, error = rate_and_error(*map(np.asarray, self.sums()))
        return {
            "exposure": exposure,
            "spectrum from": f"{start_kev:g} keV",
            f"mean {self.unit}": f"{rate:.4g} +- {error:.2g}",
        }

    @describes(lambda self: {"rate_spectrum": columns.of_bins(self.per_kg)})
    def tables(self) -> dict[str, Table]:
        rates, errors = self.rates
        rows = Table(
            low_kev=self.edges[:-1],
            high_kev=self.edges[1:],
            counts=self.counts,
            efficiency=self.efficiency,
            efficiency_error=np.sqrt(np.diag(self.covariance)),
            exposure_kg_day=np.full(len(rates), self.exposure),
            rate=rates,
            rate_error=errors,
            noise_counts=self.noise_counts,
            spoiled=self.spoiled,
            counts_left_out=self.counts_left_out,
            **{
                name: np.full(len(rates), getattr(self, name))
                for name in ("per_kg", "sigma_kev", "threshold_kev")
            },
        )
        return {"rate_spectrum": rows}

    def objects(self) -> dict[str, Curve | Matrix]:
        edges, counts = self.edges, self.counts.astype(float)
        # A histogram cannot mark a bin. ROOT's fits skip one that has no content and no error.
        rates, errors = (np.where(self.spoiled == Spoiled.NO, each, 0) for each in self.rates)
        title = _COUNTS if self.cuts is None else f"{_COUNTS}: {', '.join(self.cuts) or _NO_CUTS}"
        true = "True energy [keV]"
        return {
            "rate_spectrum": Curve(
                "Unspoiled bins", _MEASURED, f"Rate [{self.unit}]", edges, rates, errors**2
            ),
            "rate_counts": Curve(title, _MEASURED, "Counts per bin", edges, counts),
            "rate_response": Matrix(
                "Chance to be counted", true, _MEASURED, true_edges(edges), edges, self.response
            ),
            "rate_covariance": Matrix(
                "Covariance of the efficiency", _MEASURED, _MEASURED, edges, edges, self.covariance
            ),
        }


def _cuts_in(title: str) -> tuple[str, ...] | None:
    listed = title.partition(": ")[2]
    return tuple(cut for cut in listed.split(", ") if cut != _NO_CUTS) if listed else None


def rate_and_error(counts: Array, sensitivity: Array, variance: Array) -> tuple[Array, Array]:
    """`sensitivity` is efficiency x exposure x width, and has this `variance`. Where it is 0, both are NaN.

    n counts have the variance n + 1, as for a flat prior. With n, low counts would claim too small an error.
    """
    sensitivity = np.where(sensitivity > 0, sensitivity, np.nan)
    rates = counts / sensitivity
    return rates, np.sqrt(counts + 1 + rates**2 * variance) / sensitivity
