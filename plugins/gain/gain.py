"""The gain of one input as a result, and the columns of the events that it is a function of."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.polynomial.polynomial import polyval

from chainrun.core import Array, Channel, Column, Result, Table, describes
from chainrun.plugins.gain.baselines import BaselineRange, resting_baselines
from chainrun.plugins.gain.gain_fit import GainFit, fit_gain
from chainrun.plugins.gain.gain_steps import Pieces
from chainrun.plugins.gain.gain_terms import (
    LOG_AMPLITUDE,
    SHAPE_TERMS,
    TIME,
    GainTerm,
    log_gain,
    offset_jumps,
    staircase,
)
from chainrun.plugins.gain.sharpness import membership
from chainrun.plugins.lines.clean_events import flagged, is_measurable

# Keeps noise triggers and the turn-on, which look like a peak, out of the spectrum.
_LOWEST_SNR = 10.0
# They are kept only to be drawn, and travel with every task.
_MOST_PULSES_KEPT = 3000
_COLUMNS = {
    "gain_drift": Column("RMS of the smooth part of the fitted gain, or NaN with no line to show it"),
    "gain_steps": Column("Number of steps in the gain"),
}


class AnyFilter(Protocol):
    """The members of `FilterLike` that the filters of both streams and records have."""

    sigma: float
    polarity: int
    window: int


@dataclass(frozen=True)
class Gain(Result):
    """One input's gain. Dividing an amplitude by it gives the stabilised amplitude."""

    former_names = ("chainrun.plugins.calibration.gain_stabilizer.Gain",)

    baselines: BaselineRange
    terms: tuple[GainTerm, ...] = ()
    pieces: Pieces = field(default_factory=Pieces)
    ratio: float = 1.0
    """The gain of the run that this one is brought to, over its own."""
    slope: float = 0.0
    """The change of the log gain for one unit of the baseline."""
    drift: float = math.nan
    """The RMS of the smooth part of the log gain. It is NaN if there was no line to show it."""
    levels: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The stabilised amplitude of each reference that has a name, and its relative error."""
    lines: Table = field(default_factory=Table)
    """The lines of the stabilised spectrum, as `lines_of` gives them."""
    kev_per_unit: float = math.nan
    """The stated scale that holds for the stabilised amplitudes."""
    pulses: Table = field(default_factory=Table)
    """Some pulses of the lines, to draw."""

    def at(self, variables: Table) -> Array:
        """Return the gain of each row of `variables_in`."""
        return np.asarray(np.exp(log_gain((*self.terms, self.pieces.term), variables)) / self.ratio)

    @describes(_COLUMNS)
    def summary(self) -> dict[str, float]:
        return {"gain_drift": self.drift, "gain_steps": len(self.pieces.starts)}

    @classmethod
    def from_stored(cls, name: str, fields: dict[str, Any]) -> Gain:
        """Turn the polynomial in the baseline, which version 1 stored, into a term."""
        if "thermometer" not in fields:
            return cls(**fields)
        baselines, pieces, (low, high) = fields["baselines"], fields["pieces"], fields["limits"]
        x = np.linspace(low, high, 257)
        term = GainTerm(
            fields["thermometer"],
            baselines.centre + baselines.spread * x,
            np.log(polyval(x, fields["terms"])),
            staircase(pieces.starts, pieces.offsets),
        )
        return cls(baselines, (term,) if fields["reference"] else (), pieces, levels=fields["levels"])


def variables_in(events: Table, filter: AnyFilter | None) -> Table:
    """Return those of the events' columns that the gain may be a function of."""
    amplitudes = events["amplitude"].astype(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = {TIME: events["sample"], LOG_AMPLITUDE: np.log(amplitudes)}
        for name in (name for name in SHAPE_TERMS if name in events):
            found |= {name: events[name], f"{name} / amplitude": events[name] / amplitudes}
    if "baseline" in events:
        quick = events["baseline"]
        if filter is not None:
            quick = found["quick"] = resting_baselines(
                events["sample"], quick, filter.polarity, filter.window
            )
        slow = events.columns.get("baseline_slow", quick)
        found["baseline"] = np.where(np.isfinite(slow), slow, quick)
    if "arrival" in events:
        found |= {"arrival": events["arrival"], "phase": events["arrival"] - np.rint(events["arrival"])}
    return Table(found)


def noise_of(filter: AnyFilter | None) -> float:
    """Return the noise of an amplitude, or 0 for a list of events, which does not state it."""
    return 0.0 if filter is None else filter.sigma


def is_particle(events: Table, filter: AnyFilter | None) -> Array:
    """Return which events are clean particle pulses, well over the noise."""
    is_large = events["amplitude"] > _LOWEST_SNR * noise_of(filter)
    return np.asarray(is_measurable(events) & ~flagged(events, "heater") & is_large)


def measure_gain(
    channel: Channel, events: Table, filter: AnyFilter | None, groups: Array
) -> tuple[Gain, GainFit]:
    """Fit the gain. `groups` is 0 for a particle, from 1 up for each heater energy, and -1 for the rest."""
    variables = variables_in(events, filter).with_columns(group=groups)
    jumps, baselines = None, np.empty(0)
    if "baseline" in variables:
        jumps = offset_jumps(variables[TIME], variables["baseline"])
    pulses = variables.where(groups >= 0)
    landmarks = np.append(channel.segments[:, 0], jumps.knots[1::2].astype(np.int64) if jumps else []).astype(
        np.int64
    )
    fit = fit_gain(pulses, noise_of(filter), jumps, landmarks)
    pulses = pulses.where(slice(None, None, len(pulses) // 100_000 + 1))
    smooth, slope = log_gain(fit.model.terms, pulses), 0.0
    if "baseline" in variables:
        baselines = GainTerm("baseline", less=jumps).variable(pulses if len(pulses) else variables)
    usual = BaselineRange.of(baselines)
    if fit.model.terms and len(baselines):
        x = np.nan_to_num(usual.scaled(baselines)).clip(-4, 4)
        slope = float(x @ smooth / (x @ x or 1) / usual.spread)
    drift = float(smooth.std()) if len(fit.lines) else math.nan
    gain = Gain(usual, fit.model.terms, fit.model.pieces, slope=slope, drift=drift, lines=fit.lines)
    return replace(gain, pulses=_shown(fit, pulses)), fit


def _shown(fit: GainFit, pulses: Table) -> Table:
    """Return pulses of the narrowest lines, with their offsets before and after the correction."""
    if len(fit.lines) == 0:
        return Table()
    lines, gains = fit.lines, fit.model.at(pulses)
    line, weights = membership(pulses[LOG_AMPLITUDE] - gains, pulses["group"], lines)
    before = pulses[LOG_AMPLITUDE] - lines["centre"][line]
    rows = np.flatnonzero(
        (weights > 0) & (lines["sigma"][line] <= 2 * lines["sigma"][lines["error"].argmin()])
    )
    shown = {name: pulses[name] for name in (TIME, "baseline") if name in pulses}
    return Table(shown, before=before, after=before - gains).where(
        rows[:: len(rows) // _MOST_PULSES_KEPT + 1]
    )
