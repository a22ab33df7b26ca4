"""Groups the events of all channels by time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Channel, Length, Processor, Table, draws, makes_table
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR, some_rows
from chainrun.plugins.spectra import columns
from chainrun.plugins.spectra.grouping import REACH_IN_WINDOWS, distinct_per_group, leaders

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Coincidence(Processor):
    """Groups events across channels, and adds `multiplicity`, `total_energy_kev` and `group`.

    A group is its largest event and those within the window of it. Heater events stay alone.
    """

    window: Length = Length(4)
    """How far before or after the largest event of a group the others may be."""

    def _reach(self, channel: Channel) -> int:
        return REACH_IN_WINDOWS * channel.samples(self.window)

    @makes_table(
        "events",
        reach=_reach,
        across_channels=True,
        adds=columns.GROUPS,
        uses=("energy_kev", "amplitude", "heater"),
    )
    def group(self, channel: Channel, events: Table) -> Table:
        events = events.where(np.lexsort([events["channel"], events["sample"]]))
        energies = events["energy_kev"]
        sizes = np.where(np.isfinite(energies), energies, events["amplitude"])
        is_heater = events["heater"].astype(bool)
        free, leader = np.flatnonzero(~is_heater), np.arange(len(events))
        leader[free] = free[leaders(events["sample"][free], sizes[free], channel.samples(self.window))]
        return events.with_columns(
            multiplicity=distinct_per_group(leader, events["channel"]).astype(np.int32),
            total_energy_kev=np.bincount(leader, energies).astype(float)[leader],
            group=np.where(is_heater, -1, events["sample"][leader]),
        )

    @draws("Coincidences")
    def draw(self, figure: Figure, channel: Channel, events: Table) -> None:
        events = events.where(events["group"] != -1)
        if len(events) == 0:
            return
        counts, delays, sums = figure.subplots(1, 3, width_ratios=[2, 2, 3])
        counts.bar(*np.unique(events["multiplicity"], return_counts=True), color=RAW_COLOUR, log=True)
        counts.set(xlabel="Multiplicity", ylabel="Events", ylim=(0.5, None))
        counts.locator_params(axis="x", integer=True, min_n_ticks=1)

        shared = events.where(events["multiplicity"] > 1)
        window = channel.samples(self.window)
        edges = np.linspace(-window - 0.5, window + 0.5, min(2 * window + 2, 100))
        seen = np.histogram(shared["sample"] - shared["group"], edges)[0]
        delays.stairs(seen, edges / channel.rate_hz, color=RAW_COLOUR)
        delays.set(xlabel="Time from the group's largest event [s]", ylabel="Events per bin")

        shown = some_rows(shared)
        sums.plot(shown["energy_kev"], shown["total_energy_kev"], ".", markersize=2, color=FILTERED_COLOUR)
        sums.set(xlabel="Energy in this channel [keV]", ylabel="Energy of the group [keV]")
