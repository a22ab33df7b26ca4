"""Counts a channel's records by their flags, for the closing table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import (
    Channel,
    Column,
    Processor,
    Records,
    Result,
    Span,
    Table,
    describes,
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.energy_scale import EnergyScale, energy_scale
from chainrun.plugins.quality import heater_timing
from chainrun.plugins.records import plots
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.variations.plots import draw_variations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Fewer records do not show what is usual.
_ENOUGH_RECORDS = 20
# A pulse of this height is never flagged `empty`.
_VISIBLE_SIGMAS = 10
# Enough for a picture, and keeps the memory flat.
_MOST_DRAWN = 100_000


@dataclass(frozen=True)
class RecordCounts(Result):
    counts: dict[str, int]
    sigmas: dict[str, float]
    scale: EnergyScale

    @describes(
        {
            "records": Column("Number of records"),
            **{f"records_{flag}": Column(f"Number of records with the flag {flag}") for flag in plots.FLAGS},
            "sigma_raw_kev": Column("Raw noise, RMS", "keV"),
            "sigma_filtered_kev": Column("Filtered noise, RMS", "keV"),
        }
    )
    def summary(self) -> dict[str, float]:
        return self.counts | {f"{name}_kev": float(self.scale.to_kev(v)) for name, v in self.sigmas.items()}

    def headline(self) -> dict[str, str]:
        cells = {name: self.scale.text(value) for name, value in self.sigmas.items()}
        cells |= {name.removeprefix("records_"): f"{count:,}" for name, count in self.counts.items()}
        return {name.replace("_", " "): text for name, text in cells.items()}


class RecordSummary(Processor):
    """Counts the records by their flags, and puts the resolution in keV where there is a scale.

    It gives no live time: records do not show how long the trigger was ready.
    """

    @makes_table("_record_tally", uses=("amplitude", *plots.FLAGS))
    def count(self, span: Span, events: Table) -> Table:
        marks = {name: events[name] for name in plots.FLAGS} | {"not_finite": np.isnan(events["amplitude"])}
        counts = {name: [np.count_nonzero(marked)] for name, marked in marks.items()}
        return Table(counts, sample=[span.start], records=[len(events)])

    @makes_result("record_counts", needs={"tallies": "_record_tally", "noise": "record_noise"})
    def add_up(
        self,
        channel: Channel,
        tallies: Table,
        filter: RecordFilter,
        noise: RecordNoise,
        scale: ScaleLike | None = None,
    ) -> RecordCounts:
        total = {name: int(values.sum()) for name, values in tallies.without("sample").columns.items()}
        if total["not_finite"]:
            channel.warn(
                f"{total['not_finite']:,} records hold samples that are not finite. They are flagged "
                "`empty`, and their amplitude is NaN."
            )
        if total["pile_up"] > total["records"] / 2 > _ENOUGH_RECORDS:
            channel.warn(
                "Most records are flagged `pile_up`. Look at them in the report before you cut on it."
            )
        counts = {"records": total["records"], **{f"records_{name}": total[name] for name in plots.FLAGS}}
        sigmas = {"sigma_raw": noise.sigma, "sigma_filtered": filter.sigma}
        return RecordCounts(counts, sigmas, energy_scale(scale, channel))

    @makes_table("_heater_timing", uses=("amplitude", "empty"))
    def list_flags(self, events: Table, heater: Table | None = None) -> Table:
        return heater_timing.flags_and_pulses(heater, events.where(~events["empty"]))

    @makes_result("heater_check", needs={"rows": "_heater_timing"})
    def check_flags(
        self, channel: Channel, rows: Table, filter: RecordFilter, events_cut_flow: Result | None = None
    ) -> None:
        # An earlier cut may have dropped the heater's events.
        if events_cut_flow is None and len(heights := rows["amplitude"][~rows["is_flag"]]):
            # The DAQ's threshold is not known, but it lies under the pulses that were recorded.
            visible = max(0.9 * np.quantile(heights, 0.05), _VISIBLE_SIGMAS * filter.sigma)
            marked = filter.heater_reach, filter.heater_reach
            heater_timing.check_timing(channel, rows, marked, filter.window, visible)

    @makes_table("_records_drawn", uses=("record",))
    def thin(self, events: Table, records: Records) -> Table:
        return events.where(events["record"] % (len(records) // _MOST_DRAWN + 1) == 0)

    @draws(
        f"Spectrum, chi-square and arrival time of up to {_MOST_DRAWN:,} records",
        needs={"events": "_records_drawn"},
    )
    def draw(self, figure: Figure, events: Table, record_counts: RecordCounts) -> None:
        plots.draw_events(figure, events, record_counts.scale)

    @draws("Pulses by size, and the resolution", needs={"events": "_records_drawn"})
    def draw_variations(self, figure: Figure, channel: Channel, events: Table, filter: RecordFilter) -> None:
        pulses = events.where(~events["empty"])
        draw_variations(figure, filter.template, [filter.noise], filter.window, pulses, channel)

    @draws("Close pairs", needs={"events": "_records_drawn"})
    def draw_pairs(self, figure: Figure, events: Table, filter: RecordFilter) -> None:
        filter.pairs.draw(figure, events.where(~events["empty"]))
