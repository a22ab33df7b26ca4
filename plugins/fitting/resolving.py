"""Measures how well close pairs are rejected, by splitting real pulses into two of the same total energy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Array, Column, Curve, Result, Table, Traces
from chainrun.plugins.detector.family import Family
from chainrun.plugins.detector.template import Template
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR, some_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY = {
    "resolving_time_s": Column("Effective resolving time for pairs, with a cut at `pair_score_limit`", "s"),
    "pair_score_limit": Column("The `pile_up_score` under which the chosen fraction of single pulses lie"),
    "pair_amplitude": Column("Total amplitude of the injected pairs", "input units"),
}
# The first pulse of a pair holds between these fractions of the energy.
_FIRST_FRACTIONS = 0.3, 0.7
_PULSES_SPLIT = 24
# The separations grow by this factor, from one that is far too small to be seen, up to so many rise times.
_GROWTH, _WIDEST_RISES = 1.35, 16
_ALL_REJECTED, _MOST_SEPARATIONS, _SEPARATIONS_AT_ONCE = 0.995, 50, 4

Judge = Callable[[Traces, Array], tuple[Array, Array]]
"""From traces and their amplitudes, returns each row's `pile_up_score` and its flag `pile_up`."""


@dataclass(frozen=True)
class PairRejection(Result):
    """The fraction of pairs that a cut on `pile_up_score` and `pile_up` rejects, against their separation."""

    separations_s: Array = field(default_factory=lambda: np.empty(0))
    rejected: Array = field(default_factory=lambda: np.empty(0))
    limit: float = math.nan
    amplitude: float = math.nan

    @classmethod
    def of(
        cls,
        traces: Traces,
        amplitudes: Array,
        sigma: float,
        template: Template,
        sensors: Sequence[Callable[[Array], Array]],
        judge: Judge,
        acceptance: float,
        rate_hz: float,
    ) -> PairRejection:
        """Split the single pulses of `traces` that have about the median amplitude.

        `sensors` give each sensor's pulse of height 1, and serve if the template has no variations.
        """
        from scipy.special import ndtr, ndtri

        limit = float(ndtri(acceptance))
        if len(traces) < _PULSES_SPLIT:
            return cls(limit=limit)
        chosen = np.argsort(amplitudes)[(len(traces) - _PULSES_SPLIT) // 2 :][:_PULSES_SPLIT]
        traces, amplitudes, usual = traces.where(chosen), amplitudes[chosen], float(np.median(amplitudes))
        single, before = _pairs(traces, amplitudes, 0, template, sensors), judge(traces, amplitudes)[0]
        steps = template.rise / np.sqrt(usual / sigma) / 3 * _GROWTH ** np.arange(_MOST_SEPARATIONS)
        steps = steps[steps < min(_WIDEST_RISES * template.rise, traces.times.min())]
        rejected = np.array([1 - acceptance])
        while rejected[-1] < _ALL_REJECTED and len(some := steps[len(rejected) - 1 :][:_SEPARATIONS_AT_ONCE]):
            changes = (_pairs(traces, amplitudes, apart, template, sensors) - single for apart in some)
            pairs = Traces.concat([replace(traces, samples=traces.samples + each) for each in changes])
            scores, flags = (
                each.reshape(len(some), -1) for each in judge(pairs, np.tile(amplitudes, len(some)))
            )
            # Only the change of each score counts, since some of the real pulses may be pairs themselves.
            rejected = np.append(rejected, np.where(flags, 1, ndtr(scores - before - limit)).mean(axis=1))
        return cls(np.append(0, steps[: len(rejected) - 1]) / rate_hz, rejected, limit, usual)

    @property
    def resolving_time_s(self) -> float:
        """The separation under which a perfect cut would keep as many pairs for each single pulse."""
        if len(self.rejected) == 0 or not self.rejected[-1] > _ALL_REJECTED - 0.05:
            return math.nan
        return float(np.trapezoid(1 - self.rejected, self.separations_s) / (1 - self.rejected[0]))

    def summary(self) -> dict[str, float]:
        return dict(zip(SUMMARY, (self.resolving_time_s, self.limit, self.amplitude), strict=True))

    def objects(self) -> dict[str, Curve]:
        if len(self.rejected) < 2:
            return {}
        times = self.separations_s
        edges = np.concatenate([[0], (times[1:] + times[:-1]) / 2, [1.5 * times[-1] - times[-2] / 2]])
        title = f"Pairs with a total amplitude of {self.amplitude:.4g}"
        return {"pair_rejection": Curve(title, "Separation [s]", "Fraction rejected", edges, self.rejected)}

    def draw(self, figure: Figure, events: Table) -> None:
        """Draw the scores of the events, and the rejection of the injected pairs."""
        if len(self.rejected) < 2 or len(events) == 0:
            return
        (scores, curve), shown = figure.subplots(1, 2), some_rows(events)
        scores.plot(shown["amplitude"], shown["pile_up_score"], ".", markersize=2, color=RAW_COLOUR)
        scores.axhline(
            self.limit, color=FILTERED_COLOUR, label=f"keeps {1 - self.rejected[0]:.0%} of singles"
        )
        scores.set(xlabel="Amplitude [input units]", ylabel="pile_up_score", ylim=(-5, 15))
        scores.legend(loc="upper right")
        curve.plot(self.separations_s, self.rejected, "o-", color=RAW_COLOUR)
        curve.axvline(self.resolving_time_s, color=FILTERED_COLOUR, label="effective resolving time")
        curve.set(xlabel="Separation [s]", ylabel="Fraction of pairs rejected", ylim=(0, 1.02))
        curve.set_title(self.objects()["pair_rejection"].title, fontsize="small")
        curve.locator_params(axis="x", nbins=5)
        curve.legend(loc="lower right")


def _pairs(
    traces: Traces,
    amplitudes: Array,
    apart: float,
    template: Template,
    sensors: Sequence[Callable[[Array], Array]],
) -> Array:
    """Return pairs without noise, whose centres of gravity lie at the times of `traces`."""
    fractions = np.linspace(*_FIRST_FRACTIONS, len(traces))
    early, late = traces.lags + (apart * (1 - fractions))[:, None], traces.lags - (apart * fractions)[:, None]
    if (variations := template.variations) is None:
        first, second = (amplitudes * fractions)[:, None], (amplitudes * (1 - fractions))[:, None]
        return np.stack([first * pulse(early) + second * pulse(late) for pulse in sensors], axis=1)
    sizes = variations.size_of(amplitudes)

    def pair(family: Family) -> Array:
        # Both parts keep the shape of the whole size, and pass the response curve together.
        straight = replace(family, bend=np.empty(0))
        parts = (straight.pulses(each, sizes).values for each in (early, late))
        heights = sum(f[:, None] * part for f, part in zip((fractions, 1 - fractions), parts, strict=True))
        return family.response(np.asarray(heights))[0]

    return np.stack([pair(each) for each in variations.families], axis=1)
