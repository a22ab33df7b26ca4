"""Checks that a sensor's data still fit what was learned, whether from a calibration or from an earlier run.

Every sensor is checked in the same way, on its filtered samples. `sightings` says of each pulse where it
lies, which sign it has and how far it is from the filtered template. `Check` then looks at the whole run and
at each part of it, and names what has changed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Channel, Table
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.filter_design import full_width
from chainrun.plugins.dsp.robust import mad_sigma

# The noise is then 1% of a pulse's height, and can be taken out of its misfit.
SHAPE_SNR = 100.0
# Fewer may be knocks or spikes. A part of the run needs more, since there are several chances.
FEWEST_SIGHTINGS, _FEWEST_A_PART = 5, 20
_MOST_PARTS = 8
# The shape has changed if the misfit exceeds the first times the usual one, plus the second. Pulses that are
# 5% longer have a misfit of 0.013.
_MISFIT_RATIO, _MISFIT_TOLERANCE = 1.5, 0.005
# This is assumed where the misfit of the pulses that were learned from is not known.
_USUAL_MISFIT = 0.01
# A dip with a larger misfit, beyond its noise, is a disturbance and no inverted pulse.
_PULSE_LIKE = 0.05
# Two runs of one detector agree to about this fraction, besides their statistical errors.
NOISE_AGREEMENT = 0.1


def compared_width(response: Array) -> int:
    """Return how many samples round its peak `sightings` needs of each pulse."""
    peak = int(response.argmax())
    room = min(peak, len(response) - 1 - peak) - peaks.HALF_WIDTH
    return 2 * (max(min(math.ceil(2 * full_width(response)), room), 1) + peaks.HALF_WIDTH) + 1


def sightings(rows: Array, response: Array) -> Table:
    """Compare the largest pulse of each row with the filtered template: one `response`, or one for each row.

    The rows are filtered samples in units of their noise. The columns of the result are the pulse's `sign`,
    its `place` in the row, its `snr`, and its `misfit`. That is the RMS difference round the peak, beyond
    what the noise gives, as a fraction of the height.
    """
    responses = np.atleast_2d(response)
    width = compared_width(responses[len(responses) // 2])
    expected = _tops(responses, width)[0]
    found = []
    for sign in (1, -1):
        shapes, places, heights = _tops(sign * rows, width)
        squares = np.mean((shapes - expected) ** 2, axis=1)
        misfits = np.sqrt(np.maximum(squares - heights**-2.0, 0))
        # A filter's trough may be deeper than its peak is high, so the better match decides.
        scores = heights * np.maximum(1 - np.sqrt(squares / np.mean(expected**2, axis=1)), 0.01)
        found.append(np.array([np.full(len(rows), sign), places, heights, misfits, scores]))
    signs, places, heights, misfits, _ = np.where(found[1][-1] > found[0][-1], found[1], found[0])
    return Table(sign=signs, place=places, snr=heights, misfit=misfits)


def _tops(rows: Array, width: int) -> tuple[Array, Array, Array]:
    """Return each row round its maximum, with a height of 1, and the place and height of that maximum."""
    tops, half = rows.argmax(axis=1), width // 2
    near = np.take_along_axis(
        rows, (tops[:, None] + np.arange(-half, half + 1)).clip(0, rows.shape[1] - 1), axis=1
    )
    offsets, heights = peaks.refine(near[:, half - peaks.HALF_WIDTH : half + peaks.HALF_WIDTH + 1])
    heights = np.maximum(heights, 1e-3)
    return peaks.read_later(near, offsets) / heights[:, None], tops + offsets, heights


def usual_misfit(seen: Table) -> float:
    """Return the lower quartile of the large pulses' misfit, which pile-up does not affect, or NaN."""
    misfits = seen["misfit"][seen["snr"] >= SHAPE_SNR]
    return float(np.quantile(misfits, 0.25)) if len(misfits) >= FEWEST_SIGHTINGS else math.nan


def parts_of(rows: Table, fewest: int = _FEWEST_A_PART) -> list[Table]:
    """Cut rows into a few parts of the run, each with at least `fewest`, or else into one."""
    rows = rows.sorted_by("sample")
    count = min(max(len(rows) // fewest, 1), _MOST_PARTS)
    return [rows.where(each) for each in np.array_split(np.arange(len(rows)), count)]


@dataclass(frozen=True)
class Check:
    """Warns of the changes in one sensor. The tables that it takes place their rows by `sample`."""

    channel: Channel
    sensor: str
    """What the messages call the sensor."""
    learned: str = "learned"
    """What the messages call the results: `learned`, or `reused`."""

    def is_inverted(self, seen: Table, if_so: str) -> bool:
        """Warn if the pulses have changed their sign, and return whether they have in the whole run.

        `if_so` says what the step does about that.
        """

        def has_changed(part: Table) -> bool:
            dips = (part["sign"] < 0) & (part["misfit"] < _PULSE_LIKE + 2 / part["snr"])
            return bool(np.count_nonzero(dips) >= max(FEWEST_SIGHTINGS, int(np.sum(part["sign"] > 0))))

        if (when := self._when(parts_of(seen), has_changed)) is not None:
            advice = "Their amplitudes are wrong there. Analyse that part by itself." if when else if_so
            self.warn("average pulse", f"the pulses of {self.sensor} have the opposite sign{when}", advice)
        return when == ""

    def shape(self, seen: Table, usual: float) -> None:
        """Warn if large pulses fit the template worse than those did whose misfit was `usual`."""
        limit = _MISFIT_RATIO * (_USUAL_MISFIT if math.isnan(usual) else usual) + _MISFIT_TOLERANCE
        parts = parts_of(seen.where(seen["snr"] >= SHAPE_SNR))
        if (when := self._when(parts, lambda part: usual_misfit(part) > limit)) is not None:
            self._warn_of_shape(float(np.nanmax([usual_misfit(part) for part in parts])), when)

    def mean_shape(self, seen: Table, limits: Array) -> None:
        """As `shape`, where each row is the mean pulse of one part of the run and has a limit of its own."""
        parts = parts_of(seen.with_columns(limit=limits), 1)
        if (
            when := self._when(parts, lambda part: bool(np.median(part["misfit"] - part["limit"]) > 0))
        ) is not None:
            self._warn_of_shape(float(seen["misfit"][np.argmax(seen["misfit"] - limits)]), when)

    def _warn_of_shape(self, misfit: float, when: str) -> None:
        self.warn(
            "average pulse",
            f"the large pulses of {self.sensor} differ from it by {misfit:.1%} of their height{when}",
            "Their amplitudes may be off by about as much. Learn from a run with pulses like these.",
        )

    def noise(self, readings: Table, error: float, if_so: str) -> None:
        """Warn if the `value`s of filtered noise, in units of the learned sigma, do not spread by 1.

        `error` is the relative error of the learned sigma.
        """

        def has_changed(part: Table) -> bool:
            # The median absolute deviation has an error of 1.17 over the root of the count.
            allowed = math.log1p(NOISE_AGREEMENT) + 3 * math.hypot(1.17 / math.sqrt(len(part)), error)
            return not math.exp(-allowed) <= mad_sigma(part["value"]) <= math.exp(allowed)

        readings = readings.where(np.isfinite(readings["value"]))
        if len(readings) < _FEWEST_A_PART:
            return
        parts = parts_of(readings, 10 * _FEWEST_A_PART)
        when = self._when(parts, has_changed)
        if when is None and has_changed(readings):
            when, parts = "", [readings]
        if when is not None:
            ratios = [float(mad_sigma(part["value"])) for part in parts if has_changed(part)]
            self.warn_of_noise(float(np.median(ratios)), if_so, when)

    def warn_of_noise(self, ratio: float, if_so: str, when: str = "") -> None:
        self.warn("noise", f"the filtered noise of {self.sensor} is {ratio:.3g} times as high{when}", if_so)

    def warn(self, result: str, change: str, consequence: str) -> None:
        self.channel.warn(
            f"The data no longer fit the {self.learned} {result}: in '{self.channel.input}', {change}. "
            f"{consequence}"
        )

    def _when(self, parts: list[Table], has_changed: Callable[[Table], bool]) -> str | None:
        """Say in which parts something has changed. It is empty for all of them, and None for none."""
        changed = [part for part in parts if has_changed(part)]
        if len(changed) in (0, len(parts)):
            return "" if changed else None
        if not self.channel.has_clock:
            return " in part of the run"
        first, last = (
            at / self.channel.rate_hz for at in (changed[0]["sample"][0], changed[-1]["sample"][-1])
        )
        return f" at times between {first:.6g} s and {last:.6g} s"
