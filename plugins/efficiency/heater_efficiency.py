"""The detection efficiency from a heater scan: section 5 of the paper."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Length,
    PassFraction,
    Processor,
    Result,
    Table,
    describes,
    draws,
    for_records,
    for_streams,
    makes_result,
    makes_table,
)
from chainrun.plugins.dsp.intervals import largest_within
from chainrun.plugins.efficiency import columns
from chainrun.plugins.efficiency.efficiency_curve import EfficiencyCurve
from chainrun.plugins.efficiency.statistics import FWHM_IN_SIGMAS, peak_centre
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.trigger.optimum_trigger import Trigger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Flags may state a measured energy, which scatters a little round the pulser's setting.
_SAME_SETTING_SHARE = 0.01


@dataclass(frozen=True)
class HeaterScan(Result):
    """The curve of the chain's trigger, and of the standard trigger if the chain has one."""

    optimum: EfficiencyCurve
    standard: EfficiencyCurve | None

    def _curves(self) -> dict[str, EfficiencyCurve]:
        return {"": self.optimum} | ({"standard_": self.standard} if self.standard else {})

    @describes(columns.HEATER_SUMMARY)
    def summary(self) -> dict[str, float]:
        return {k: v for prefix, curve in self._curves().items() for k, v in curve.figures(prefix).items()}

    def headline(self) -> dict[str, str]:
        return {
            f"{prefix.replace('_', ' ')}plateau": curve.plateau_text()
            for prefix, curve in self._curves().items()
        }

    def objects(self) -> dict[str, PassFraction]:
        return {
            f"{prefix}heater_efficiency": curve.pass_fraction("Detection efficiency for heater pulses")
            for prefix, curve in self._curves().items()
        }

    @describes(columns.HEATER_TABLES)
    def tables(self) -> dict[str, Table]:
        return {
            f"{prefix}efficiency": Table({"energy_kev": curve.sizes, **curve.rows().columns})
            for prefix, curve in self._curves().items()
        }


class HeaterEfficiency(Processor):
    """Counts the heater pulses that trigger near their flag with the amplitude of their peak.

    After `DerivativeTrigger` it measures that trigger too. With no heater flags it says so and does nothing.
    On triggered records, a pulse is lost if it has no record, or if its record is `empty`.
    """

    before: Length | None = None
    """How long before a flag a trigger counts. By default `OptimumTrigger.heater_before`."""
    after: Length | None = None
    """How long after a flag a trigger counts. By default `OptimumTrigger.heater_after`."""
    energy_window: float = Field(2.0, gt=0)
    """The full width of the window round each peak, in FWHM of the filtered noise."""

    def _time_window(
        self, channel: Channel, filter: Filter | RecordFilter, trigger: Trigger | None
    ) -> tuple[int, int]:
        before = after = filter.heater_reach if isinstance(filter, RecordFilter) else 0
        if trigger:
            before, after = trigger.heater_before, trigger.heater_after
        return channel.samples(self.before, before), channel.samples(self.after, after)

    def _reach(self, channel: Channel, filter: Filter | RecordFilter, trigger: Trigger | None) -> int:
        return max(self._time_window(channel, filter, trigger))

    @for_records
    @makes_table("heater_hits", reach=_reach, adds=columns.HITS, uses=("amplitude", "empty"))
    def match_records(
        self, channel: Channel, events: Table, filter: RecordFilter, heater: Table | None = None
    ) -> Table:
        return _hits(
            heater, events.where(~events["empty"]), filter, *self._time_window(channel, filter, None)
        )

    @for_streams
    @makes_table("heater_hits", reach=_reach, adds=columns.HITS)
    def match(
        self, channel: Channel, events: Table, filter: Filter, trigger: Trigger, heater: Table | None = None
    ) -> Table:
        return _hits(heater, events, filter, *self._time_window(channel, filter, trigger))

    @for_streams
    @makes_table("standard_heater_hits", reach=_reach, adds=columns.HITS)
    def match_standard(
        self,
        channel: Channel,
        filter: Filter,
        trigger: Trigger,
        standard_events: Table | None = None,
        heater: Table | None = None,
    ) -> Table:
        return _hits(heater, standard_events, filter, *self._time_window(channel, filter, trigger))

    @makes_result("efficiency")
    def measure(
        self,
        channel: Channel,
        heater_hits: Table,
        filter: Filter | RecordFilter,
        standard_heater_hits: Table | None = None,
    ) -> HeaterScan | None:
        if not (heater_hits["energy_kev"] > 0).any():
            channel.warn("The input has no heater flags with an energy, so no heater efficiency is measured.")
            return None
        heater_hits = _by_setting(heater_hits)
        if not channel.has_clock:
            channel.note(
                "The records have no times, so the efficiency is only that of heater pulses that have a "
                "record."
            )
        if np.any(
            np.abs(heater_hits["stated_kev"] / heater_hits["energy_kev"] - 1) > 3 * _SAME_SETTING_SHARE
        ):
            channel.warn(
                "The heater's energies are not a scan of separate values, so no efficiency is measured."
            )
            return None
        half_width = self.energy_window * FWHM_IN_SIGMAS * filter.sigma / 2
        centres = _centres(heater_hits, half_width)
        standard = (
            _count(_by_setting(standard_heater_hits), centres, half_width) if standard_heater_hits else None
        )
        return HeaterScan(_count(heater_hits, centres, half_width), standard)

    @draws("Detection efficiency from the heater scan")
    def draw(self, figure: Figure, efficiency: HeaterScan | None) -> None:
        if efficiency:
            axes = figure.subplots()
            efficiency.optimum.draw(
                axes, "optimum trigger" if efficiency.standard else "heater pulses", FILTERED_COLOUR
            )
            if efficiency.standard:
                efficiency.standard.draw(axes, "standard trigger", RAW_COLOUR, filled=False)


def _hits(
    heater: Table | None, events: Table | None, filter: Filter | RecordFilter, before: int, after: int
) -> Table:
    """Return each flag, with the amplitude of the largest trigger near it."""
    if heater is None or events is None:
        heater = events = Table(sample=np.empty(0, np.int64), energy_kev=np.empty(0), amplitude=np.empty(0))
    flags = heater["sample"]
    near = largest_within(flags, events["sample"], events["amplitude"], before, after)
    return Table(
        sample=flags,
        energy_kev=heater["energy_kev"],
        amplitude=np.append(events["amplitude"], np.nan)[near],
        noise_ratio=np.append(noise_ratios(events, filter), 1)[near],
    )


def _by_setting(hits: Table) -> Table:
    """The flags that have an energy, with energies that differ by under 1% made one."""
    hits = hits.where(hits["energy_kev"] > 0).sorted_by("energy_kev")
    stated = hits["energy_kev"]
    opens = np.flatnonzero(np.diff(np.log(stated), prepend=-np.inf) > _SAME_SETTING_SHARE)
    counts = np.diff(opens, append=len(stated))
    return hits.with_columns(stated_kev=stated, energy_kev=np.repeat(stated[opens + counts // 2], counts))


def _centres(hits: Table, half_width: float) -> dict[float, float]:
    """The amplitude of the peak at each heater energy, or NaN where the triggers make no peak."""
    energies = np.unique(hits["energy_kev"])
    found: list[Array] = [hits["amplitude"][hits["energy_kev"] == energy] for energy in energies]
    shares = np.array([np.isfinite(amplitudes).mean() for amplitudes in found])
    centres = np.array(
        [peak_centre(a[np.isfinite(a)], half_width) if np.isfinite(a).any() else np.nan for a in found]
    )
    if (shares > 0.5).any():
        # Far below threshold, the few triggers near a flag are other pulses, of any size.
        expected = energies * np.median((centres / energies)[shares > 0.5])
        centres[(shares <= 0.5) & (np.abs(centres - expected) > 3 * half_width + expected / 2)] = np.nan
    return dict(zip(energies.tolist(), centres.tolist(), strict=True))


def _count(hits: Table, centres: dict[float, float], half_width: float) -> EfficiencyCurve:
    """The window widens with the noise round each pulse."""
    rows = [hits.where(hits["energy_kev"] == energy) for energy in centres]
    groups = [
        (row["amplitude"] - at) / row["noise_ratio"] for row, at in zip(rows, centres.values(), strict=True)
    ]
    fired = np.array([len(group) for group in groups], np.int64)
    detected = np.array([np.count_nonzero(np.abs(group) <= half_width) for group in groups], np.int64)
    return EfficiencyCurve(np.array(list(centres)), True, fired, detected)
