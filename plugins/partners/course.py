"""How a partner's sign and delay differ from the learned ones along a run, as when two clocks drift apart."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from chainrun.core import Array, Result, Table, Traces
from chainrun.plugins.detector.agreement import FEWEST_SIGHTINGS, SHAPE_SNR, Check, compared_width, sightings
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.scan import DISCOVERY_SIGMAS, PulseScan
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.robust import median_and_error

# A course is followed if it raises the pulses that it was not fitted to by this fraction, and by this many
# of that gain's errors.
_WORTH_FOLLOWING, _SURE_SIGMAS = 0.003, 4.0
_MOST_KNOTS = 64
# A row holds a pulse of its own if its peak, for what is expected, is this many times the upper quartile.
_OUTLIER_RATIO = 3.0
# If the pulses should add up to this many sigmas and show none, something is wrong with the partner.
_UNMISSABLE_SIGMAS = 30.0
# A mean pulse may differ from the template by this fraction, besides twice the noise of either.
_MISFIT_TOLERANCE = 0.02
# The ratio of two sensors' heights changes by this fraction with the energy alone.
_RATIO_TOLERANCE = 0.05
# A smaller loss of amplitude is only noted, if it is followed.
_NOTICEABLE_LOSS = 0.02


@dataclass(frozen=True)
class Course(Result):
    """The sign and the extra delay, in samples, at some sample numbers. With none, nothing has changed."""

    samples: Array = field(default_factory=lambda: np.empty(0))
    signs: Array = field(default_factory=lambda: np.empty(0))
    delays: Array = field(default_factory=lambda: np.empty(0))

    @property
    def varies(self) -> bool:
        return len(self.samples) > 1

    @property
    def usual(self) -> tuple[int, float]:
        """The sign and the delay of most of the run."""
        return (1 if self.signs.sum() >= 0 else -1), float(np.median(self.delays)) if len(
            self.delays
        ) else 0.0

    def at(self, samples: Array) -> tuple[Array, Array]:
        """Return the signs and the delays. Delays lie on straight lines, which go on beyond the ends."""
        if not self.varies:
            return np.full(len(samples), self.usual[0]), np.full(len(samples), self.usual[1])
        later = np.searchsorted(self.samples, samples).clip(1, len(self.samples) - 1)
        part = (samples - self.samples[later - 1]) / np.diff(self.samples)[later - 1]
        delays = self.delays[later - 1] + part.clip(-1, 2) * np.diff(self.delays)[later - 1]
        return self.signs[later - (part < 0.5)], delays


@dataclass(frozen=True)
class Scanned:
    """A partner's filtered samples round the first channel's pulses, in order of time.

    They are in units of the filtered noise, and each pulse is expected in the middle of its row.
    """

    rows: Array
    samples: Array
    expected: Array
    """The height that each pulse should have, in the same units."""
    response: Array
    """The filtered template."""

    @classmethod
    def of(cls, traces: Traces, amplitudes: Array, template: Template, noise: NoiseModel) -> Scanned:
        """`traces` hold positive pulses, which are expected at their `times` with these `amplitudes`."""
        chosen = np.flatnonzero(np.isfinite(traces.rows).all(axis=1))
        chosen = chosen[np.argsort(traces.starts[chosen], kind="stable")]
        traces, length = traces.where(chosen), traces.length
        noise = noise.shortened(length)
        scan = PulseScan.of(template, noise, length)
        shape = template(np.arange(length) - (np.median(traces.times) if len(traces) else length / 2))
        snr = scan.snr(traces.rows - traces.rows[:, :1], noise)[:, None, 1:]
        rows = _read_round(replace(traces, samples=snr, times=traces.times + template.onset), length // 2)
        expected = amplitudes[chosen] / noise.sigma(shape)
        sizes = np.abs(rows).max(axis=1) / (expected + DISCOVERY_SIGMAS)
        usual = sizes <= _OUTLIER_RATIO * (np.quantile(sizes, 0.75) if len(sizes) else 0)
        return cls(rows[usual], traces.starts[usual], expected[usual], scan.snr(shape[None], noise)[0, 1:])

    @property
    def weights(self) -> Array:
        """The expected heights, capped so that a few very large pulses cannot decide the result."""
        return np.asarray(np.minimum(self.expected, np.quantile(self.expected, 0.9)))

    def course(self) -> Course:
        """Return the simplest course that is as good as any, judged on pulses that it was not fitted to."""
        if len(self.rows) <= FEWEST_SIGHTINGS:
            return Course()
        weights, halves = self.weights, [self._where(slice(first, None, 2)) for first in (0, 1)]
        best, best_seen, knots = 0, self._heights(Course()), 1
        while knots <= min(_MOST_KNOTS, len(self.rows) // 4):
            seen = np.empty(len(self.rows))
            for first in (0, 1):
                seen[first::2] = halves[first]._heights(halves[1 - first]._fitted(knots))
            gains = weights * (seen - best_seen)
            error = np.std(gains - gains.sum() * weights**2 / (weights @ weights), ddof=1) * math.sqrt(
                len(gains)
            )
            if gains.sum() > max(_SURE_SIGMAS * error, _WORTH_FOLLOWING * abs(weights @ best_seen)):
                best, best_seen = knots, seen
            knots *= 2
        return self._fitted(best) if best else Course()

    def checked(self, check: Check, learned_snr: float, follows_drift: bool) -> Course:
        """Return the course, and warn of every change. `learned_snr` is that of the learned mean pulse."""
        if len(self.rows) <= FEWEST_SIGHTINGS:
            check.channel.note(
                f"'{check.channel.input}' has too few pulses to check those of {check.sensor}."
            )
            return Course()
        course = self.course()
        followed = self._along(course)
        if (snr := self._snr(followed)) < DISCOVERY_SIGMAS / 2:
            if np.linalg.norm(self.weights) > _UNMISSABLE_SIGMAS:
                check.warn(
                    "average pulse",
                    f"{check.sensor} shows no pulse at the times of {len(self.rows)} pulses of the first "
                    "channel",
                    "Unless these events really give it no signal, it is dead or on another clock, and its "
                    "amplitudes are only noise.",
                )
            return Course()
        self._tell_of(check, course, snr, follows_drift)
        seen = replace(self, rows=followed)._means(
            int(np.clip((snr / SHAPE_SNR) ** 2, 1, len(self.rows) // 8 + 1))
        )
        check.mean_shape(seen, _MISFIT_TOLERANCE + 2 / learned_snr + 2 / seen["snr"])
        return course

    def check_ratio(self, check: Check, course: Course) -> None:
        """Warn if a sensor on the same absorber has changed its gain against the first."""
        if len(self.rows) <= FEWEST_SIGHTINGS:
            return
        ratio, error = median_and_error(
            (self._heights(course) / self.expected)[self.expected >= np.median(self.expected)]
        )
        if abs(ratio - 1) > _RATIO_TOLERANCE + 4 * error:
            check.warn(
                "average pulse",
                f"the pulses of {check.sensor} are {ratio:.3g} times as high, against the first channel's",
                "The joint amplitudes are off by its part of that. Learn from a run like this one.",
            )

    def _tell_of(self, check: Check, course: Course, snr: float, follows_drift: bool) -> None:
        if course.varies and not follows_drift:
            what = "The amplitudes follow only the usual change. Analyse shorter parts of the run."
        else:
            what = "The amplitudes follow that."
        if (course.signs < 0).any():
            when = "" if (course.signs < 0).all() else " in part of the run"
            check.warn("average pulse", f"the pulses of {check.sensor} have the opposite sign{when}", what)
        loss = 1 - self._snr(self._along(replace(course, delays=0 * course.delays))) / snr
        if loss > _WORTH_FOLLOWING:
            delays = course.at(self.samples)[1]
            by = f"{delays.min():+.3g} to {delays.max():+.3g}" if course.varies else f"{delays[0]:+.3g}"
            change = f"the delay of {check.sensor} differs from the learned one by {by} samples"
            change += (
                ", which drifts along the run" * course.varies
                + f", and would cost {loss:.1%} of its amplitude"
            )
            if loss > _NOTICEABLE_LOSS or (course.varies and not follows_drift):
                check.warn("delay", change, what)
            else:
                check.channel.note(f"In '{check.channel.input}', {change}. {what}")

    def _where(self, rows: slice) -> Scanned:
        return Scanned(self.rows[rows], self.samples[rows], self.expected[rows], self.response)

    def _snr(self, rows: Array) -> float:
        return float(self.weights @ rows[:, rows.shape[1] // 2] / np.linalg.norm(self.weights))

    def _means(self, count: int) -> Table:
        """Return the `sightings` of the mean row in each of `count` parts of the run with equal signal."""
        weights = self.weights
        parts = np.minimum((np.cumsum(weights**2) - weights**2 / 2) * count // (weights @ weights), count - 1)
        shares = (parts == np.unique(parts)[:, None]) * weights
        shares /= np.linalg.norm(shares, axis=1, keepdims=True)
        return sightings(shares @ self.rows, self.response).with_columns(sample=shares**2 @ self.samples)

    def _fitted(self, knots: int) -> Course:
        seen = self._means(knots)
        seen = seen.where((seen["snr"] > DISCOVERY_SIGMAS) & (np.diff(seen["sample"], prepend=-np.inf) > 0))
        return Course(seen["sample"], seen["sign"], seen["place"] - self.rows.shape[1] // 2)

    def _heights(self, course: Course) -> Array:
        return self._along(course, 0)[:, 0]

    def _along(self, course: Course, reach: int | None = None) -> Array:
        """Return the rows as they would be if nothing had changed, with `reach` samples to either side."""
        signs, delays = course.at(self.samples)
        traces = Traces(self.rows[:, None], self.samples, self.rows.shape[1] // 2 + delays)
        reach = compared_width(self.response) if reach is None else reach
        return np.asarray(signs[:, None] * _read_round(traces, reach))


def _read_round(traces: Traces, reach: int) -> Array:
    """Return each row at its time and at `reach` whole samples to either side, with zeros beyond its ends."""
    near = traces.around(reach + peaks.HALF_WIDTH, 2 * (reach + peaks.HALF_WIDTH) + 1)
    return peaks.read_later(np.nan_to_num(near.rows), near.times - reach - peaks.HALF_WIDTH)
