"""Injects a continuum of pulses, and says what each stands for and how it was measured."""

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Channel, Table
from chainrun.plugins.dsp.intervals import covered, largest_within, total_length
from chainrun.plugins.efficiency.injection import Injector
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.pulse.energy_scale import EnergyScale
from chainrun.plugins.quality.reasons import VetoReason
from chainrun.plugins.rates.response import cells
from chainrun.plugins.trigger.noise_monitor import noise_ratios

# Pulses from further outside the range hardly ever come into it: so many sigmas, and a share for the gain.
_MARGIN_SIGMAS, _MARGIN_SHARE = 6.0, 0.05
# Half of the pulses crowd round the threshold, in a peak of this half width.
_CROWD_SIGMAS = 2.0
# The density of pulses only has to be roughly as planned, since each is weighed by its own cell.
_DENSITY_POINTS = 4096


@dataclass(frozen=True)
class Continuum:
    """Pulses of every size that can be measured within a range."""

    recorded: Table
    """The events of the run itself."""
    filter: Filter
    threshold: float
    scale: EnergyScale

    def is_new(self, events: Table) -> Array:
        """Which events of the changed stream were not mostly there already.

        Two pulses that merge make one event. It is the larger one's, and the smaller one is lost.
        """
        near, recorded = math.ceil(self.filter.fwhm / 2), self.recorded
        before = largest_within(events["sample"], recorded["sample"], recorded["amplitude"], near, near)
        is_own = np.append(recorded["amplitude"], 0)[before] <= events["amplitude"] / 2
        return np.asarray(is_own & ~is_heater(events))

    def inject(self, injector: Injector, count: int, edges: Array) -> tuple[Table, Table]:
        """The pulses, as `response` takes them; and the events that they gave, with the row as `pulse`."""
        low, high = self._range(edges)
        pulses, found = injector.inject(injector.random.permutation(self._amplitudes(count, low, high)))
        sizes = pulses["amplitude"][found["pulse"]]
        # Likewise where the larger pulse had failed the cuts by itself.
        limits = 2 * sizes + self.threshold * noise_ratios(found, self.filter)
        found = found.where(_filtered_heights(found) < limits)

        # An injected pulse has no drift of the gain. It stands for the real one that is as high at that time.
        measured, corrections = np.full(len(pulses), np.nan), np.ones(len(pulses))
        measured[found["pulse"]] = found["energy_kev"]
        corrections[found["pulse"]] = found["amplitude"] / _filtered_heights(found)
        is_dead, shares = _strata(pulses["sample"], injector)
        order = np.lexsort([pulses["amplitude"], is_dead])
        widths = np.zeros(len(pulses))
        for stratum, share in enumerate(shares):
            rows = order[is_dead[order] == stratum]
            widths[rows] = share * cells(pulses["amplitude"][rows], low, high)
        sizes, widths = corrections * pulses["amplitude"], corrections * widths
        rows = Table(
            stratum=is_dead.astype(int),
            true_kev=self.scale.to_kev(sizes),
            cell_kev=self.scale.to_kev(sizes + widths / 2) - self.scale.to_kev(sizes - widths / 2),
            measured_kev=measured,
            tried=pulses["tried"],
        )
        return rows.where(order), found.with_columns(pulse=np.argsort(order)[found["pulse"]])

    def _range(self, edges: Array) -> tuple[float, float]:
        """The amplitudes to inject between, at any gain that the run's events show."""
        events = self.recorded.where(self.recorded["energy_kev"] > 0)
        gains = _filtered_heights(events) / self.scale.to_amplitude(events["energy_kev"])
        low, high = self.scale.to_amplitude(edges[[0, -1]])
        margin = _MARGIN_SIGMAS * self.filter.sigma
        low = (1 - _MARGIN_SHARE) * low * np.nanmin(gains, initial=1) - margin
        return max(low, 0), (1 + _MARGIN_SHARE) * high * np.nanmax(gains, initial=1) + margin

    def _amplitudes(self, count: int, low: float, high: float) -> Array:
        grid = np.linspace(low, high, _DENSITY_POINTS)
        crowd = np.arcsinh((grid - self.threshold) / (_CROWD_SIGMAS * self.filter.sigma))
        shares = ((crowd - crowd[0]) / np.ptp(crowd) + np.linspace(0, 1, len(grid))) / 2
        return np.asarray(np.interp((np.arange(count) + 0.5) / count, shares, grid))


def is_heater(events: Table) -> Array:
    """A plugin's trigger may know no heater."""
    return np.asarray(events.columns.get("heater", np.zeros(len(events))), bool)


def dead_share(vetoes: Table | None, channel: Channel) -> float:
    if vetoes is None:
        return 0.0
    dead = vetoes.where(vetoes["reason"] != VetoReason.GAP)
    return total_length(dead["start"], dead["stop"]) / channel.recorded_samples


def _strata(samples: Array, injector: Injector) -> tuple[Array, tuple[float, float]]:
    """Which pulses fell in dead time, and the shares of live and dead time in the whole run.

    Those shares are known exactly, so it does not matter how many pulses each kind of time happened to get.
    """
    vetoes = injector.vetoes
    share = dead_share(vetoes, injector.events.channel)
    is_dead = (
        np.zeros(len(samples), bool) if vetoes is None else covered(samples, vetoes["start"], vetoes["stop"])
    )
    return is_dead, (1 - share, share)


def _filtered_heights(events: Table) -> Array:
    return events.columns.get("amplitude_raw", events["amplitude"])
