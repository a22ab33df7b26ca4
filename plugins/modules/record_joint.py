"""The joint fit of the triggered records of several sensors on one absorber.

Each sensor's records are whitened by its own noise model. What is left is the correlation between the
sensors, which is inverted frequency by frequency.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Array, Channel, ChannelError, Curve, Result, Table, Traces, describes
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.noise_estimate import taper
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.fitting.sensors_fit import SensorsFit
from chainrun.plugins.modules.joint_design import most_precise
from chainrun.plugins.partners import columns
from chainrun.plugins.partners.record_sensor import Pair, Pairing, RecordSensor, first_events
from chainrun.plugins.records.noise_source import find_quiet, noise_rows, rows_to_sample
from chainrun.plugins.records.outline import Outline
from chainrun.plugins.records.quiet_rows import FEWEST_ROWS
from chainrun.plugins.records.results import RecordFilter

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# From this many rows of noise on, the correlations at all lags are worth their statistical errors.
_ROWS_FOR_ALL_LAGS = 100
# This fraction of the pulse's RMS may be left out of the few vectors that stand for it at all times.
_LEFT_OUT = 1e-5


@dataclass(frozen=True)
class RecordModule(Result):
    """What is learned of a module's sensors."""

    sensors: Mapping[str, RecordSensor]
    """Those that have pulses, beginning with the first channel."""
    noises: Mapping[str, NoiseModel]
    """Those of all sensors."""
    correlations: Array
    """Of the whitened noise, by sensor, sensor and lag. The negative lags come last."""
    overfit: float
    """The factor by which weights that follow these correlations seem better than they are."""
    pairing: Pairing
    ridge: float = 0.0
    """The white noise that is added to each sensor, so that the weights do not rest on small differences."""
    gain: float = 1.0
    """What real pulses read without a correction, for a height of 1 in the first channel."""
    varied: SensorsFit | None = None
    """The fit with each sensor's family, if the pulses change their shape."""

    @describes(lambda module: columns.of_sensors(module.sensors))
    def summary(self) -> dict[str, float]:
        return {name: value for each in self.sensors.values() for name, value in each.summary().items()}

    def objects(self) -> dict[str, Curve]:
        return {name: curve for each in self.sensors.values() for name, curve in each.objects().items()}


@dataclass(frozen=True)
class JointWeights(Result):
    """The pulse at any arrival time is a sum of a few vectors, which `filters` measure in a record."""

    times: Array
    coordinates: Array
    """Of the pulse at each of `times`."""
    filters: Array
    """By vector, sensor and sample."""
    gram: Array
    """What each filter gives for each vector."""
    sigma: float

    @classmethod
    def of(cls, module: RecordModule, filter: RecordFilter) -> JointWeights:
        times, length, noises = filter.model.times, filter.window, list(module.noises.values())
        pulses = np.zeros((len(times), len(noises), length))
        for role, sensor in module.sensors.items():
            shapes = sensor.template(
                np.arange(length) - times[:, None] - sensor.delay - sensor.course.usual[1]
            )
            pulses[:, list(module.noises).index(role)] = sensor.polarity * sensor.height * shapes
        flat = (pulses / np.maximum(np.abs(pulses).max(axis=(0, 2), keepdims=True), 1e-300)).reshape(
            len(times), -1
        )
        powers, vectors = np.linalg.eigh(flat @ flat.T)
        coordinates = vectors[:, np.cumsum(powers) > _LEFT_OUT**2 * powers.sum()]
        levels = np.eye(len(noises))[:, :, None] * np.ones(length)
        levels, basis = (_whitened(each, noises) for each in (levels, np.tensordot(coordinates.T, pulses, 1)))
        levels /= np.linalg.norm(levels, axis=(1, 2), keepdims=True)

        later, earlier = np.split(module.correlations, 2, axis=2)
        gap = np.zeros((len(noises), len(noises), 2 * length - module.correlations.shape[2]))
        spectrum = np.fft.rfft(np.concatenate([later, gap, earlier], axis=2)).transpose(2, 0, 1)

        def weighed(rows: Array) -> Array:
            solved = np.linalg.solve(
                spectrum + module.ridge * np.eye(len(noises)), np.fft.rfft(rows, 2 * length).T
            )
            return np.fft.irfft(solved.T)[..., :length]

        filters, of_levels = weighed(basis), weighed(levels)
        filters -= np.tensordot(
            _dots(filters, levels) @ np.linalg.inv(_dots(of_levels, levels)), of_levels, 1
        )
        gram, usual = module.gain * _dots(filters, basis), coordinates[filter.model.usual]
        weights = np.fft.rfft(np.tensordot(usual, filters, 1) / (usual @ gram @ usual), 2 * length)
        variance = np.fft.irfft(np.einsum("if,fij,jf->f", weights.conj(), spectrum, weights))[0]
        sigma = module.overfit * float(np.sqrt(variance))
        return cls(times, coordinates, _whitened(filters, noises, transposed=True), gram, sigma)

    def amplitudes(self, traces: Traces, module: RecordModule) -> Array:
        """Return the joint amplitude of each row, at the time of the first channel."""
        samples = traces.samples - traces.samples[..., :1]
        for role, sensor in module.sensors.items():
            samples[:, traces.roles.index(role)] *= sensor.course.at(traces.starts)[0][:, None]
        found = np.vecdot(samples[:, None], self.filters).sum(axis=2)
        pulses = self._spline(traces.times)
        return np.asarray(np.vecdot(pulses, found) / np.vecdot(pulses, np.vecdot(pulses[:, None], self.gram)))

    @cached_property
    def _spline(self) -> CubicSpline[np.float64]:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.times, self.coordinates)


def module_traces(pairs: Iterable[Pair], events: Table) -> Traces:
    """Return the records of all sensors on the samples of the first. `pairs` begins with the first itself."""
    return Traces.of_module({pair.role: pair.traces(events) for pair in pairs})


def learn_module(
    channel: Channel,
    sensors: Mapping[str, RecordSensor],
    calm: Sequence[Pair],
    traces: Traces,
    filter: RecordFilter,
) -> RecordModule:
    """Add the noise's correlations to the sensors, and try the result on the clean pulses in `traces`."""
    if np.isfinite(traces.samples).all(axis=(1, 2)).mean() < 0.5:
        raise ChannelError(
            "a joint fit needs records of one length that begin together in all sensors, and most do not. If "
            "the sensors have a common trigger, set `pairing: number`"
        )
    outlines = [sensors[each.role].outline if each.role in sensors else filter.outline for each in calm]
    noises, white = _noise_of_all(calm, outlines, sensors, filter)
    if white.shape[0] < FEWEST_ROWS:
        raise ChannelError(
            f"'{calm[0].own.input}' has too few rows that are quiet in all sensors at once. Give noise "
            "records or a stream of the whole module with --input noise=PATH"
        )
    module = RecordModule(sensors, noises, *_correlations(white), calm[0].pairing)
    first = next(iter(sensors.values()))
    alone = first.polarity * Fit.of(traces, first.noise.model, pulse=first.template(traces.lags))["pulse"]

    def design(ridge: float) -> tuple[RecordModule, float, Array]:
        weights = JointWeights.of(trial := replace(module, ridge=ridge), filter)
        return trial, weights.sigma, weights.amplitudes(traces, trial) / alone

    best, gain = most_precise(design, channel.warn)
    return replace(best, gain=gain)


def _noise_of_all(
    calm: Sequence[Pair],
    outlines: Sequence[Outline],
    sensors: Mapping[str, RecordSensor],
    filter: RecordFilter,
) -> tuple[dict[str, NoiseModel], Array]:
    """Return each sensor's noise model, and the whitened rows that are quiet in all sensors at once."""
    first = calm[0].first
    if first.has_length(filter.window):
        every = module_traces(calm, first_events(first, filter, None, rows_to_sample(filter.window))).samples
    else:
        every = np.stack([noise_rows(pair.own, filter.window) for pair in calm], axis=1)
    quiets = [
        find_quiet(every[:, k], outlines[k], f"{pair.name} in '{first.input}'") for k, pair in enumerate(calm)
    ]
    noises = {
        p.role: sensors[p.role].noise.model if p.role in sensors else q.model
        for p, q in zip(calm, quiets, strict=True)
    }
    counts = np.bincount(np.concatenate([each.kept for each in quiets]), minlength=len(every))
    rows = every[counts == len(quiets), :, : min(each.rows.shape[1] for each in quiets)]
    short = [each.shortened(rows.shape[2]) for each in noises.values()]
    levelled = np.stack([each.levelled(rows[:, k]) for k, each in enumerate(short)], axis=1)
    return noises, _whitened(levelled, short) if len(rows) else rows


def _correlations(white: Array) -> tuple[Array, float]:
    """Return the `correlations` and the `overfit` of a `RecordModule`."""
    from scipy.signal.windows import parzen

    count, sensors, length = white.shape
    longest = max(length * min(count, _ROWS_FOR_ALL_LAGS) // _ROWS_FOR_ALL_LAGS, 2)
    # At a row's ends part of what the sensors share is cut off, which would look like noise of their own.
    weights = taper(length)
    spectra, samples = np.fft.rfft(white * weights, 2 * length), count * float(weights @ weights)
    lags = np.fft.irfft(np.einsum("nif,njf->ijf", spectra, spectra.conj())) / samples
    lags = np.concatenate([lags[..., :longest], lags[..., -longest:]], axis=2)
    return lags * np.fft.ifftshift(parzen(2 * longest, sym=False)), 1 + sensors * longest / (2 * samples)


def _whitened(rows: Array, noises: Sequence[NoiseModel], transposed: bool = False) -> Array:
    return np.stack([each.whitened(rows[:, k], transposed) for k, each in enumerate(noises)], axis=1)


def _dots(one: Array, other: Array) -> Array:
    return np.asarray(np.tensordot(one, other, axes=([1, 2], [1, 2])))
