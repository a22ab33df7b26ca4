"""From the traces of some pulses to the `Variations` of a detector, or to the finding that it has none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array, Channel, Result, Traces
from chainrun.plugins.detector.family import Family, Variations, shape_products
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.detector.template_fit import fit_template
from chainrun.plugins.variations import learning, starts
from chainrun.plugins.variations.learning import FEWEST_A_BAND, Fitted
from chainrun.plugins.variations.mixture import line_mixture
from chainrun.plugins.variations.sample import Coordinates, Sample

# A smaller pulse shows nothing of its shape.
LEAST_SNR = 20.0
# With fewer, half of them cannot judge what the other half has taught.
FEWEST_PULSES = 6 * FEWEST_A_BAND
# More pulses of one sensor add time, and little else.
_MOST_PULSES, _MOST_SAMPLES = 1200, 2**21
# The smallest pulses, whose shape is the first guess of the linear one, are this fraction of all.
_SMALLEST = 0.1
# A top is flattened once it rises by less than this fraction of what a linear sensor's would.
_FLATTENED = 0.85
# In sigmas. The template alone serves while the family differs from it by less.
_NEGLIGIBLE = 0.3
_RUNGS = 400
# A family that misses a larger fraction of the pulses of some size is warned of.
_MOST_LEFT = 0.05


@dataclass(frozen=True)
class SensorStart(Result):
    """What is known of a sensor before its variations are."""

    template: Template
    noise: NoiseModel
    height: float = 1.0
    delay: float = 0.0

    def pulse(self, times: Array) -> Array:
        return self.height * self.template(times - self.delay)


@dataclass(frozen=True)
class Finding:
    variations: Variations
    template: Template
    """The first sensor's smallest pulses, with the variations."""
    smallest: float
    """The amplitude of the smallest pulses that were learned from."""
    left: float
    """The fraction of the pulses of some size that is still not described."""
    has_line: bool

    def tell(self, channel: Channel) -> None:
        """Say what was found, and warn if the smallest pulses were not seen."""
        variations, family = self.variations, self.variations.families[0]
        if len(family.bend):
            channel.note(
                "The sensor saturates. Fitted amplitudes estimate those of a linear sensor. Far over the "
                "linear range their scale may be some percent off, so calibrate them with lines."
            )
        if len(family.size_terms):
            channel.warn(
                "The pulses change their shape with their size, and not by a response curve alone. The scale "
                "of large pulses may bend strongly, and their lines may be wide. Check both with lines."
            )
        if math.isfinite(start := variations.saturates_from):
            channel.note(f"From an amplitude of {start:.4g} on, the pulses are flagged as `saturated`.")
        if self.smallest > start:
            channel.warn(
                "Only saturated pulses were to be had, so the shape of the smallest ones is extrapolated, "
                "and the noise and the threshold may be off. Give a calibration input with small pulses too."
            )
        if self.left > _MOST_LEFT:
            channel.warn(
                f"Even with its variations, the template misses {self.left:.0%} of the pulses of some "
                "sizes, so those amplitudes are doubtful. Check that the pulses are all of one kind."
            )
        if terms := len(variations.spreads):
            channel.note(
                f"Pulses of one size vary in shape, which takes {terms} shape term{'s' * (terms > 1)}. "
                + (
                    "A line shows how the amplitude depends on that, so it is corrected."
                    if self.has_line
                    else "No line shows that the amplitude depends on that, so it is not corrected."
                )
            )


def warn_of_flat_top(channel: Channel, template: Template) -> None:
    """Warn if a template without variations seems to be that of saturated pulses."""
    if template.variations is None and template.has_flat_top:
        channel.warn(
            "The template has a flat top, so it seems that only saturated pulses were to be had. Smaller "
            "ones then get wrong amplitudes and fail cuts on their shape, and sigma is too low. Give a "
            "calibration input with small pulses too."
        )


def find_variations(
    traces: Traces,
    amplitudes: Array,
    sensors: Sequence[SensorStart],
    with_shapes: bool = True,
    only_with_shapes: bool = False,
) -> Finding | None:
    """Return None if the pulses have one shape, or are too few to show another.

    `traces` hold positive pulses, and `amplitudes` are what a linear filter makes of them. With
    `only_with_shapes` it also returns None, and soon, if the shape depends on the size alone.
    """
    if (chosen := _usable(traces, amplitudes, sensors[0])) is None:
        return None
    traces, amplitudes = chosen
    start, before = _Start(traces, amplitudes, sensors), float(np.median(traces.times))
    linear = start.fitted(sensors, amplitudes, traces.times)
    if only_with_shapes and not learning.varies_at_one_size(linear):
        return None
    best = learning.with_change_of_size(linear, start.truncated, start.by_area, start.tops)
    if with_shapes:
        best = learning.with_shape_terms(best)
    first = best.families[0]
    if len(first.shape_terms) == 0 and (only_with_shapes or len(first.bend) + len(first.size_terms) == 0):
        return None
    return _finding(learning.polished(best), amplitudes, np.arange(traces.length) - before, sensors)


def _usable(traces: Traces, amplitudes: Array, sensor: SensorStart) -> tuple[Traces, Array] | None:
    """Cut the clear pulses so that all arrive at about one index, and thin out crowded sizes."""
    sigma = sensor.noise.shortened(traces.length).sigma(sensor.template(traces.lags[0])) if len(traces) else 0
    if np.count_nonzero(is_clear := amplitudes > LEAST_SNR * sigma) < FEWEST_PULSES:
        return None
    early, late = np.quantile(traces.times[is_clear], [0.02, 0.98])
    traces = traces.around(math.floor(early), traces.length - (math.ceil(late) - math.floor(early)))
    is_clear &= ~starts.has_second_rise(traces, sensor.template)
    rows = np.flatnonzero(is_clear & np.isfinite(traces.samples).all(axis=(1, 2)))
    most = max(min(_MOST_PULSES, _MOST_SAMPLES // traces.samples[0].size), 2 * FEWEST_PULSES)
    # Half are spread evenly over the amplitudes, so that the sizes between the lines are seen too.
    rows = rows[np.argsort(amplitudes[rows], kind="stable")]
    if len(rows) > most:
        evenly = np.searchsorted(
            amplitudes[rows], np.linspace(amplitudes[rows[0]], amplitudes[rows[-1]], most // 2)
        )
        rows = rows[
            np.union1d(np.linspace(0, len(rows) - 1, most // 2).astype(int), evenly.clip(max=len(rows) - 1))
        ]
    # In order of time, which is unrelated to the size, so that even and odd pulses are alike.
    rows = np.sort(rows)
    return (traces.where(rows), amplitudes[rows]) if len(rows) >= FEWEST_PULSES else None


class _Start:
    """The first guesses from which each kind of family is fitted."""

    def __init__(self, traces: Traces, amplitudes: Array, sensors: Sequence[SensorStart]) -> None:
        self._traces, self._sensors, self._amplitudes = traces, sensors, amplitudes
        middle = float(np.median(traces.times))
        self._coordinates = [
            Coordinates.of(
                each.noise, traces.length, middle + each.delay + each.template.foot, each.template.late_decay
            )
            for each in sensors
        ]
        self._rows = [
            starts.levelled(traces.samples[:, k], middle + each.delay + 2 * each.template.onset)
            for k, each in enumerate(sensors)
        ]
        self.tops = [
            float(np.quantile(starts.heights(rows, each.template), 0.98))
            for rows, each in zip(self._rows, sensors, strict=True)
        ]

    def fitted(self, sensors: Sequence[SensorStart], sizes: Array, times: Array, steps: int = 2) -> Fitted:
        first, last = (
            -float(self._traces.times.min()),
            self._traces.length - float(np.median(self._traces.times)),
        )
        families = [
            learning.family_of(each.pulse, each.template, each.delay, first, last) for each in sensors
        ]
        sample = Sample.of(self._coordinates, self._traces.samples, sizes, times).compared(families)
        return Fitted(tuple(families), sample, sensors[0].template.rise).refitted(families, steps)

    def truncated(self) -> Fitted:
        sensors = self._smallest()
        return self.fitted(
            sensors, *starts.truncated_fit(self._rows[0], self._middles(), sensors[0].template), 0
        )

    def by_area(self) -> Fitted:
        sensors, times = self._smallest(), self._middles()
        template, lags = sensors[0].template, np.arange(self._traces.length) - times[:, None]
        sizes = starts.areas(self._rows[0], lags, template) / starts.areas(template(lags), lags, template)
        return self.fitted(sensors, np.maximum(sizes, self._amplitudes / 2), times, 0)

    def _middles(self) -> Array:
        return starts.crossings(self._rows[0], starts.heights(self._rows[0], self._sensors[0].template) / 2)

    def _smallest(self) -> list[SensorStart]:
        """Return the sensors with the templates of the smallest pulses."""
        sizes, times = self._amplitudes, self._middles()
        is_near = np.abs(times - np.median(times)) < 2 * self._sensors[0].template.rise + 1
        count = starts.smallest_count(sizes[is_near], max(round(_SMALLEST * len(sizes)), 2 * FEWEST_A_BAND))
        rows = np.flatnonzero(is_near)[np.argsort(sizes[is_near])][:count]
        found = []
        for own, sensor in zip(self._rows, self._sensors, strict=True):
            spacing, noise = (
                max(sensor.template.rise / 4, 1),
                sensor.noise.shortened(self._traces.length // 2),
            )
            template = fit_template(
                own[rows],
                sensor.height * sizes[rows],
                times[rows] + sensor.delay,
                sensor.template,
                noise,
                spacing,
            )
            found.append(replace(sensor, template=template))
        return found


def _finding(best: Fitted, linear_amplitudes: Array, lags: Array, sensors: Sequence[SensorStart]) -> Finding:
    is_used = best.sample.weights > 0
    sample, families = best.sample.where(is_used), best.families
    small, unit = _small_pulse(families[0], best.rise)
    families = tuple(
        replace(each, knots=each.knots - small.middle - families[0].knots[0] + _LEAD * best.rise)
        for each in families
    )
    errors = np.sqrt(np.einsum("nii->ni", sample.covariance))
    large = sample.snr >= np.median(sample.snr)
    powers = np.mean((sample.shapes**2 - errors[:, 2:] ** 2)[large] / sample.sizes[large, None] ** 2, axis=0)
    spreads = np.sqrt(np.maximum(powers, 1e-12))
    products = shape_products(sample.sizes, sample.shapes, spreads)
    mixture = line_mixture(sample.sizes, products, len(spreads), errors[:, 0], linear_amplitudes[is_used])

    factors = np.zeros(products.shape[1]) if mixture is None else mixture
    if mixture is None and len(families[0].bend) + len(families[0].size_terms) == 0:
        # With nothing to show a better one, the amplitude depends on the shape as the linear filter's did.
        design = np.column_stack([np.ones(len(sample)), sample.shapes / sample.sizes[:, None]])
        ratios = np.linalg.lstsq(design[large], (linear_amplitudes[is_used] / sample.sizes)[large])[0]
        factors[: len(spreads)] = ratios[1:] / ratios[0]

    sizes = np.linspace(0, 1, _RUNGS) ** 2 * sample.largest
    pulses = [each.pulses(np.tile(lags, (len(sizes), 1)), sizes) for each in families]
    departures = sum(
        s.noise.shortened(len(lags)).chi2(
            s.noise.shortened(len(lags)).levelled(p.values - sizes[:, None] * p.by_size[0])
        )
        for s, p in zip(sensors, pulses, strict=True)
    )
    fine = np.linspace(-best.rise, min(4 * best.rise + 3 * families[0].decay, lags[-1]), 1000)
    amplitudes = unit * sizes
    if len(families[0].size_terms) and not len(families[0].bend):
        # Such terms leave the scale of the sizes open. Under strong feedback the area is the energy.
        areas = np.maximum.accumulate(pulses[0].values.sum(axis=1)) / pulses[0].by_size[0].sum()
        amplitudes = unit * (areas + 1e-6 * sizes)
    tops = families[0].pulses(np.tile(fine, (len(sizes), 1)), sizes).values.max(axis=1)
    # The slope must stay low, since noise can bend a curve for a short way.
    steepest = np.maximum.accumulate((np.diff(tops) / np.diff(amplitudes))[::-1])[::-1]
    saturates = amplitudes[:-1][steepest < _FLATTENED].min(initial=np.inf)
    last_linear = np.argmax(np.append(np.asarray(departures)[1:], np.inf) > _NEGLIGIBLE**2)
    linear_up_to = 0 if len(spreads) else amplitudes[last_linear]
    variations = Variations(
        families,
        spreads,
        factors,
        sizes,
        amplitudes,
        float(linear_up_to),
        float(saturates),
    )
    smallest = float(variations.amplitude_of(np.sort(sample.sizes))[FEWEST_A_BAND])
    return Finding(
        variations,
        replace(small, variations=variations),
        smallest,
        best.change_with_size(),
        mixture is not None,
    )


# The small pulse begins with this many rise times of baseline.
_LEAD = 2


def _small_pulse(family: Family, rise: float) -> tuple[Template, float]:
    """Return the template that a family has at the size zero, and its height for a size of 1."""
    step = min(rise / 64, 1)
    times = np.arange(family.knots[0] - _LEAD * rise, family.knots[-1], step)
    values = family.pulses(times[None], np.zeros(1)).by_size[0]
    return Template(values, step), float(values.max())
