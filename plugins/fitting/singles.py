"""Fits each row as one pulse, on whatever tail it lies, and searches what is left for another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Traces
from chainrun.plugins.detector.template import Template
from chainrun.plugins.fitting.free_rise import FreeRise
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.pile_up import PileUpSearch
from chainrun.plugins.fitting.tails import Tails
from chainrun.plugins.variations.refit import Beneath, Refit, half_separation, refitted

# The amplitude, the time and the baseline.
_FITTED = 3


@dataclass(frozen=True)
class Singles:
    """One entry, or one row, for each row of samples."""

    rows: Array
    """The samples, in which a free rise has been replaced by the template's."""
    added: Array
    """What that has taken from each amplitude."""
    amplitude: Array
    arrival: Array
    empty: Array
    chi2: Array
    """For each degree of freedom."""
    heights: Array
    """Those of the terms of the tail."""
    shapes: Array
    restored: Array
    """Whether the row was fitted with the template's variations."""
    pair_snr: Array
    second_snr: Array
    """That of a second pulse at each place, or 0 if the row was not worth the search."""

    @classmethod
    def of(
        cls,
        rows: Array,
        template: Template,
        model: RecordModel,
        tails: Tails,
        search: PileUpSearch,
        threshold: float,
        free_rise: FreeRise | None = None,
        searches_all: bool = False,
    ) -> Singles:
        """Fit rows with positive pulses. One with no pulse over `threshold` sigmas is `empty`."""
        (count, length), variations = rows.shape, template.variations
        fit, heights = tails.fitted(rows, model, threshold)
        pair_snr, added = model.pair_snr(fit, half_separation(template)), np.zeros(count)
        if free_rise:
            rows, full = rows.copy(), ~fit.empty
            rows[full], added[full] = free_rise.replaced(rows[full], fit.arrival[full], template, model.noise)
            fit, heights = tails.fitted(rows, model, threshold)
        restored = ~fit.empty & np.isfinite(fit.chi2)
        restored &= fit.amplitude + heights @ tails.shapes[:, 0] > (
            variations.linear_up_to if variations else np.inf
        )
        searched = np.arange(count) if searches_all else search.suspects(fit)
        second_snr = np.zeros((count, length + 1), np.float32)
        if len(searched := searched[~restored[searched]]):
            second_snr[searched] = search.snr(fit, searched)
        singles = cls(
            rows,
            added,
            np.where(np.isfinite(fit.chi2), fit.amplitude, np.nan),
            fit.arrival,
            fit.empty,
            fit.chi2 / (length - _FITTED),
            heights,
            np.zeros((count, len(variations.spreads) if variations else 0)),
            restored,
            pair_snr,
            second_snr,
        )
        if restored.any():
            singles._restore(template, tails, search)
        return singles

    def take(self, rows: Array, refit: Refit) -> None:
        """Replace the results of some rows by those of a better fit."""
        self.amplitude[rows], self.arrival[rows], self.chi2[rows] = refit.amplitudes, refit.times, refit.chi2
        self.shapes[rows], self.heights[rows, : refit.heights.shape[1]] = refit.shapes, refit.heights

    def _restore(self, template: Template, tails: Tails, search: PileUpSearch) -> None:
        """Fit with the variations. What that leaves of a row may show that its tail needs more terms."""
        counts, linear = np.count_nonzero(self.heights, axis=1), self.amplitude.copy()
        for terms in range(len(tails.shapes) + 1):
            if len(chosen := np.flatnonzero(self.restored & (counts == terms))) == 0:
                continue
            beneath = Beneath(tails.shapes[:terms, None], self.heights[chosen, :terms])
            traces = as_traces(self.rows[chosen], self.arrival[chosen])
            self.take(chosen, refit := refitted(traces, linear[chosen], template, [search.noise], beneath))
            self.pair_snr[chosen], left = refit.pair_snr, refit.residuals[:, 0]
            self.second_snr[chosen] = search.scan.snr(left.astype("f4"), search.noise)
            snr = left @ tails.filters.T
            counts[chosen] = tails.terms_needed(snr, refit.chi2 * left.shape[1] - np.vecdot(snr, snr))


def as_traces(rows: Array, times: Array) -> Traces:
    return Traces(rows[:, None].astype(float), np.zeros(len(rows), np.int64), times)
