"""Adds the spectra of many runs, one file at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import field_validator

from chainrun.core import (
    Curve,
    KeV,
    Matrix,
    Probe,
    Processor,
    Result,
    Span,
    Table,
    describes,
    draws,
    makes_result,
)
from chainrun.plugins.rates import columns, plots
from chainrun.plugins.rates.spectrum import Spectrum, rate_and_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What is kept of each run. All add up over channels: the last two are multiplied by the exposure.
_SUMS = ("counts", "sensitivity", "variance", "exposure", "sigma", "threshold")


@dataclass(frozen=True)
class Campaign(Result):
    """The spectrum of all runs, and a few sums of each."""

    spectrum: Spectrum
    sums: Table

    @property
    def runs(self) -> Table:
        sums, exposure = self.sums, self.sums["exposure"]
        rates, errors = rate_and_error(sums["counts"], sums["sensitivity"], sums["variance"])
        return Table(
            run=sums["run"],
            exposure_kg_day=exposure,
            counts=sums["counts"].astype(np.int64),
            rate=rates,
            rate_error=errors,
            sigma_kev=sums["sigma"] / exposure,
            threshold_kev=sums["threshold"] / exposure,
        )

    def combined(self, other: Self) -> Self:
        both = Table.concat([self.sums, other.sums])
        runs, which = np.unique(both["run"], return_inverse=True)
        sums = Table({name: np.bincount(which, both[name]) for name in _SUMS}, run=runs)
        return replace(self, spectrum=self.spectrum.combined(other.spectrum), sums=sums)

    @describes(lambda self: columns.of_summary(self.spectrum.per_kg))
    def summary(self) -> dict[str, float]:
        return {"runs": len(self.sums), **self.spectrum.summary()}

    def headline(self) -> dict[str, str]:
        return {"runs": f"{len(self.sums):,}", **self.spectrum.headline()}

    @describes(
        lambda self: {
            "rate_spectrum": columns.of_bins(self.spectrum.per_kg),
            "rate_runs": columns.of_runs(self.spectrum.per_kg),
        }
    )
    def tables(self) -> dict[str, Table]:
        return {**self.spectrum.tables(), "rate_runs": self.runs}

    def objects(self) -> dict[str, Curve | Matrix]:
        return self.spectrum.objects()


class CombineSpectra(Processor):
    """Adds the spectra of earlier outputs, each with its own threshold, efficiency and exposure.

    Its input has `reader: spectra`. It also writes the rate, sigma and threshold of each run.
    """

    compare: tuple[KeV, KeV] | None = None
    """`[low, high]`: the energies over which each run's rate is shown. By default, all its unspoiled bins."""

    @field_validator("compare")
    @classmethod
    def _rises(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and ends[0] >= ends[1]:
            raise ValueError("it must run from a lower energy to a higher one")
        return ends

    @makes_result("campaign", probes=("run_spectra",), reuse=False)
    def add_up(self, run_spectra: Probe[Table]) -> Campaign:
        total, runs, sums = None, run_spectra.channel.segments[:, 0], []
        for run in runs.tolist():
            one = Spectrum.from_rows(run_spectra.read(Span(run, run + 1, run, run + 1)))
            total = total.combined(one) if total else one
            sizes = one.exposure * np.array([1, one.sigma_kev, one.threshold_kev])
            sums.append(np.append(one.sums(*self.compare or (0, math.inf)), sizes))
        assert total is not None  # The engine runs no step on a channel that has no segment.
        if total.cuts:
            run_spectra.channel.note(f"The spectra have the cuts {', '.join(total.cuts)}.")
        return Campaign(total, Table(dict(zip(_SUMS, np.transpose(sums), strict=True)), run=runs))

    @draws("Rate spectrum")
    def draw(self, figure: Figure, campaign: Campaign) -> None:
        plots.draw_spectrum(figure, campaign.spectrum)

    @draws("Run by run")
    def draw_runs(self, figure: Figure, campaign: Campaign) -> None:
        where = "unspoiled bins" + (" from {:g} to {:g} keV".format(*self.compare) if self.compare else "")
        plots.draw_runs(figure, campaign.runs, f"Mean rate in the {where}, in {campaign.spectrum.unit}")
