"""A cut on the shape indicator that keeps the same share of true pulses at every energy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Probe,
    Processor,
    Records,
    Result,
    Stream,
    Table,
    describes,
    draws,
    for_records,
    for_streams,
    makes_result,
    makes_table,
)
from chainrun.plugins.efficiency.injection import MOST_SAMPLES, Injector, clear_of_heater, generator
from chainrun.plugins.efficiency.injection_site import Site
from chainrun.plugins.efficiency.statistics import clopper_pearson
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.pulse.energy_scale import energy_scale
from chainrun.plugins.records.noise_source import rows_to_sample
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.report.ticks import plain_log_ticks
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR, VETO_COLOUR, some_rows
from chainrun.plugins.shape import columns, shape_limit as maths
from chainrun.plugins.shape.record_shape import FEWEST_NOISE_ROWS, RecordShapeModel, drawn_noise, real_noise
from chainrun.plugins.shape.shape_indicator import ShapeModel
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.trigger.optimum_trigger import Trigger, is_flagged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of fewer, hardly one would lie over the limit.
_FEWEST_INJECTED = 20
# With fewer, the share that is kept is over 5% off.
_FEW_PARTICLES = 30
# If fewer large events look like pulses, `max_misfit` is probably too tight.
_USUAL_SHARE_TRUE = 2 / 3
# A smaller loss of efficiency is not worth a warning.
_SHORTFALL = 0.01
# In shorter segments, most injected pulses fall on the record's own.
_RECORD_WINDOWS = 8


class Origin(IntEnum):
    """The `origin` column of `shape_efficiency`. The numbers are part of the file format."""

    INJECTED = 0
    PARTICLE = 1
    HEATER = 2


_COLOURS = {Origin.INJECTED: FILTERED_COLOUR, Origin.PARTICLE: RAW_COLOUR, Origin.HEATER: MARK_COLOUR}


@dataclass(frozen=True)
class ShapeAcceptance(Result):
    """The limit, and how many pulses it keeps of those that did not set it."""

    limit: maths.ShapeLimit
    points: Table
    real_over_injected: maths.KeptRatio

    def share(self, origin: Origin) -> tuple[float, float]:
        """The efficiency over all sizes, and its error."""
        rows = self.points.where(self.points["origin"] == origin)
        if len(rows) == 0:
            return math.nan, math.nan
        kept, tested = rows["kept"].sum(), rows["tested"].sum()
        low, high = clopper_pearson(kept, tested)
        return float(kept / tested), float(high - low) / 2

    @describes(columns.ACCEPTANCE)
    def summary(self) -> dict[str, float]:
        return {
            f"shape_cut_{origin.name.lower()}_{name}": value
            for origin in Origin
            for name, value in zip(("efficiency", "error"), self.share(origin), strict=True)
        }

    def headline(self) -> dict[str, str]:
        return {"shape cut keeps": f"{self.share(Origin.INJECTED)[0]:.1%}"}

    @describes({"shape_efficiency": columns.GROUPS})
    def tables(self) -> dict[str, Table]:
        return {"shape_efficiency": self.points}


class _Pulses(NamedTuple):
    """The pulses that set and check the limit. `large_snr` divides the injected ones into small and large."""

    small: Table
    large: Table
    others: Table
    heater: Table
    large_snr: float


class ShapeCut(Processor):
    """Adds `shape_limit`, which a chosen share of true pulses of each size stays under, and `shape_ok`.

    Injected pulses set the limit near threshold, and the run's own particle pulses at higher energies.
    Heater pulses only check it. No event is dropped. On triggered records the pulses are injected into the
    input `noise`, and records with pile-up are left out of the fraction.
    """

    keep: float = Field(0.9, ge=0.5, lt=1)
    """The share of true pulses to keep."""
    max_misfit: float = Field(0.01, gt=0, lt=1)
    """Beyond the noise, a true pulse's squared residuals are at most this share of its squared samples.
    Events that fit worse never set the limit, and never pass."""
    pulses: int = Field(3000, ge=100, le=1_000_000)
    """How many pulses to inject."""
    seed: int = Field(1, ge=0)
    """Fixes the times and sizes of the injected pulses."""
    max_samples: int = Field(MOST_SAMPLES, ge=1)
    """Limits the work: the most samples of a channel to filter again."""

    @for_streams
    @makes_result(
        "shape_cut", needs={"probe": "events"}, probes=("probe",), uses=("snr", "shape_indicator", "heater")
    )
    def learn(
        self,
        channel: Channel,
        events: Table,
        probe: Probe[Table],
        filtered: Probe[Stream],
        pulse: PulseShape,
        filter: Filter,
        trigger: Trigger,
        shape_model: ShapeModel,
        vetoes: Table | None = None,
        heater: Table | None = None,
        scale: ScaleLike | None = None,
    ) -> ShapeAcceptance | None:
        slope = self.max_misfit * shape_model.of_whole_pulse(filter.sigma)
        events, threshold_snr = _fitted(events, filter), trigger.threshold / filter.sigma
        large_snr = max(maths.clear_snr(slope), 2 * threshold_snr)
        near = (trigger.heater_before + trigger.heater_after) // 2
        random, site = generator(self.seed, channel), Site.find(filtered, pulse, filter)
        injector = Injector(probe, pulse, vetoes, near, random, self.max_samples, site)
        sizes = threshold_snr, large_snr, float(events["snr"].max(initial=2 * large_snr))
        everywhere = self._injected(injector, filter, sizes)
        # As in a run with no heater: a scan is so dense that pile-up on it would loosen the cut.
        injected, others = (
            rows.where(clear_of_heater(rows["sample"], heater, channel, pulse.window) & ~rows["heater"])
            for rows in (everywhere, events)
        )
        small, large = (injected.where(test(injected["snr"], large_snr)) for test in (np.less, np.greater))
        if np.median(np.ptp(channel.segments, axis=1)) < _RECORD_WINDOWS * pulse.window:
            channel.warn(
                "The input looks like triggered records. Injected pulses that fall on a record's own pulse "
                "loosen the shape limit near threshold, and the efficiency leaves out the loss to pile-up."
            )
            large = large.where(slice(0))
        pulses = _Pulses(small, large, others, events.where(events["heater"]), large_snr)
        if acceptance := self._accept(channel, pulses, slope, filter.sigma, scale):
            _tell_of_heater(channel, acceptance, everywhere.where(everywhere["snr"] < large_snr))
        return acceptance

    @for_records
    @makes_result(
        "shape_cut",
        needs={"noise": "records@noise"},
        uses=("snr", "shape_indicator", "heater", "empty", "pile_up"),
    )
    def learn_from_records(
        self,
        channel: Channel,
        events: Table,
        noise: Records,
        filter: RecordFilter,
        shape_model: RecordShapeModel,
        scale: ScaleLike | None = None,
    ) -> ShapeAcceptance | None:
        slope, random = (
            self.max_misfit * shape_model.of_whole_pulse(filter.sigma),
            generator(self.seed, channel),
        )
        large_snr = max(maths.clear_snr(slope), 2 * filter.empty_sigmas)
        count = min(self.pulses, max(self.max_samples // filter.window, _FEWEST_INJECTED))
        if len(rows := real_noise(noise, filter)) < FEWEST_NOISE_ROWS:
            channel.warn(
                f"'{noise.input}' has only {len(rows)} whole rows of noise, so pulses were injected into "
                "Gaussian noise of its spectrum. The shape cut may keep fewer small pulses than it says. "
                "Give noise records with --input noise=PATH."
            )
            rows = drawn_noise(filter.noise, min(count, rows_to_sample(filter.window)), filter.window, random)
        # A second pulse in the same noise would tell nothing new.
        heights = filter.sigma * np.geomspace(filter.empty_sigmas, large_snr, min(count, len(rows)))
        small = shape_model.injected(filter, rows, random.permutation(heights), random)
        events = _fitted(events.where(~events["empty"] & ~events["pile_up"]), filter)
        pulses = _Pulses(
            small,
            small.where(slice(0)),
            events.where(~events["heater"]),
            events.where(events["heater"]),
            large_snr,
        )
        return self._accept(channel, pulses, slope, filter.sigma, scale)

    def _accept(
        self, channel: Channel, pulses: _Pulses, slope: float, sigma: float, scale: ScaleLike | None
    ) -> ShapeAcceptance | None:
        small, large, others, heater, large_snr = pulses
        if len(small) < _FEWEST_INJECTED:
            channel.warn(
                f"Only {len(small)} small injected pulses were found again, too few to set a limit, so no "
                "event has `shape_ok`. The input has little live time: raise `pulses` and `max_samples`."
            )
            return None
        ceiling = maths.ceiling_for(small, slope)
        candidates = others.where(others["snr"] >= large_snr)
        self._tell_of_sample(channel, ceiling.passes(candidates), large_snr)
        particles = maths.weighed(candidates, large, ceiling)
        limit = maths.fit_limit(small, particles, ceiling, self.keep)

        points = self._check(limit, small, particles, heater)
        amplitudes = points["snr"] * sigma
        energies = energy_scale(scale, channel).to_kev(amplitudes)
        acceptance = ShapeAcceptance(
            limit,
            points.with_columns(amplitude=amplitudes, energy_kev=energies),
            maths.kept_ratio(limit, large, self.keep, large_snr),
        )
        self._tell_of_losses(channel, acceptance)
        return acceptance

    def _injected(self, injector: Injector, filter: Filter, sizes: tuple[float, float, float]) -> Table:
        """The events of injected pulses: two thirds between the first two `sizes`, the rest above."""
        logs = np.interp(injector.random.random(self.pulses), [0, 2 / 3, 1], np.log(sizes))
        pulses, found = injector.inject(filter.sigma * np.exp(logs))
        true = pulses["amplitude"][found["pulse"]]
        return _fitted(found.where(np.abs(found["amplitude"] - true) < 4 * filter.sigma + true / 2), filter)

    def _check(self, limit: maths.ShapeLimit, small: Table, particles: Table, flagged: Table) -> Table:
        """The rows of `shape_efficiency`."""
        small, particles = maths.cross_checked(small, particles, limit.ceiling, self.keep)
        flagged = flagged.with_columns(kept=limit.passes(flagged))
        points = Table.concat(
            [
                _points(Origin.INJECTED, small, maths.groups(small["snr"], maths.PULSES_A_SHARE)),
                _points(Origin.PARTICLE, particles, maths.particle_groups(particles["snr"], self.keep)),
                _points(Origin.HEATER, flagged, maths.groups(flagged["snr"], maths.PULSES_A_SHARE)),
            ]
        )
        return points.with_columns(limit=limit(points["snr"]))

    def _tell_of_sample(self, channel: Channel, well_shaped: Array, large_snr: float) -> None:
        used, seen = int(well_shaped.sum()), len(well_shaped)
        said = f"{used:,} of the {seen:,} events over {large_snr:.0f} sigma look like true pulses"
        if used < _USUAL_SHARE_TRUE * seen:
            channel.warn(f"Only {said}. If the others are true too, raise ShapeCut.max_misfit.")
        elif 0 < used < _FEW_PARTICLES:
            channel.warn(f"{said}: too few to know the shape cut's efficiency there.")
        else:
            channel.note(f"{said}, and set the shape limit there.")

    def _tell_of_losses(self, channel: Channel, acceptance: ShapeAcceptance) -> None:
        for origin in Origin:
            share, error = acceptance.share(origin)
            if share < self.keep - _SHORTFALL - 3 * error:
                cause = "have another shape" if origin is Origin.HEATER else "be piled up too often"
                channel.warn(
                    f"The shape cut keeps {share:.1%} of {origin.name.lower()} pulses, not {self.keep:.1%}. "
                    f"They may {cause}."
                )

    @makes_table("events", adds=columns.CUT, uses=("snr", "shape_indicator"))
    def mark(self, events: Table, shape_cut: ShapeAcceptance | None, filter: Filter | RecordFilter) -> Table:
        snr = events["snr"] / noise_ratios(events, filter)
        limits = shape_cut.limit(snr) if shape_cut else np.full(len(events), np.nan)
        return events.with_columns(shape_limit=limits, shape_ok=events["shape_indicator"] <= limits)

    @draws("Shape cut and its efficiency")
    def draw(
        self,
        figure: Figure,
        channel: Channel,
        events: Table,
        shape_cut: ShapeAcceptance | None,
        filter: Filter | RecordFilter,
        scale: ScaleLike | None = None,
    ) -> None:
        if shape_cut is None:
            return
        scatter, shares = figure.subplots(1, 2, sharex=True)
        scale = energy_scale(scale, channel)
        shown = some_rows(events := events.where(events["snr"] > 1))
        for rows, colour, label in (
            (shown.where(shown["shape_ok"]), RAW_COLOUR, "pass"),
            (shown.where(~shown["shape_ok"]), VETO_COLOUR, "fail"),
        ):
            points = scale.axis(rows["snr"] * filter.sigma)[0], rows["shape_indicator"]
            scatter.plot(*points, ".", markersize=2, color=colour, label=label, rasterized=True)
        every = np.append(events["snr"], shape_cut.points["snr"])
        snr = np.geomspace(every.min(), every.max(), 400)
        sizes, title = scale.axis(snr * filter.sigma)
        scatter.loglog(sizes, shape_cut.limit(snr), color=FILTERED_COLOUR, label="limit")
        scatter.set(xlabel=title, ylabel="Shape indicator")
        scatter.set_ylim(min(scatter.get_ylim()[0], 0.1), max(scatter.get_ylim()[1], 100))
        plain_log_ticks(scatter.xaxis)
        scatter.legend(markerscale=4, loc="upper left")
        shares.axhline(self.keep, color=VETO_COLOUR)
        for origin, colour in _COLOURS.items():
            if len(rows := shape_cut.points.where(shape_cut.points["origin"] == origin)):
                errors = np.abs(rows["efficiency"] - [rows["low"], rows["high"]])
                where = scale.axis(rows["amplitude"])[0], rows["efficiency"]
                shares.errorbar(
                    *where, errors, fmt="o", markersize=4, color=colour, label=origin.name.lower()
                )
        shares.set(xlabel=title, ylabel="Share of true pulses kept")
        shares.set_ylim(min(shares.get_ylim()[0], self.keep - 0.2), 1.01)
        shares.legend(loc="lower left")


def _tell_of_heater(channel: Channel, acceptance: ShapeAcceptance, injected: Table) -> None:
    share = acceptance.limit.passes(injected.where(~injected["heater"])).mean()
    if share < acceptance.share(Origin.INJECTED)[0] - 2 * _SHORTFALL:
        channel.warn(
            "The shape cut's efficiency holds away from heater pulses. With those that pile up on the "
            f"heater, it keeps {share:.1%} of this run's small pulses."
        )


def _fitted(events: Table, filter: Filter | RecordFilter) -> Table:
    """The events whose shape can be judged, with their `snr` against the noise round them."""
    usable = np.isfinite(events["shape_indicator"]) & ~is_flagged(events)
    events = events.with_columns(snr=events["snr"] / noise_ratios(events, filter))
    return Table({name: events[name][usable] for name in ("sample", "snr", "shape_indicator", "heater")})


def _points(origin: Origin, pulses: Table, groups: list[Array]) -> Table:
    weights = pulses["weight"] if "weight" in pulses else np.ones(len(pulses))
    tested = np.array([round(weights[rows].sum()) for rows in groups], np.int64)
    kept = np.array([pulses["kept"][rows].sum() for rows in groups], np.int64)
    low, high = clopper_pearson(kept, tested)
    return Table(
        origin=np.full(len(groups), origin, np.int32),
        snr=np.array([np.median(pulses["snr"][rows]) for rows in groups], float),
        tested=tested,
        kept=kept,
        efficiency=kept / tested,
        low=low,
        high=high,
    )
