"""The veto of side lobes: section 4 of the paper."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Probe,
    Processor,
    Span,
    Stream,
    Table,
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.detector.isolated import isolated_peaks
from chainrun.plugins.dsp.intervals import covered, is_largest_within
from chainrun.plugins.dsp.robust import row_medians
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.quality.reasons import OF_FLAGGED_PULSES, VetoReason, intervals
from chainrun.plugins.trigger import columns
from chainrun.plugins.trigger.dead_time import fault_reach, fault_vetoes
from chainrun.plugins.trigger.lobes import (
    OCTAVES,
    Lobes,
    disturbance_envelope,
    envelope,
    main_lobe,
    with_whole_tail,
)
from chainrun.plugins.trigger.optimum_trigger import Trigger, is_flagged
from chainrun.plugins.trigger.plots import draw_examples
from chainrun.plugins.trigger.quiet_spans import TRIAL_SAMPLING, trial_spans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The lobes of smaller pulses are lost in the noise.
_FIRST_MEASURED_OCTAVE = 4
# The fewest whose median is blind to pile-up, and the most that are worth keeping.
_PULSES_AN_OCTAVE = (7, 31)
# About a hundred large pulses of a bolometer at 10 mHz.
_SAMPLING = replace(TRIAL_SAMPLING, total=(2048, 2**23))


class LobeVeto(Processor):
    """Drops the triggers that are only lobes of a larger pulse, and lists the dead time in `vetoes`.

    A pulse over threshold / alpha vetoes where its lobes pass the threshold, and where its troughs hide
    other pulses. A real pulse that stands well above a lobe is kept, with `in_veto` set.
    """

    not_for_records: ClassVar[str] = (
        "A record has one event, so side lobes make none. RecordFitter flags `pile_up`."
    )

    margin: float = Field(2.0, ge=1)
    """In a veto, a pulse is kept if it is over the threshold by this many times the lobe under it."""
    measure: bool = True
    """Widen the regions where large pulses in the data have larger lobes than the average pulse has."""

    @makes_result("lobes", needs={"filtered": "filtered@data"})
    def learn(self, channel: Channel, filter: Filter, trigger: Trigger, filtered: Probe[Stream]) -> Lobes:
        core = min(math.ceil(2 * filter.fwhm), filter.window // 2)
        first = min(int(np.argmax(np.abs(filter.response) > 1e-9)), filter.peak - core)
        response, before = with_whole_tail(filter.response, filter.window)[first:], filter.peak - first
        width = 2 * math.ceil(filter.fwhm)
        start, stop = main_lobe(response, before)
        lobes = Lobes(
            response=response,
            before=before,
            envelopes=envelope(response, width)[None],
            row_of_octave=np.zeros(OCTAVES, int),
            disturbance=envelope(
                disturbance_envelope(filter.kernel, filter.fwhm, before, len(response)), width
            ),
            alpha=float(np.abs(np.delete(response, slice(start, stop))).max(initial=1e-9)),
            core=core,
            threshold=trigger.threshold,
            sigma=filter.sigma,
            margin=self.margin,
        )
        channel.note(f"The largest side lobe or trough is alpha = {lobes.alpha:.3g} of the pulse.")
        return (
            _with_measured(lobes, _survey(lobes, filtered, filter.window, width)) if self.measure else lobes
        )

    @makes_table(
        "events",
        "vetoes",
        reach=lambda lobes, filter: max(lobes.reach + abs(filter.shift), fault_reach(filter)),
        adds=columns.VETOED,
        uses=("amplitude",),
    )
    def veto(
        self,
        channel: Channel,
        span: Span,
        events: Table,
        faults: Table,
        filtered: Stream,
        filter: Filter,
        lobes: Lobes,
    ) -> tuple[Table, Table]:
        dead = fault_vetoes(channel, span, faults, filter)
        return sift_events(events, filtered, filter, lobes, dead, span)

    @draws("Raw and filtered traces", probes=("stream", "filtered"))
    def draw(
        self,
        figure: Figure,
        stream: Probe[Stream],
        filtered: Probe[Stream],
        events: Table,
        vetoes: Table,
        filter: Filter,
        trigger: Trigger,
    ) -> None:
        draw_examples(figure, stream, filtered, events, vetoes, filter, trigger.threshold)


def sift_events(
    events: Table, filtered: Stream, filter: Filter, lobes: Lobes, dead: Table, span: Span
) -> tuple[Table, Table]:
    """The events that are no lobe and not in `dead`, and all vetoes, `dead` included."""
    # Dips count as parents too: a negative glitch has positive lobes.
    dips, depths = filtered.peaks(-lobes.threshold)
    positions = np.append(events["sample"] + filter.shift, dips)
    order = np.argsort(positions, kind="stable")
    left, parents = lobes.sift(filtered, positions[order], np.append(events["amplitude"], depths)[order])
    events = events.where(order[left][order[left] < len(events)])

    parent, starts, stops, is_trough = lobes.regions(parents)
    reasons = np.where(is_trough, VetoReason.TROUGH, VetoReason.LOBE)
    reasons[parents.misshapen[parent]] = VetoReason.DISTURBANCE
    regions = intervals(starts - filter.shift, stops - filter.shift, reasons)
    vetoes = Table.concat([regions.between(span.segment_start, span.segment_stop), dead])

    samples, of_pulse = events["sample"], np.isin(dead["reason"], OF_FLAGGED_PULSES)
    # A clipped or slipped pulse is one flagged event; nothing else near a fault is accepted.
    flagged = is_flagged(events) & is_largest_within(samples, events["amplitude"], filter.window // 2)
    spoiled = covered(samples, dead["start"][~of_pulse], dead["stop"][~of_pulse])
    spoiled |= covered(samples, dead["start"][of_pulse], dead["stop"][of_pulse]) & ~flagged
    events = events.where(~spoiled)
    return events.with_columns(in_veto=covered(events["sample"], vetoes["start"], vetoes["stop"])), vetoes


def _survey(lobes: Lobes, filtered: Probe[Stream], window: int, width: int) -> dict[int, list[Array]]:
    """Return the lobes of isolated large pulses, by octave of height."""
    seen: dict[int, list[Array]] = {}
    level = lobes.threshold * 2**_FIRST_MEASURED_OCTAVE
    for span in trial_spans(filtered, window, _SAMPLING):
        part = filtered.read(span.widened(lobes.after, lobes.after + lobes.before + lobes.core))
        positions, heights = isolated_peaks(part, level, lobes.after)
        usable = (heights > 0) & (positions >= max(span.start, part.start + lobes.before))
        usable &= positions < min(span.stop, part.stop - lobes.after)
        pulses = _pulses(lobes, part)
        for position, height in zip(positions[usable].tolist(), heights[usable].tolist(), strict=True):
            curves = seen.setdefault(int(math.log2(height / lobes.threshold)), [])
            trace = part.between(position - lobes.before, position + lobes.after + 1).samples
            if lobes.is_misshapen(Stream(0, trace), np.array([lobes.before]), np.array([height]))[0]:
                continue
            if len(curves) < _PULSES_AN_OCTAVE[1]:
                curve = (envelope(trace, width) - 2 * lobes.sigma) / height
                # Nearer than this, a peak may be a lobe that only large pulses have. Further off it is a
                # neighbour, which a pulser or a periodic source puts at the same lag in every trace.
                others = pulses.where(np.abs(pulses["position"] - position) > window // 2 + lobes.core)
                spans = np.column_stack([others["start"], others["stop"]]) - position + lobes.before
                for start, stop in np.maximum(spans, 0).tolist():
                    curve[start:stop] = 0
                curves.append(curve)
    return seen


def _pulses(lobes: Lobes, filtered: Stream) -> Table:
    """The peaks that are shaped like pulses and clear of the template's lobes, and how far each is felt."""
    positions, heights = filtered.peaks(lobes.threshold)
    left, _ = lobes.sift(filtered, positions, heights)
    left = left[~lobes.is_misshapen(filtered, positions[left], heights[left])]
    before, after = lobes.extents(heights[left], lobes.sigma)
    return Table(position=positions[left], start=positions[left] - before, stop=positions[left] + after)


def _with_measured(lobes: Lobes, seen: dict[int, list[Array]]) -> Lobes:
    """Adds, for each octave of height that the data fill, the median lobes of its pulses."""
    fewest = _PULSES_AN_OCTAVE[0]
    octaves = np.array(sorted(octave for octave, curves in seen.items() if len(curves) >= fewest), int)
    if len(octaves) == 0:
        return lobes
    rows = [
        np.maximum(lobes.envelopes[0], row_medians(np.transpose(seen[octave]))) for octave in octaves.tolist()
    ]
    nearest = 1 + np.abs(np.arange(OCTAVES)[:, None] - octaves - 0.1).argmin(axis=1)
    # Pulses well below any that were measured are taken to follow the average pulse.
    nearest[: octaves[0] - 1] = 0
    return replace(lobes, envelopes=np.array([lobes.envelopes[0], *rows], np.float32), row_of_octave=nearest)
