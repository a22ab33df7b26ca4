"""Triggers again on a stream less its large pulses, and merges what is found with what the veto kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, ChainError, Span, Stream, Table
from chainrun.plugins.linear_filter import Filter
from chainrun.plugins.lobe_veto import sift_events
from chainrun.plugins.maths.intervals import covered, largest_within, ragged_ranges, union
from chainrun.plugins.maths.peaks import HALF_WIDTH
from chainrun.plugins.maths.peeling import Peeler, end_to_end
from chainrun.plugins.reasons import VetoReason, intervals
from chainrun.plugins.shape_indicator import ShapeModel

_OF_PEAKS = (VetoReason.LOBE, VetoReason.TROUGH, VetoReason.DISTURBANCE)
_CLEAR_OF_MISFIT = 4.0


def unsaturated_peaks(events: Table, filter: Filter) -> tuple[Array, Array]:
    """Their positions and heights in the filtered stream."""
    whole = events.where(~events["saturated"])
    return whole["sample"] + filter.shift, whole["amplitude"]


@dataclass(frozen=True)
class Recovery:
    """Never worse than the veto: it keeps the veto's events, unless a lobe made them, and adds no dead time."""

    peeler: Peeler
    filter: Filter
    shape_model: ShapeModel
    trigger_on: Callable[[Stream], Table]

    def run(self, span: Span, filtered: Stream, events: Table, vetoes: Table) -> tuple[Table, Table, Table]:
        """From the veto's events and vetoes: the new ones, and the pulses that were subtracted."""
        peeler, shift = self.peeler, self.filter.shift
        pulses, rest = peeler.peel(filtered, *unsaturated_peaks(events, self.filter))
        faults = vetoes.where(~np.isin(vetoes["reason"], _OF_PEAKS))
        peaks = self.trigger_on(rest)
        peaks = peaks.where(~self._on_a_top(pulses, peaks["sample"] + shift))
        clear, still_dead = sift_events(peaks, rest, self.filter, peeler.lobes, faults, span)
        is_new = np.isin(peaks["sample"], clear["sample"][self._stand_out(pulses, rest, clear)])
        peaks = peaks.with_columns(
            shape_indicator=self.shape_model.indicator(rest, peaks["sample"]), recovered=is_new
        )
        found = Table.concat([peaks, self._pulse_events(filtered, rest, pulses, still_dead, faults)])
        found = self._merged(found.sorted_by("sample"), events, pulses)

        lost = Table.concat([still_dead.where(np.isin(still_dead["reason"], _OF_PEAKS)), self._dead(pulses)])
        vetoes = Table.concat([_within(lost, vetoes), faults])
        found = found.with_columns(in_veto=covered(found["sample"], vetoes["start"], vetoes["stop"]))
        if unknown := events.columns.keys() - found.columns.keys():
            raise ChainError(
                f"PulseSubtractor cannot fill the column '{min(unknown)}' of the events that it recovers. "
                "Move the step that adds it after PulseSubtractor."
            )
        found = Table({name: found[name] for name in (*events.columns, "recovered")})
        return found, vetoes, pulses.with_columns(sample=pulses["position"] - shift)

    @property
    def _slack(self) -> int:
        """How far apart two readings of one peak can be."""
        return math.ceil(self.filter.fwhm / 4)

    def _on_a_top(self, pulses: Table, positions: Array) -> Array:
        reach = 2 * self._slack
        return covered(positions, pulses["position"] - reach, pulses["position"] + reach + 1)

    def _stand_out(self, pulses: Table, rest: Stream, peaks: Table) -> Array:
        """Whether each peak of `rest` lies near a subtracted pulse, and is a pulse and not its residue."""
        peeler, positions, heights = self.peeler, peaks["sample"] + self.filter.shift, peaks["amplitude"]
        real = heights > peeler.residue.thresholds(peeler.model, pulses, positions)
        real &= peeler.near(pulses, positions) & ~peeler.too_close(pulses, positions)
        return np.asarray(real & ~peeler.lobes.is_misshapen(rest, positions, heights))

    def _pulse_events(
        self, filtered: Stream, rest: Stream, pulses: Table, still_dead: Table, faults: Table
    ) -> Table:
        """The subtracted pulses as events, each measured with the others taken away. Overwrites `rest`."""
        peeler, shift = self.peeler, self.filter.shift
        half = self._slack + HALF_WIDTH
        tops = peeler.model.alone(filtered, pulses, half, 2 * half + 1)
        rest.samples[(pulses["position"] - rest.start)[:, None] + np.arange(-half, half + 1)] = tops
        rows = self.trigger_on(rest)
        top = largest_within(
            pulses["position"] - shift, rows["sample"], rows["amplitude"], *[self._slack] * 2
        )
        own = np.flatnonzero(top >= 0)
        rows = rows.where(top[own])
        samples = rows["sample"]

        lead = self.shape_model.length // 2 + self._slack + 1
        traces, centres = end_to_end(peeler.model.alone(filtered, pulses, lead, 2 * lead + 1), lead)
        indicator = self.shape_model.indicator(traces, centres[own] + samples - pulses["position"][own])

        real = (
            rows["amplitude"]
            > peeler.residue.thresholds(peeler.model, pulses, pulses["found"], np.arange(len(pulses)))[own]
        )
        real &= ~covered(samples, faults["start"], faults["stop"])
        real &= ~covered(samples, still_dead["start"], still_dead["stop"]) | (
            rows["amplitude"] > _CLEAR_OF_MISFIT * pulses["misfit"][own]
        )
        return rows.with_columns(shape_indicator=indicator, recovered=real)

    def _merged(self, found: Table, events: Table, pulses: Table) -> Table:
        """The rows of `found` that are `recovered`, or that the veto had kept."""
        slack = self._slack
        twin = largest_within(events["sample"], found["sample"], found["amplitude"], slack, slack)
        kept = np.zeros(len(found), bool)
        kept[twin[twin >= 0]] = True
        recovered = found["recovered"] & ~kept
        return found.with_columns(recovered=recovered).where(kept | recovered)

    def _dead(self, pulses: Table) -> Table:
        """Round the top of each large pulse, and where the threshold stands too high."""
        peeler = self.peeler
        large = pulses.where(pulses["height"] >= peeler.smallest)
        starts, stops = peeler.residue.dead(peeler.model, large)
        tops = large["position"]
        starts, stops = (
            np.append(starts, tops - peeler.resolution),
            np.append(stops, tops + peeler.resolution + 1),
        )
        return intervals(starts - self.filter.shift, stops - self.filter.shift, VetoReason.RESIDUE)


def _within(rows: Table, limits: Table) -> Table:
    """The parts of intervals that lie in any of `limits`."""
    starts, stops = union(limits["start"], limits["stop"])
    first = np.searchsorted(stops, rows["start"], side="right")
    row, limit = ragged_ranges(first, np.searchsorted(starts, rows["stop"]) - first)
    parts = rows.where(row)
    return parts.with_columns(
        start=np.maximum(parts["start"], starts[limit]), stop=np.minimum(parts["stop"], stops[limit])
    )
