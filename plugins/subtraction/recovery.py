"""Triggers again on a stream less its large pulses, and merges what is found with what the veto kept."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, ChainError, Span, Stream, Table
from chainrun.plugins.dsp.intervals import covered, largest_within, pairs_within, ragged_ranges, union
from chainrun.plugins.dsp.multirate import decimated
from chainrun.plugins.dsp.peaks import heights_between_samples
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.quality.reasons import OF_PEAKS, VetoReason, intervals
from chainrun.plugins.shape.shape_indicator import ShapeModel
from chainrun.plugins.subtraction.coarse_grid import SUPPORT, interpolated, to_cells
from chainrun.plugins.subtraction.pulse_remover import PulseRemover, end_to_end
from chainrun.plugins.trigger.lobe_veto import sift_events
from chainrun.plugins.trigger.lobes import Lobes
from chainrun.plugins.trigger.noise_monitor import noise_ratios, with_local_sigma
from chainrun.plugins.trigger.optimum_trigger import EventMaker, is_flagged

# A lobe that is fitted as a pulse leaves more than a quarter of its height.
_MIN_HEIGHT_IN_MISFITS = 4.0


def unflagged_peaks(events: Table, filter: Filter) -> tuple[Array, Array]:
    """Their cells and heights in the filtered stream."""
    whole = events.where(~is_flagged(events))
    return to_cells(whole["sample"] + filter.shift, filter.decimation), whole["amplitude"]


@dataclass(frozen=True)
class Recovery:
    """Never worse than the veto: it adds no dead time, and keeps the veto's events unless a lobe made them.

    `pulses` are placed in cells of the coarse grid, and events in samples. Until peaks are merged with the
    veto's events, their `recovered` says whether they are credible by themselves.
    """

    remover: PulseRemover
    filter: Filter
    lobes: Lobes
    shape_model: ShapeModel
    maker: EventMaker
    loud_noise: Table | None

    def run(self, span: Span, filtered: Stream, events: Table, vetoes: Table) -> tuple[Table, Table]:
        """From the veto's events and vetoes, the new ones."""
        cells = decimated(filtered, self.filter.decimation)
        pulses, rest = self.remover.remove(cells, *unflagged_peaks(events, self.filter))
        lasting = vetoes.where(~np.isin(vetoes["reason"], OF_PEAKS))
        faults = lasting.where(lasting["reason"] != VetoReason.NOISE)
        left, still_dead = self._left_over(span, interpolated(rest, self.filter.decimation), pulses, faults)
        still_dead = still_dead.where(np.isin(still_dead["reason"], OF_PEAKS))
        subtracted = self._subtracted(cells, pulses, still_dead, faults)
        found = self._against_local_noise(Table.concat([left, subtracted]).sorted_by("sample"))
        if unknown := events.columns.keys() - {*found.columns, "in_veto"}:
            raise ChainError(
                f"PulseSubtractor cannot fill the column '{min(unknown)}' of the events that it recovers. "
                "Move the step that adds it after PulseSubtractor."
            )
        found = self._merged(found, events, pulses)
        vetoes = Table.concat(
            [_within(Table.concat([still_dead, self._dead(pulses, found)]), vetoes), lasting]
        )
        found = found.with_columns(
            baseline=self._baselines(found, subtracted),
            in_veto=covered(found["sample"], vetoes["start"], vetoes["stop"]),
        )
        return found, vetoes

    def _against_local_noise(self, peaks: Table) -> Table:
        """Where the noise is loud, a peak must pass the raised threshold, and its shape is judged by it."""
        if self.loud_noise is None:
            return peaks
        peaks = with_local_sigma(peaks, self.loud_noise, self.filter)
        ratios = noise_ratios(peaks, self.filter)
        return peaks.with_columns(
            recovered=peaks["recovered"] & (peaks["amplitude"] >= self.lobes.threshold * ratios),
            shape_indicator=peaks["shape_indicator"] / ratios**2,
        )

    def _samples(self, cells: Array) -> Array:
        """Where a trigger stands whose peak is in each cell."""
        return np.asarray(cells * self.filter.decimation - self.filter.shift)

    def _cells(self, events: Table) -> Array:
        return to_cells(events["sample"] + self.filter.shift, self.filter.decimation)

    @property
    def _slack(self) -> int:
        """By how many samples two readings of one peak can differ."""
        return math.ceil(self.filter.fwhm / 4) + self.filter.decimation // 2

    def _left_over(self, span: Span, rest: Stream, pulses: Table, faults: Table) -> tuple[Table, Table]:
        """The peaks of the cleaned stream, and the vetoes of what was not subtracted."""
        remover, peaks, tops = self.remover, self.maker.find(rest), self._samples(pulses["position"])
        peaks = peaks.where(~covered(peaks["sample"], tops - 2 * self._slack, tops + 2 * self._slack + 1))
        clear, still_dead = sift_events(peaks, rest, self.filter, self.lobes, faults, span)
        cells, heights = self._cells(clear), clear["amplitude"]
        thresholds, core = remover.residue.thresholds(remover.model, pulses, cells), self.lobes.core
        starts = clear["sample"] + self.filter.shift - core
        credible = (heights > thresholds) & remover.near(pulses, cells) & ~remover.too_close(pulses, cells)
        credible &= (starts >= rest.start) & (starts + 2 * core < rest.stop)
        cores = rest.windows(starts[credible], 2 * core + 1)
        credible[credible] = remover.well_shaped(self.lobes, cores, heights[credible], thresholds[credible])
        peaks = peaks.with_columns(
            recovered=np.isin(peaks["sample"], clear["sample"][credible]),
            shape_indicator=self.shape_model.indicator(rest, peaks["sample"]),
        )
        return peaks, still_dead

    def _subtracted(self, cells: Stream, pulses: Table, still_dead: Table, faults: Table) -> Table:
        """The subtracted pulses as events, each measured with the others taken away."""
        remover, step, slack = self.remover, self.filter.decimation, self._slack
        lead = (self.shape_model.length // 2 + slack) // step + SUPPORT + 1
        joined, middles = end_to_end(remover.model.alone(cells, pulses, np.arange(-lead, lead + 1)))
        joined, middles = interpolated(joined, step), middles * step
        tops = joined.windows(middles - slack, 2 * slack + 1).argmax(axis=1) + middles - slack
        positions, own = np.unique(tops - middles + pulses["position"] * step, return_index=True)
        rows = self.maker.rows(positions, heights_between_samples(joined, tops[own]))
        samples, heights = rows["sample"], rows["amplitude"]

        credible = heights > remover.residue.thresholds(remover.model, pulses, pulses["position"][own], own)
        credible &= ~covered(samples, faults["start"], faults["stop"])
        # On the lobe of something that was not subtracted, only a pulse that fits well is accepted.
        fits_well = heights > _MIN_HEIGHT_IN_MISFITS * pulses["misfit"][own]
        credible &= fits_well | ~covered(samples, still_dead["start"], still_dead["stop"])
        indicator = self.shape_model.indicator(joined, tops[own] - self.filter.shift)
        return rows.with_columns(recovered=credible, shape_indicator=indicator)

    def _merged(self, found: Table, events: Table, pulses: Table) -> Table:
        """The rows of `found` that are credible, and the one nearest to each of the veto's events.

        An event that lies on no subtracted pulse but itself stays just as it was.
        """
        reach = 3 * self._slack
        event, pulse = self.remover.model.neighbours(self._cells(events), pulses)
        is_other = np.abs(self._samples(pulses["position"][pulse]) - events["sample"][event]) > self._slack
        touched = np.bincount(event[is_other], minlength=len(events)) > 0

        event, row = pairs_within(events["sample"], found["sample"], reach, reach)
        order = np.lexsort([np.abs(found["sample"][row] - events["sample"][event]), event])
        nearest = order[np.unique(event[order], return_index=True)[1]]
        recovered, replaces = found["recovered"].copy(), np.zeros(len(found), bool)
        recovered[row[nearest]] = False
        replaces[row[nearest]] = touched[event[nearest]]
        found = found.with_columns(recovered=recovered, in_veto=recovered).where(replaces | recovered)
        same = events.with_columns(recovered=np.zeros(len(events), bool)).where(~touched)
        return Table.concat([same, found]).sorted_by("sample")

    def _baselines(self, found: Table, subtracted: Table) -> Array:
        """A recovered event on the tail of a subtracted pulse takes the level from before that pulse."""
        tail = self.remover.model.after * self.filter.decimation
        earlier = largest_within(found["sample"], subtracted["sample"], subtracted["amplitude"], tail, -1)
        before_it = np.append(subtracted["baseline"], np.nan)[earlier]
        return np.where(found["recovered"] & (earlier >= 0), before_it, found["baseline"])

    def _dead(self, pulses: Table, events: Table) -> Table:
        """Round the top of each large pulse, and where the threshold stands too high.

        As in the veto, a pulse's own sample is left out, so that `in_veto` means in another's dead time.
        """
        remover = self.remover
        large = pulses.where(pulses["height"] >= remover.smallest)
        tops, width = large["position"], remover.resolution
        cells = np.hstack(
            [remover.residue.dead(remover.model, large), [tops, tops - width, tops + width + 1]]
        )
        owners, starts, stops = self._samples(cells)
        event = largest_within(
            owners, events["sample"], events["amplitude"], 3 * self._slack, 3 * self._slack
        )
        own = np.where(event >= 0, np.append(events["sample"], 0)[event], stops)
        parts = np.append(starts, np.maximum(starts, own + 1)), np.append(np.minimum(stops, own), stops)
        dead = intervals(*parts, VetoReason.RESIDUE)
        return dead.where(dead["start"] < dead["stop"])


def _within(rows: Table, limits: Table) -> Table:
    """The parts of intervals that lie in any of `limits`."""
    starts, stops = union(limits["start"], limits["stop"])
    first = np.searchsorted(stops, rows["start"], side="right")
    row, limit = ragged_ranges(first, np.searchsorted(starts, rows["stop"]) - first)
    parts = rows.where(row)
    return parts.with_columns(
        start=np.maximum(parts["start"], starts[limit]), stop=np.minimum(parts["stop"], stops[limit])
    )
