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
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.efficiency_curve import EfficiencyCurve
from chainrun.plugins.linear_filter import Filter
from chainrun.plugins.maths.efficiency import FWHM_IN_SIGMAS, peak_centre
from chainrun.plugins.maths.intervals import largest_within
from chainrun.plugins.optimum_trigger import Trigger
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ENERGIES = 200


@dataclass(frozen=True)
class HeaterScan(Result):
    """The curve of the chain's trigger, and of the standard trigger if the chain has one."""

    optimum: EfficiencyCurve
    standard: EfficiencyCurve | None

    def _curves(self) -> dict[str, EfficiencyCurve]:
        return {"": self.optimum} | ({"standard_": self.standard} if self.standard else {})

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

    def tables(self) -> dict[str, Table]:
        return {
            f"{prefix}efficiency": Table({"energy_kev": curve.sizes, **curve.rows().columns})
            for prefix, curve in self._curves().items()
        }


class HeaterEfficiency(Processor):
    """Counts the heater pulses that trigger near their flag with the amplitude of their peak.

    After `DerivativeTrigger` it measures that trigger too. With no heater flags it says so and does nothing.
    """

    before: Length | None = None
    """How long before a flag a trigger counts. By default `OptimumTrigger.heater_before`."""
    after: Length | None = None
    """How long after a flag a trigger counts. By default `OptimumTrigger.heater_after`."""
    energy_window: float = Field(2.0, gt=0)
    """The full width of the window round each peak, in FWHM of the filtered noise."""

    def _time_window(self, channel: Channel, trigger: Trigger) -> tuple[int, int]:
        return channel.samples(self.before, trigger.heater_before), channel.samples(
            self.after, trigger.heater_after
        )

    @makes_table("heater_hits", reach=_time_window)
    def match(self, channel: Channel, events: Table, trigger: Trigger, heater: Table | None = None) -> Table:
        return _hits(heater, events, *self._time_window(channel, trigger))

    @makes_table("standard_heater_hits", reach=_time_window)
    def match_standard(
        self,
        channel: Channel,
        trigger: Trigger,
        standard_events: Table | None = None,
        heater: Table | None = None,
    ) -> Table:
        return _hits(heater, standard_events, *self._time_window(channel, trigger))

    @makes_result("efficiency")
    def measure(
        self, channel: Channel, heater_hits: Table, standard_heater_hits: Table, filter: Filter
    ) -> HeaterScan | None:
        energies = heater_hits["energy_kev"]
        if not (energies > 0).any():
            channel.warn("The input has no heater flags with an energy, so no heater efficiency is measured.")
            return None
        if len(np.unique(energies)) > _MOST_ENERGIES:
            channel.warn(
                f"The heater flags have over {_MOST_ENERGIES} energies, which is not a scan of peaks."
            )
            return None
        half_width = self.energy_window * FWHM_IN_SIGMAS * filter.sigma / 2
        centres = _centres(heater_hits, half_width)
        standard = _count(standard_heater_hits, centres, half_width) if len(standard_heater_hits) else None
        return HeaterScan(_count(heater_hits, centres, half_width), standard)

    @draws("Detection efficiency from the heater scan")
    def draw(self, figure: Figure, efficiency: HeaterScan | None) -> None:
        if efficiency:
            axes = figure.subplots()
            efficiency.optimum.draw(axes, "optimum trigger", FILTERED_COLOUR)
            if efficiency.standard:
                efficiency.standard.draw(axes, "standard trigger", RAW_COLOUR, filled=False)


def _hits(heater: Table | None, events: Table | None, before: int, after: int) -> Table:
    """Each flag, with the amplitude of the largest trigger near it or NaN."""
    if heater is None or events is None:
        return Table(sample=np.empty(0, np.int64), energy_kev=np.empty(0), amplitude=np.empty(0))
    hit = largest_within(heater["sample"], events["sample"], events["amplitude"], before, after)
    amplitude = np.append(events["amplitude"], np.nan)[hit]
    return Table(sample=heater["sample"], energy_kev=heater["energy_kev"], amplitude=amplitude)


def _centres(hits: Table, half_width: float) -> dict[float, float]:
    """The amplitude of the peak at each heater energy, or NaN where the triggers make no peak."""
    energies = np.unique(hits["energy_kev"][hits["energy_kev"] > 0])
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
    groups = [hits["amplitude"][hits["energy_kev"] == energy] - centre for energy, centre in centres.items()]
    fired = np.array([len(group) for group in groups], np.int64)
    detected = np.array([np.count_nonzero(np.abs(group) <= half_width) for group in groups], np.int64)
    return EfficiencyCurve(np.array(list(centres)), True, fired, detected)
