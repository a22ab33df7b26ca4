"""A simulated run as an input: samples and tables, made on demand."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from chainrun.core import Array, ChannelInfo, Source, Table
from chainrun.plugins.simulator.bolometer import ADC_MAX, ADC_MIN, bolometer
from chainrun.plugins.simulator.conditions import make_louder, stepped_gain, switch_off
from chainrun.plugins.simulator.events import EPOCH_S, Kind, epoch_events
from chainrun.plugins.simulator.noise import DRIFT_RMS_KEV, block_length, drift, noise_block
from chainrun.plugins.simulator.response import DURATION_S, prompt_weights, response, saturated
from chainrun.plugins.simulator.settings import FIRST_SENSOR, Settings

FLAG_LEAD_S = 0.024
"""How long before the middle of a heater pulse's rise the DAQ raises its flag."""

# No event begins earlier than this before the middle of its rise.
_LONGEST_RISE_S = 1.0
# Divides every block, and leaves straight pieces far shorter than the drift's periods.
_DRIFT_KNOTS_PER_BLOCK = 24
# 60 MB: what the steps learn from, or one chunk of two sensors that every bolometer reads.
_SAMPLES_KEPT = 15 * 2**20


class SimulatedRun(Source):
    """Samples are made in blocks fixed to the sample numbers, so they do not depend on how they are read."""

    simulated = True
    tables = frozenset({"heater", "truth"})

    def __init__(
        self, settings: Settings, length: int, sensors: int, state_scale: bool, masses_kg: Mapping[int, float]
    ) -> None:
        self.settings = settings
        self._length, self._sensors, self._state_scale = length, sensors, state_scale
        self._masses_kg = masses_kg
        self.channels = self._describe_channels()

    def __reduce__(self) -> tuple[type[SimulatedRun], tuple[object, ...]]:
        return SimulatedRun, (self.settings, self._length, self._sensors, self._state_scale, self._masses_kg)

    def _describe_channels(self) -> Mapping[int, ChannelInfo]:
        segments = np.array([[0, self._length]], np.int64)
        channels = {}
        for number in (*range(1, self.settings.bolometers + 1), *FIRST_SENSOR + np.arange(self._sensors)):
            is_sensor = bool(number >= FIRST_SENSOR)
            metadata: dict[str, float] = {"adc_min": ADC_MIN, "adc_max": ADC_MAX}
            if self._state_scale and not is_sensor and not self.settings.sees_light(number):
                metadata["adc_per_kev"] = bolometer(self.settings, number).adc_per_kev
            if number in self._masses_kg:
                metadata["mass_kg"] = self._masses_kg[number]
            channels[int(number)] = ChannelInfo(
                int(number), self.settings.rate_hz, segments, is_sensor, metadata
            )
        return channels

    def read(self, channel: int, start: int, stop: int) -> Array:
        samples = np.empty(stop - start, np.int32)
        length = block_length(self.settings.rate_hz)
        make = _kept_blocks(length, channel >= FIRST_SENSOR)
        for first in range(start - start % length, stop, length):
            begin, end = max(first, start), min(first + length, stop)
            block = make(self.settings, channel, first // length)
            samples[begin - start : end - start] = block[begin - first : end - first]
        return samples

    def read_table(self, name: str, channel: int, start: int, stop: int) -> Table:
        rate_hz = self.settings.rate_hz
        start, stop = max(start, 0), min(stop, self._length)
        epochs = _epochs(start / rate_hz - _LONGEST_RISE_S, stop / rate_hz + _LONGEST_RISE_S) or range(1)
        if channel >= FIRST_SENSOR:
            truth = _epoch(self.settings, 1, 0).where(slice(0))
        else:
            truth = Table.concat(_epoch(self.settings, channel, epoch) for epoch in epochs)
        if name == "truth":
            rows = truth.without("first", "residues").between(start, stop)
            return rows.where(np.arange(len(rows)))  # A copy, since the epochs are cached.
        fired = truth.where(truth["kind"] == Kind.HEATER)
        flags = fired["sample"] - round(FLAG_LEAD_S * rate_hz)
        return Table(sample=flags, energy_kev=fired["energy_kev"]).between(start, stop)


def _epochs(start_s: float, stop_s: float) -> range:
    return range(max(0, math.floor(start_s / EPOCH_S)), math.floor(stop_s / EPOCH_S) + 1)


@lru_cache(maxsize=64)
def _epoch(settings: Settings, channel: int, epoch: int) -> Table:
    """One epoch's truth, with each event's first sample and residues."""
    detector, events = bolometer(settings, channel), epoch_events(settings, channel, epoch)
    # A warmer thermistor is less sensitive.
    gains = detector.adc_per_kev * (1 - settings.gain_drift * drift(settings, channel, events["time_s"]))
    gains *= stepped_gain(settings, events["time_s"])
    amplitudes, positions = events["height_kev"] * gains, events["time_s"] * settings.rate_hz
    excess = settings.prompt_slope(channel) * np.nan_to_num(events["place"])
    added = excess[:, None] * prompt_weights(detector, events["weights"])
    firsts, residues = response(detector, settings.rate_hz).place(
        events["weights"], amplitudes, positions, added
    )
    return events.without("time_s", "height_kev", "weights").with_columns(
        sample=np.rint(positions).astype(np.int64),
        position=positions,
        amplitude=amplitudes,
        first=firsts,
        residues=residues,
    )


def _block(settings: Settings, channel: int, block: int) -> Array:
    samples = noise_block(settings, channel, block)
    if channel < FIRST_SENSOR:
        make_louder(samples, settings, channel, block * len(samples))
        _add_signal(samples, settings, channel, block * len(samples))
        switch_off(samples, bolometer(settings, channel).baseline_adc, settings, channel, block)
    return np.rint(samples.clip(ADC_MIN, ADC_MAX, out=samples), out=samples).astype(np.int32)


@lru_cache(maxsize=2)
def _kept_blocks(length: int, of_sensors: bool) -> Callable[[Settings, int, int], Array]:
    return lru_cache(maxsize=_SAMPLES_KEPT // length)(_block)


def _add_signal(samples: Array, settings: Settings, channel: int, start: int) -> None:
    detector, rate_hz = bolometer(settings, channel), settings.rate_hz
    steps = samples.reshape(_DRIFT_KNOTS_PER_BLOCK, -1)
    step = steps.shape[1]
    knots_s = (start + step * np.arange(_DRIFT_KNOTS_PER_BLOCK + 1)) / rate_hz
    baseline = detector.baseline_adc + DRIFT_RMS_KEV * detector.adc_per_kev * drift(
        settings, channel, knots_s
    )
    steps += baseline[:-1, None]
    steps += np.diff(baseline)[:, None] * (np.arange(step) / step)

    shapes, level_kev = response(detector, rate_hz), settings.saturation_kev
    epochs = [
        _epoch(settings, channel, n) for n in _epochs(knots_s[0] - DURATION_S, knots_s[-1] + _LONGEST_RISE_S)
    ]
    if level_kev is not None and not settings.sees_light(channel):
        sensed = np.zeros(len(samples))
        for events in epochs:
            thermal = events.where(events["kind"] != Kind.SPIKE)
            shapes.add(sensed, start, thermal["first"], thermal["residues"])
        samples += saturated(sensed, level_kev * detector.adc_per_kev, settings.saturation_sharpness)
        # Spikes arise in the electronics, after the sensor.
        epochs = [events.where(events["kind"] == Kind.SPIKE) for events in epochs]
    for events in epochs:
        shapes.add(samples, start, events["first"], events["residues"])
