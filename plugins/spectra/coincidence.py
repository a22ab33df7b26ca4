"""Groups the events of neighbouring channels by time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np
from pydantic import PositiveFloat, model_validator

from chainrun.core import (
    AllChannels,
    Array,
    Channel,
    InputError,
    Length,
    Processor,
    Seconds,
    Span,
    Table,
    draws,
    makes_result,
    makes_table,
)
from chainrun.core.config.registry import installed
from chainrun.core.model.source import ALL_SAMPLES
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR, VETO_COLOUR, some_rows
from chainrun.plugins.spectra import columns, grouping
from chainrun.plugins.spectra.lags import collect_pairs
from chainrun.plugins.spectra.select import CutFlow
from chainrun.plugins.spectra.timing import USUAL_WINDOW, ArrayTiming, Timing, measured

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The search for peaks covers at least so many samples, and so many windows, so that accidentals show too.
_LEAST_SEARCH, _SEARCH_WINDOWS = 128, 8
# Rounded coordinates must not decide whether two crystals at exactly the radius are neighbours.
_RADIUS_TOLERANCE = 1e-6


class Coincidence(Processor):
    """Groups the events of neighbouring channels, and adds `multiplicity`, `total_energy_kev` and `group`.

    It measures each channel's delay from the coincidences, and allows for it. A group is its largest event
    and those within the window of it. Heater events stay alone.
    """

    step_version: ClassVar[int] = 2

    window: Literal["auto"] | Length = Length(USUAL_WINDOW)
    """How far before or after the largest event of a group the others may be. `auto` takes it from the
    spread of the coincidences."""
    positions: Path | None = None
    """A text table with the columns `channel`, `x`, and optionally `y` and `z`. Without it, all channels
    are neighbours."""
    radius: PositiveFloat | None = None
    """Crystals up to this far apart are neighbours. It has the unit of `positions`."""
    delays: dict[int, Seconds] | None = None
    """How late each channel is, such as `{2: 80 ms}`, if that is known. `{}` corrects nothing. By default the
    measured delays are used."""
    search: Length | None = None
    """The largest delay between two channels to look for. It is at least 128 samples and 8 windows."""

    @model_validator(mode="after")
    def _has_both(self) -> Self:
        if (self.positions is None) != (self.radius is None):
            raise ValueError("give `positions` and `radius` together")
        return self

    @makes_result("_placed")
    def check(self, channel: Channel) -> None:
        """Refuse an unfit input before any event is looked for."""
        if not channel.has_clock:
            raise InputError(
                f"Coincidence compares times, but the input '{channel.input}' has no clock: its events are "
                "only numbered in order. Give it the times of its records or events, or remove the step."
            )
        if self.positions and channel.number not in _positions(self.positions):
            raise InputError(f"{self.positions}: it has no row for channel {channel.number}. Add one.")

    @makes_table("_hits", adds=columns.HITS, uses=("energy_kev", "amplitude", "heater"))
    def pick(self, events: Table) -> Table:
        """Keep only what the grouping reads, since it holds the rows of all channels at once."""
        return Table({name: events[name] for name in ("sample", *columns.HITS)}).where(events["heater"] == 0)

    @makes_result("_array_timing", needs={"hits": "_hits"}, across_channels=True)
    def measure(self, channel: Channel, hits: AllChannels) -> ArrayTiming:
        numbers = np.array(list(hits.channels))
        adjacent, missing = self._adjacent(numbers, hits.failed)
        window = channel.samples(self.window) if isinstance(self.window, Length) else None
        shifts = None if self.delays is None else self._given_shifts(self.delays, hits, channel)
        reach = max(_LEAST_SEARCH, _SEARCH_WINDOWS * (window or 0), channel.samples(self.search))

        def pieces() -> Iterator[tuple[Array, Array]]:
            return ((rows["sample"], np.searchsorted(numbers, rows["channel"])) for rows in hits.pieces())

        pairs, events = collect_pairs(
            pieces, adjacent, reach + (0 if shifts is None else int(np.ptp(shifts)))
        )
        found, window, bin_width = measured(hits.channels, pairs, events, window, shifts)
        starts, stops = np.transpose([(c.segments[0, 0], c.segments[-1, 1]) for c in hits.channels.values()])
        rows = found.with_columns(number=numbers, start=starts, stop=stops, missing=missing)
        return ArrayTiming(rows, np.packbits(adjacent, axis=1), window, bin_width)

    def _adjacent(self, numbers: Array, failed: tuple[int, ...]) -> tuple[Array, Array]:
        """Return which channels are neighbours, and for each how many more are not in the run."""
        from scipy.spatial.distance import cdist

        if self.positions is None or self.radius is None:
            return ~np.eye(len(numbers), dtype=bool), np.full(len(numbers), len(failed))
        places = _positions(self.positions)
        every = [*numbers.tolist(), *(places.keys() - set(numbers.tolist()))]
        points = np.array([places[number] for number in every])
        is_near = cdist(points[: len(numbers)], points) <= self.radius * (1 + _RADIUS_TOLERANCE)
        np.fill_diagonal(is_near, False)
        if len(numbers) > 1 and not is_near.any():
            raise InputError(
                f"{self.positions}: no two crystals are within `radius: {self.radius:g}` of each other. Give "
                "the radius in the unit of this table."
            )
        return is_near[:, : len(numbers)], is_near[:, len(numbers) :].sum(axis=1)

    @staticmethod
    def _given_shifts(delays_s: Mapping[int, float], hits: AllChannels, channel: Channel) -> Array:
        if unknown := delays_s.keys() - {*hits.channels, *hits.failed}:
            raise InputError(
                f"Coincidence.delays names channel {min(unknown)}, which is not in this run. Remove it."
            )
        return np.array([round(delays_s.get(number, 0) * channel.rate_hz) for number in hits.channels])

    @makes_result("timing", needs={"array": "_array_timing"})
    def own_timing(
        self, channel: Channel, array: ArrayTiming, events_cut_flow: CutFlow | None = None
    ) -> Timing:
        where = f"a radius of {self.radius:g}" if self.radius else "the whole array"
        cuts = sorted({cut.text for cut in events_cut_flow.cuts}) if events_cut_flow else []
        return array.of(channel, " and ".join([f"multiplicity of hits in {where}", *cuts]))

    def _reach(self, array: ArrayTiming) -> int:
        return grouping.REACH_IN_WINDOWS * array.window + int(np.ptp(array.channels["shift"]))

    @makes_table(
        "_groups",
        "_unwatched",
        needs={"hits": "_hits", "array": "_array_timing"},
        reach=_reach,
        across_channels=True,
        neighbours=lambda channel, array: array.neighbours(channel.number),
        adds=columns.GROUPS,
    )
    def group(self, hits: Table, array: ArrayTiming, vetoes: Table | None = None) -> tuple[Table, Table]:
        crystals = array.crystals(hits["channel"])
        times = hits["sample"] - array.channels["shift"][crystals]
        order = np.lexsort([crystals, times])
        hits, crystals, energies = hits.where(order), crystals[order], hits["energy_kev"][order]
        sizes = np.where(np.isfinite(energies), energies, hits["amplitude"])
        leader = grouping.leaders(times[order], sizes, crystals, array.adjacent, array.window)
        groups = hits.without(*columns.HITS).with_columns(
            multiplicity=grouping.distinct_per_group(leader, crystals).astype(np.int32),
            total_energy_kev=np.bincount(leader, energies).astype(float)[leader],
            group=hits["sample"][leader],
            group_channel=hits["channel"][leader],
        )
        return groups, _unwatched(array, vetoes)

    @makes_table(
        "events",
        "dead_neighbours",
        needs={"groups": "_groups", "unwatched": "_unwatched"},
        adds=lambda vetoes: columns.GROUPS | (columns.WATCHED if vetoes else {}),
    )
    def mark(
        self,
        channel: Channel,
        span: Span,
        events: Table,
        groups: Table,
        unwatched: Table,
        vetoes: Table | None = None,
    ) -> tuple[Table, Table]:
        added = {
            "multiplicity": np.ones(len(events), np.int32),
            "total_energy_kev": events["energy_kev"].astype(float),
            "group": np.full(len(events), -1, np.int64),
            "group_channel": np.full(len(events), channel.number, np.int32),
        }
        for name, values in added.items():
            values[events["heater"] == 0] = groups[name]
        if vetoes is not None:
            added["neighbour_dead"] = covered(events["sample"], unwatched["start"], unwatched["stop"])
        return events.with_columns(**added), unwatched.between(span.start, span.stop)

    # Not from `events`, which a later cut may have reduced to the single hits.
    @draws("Coincidences", needs={"hits": "_hits", "groups": "_groups"})
    def draw(self, figure: Figure, hits: Table, groups: Table, timing: Timing) -> None:
        if len(events := groups.with_columns(energy_kev=hits["energy_kev"])) == 0:
            return
        counts, lags, sums = figure.subplots(1, 3, width_ratios=[2, 3, 3])
        counts.bar(*np.unique(events["multiplicity"], return_counts=True), color=RAW_COLOUR, log=True)
        counts.set(xlabel="Multiplicity", ylabel="Events", ylim=(0.5, None))
        counts.locator_params(axis="x", integer=True, min_n_ticks=1)

        lags.axvspan(-timing.window_s, timing.window_s, color=VETO_COLOUR, alpha=0.3, linewidth=0)
        lags.stairs(timing.lags.values, timing.lags.edges, color=RAW_COLOUR)
        lags.set(xlabel=timing.lags.x_title, ylabel=timing.lags.y_title, yscale="symlog", ylim=(0, None))
        lags.set_title(f"Shifted by {1000 * timing.shift_s:g} ms; the window is shaded")

        shown = some_rows(events.where(events["multiplicity"] > 1))
        sums.plot(shown["energy_kev"], shown["total_energy_kev"], ".", markersize=2, color=FILTERED_COLOUR)
        sums.set(xlabel="Energy in this channel [keV]", ylabel="Energy of the group [keV]")


def _unwatched(array: ArrayTiming, vetoes: Table | None) -> Table:
    """Return each channel's intervals in which a neighbour was vetoed, or was not being recorded."""
    numbers, shifts, rows = array.channels["number"], array.channels["shift"], np.empty((0, 3), np.int64)
    if vetoes is not None:
        never, for_ever = (np.full(len(numbers), end) for end in ALL_SAMPLES)
        crystals = array.crystals(np.concatenate([vetoes["channel"], numbers, numbers]))
        starts = np.concatenate([vetoes["start"], never, array.channels["stop"]]) - shifts[crystals]
        stops = np.concatenate([vetoes["stop"], array.channels["start"], for_ever]) - shifts[crystals]
        rows = grouping.unwatched(starts, stops, crystals, array.adjacent)
    own, starts, stops = rows.T
    return Table(channel=numbers[own], start=starts + shifts[own], stop=stops + shifts[own])


def _positions(path: Path) -> Mapping[int, Array]:
    return _read_positions(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=1)
def _read_positions(path: Path, modified_ns: int) -> Mapping[int, Array]:
    positions: Mapping[int, Array] = installed().hook.chainrun_positions(path=path)
    return positions
