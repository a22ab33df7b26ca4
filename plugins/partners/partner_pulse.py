"""A partner's pulse, from its traces at the first channel's pulses. No single one of them needs to show."""

import math
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array, Traces
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.scan import DISCOVERY_SIGMAS, PulseScan
from chainrun.plugins.detector.template import Template
from chainrun.plugins.detector.template_fit import fit_template, knot_spacing
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.robust import mad_sigma, running_median
from chainrun.plugins.partners.course import Course, Scanned
from chainrun.plugins.pulse.shape_model import SmoothPulse, fit_pulse

# Each round weighs and rejects rows by the pulse that the last one found.
_ROUNDS = 3
# A row is compared with at least this many of like height.
_FEWEST_NEIGHBOURS = 15
# Neighbours are so many that their summed signal has about this many sigmas.
_SIGMAS_OF_NEIGHBOURS = 5.0
# Pulses over this many sigmas count alike: larger ones have less noise, but are less like those at threshold.
_AMPLE_SIGMAS = 1000.0
# Loses about 1% of clean rows. The second number keeps the limit above the noise's own chi-square.
_OUTLIER_SIGMAS, _LEAST_SPREAD = 3.0, 0.1
# A free spline has up to this many more parameters than the smooth pulse. By Akaike's criterion it must lower
# the chi-square by twice that.
_SPLINE_PARAMETERS = 50
# The spline is fitted to this many partial means, whose scatter shows it the noise.
_PARTIAL_MEANS = 16
# The smooth fit whitens hundreds of trial pulses, each at a cost of the square of this order.
_LONGEST_ORDER = 1024
# This fraction of the rows at either end may lie too far from the others to be aligned with them.
_STRAY = 0.05


@dataclass(frozen=True)
class PartnerPulse:
    template: Template
    height: float
    """With its sign, for a height of 1 in the first channel."""
    delay: float
    """In samples, from the middle of the first channel's rise to the middle of its own."""
    snr: float
    """Of the mean."""
    count: int

    @property
    def polarity(self) -> int:
        return 1 if self.height > 0 else -1

    def followed(self, course: Course) -> "PartnerPulse":
        """Return the pulse with the sign and the delay that it has in most of a run."""
        sign, delay = course.usual
        return replace(self, height=sign * self.height, delay=self.delay + delay)

    def summary(self, role: str, sigma: float, course: Course, rate_hz: float) -> dict[str, float]:
        usual = self.followed(course)
        figures = {
            "sigma": sigma,
            "polarity": usual.polarity,
            "delay_s": usual.delay / rate_hz,
            "height": abs(usual.height),
        }
        return {f"{role}_{name}": value for name, value in figures.items()}

    def scanned(self, traces: Traces, heights: Array, noise: NoiseModel) -> Scanned:
        """Filter the partner's traces at the first channel's pulses of these heights."""
        own = replace(traces, samples=self.polarity * traces.samples, times=traces.times + self.delay)
        return Scanned.of(own, heights * abs(self.height), self.template, noise)


@dataclass(frozen=True)
class _Match:
    """The rough pulse that shows best in a mean."""

    snr: float
    height: float
    pulse: SmoothPulse
    start: int
    shape: Array


def partner_pulse(traces: Traces, heights: Array, noise: NoiseModel) -> PartnerPulse | None:
    """Return the partner's pulse, or None if the mean of its traces shows none.

    `heights` and `traces.times` are those of the first channel's pulses.
    """
    order = np.argsort(heights, kind="stable")
    traces, heights, found = traces.where(order), heights[order], None
    for _ in range(_ROUNDS):
        if (better := _averaged(traces, heights, noise)) is None:
            break
        # If the two clocks drift apart, the mean is smeared until the rows follow the drift.
        if not (course := (found := better).scanned(traces, heights, noise).course()).varies:
            break
        signs, delays = course.at(traces.starts)
        traces = replace(traces, samples=traces.samples * signs[:, None, None], times=traces.times + delays)
    return found


def _averaged(traces: Traces, heights: Array, noise: NoiseModel) -> PartnerPulse | None:
    rows, before = _aligned(traces)
    if not (is_whole := np.isfinite(rows).all(axis=1)).any():
        return None
    rows, heights = rows[is_whole], heights[is_whole]
    noise = noise.shortened(min(rows.shape[1] // 2, _LONGEST_ORDER) + 1)
    weighed, search = noise.weighed(noise.levelled(rows)), _Search(noise, rows.shape[1], before)
    powers = np.vecdot(rows, weighed)
    # At first the signal is taken to follow the height. The cap keeps a few muons from deciding the result.
    weights = np.minimum(heights, np.quantile(heights, 0.9)) * _agree(powers)
    for _ in range(_ROUNDS):
        weights = weights / (weights @ heights)
        if (match := search.best(weights @ weighed, float(np.linalg.norm(weights)))).snr < DISCOVERY_SIGMAS:
            return None
        sigma, mean = noise.sigma(match.shape), weights @ rows
        yields = weighed @ match.shape * sigma**2 / match.height / heights
        # Alphas give less light than gammas. The neighbours in height show what to expect, with little noise.
        neighbours = round(len(rows) * (_SIGMAS_OF_NEIGHBOURS / match.snr) ** 2)
        if not (
            expected := heights * np.maximum(running_median(yields, max(neighbours, _FEWEST_NEIGHBOURS)), 0)
        ).any():
            break
        agree = _agree(powers - 2 * expected * (weighed @ mean) + expected**2 * (weights @ weighed @ mean))
        weights = agree * expected / (1 + (expected * match.height / sigma / _AMPLE_SIGMAS) ** 2)
    weights = weights / (weights @ heights)
    match = search.best(weights @ weighed, float(np.linalg.norm(weights)))
    sign = math.copysign(1, match.height)
    template, fit = _shape(sign * rows, heights, weights, noise, match)
    snr = float(fit["size"][0] / fit.error("size")[0] / np.linalg.norm(weights))
    return PartnerPulse(
        template, sign * fit["size"][0], fit["time"][0] - before, snr, int(np.count_nonzero(weights))
    )


def _aligned(traces: Traces) -> tuple[Array, int]:
    """Return the rows, read between their samples so that every event lies at one index, and that index."""
    if len(traces) == 0:
        return traces.rows, 0
    margin = peaks.HALF_WIDTH + 1
    before = math.floor(np.quantile(traces.times, _STRAY, method="lower")) - margin
    after = traces.length - math.ceil(np.quantile(traces.times, 1 - _STRAY, method="higher")) - margin
    near = traces.around(before + peaks.HALF_WIDTH, before + after + 2 * peaks.HALF_WIDTH)
    return peaks.read_later(near.rows - near.rows[:, :1], near.times - before - peaks.HALF_WIDTH), before


def _agree(chi2: Array) -> Array:
    """Return which rows leave no more than their neighbours in height do."""
    logs = np.log(np.maximum(chi2, np.finfo(float).tiny))
    excess = logs - running_median(logs, 2 * _FEWEST_NEIGHBOURS)
    return np.asarray(excess <= _OUTLIER_SIGMAS * max(float(mad_sigma(excess)), _LEAST_SPREAD))


class _Search:
    """Tries pulses of either sign, with decay times from a sample to half a row, near the index `middle`."""

    def __init__(self, noise: NoiseModel, length: int, middle: int) -> None:
        self._starts = slice(max(middle - length // 4, middle // 8 + 1), middle + length // 4)
        self._scans = []
        for decay in 2.0 ** np.arange(max(np.log2(length / 2), 1)):
            shape = (pulse := SmoothPulse(decay / 4, decay))(np.arange(length))
            self._scans.append((pulse, PulseScan.of_shape(shape / shape.max(), shape, noise)))

    def best(self, weighed: Array, scale: float) -> _Match:
        """`weighed` is C⁻¹ times a mean, whose noise is `scale` times that of a row."""
        found = []
        for pulse, scan in self._scans:
            heights, errors = (
                scan.overlaps(weighed[None])[0] / scan.variances,
                scale / np.sqrt(scan.variances),
            )
            place = self._starts.start + int(np.abs(heights / errors)[self._starts].argmax())
            found.append(
                _Match(abs(heights / errors)[place], heights[place], pulse, place - 1, scan.pulse(place))
            )
        return max(found, key=lambda match: match.snr)


def _shape(
    rows: Array, heights: Array, weights: Array, noise: NoiseModel, match: _Match
) -> tuple[Template, Fit]:
    """Return the template of the weighted mean of positive pulses, and its fit to that mean.

    A smooth pulse keeps the noise of a faint mean out of the template. A clear mean is worth a free spline.
    """
    mean, times, scale = weights @ rows, np.arange(rows.shape[1]) - match.start, np.linalg.norm(weights)
    level = noise.baseline_filter(len(mean))

    def fitted(template: Template, time: float) -> Fit:
        return Fit.of_pulse(Traces(mean[None, None], np.zeros(1, int), np.array([time])), template, noise)

    pulse, onset = fit_pulse(mean, times, lambda x: noise.whitened(x - x @ level) / scale, match.pulse)
    step = min(pulse.peak / 16, 1)
    smooth = Template(pulse(np.arange(times[0], times[-1], step) - onset), step)
    fit = fitted(smooth, smooth.middle)
    if fit.chi2[0] / scale**2 - fit.degrees < _SPLINE_PARAMETERS:
        return smooth, fit
    parts = np.arange(np.count_nonzero(weights)) % _PARTIAL_MEANS
    shares = np.zeros((parts.max() + 1, len(weights)))
    shares[parts, np.flatnonzero(weights)] = weights[weights > 0]
    sizes, arrivals = shares @ heights * fit["size"], np.full(len(shares), fit["time"][0])
    spacing = max(knot_spacing(smooth, match.snr), 1)
    spline = fit_template(shares @ rows, sizes, arrivals, smooth, noise, spacing)
    better = fitted(spline, fit["time"][0])
    is_worthwhile = (fit.chi2[0] - better.chi2[0]) / scale**2 > 2 * _SPLINE_PARAMETERS
    return (spline, better) if is_worthwhile else (smooth, fit)
