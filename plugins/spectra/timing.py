"""What `Coincidence` learns about an array's timing, and what it tells the user of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chainrun.core import Array, Channel, Curve, Result, Table, describes
from chainrun.plugins.spectra import columns, lags

USUAL_WINDOW = 4
"""In samples. It also stands for `auto` in a run that shows no peak."""

# To each side of zero, in a channel's histogram of lags.
_BINS = 64
# A smaller loss of true coincidences is usual, from the jitter of pulses at the threshold.
_TOLERATED_LOSS = 0.03


@dataclass(frozen=True)
class ArrayTiming(Result):
    """The neighbours and the timing of all channels. Times are in samples."""

    channels: Table
    """A row for each, in order of `number`, with the ends of its recording and what was measured."""
    packed_adjacent: Array
    window: int
    bin_width: int

    @cached_property
    def adjacent(self) -> Array:
        return np.unpackbits(self.packed_adjacent, axis=1, count=len(self.channels)).view(bool)

    def crystals(self, numbers: Array | int) -> Array:
        """Return the rows of these channel numbers."""
        return np.asarray(np.searchsorted(self.channels["number"], numbers))

    def neighbours(self, number: int) -> list[int]:
        is_near = np.unpackbits(self.packed_adjacent[self.crystals(number)], count=len(self.channels))
        return list(self.channels["number"][is_near.view(bool)].tolist())

    def of(self, channel: Channel, definition: str) -> Timing:
        own = {name: each[self.crystals(channel.number)] for name, each in self.channels.columns.items()}
        edges_s = (
            np.arange(-_BINS, _BINS + 2) * self.bin_width - self.bin_width // 2 - 0.5
        ) / channel.rate_hz
        x_title = "Time after a neighbour's event [s]"
        return Timing(
            delay_s=float(own["delay"] / channel.rate_hz),
            delay_error_s=float(own["error"] / channel.rate_hz),
            shift_s=float(own["shift"] / channel.rate_hz),
            window_s=self.window / channel.rate_hz,
            neighbours=len(self.neighbours(channel.number)),
            missing_neighbours=int(own["missing"]),
            accidental_fraction=float(own["accidental"]),
            lags=Curve("Lags, after any correction", x_title, "Pairs per bin", edges_s, own["lags"] * 1.0),
            definition=definition,
        )


@dataclass(frozen=True)
class Timing(Result):
    """One channel's delay, and how its coincidences were found."""

    delay_s: float
    delay_error_s: float
    shift_s: float
    window_s: float
    neighbours: int
    missing_neighbours: int
    """Those that failed, or that the table of positions has and the run has not."""
    accidental_fraction: float
    lags: Curve
    definition: str
    """Which events of other channels count towards the multiplicity, in words."""

    @describes(columns.TIMING)
    def summary(self) -> dict[str, float]:
        return {
            "delay_s": self.delay_s,
            "delay_error_s": self.delay_error_s,
            "delay_corrected_s": self.shift_s,
            "coincidence_window_s": self.window_s,
            "neighbours": self.neighbours,
            "accidental_fraction": self.accidental_fraction,
        }

    def headline(self) -> dict[str, str]:
        return {"delay corrected": f"{1000 * self.shift_s:.4g} ms"} if self.shift_s else {}

    def objects(self) -> dict[str, Curve]:
        return {"coincidence_lags": self.lags}


def measured(
    channels: Mapping[int, Channel],
    pairs: lags.Pairs,
    events: Array,
    window: int | None,
    shifts: Array | None,
) -> tuple[Table, int, int]:
    """Return the measured columns of `ArrayTiming.channels`, the window and the bin width, and warn.

    `events` is the number of each channel's events that `pairs` stands for. A window or shifts that are None
    are chosen here.
    """
    told = list(channels.values())
    peaks = lags.find_peaks(pairs)
    delays, errors = lags.fit_delays(peaks, len(told))
    if shifts is None:
        shifts = lags.whole_shifts(delays, errors)
        if shifts.any() and not lags.shifts_help(pairs):
            for late in np.flatnonzero(shifts):
                told[late].note("Its delay is not corrected: that did not help on pairs that were held out.")
            shifts = np.zeros_like(shifts)
    if window is None:
        window = lags.window_for(pairs, peaks, delays) if len(peaks.lag) else USUAL_WINDOW
    missed, is_missed = lags.missed_peaks(pairs, shifts, window)
    _warn_of_missed(told, missed.where(missed["fraction"] > _TOLERATED_LOSS), window)

    crystal, left = pairs.from_both_sides(pairs.left_by(shifts))
    is_accidental = np.tile(~peaks.is_inside & ~is_missed, 2) & (
        np.abs(np.tile(pairs.lag, 2)) > pairs.reach // 2
    )
    density = np.bincount(crystal, is_accidental, len(told)) / (2 * (pairs.reach - pairs.reach // 2))
    accidental = -np.expm1(-density * (2 * window + 1) / np.maximum(events, 1))
    for channel, *own in zip(
        told, delays, shifts, lags.drifts(pairs, peaks, is_missed), accidental, strict=True
    ):
        _tell(channel, *own)

    width = -(-pairs.reach // _BINS)
    bins = (left + width // 2) // width + _BINS
    cells = (crystal * (2 * _BINS + 1) + bins)[(bins >= 0) & (bins <= 2 * _BINS)]
    counts = np.bincount(cells, minlength=len(told) * (2 * _BINS + 1)).reshape(len(told), -1).astype(np.int32)
    return Table(delay=delays, error=errors, shift=shifts, accidental=accidental, lags=counts), window, width


def _warn_of_missed(told: list[Channel], missed: Table, window: int) -> None:
    """Tell each channel of its worst peak outside the window."""
    worst = {}
    for first, second, lag, fraction in zip(*missed.sorted_by("fraction").columns.values(), strict=True):
        worst[first], worst[second] = (second, -lag, fraction), (first, lag, fraction)
    for crystal, (other, lag, fraction) in worst.items():
        channel = told[crystal]
        channel.warn(
            f"About {fraction:.0%} of its coincidences with channel {told[other].number} lie near "
            f"{_time(lag, channel)}, outside the window of {_time(window, channel)}, and pass for single "
            "hits. Widen `window`, or give `delays`."
        )


def _tell(channel: Channel, delay: float, shift: int, drift: float, accidental: float) -> None:
    if math.isnan(delay):
        channel.note("Its coincidences show no peak, so its delay is not known.")
    if shift:
        channel.note(f"A delay of {_time(shift, channel)} is taken off its times before they are compared.")
    if drift >= 1:
        channel.warn(
            f"Its delay against its neighbours drifts by {_time(drift, channel)} or more during the run, and "
            "only one delay is corrected. Check the clocks, and that `window` covers the drift."
        )
    if accidental > 0.5:
        channel.warn(
            f"{accidental:.0%} of its events have an accidental coincidence. Give `positions` and a small "
            "`radius`, shorten `window`, or put a Select on `snr` before this step."
        )


def _time(samples: float, channel: Channel) -> str:
    return f"{1000 * samples / channel.rate_hz:.4g} ms"
