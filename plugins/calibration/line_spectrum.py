"""The particle pulses of a run and the peaks among them, for the stabiliser and the calibrator."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Result, Table
from chainrun.plugins.calibration.baselines import resting_baselines
from chainrun.plugins.calibration.gain import sharpest_slope
from chainrun.plugins.dsp.spectral_peaks import find_peaks
from chainrun.plugins.filters.linear_filter import Filter

# Keeps noise triggers and the turn-on, which look like a peak, out of the spectrum.
_LOWEST_SNR = 10.0
# Enough to show the strongest lines of a source.
_ENOUGH_EVENTS = 300
# Drift between two runs can be several times the drift within either.
_SAME_SETTING_SPREADS = 8.0


@dataclass(frozen=True)
class BaselineRange(Result):
    """Where a run's baseline lay: its median, and a spread that is the RMS for Gaussian drift."""

    centre: float
    spread: float

    @classmethod
    def of(cls, baselines: Array) -> BaselineRange:
        if len(baselines) == 0:
            return cls(math.nan, 1.0)
        low, centre, high = np.quantile(baselines, [0.05, 0.5, 0.95]).tolist()
        return cls(centre, (high - low) / 3.29 or 1.0)

    def scaled(self, baselines: Array | float) -> Array:
        return np.asarray((baselines - self.centre) / self.spread)

    def is_near(self, other: BaselineRange) -> bool:
        """Whether drift explains the step between two runs. If not, the offset was probably set anew."""
        return abs(other.centre - self.centre) <= _SAME_SETTING_SPREADS * max(self.spread, other.spread)


def with_thermometers(events: Table, filter: Filter) -> Table:
    """Adds the baseline as `quick`, and makes `baseline` the slow one wherever that is known."""
    quick = resting_baselines(events["sample"], events["baseline"], filter.polarity, filter.window)
    slow = events.columns.get("baseline_slow", quick)
    return events.with_columns(quick=quick, baseline=np.where(np.isfinite(slow), slow, quick))


def measurable(events: Table, filter: Filter) -> Table:
    """The events whose amplitude means something, with their thermometers."""
    events = with_thermometers(events, filter)
    usable = np.isfinite(events["quick"]) & np.isfinite(events["amplitude"]) & ~events["saturated"]
    # A pulse on another's lobe reads low. At a rate where nearly all do, they are better than none.
    alone = usable & ~np.any([events[name] for name in ("in_veto", "pile_up") if name in events], axis=0)
    return events.where(alone if alone.sum() > min(usable.sum() / 4, _ENOUGH_EVENTS) else usable)


@dataclass(frozen=True)
class LineSpectrum:
    """Particle pulses well over the noise, with any drift that their own lines show taken out."""

    events: Table
    amplitudes: Array
    """As they would be at the median baseline."""
    baselines: BaselineRange
    drift: float
    """The change of gain for one spread of the baseline."""
    peaks: Table

    @classmethod
    def of(cls, events: Table, filter: Filter) -> LineSpectrum:
        """`events` come from `measurable`."""
        baselines = BaselineRange.of(events["baseline"])
        events = events.where(~events["heater"] & (events["amplitude"] > _LOWEST_SNR * filter.sigma))
        x = baselines.scaled(events["baseline"])
        drift = sharpest_slope(x, events["amplitude"])
        amplitudes = events["amplitude"] / (1 + drift * x.clip(-8, 8))
        return cls(events, amplitudes, baselines, drift, find_peaks(amplitudes, filter.sigma))
