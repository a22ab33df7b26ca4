"""The whole fit of a row of samples, whether it is a triggered record or was cut out of a stream."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from chainrun.core import Array, Result, Table
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.fitting.columns import shape_columns
from chainrun.plugins.fitting.free_rise import FreeRise
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.pile_up import PileUpLimit, PileUpSearch, misfit
from chainrun.plugins.fitting.score import ScoreScale
from chainrun.plugins.fitting.second_pulse import fit_seconds
from chainrun.plugins.fitting.singles import Singles, as_traces
from chainrun.plugins.fitting.tails import Tails
from chainrun.plugins.fitting.timing import timing_gain, timing_terms
from chainrun.plugins.variations.starts import has_second_rise


@dataclass(frozen=True, kw_only=True)
class RowFitter(Result):
    """Fits rows of one length, whose pulses are positive and lie at about one place."""

    template: Template
    model: RecordModel
    search: PileUpSearch
    limit: PileUpLimit
    timing_terms: Array
    empty_sigmas: float
    pile_up_sigmas: float
    rate_hz: float
    score_scale: ScoreScale = field(default_factory=ScoreScale)
    free_rise: FreeRise | None = None

    @staticmethod
    def of(
        template: Template,
        model: RecordModel,
        rows: Array,
        rate_hz: float,
        empty: float,
        pile_up: float,
        free_rise: FreeRise | None = None,
    ) -> RowFitter:
        """Learn from some rows how lone pulses behave. `empty` and `pile_up` are thresholds in sigmas."""
        search = PileUpSearch.of(template, model)
        singles = Singles.of(
            rows, template, model, Tails.of(template, model), search, empty, free_rise, searches_all=True
        )
        misfits = misfit(singles.chi2 * rows.shape[1], rows.shape[1])
        of_one = misfits * ~has_second_rise(as_traces(rows, singles.arrival), template)
        limit = PileUpLimit.of(singles.second_snr, of_one, singles.amplitude, template.rise, pile_up)
        alone = ~singles.empty & (limit.excess(singles.second_snr, misfits, pile_up).max(axis=1) <= 1)
        timed = alone & (free_rise is None)
        return RowFitter(
            template=template,
            model=model,
            search=search,
            limit=limit,
            timing_terms=timing_terms(template, singles.amplitude[timed], singles.arrival[timed]),
            empty_sigmas=empty,
            pile_up_sigmas=pile_up,
            rate_hz=rate_hz,
            score_scale=ScoreScale.of(
                singles.pair_snr[alone], singles.amplitude[alone], singles.arrival[alone]
            ),
            free_rise=free_rise,
        )

    def with_fitter(self, fitter: RowFitter) -> Self:
        """Return a copy that fits as another does."""
        return replace(self, **{name: getattr(fitter, name) for name in RowFitter.__dataclass_fields__})

    @property
    def noise(self) -> NoiseModel:
        return self.model.noise

    @cached_property
    def tails(self) -> Tails:
        return Tails.of(self.template, self.model)

    @property
    def threshold(self) -> float:
        """The height under which a row is empty, in the sigmas of the noise model."""
        return self.empty_sigmas

    def fitted(self, rows: Array, is_clipped: Array) -> Table:
        """Return the columns of these rows. One with a sample that is not finite is `empty`, with NaN."""
        singles = Singles.of(
            rows, self.template, self.model, self.tails, self.search, self.threshold, self.free_rise
        )
        scores = self.score_scale.scores(singles.pair_snr, singles.amplitude, singles.arrival)
        searched, length = np.flatnonzero(singles.second_snr[:, 1]), rows.shape[1]
        excess = self.limit.excess(
            singles.second_snr[searched], misfit(singles.chi2[searched] * length, length), self.pile_up_sigmas
        )
        # The flat top of a clipped pulse looks like a second one, unless the template has it too.
        is_piled = (excess.max(axis=1) > 1) & (singles.restored | ~is_clipped)[searched]
        piled, times = searched[is_piled], singles.second_snr[searched[is_piled], 1:].argmax(axis=1)
        parts = self.template, self.model, self.tails, self.threshold
        seconds = fit_seconds(piled, times - float(self.template.onset), singles, *parts)
        pile_up, has_pulse = np.isin(np.arange(len(rows)), piled), ~singles.empty | (seconds[:, 0] > 0)
        if self.free_rise:
            heights, delays = seconds.T
            ends = self.free_rise.is_slow_end(heights / singles.amplitude, singles.arrival + delays)
            singles.added[ends] += seconds[ends, 0]
            seconds[ends], pile_up[ends] = 0, False
        arrivals = singles.arrival.clip(0, length - 1)
        beneath = self.tails.shapes[:, np.rint(np.nan_to_num(arrivals)).astype(int)].T
        return Table(
            amplitude=(singles.amplitude + singles.added)
            / np.where(
                has_pulse, timing_gain(self.timing_terms, self.template, singles.amplitude, arrivals), 1
            ),
            arrival=arrivals,
            chi2=singles.chi2,
            empty=~(has_pulse | pile_up) | np.isnan(singles.amplitude),
            restored=singles.restored | (singles.added != 0),
            tail=np.vecdot(singles.heights, beneath),
            pile_up=pile_up,
            pile_up_amplitude=seconds[:, 0],
            pile_up_delay_s=seconds[:, 1] / self.rate_hz,
            pile_up_score=scores,
            **shape_columns(singles.shapes),
        )
