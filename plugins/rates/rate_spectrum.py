"""From a run's selected events to a spectrum in counts / (keV kg day)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    KeV,
    Probe,
    Processor,
    Recording,
    Status,
    Stream,
    Table,
    draws,
    makes_result,
)
from chainrun.core.model.options import TIME
from chainrun.plugins.efficiency.injection import MOST_SAMPLES, Injector, generator
from chainrun.plugins.efficiency.injection_checks import tell_site
from chainrun.plugins.efficiency.injection_site import Site, checked_scale
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.pulse.energy_scale import energy_scale
from chainrun.plugins.quality.reasons import VetoReason, intervals
from chainrun.plugins.rates import doubts, noise_triggers, plots, response
from chainrun.plugins.rates.injected import Continuum, dead_share, is_heater
from chainrun.plugins.rates.spectrum import Spectrum, Spoiled
from chainrun.plugins.shape.shape_cut import ShapeAcceptance
from chainrun.plugins.spectra.select import CutFlow
from chainrun.plugins.spectra.timing import Timing
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.trigger.optimum_trigger import Trigger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Fewer leave errors of over 10% near the threshold, and more cost over three times a day's own filtering.
_PULSES = (4000, 20_000)
# An event is an injected pulse's within this many FWHM, several times the jitter at the threshold.
_NEAR_FWHM = 1.5


class RateSpectrum(Processor):
    """The spectrum of `events` in counts / (keV kg day), with its efficiency and its response matrix.

    Injected pulses go through every step before it, so put it after the cuts. Heater events never count.
    """

    not_for_records: ClassVar[str] = (
        "A rate needs a live time, which records do not show. Histogram gives the counts."
    )

    range: tuple[KeV, KeV] = (0.0, 100.0)
    """`[low, high]`, in measured energy."""
    bins: int = Field(200, ge=1, le=1000)
    """How many bins, all of one width."""
    pulses: int | None = Field(None, ge=100, le=1_000_000)
    """How many pulses to inject. By default one for each window of the run, from 4,000 up to 20,000."""
    seed: int = Field(1, ge=0)
    """With the run's own events, fixes the times of the pulses."""
    max_samples: int = Field(MOST_SAMPLES, ge=1)
    """Limits the work: the most samples of a channel to filter again."""
    live_neighbours: bool = True
    """With a cut on `multiplicity`, count only the time in which all neighbours were live. Otherwise a
    particle whose other hit fell in dead time passes for a single hit."""

    @model_validator(mode="after")
    def _has_bins(self) -> Self:
        if self.range[0] < 0 or not np.all(np.diff(self._edges) > 0):
            raise ValueError("`range` must run from 0 or more to a higher energy, with room for the bins")
        return self

    @property
    def _edges(self) -> Array:
        low, high = self.range
        return np.append(low + (high - low) * np.arange(self.bins) / self.bins, high)

    @makes_result(
        "rate_spectrum",
        needs={"recorded": "events"},
        probes=("events",),
        uses=("amplitude", "energy_kev"),
    )
    def measure(
        self,
        channel: Channel,
        events: Probe[Table],
        recorded: Table,
        filtered: Probe[Stream],
        recording: Recording,
        pulse: PulseShape,
        filter: Filter,
        trigger: Trigger,
        vetoes: Table | None = None,
        loud_noise: Table | None = None,
        scale: ScaleLike | None = None,
        shape_cut: ShapeAcceptance | None = None,
        events_cut_flow: CutFlow | None = None,
        timing: Timing | None = None,
        dead_neighbours: Table | None = None,
    ) -> Spectrum:
        edges, mass_kg = self._edges, _mass_kg(channel)
        flow = events_cut_flow.cuts if events_cut_flow else ()
        cuts, is_watched = {cut.text for cut in flow}, np.ones(len(recorded), bool)
        if timing and any(cut.column == "multiplicity" for cut in flow):
            doubts.check_neighbours(channel, timing)
            cuts.add(timing.definition + " with all neighbours live" * self.live_neighbours)
            if self.live_neighbours and vetoes is not None and dead_neighbours is not None:
                is_watched = ~recorded["neighbour_dead"]
                vetoes = _with_dead_neighbours(channel, vetoes, dead_neighbours)
        site = Site.find(filtered, pulse, filter)
        if site.gain <= 0:
            raise ChannelError("injected pulses do not reach the filter, so the efficiency is not known")
        tell_site(channel, site)
        scale = (
            energy_scale(scale, channel)
            if scale
            else checked_scale(channel, site, recorded, recording, pulse)
        )
        if not np.isfinite(scale.to_amplitude(edges[-1])):
            raise ChannelError(
                f"there is no energy scale up to {edges[-1]:g} keV. Set `adc_per_kev` on the input, or put "
                "EnergyCalibrator before the cuts",
                Status.NO_CALIBRATION,
            )

        continuum = Continuum(recorded, filter, trigger.threshold, scale)
        # Runs that shared their times of injection would share their errors, wherever a pulser is periodic.
        random = generator(self.seed + int((recorded["sample"] % 2**32).sum()), channel)
        near = math.ceil(_NEAR_FWHM * filter.fwhm)
        injector = Injector(
            events, pulse, vetoes, near, random, self.max_samples, site, continuum.is_new, loud_noise
        )
        count = self.pulses or int(np.clip(channel.recorded_samples // pulse.window, *_PULSES))
        pulses, found = continuum.inject(injector, count, edges)
        tried = pulses["tried"].sum()
        channel.note(f"{len(found):,} of {tried:,} injected pulses, small ones included, passed every step.")
        if tried < min(count, _PULSES[0]):
            channel.warn(
                f"Only {tried:,} of {count:,} pulses were injected before `max_samples` was reached, so the "
                "efficiency has larger errors."
            )
        doubts.check_energies(channel, pulses, found)
        if shape_cut and found["shape_ok"].all():
            cells = pulses["cell_kev"].copy()
            cells[found["pulse"]] *= shape_cut.real_over_injected(found["snr"] / noise_ratios(found, filter))
            pulses = pulses.with_columns(cell_kev=cells)

        sigma = trigger.sigma_measured if trigger.sigma_measured > 0 else filter.sigma
        threshold_kev, settled_kev = scale.to_kev([trigger.threshold, trigger.threshold + sigma])
        bands = response.bands(pulses, edges, threshold_kev, settled_kev)
        efficiency, covariance = response.efficiency(pulses, edges, bands)
        bins = response.bin_of(recorded["energy_kev"], edges)
        is_counted = (bins >= 0) & (bins < self.bins) & ~is_heater(recorded) & is_watched
        counts = np.bincount(bins[is_counted], minlength=self.bins)
        if events_cut_flow:
            doubts.check_cuts(channel, events_cut_flow, recorded)

        samples, ratios = np.array([channel.recorded_samples * (1 - dead_share(vetoes, channel))]), np.ones(1)
        # Loud noise triggers too, if the cuts keep its events.
        if loud_noise is not None and (noise_ratios(found, filter) > 1).any():
            samples = np.append(samples, loud_noise["stop"] - loud_noise["start"])
            ratios = np.append(ratios, loud_noise["sigma"] / filter.sigma)
        levels = scale.to_amplitude(edges)
        noise_counts = noise_triggers.expected(levels, sigma, trigger, samples / channel.rate_hz, ratios)
        spoiled = np.select(
            [
                efficiency == 0,
                edges[:-1] < settled_kev,
                noise_triggers.is_noisy(noise_counts, counts, efficiency),
            ],
            [Spoiled.NO_EFFICIENCY, Spoiled.TURN_ON, Spoiled.NOISE],
        )
        if spoiled.all():
            channel.warn(
                "Every bin is spoiled: the range is under the threshold, or hardly a pulse passes the cuts."
            )
        return Spectrum(
            edges=edges,
            counts=counts,
            counts_left_out=np.zeros_like(counts),
            noise_counts=noise_counts,
            spoiled=spoiled.astype(np.int32),
            efficiency=efficiency,
            covariance=covariance,
            response=response.response(pulses, edges, bands),
            exposure=(mass_kg or 1) * channel.recorded_samples / channel.rate_hz / TIME.factors["d"],
            per_kg=mass_kg is not None,
            sigma_kev=float(scale.to_kev(sigma)),
            threshold_kev=float(threshold_kev),
            cuts=tuple(sorted(cuts)),
        )

    @draws("Rate spectrum")
    def draw(self, figure: Figure, rate_spectrum: Spectrum) -> None:
        plots.draw_spectrum(figure, rate_spectrum)


def _with_dead_neighbours(channel: Channel, vetoes: Table, dead: Table) -> Table:
    """Add the time in which a neighbour was dead to the vetoes. As at an edge, no pulse is injected there."""
    both = Table.concat([vetoes, intervals(dead["start"], dead["stop"], VetoReason.EDGE)])
    own, total = dead_share(vetoes, channel), dead_share(both, channel)
    tell = channel.warn if 1 - total < (1 - own) / 2 else channel.note
    tell(
        f"A neighbour is dead in {(total - own) / max(1 - own, 1e-9):.1%} of the live time. That time is "
        "left out, and the efficiency allows for it. A smaller Coincidence.radius loses less."
    )
    return both


def _mass_kg(channel: Channel) -> float | None:
    if (mass_kg := channel.metadata.get("mass_kg")) is None:
        channel.warn("The input has no `mass_kg`, so the rate is per detector, and the exposure in days.")
    elif not 0 < mass_kg < math.inf:
        raise ChannelError(f"the input states a mass of {mass_kg:g} kg. Set `mass_kg` on it")
    return mass_kg
