"""Subtracts the noise that auxiliary channels can predict."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Probe,
    Processor,
    Recording,
    Span,
    Stream,
    Table,
    draws,
    makes_result,
    makes_stream,
    makes_table,
)
from chainrun.plugins.dsp.curves import density
from chainrun.plugins.dsp.filter_design import pulse_spectrum
from chainrun.plugins.dsp.intervals import runs
from chainrun.plugins.dsp.robust import clipped_rms, mad_sigma
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.dsp.spectrum import best_sigma, tapered_spectra
from chainrun.plugins.noise import decorrelation as wiener
from chainrun.plugins.noise.noise_averager import usual_windows
from chainrun.plugins.noise.sensors import Coupling, block_length, is_in_step, largest_step, read_sensor
from chainrun.plugins.noise.window_cuts import QUIET, classify
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.quality.reasons import VetoReason, intervals
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two runs of windows for each fold.
_FEWEST_WINDOWS = 32
# Of all sensors together: 130 MB.
_MOST_SAMPLES_HELD = 2**24
# Looser than for a detector, since a sensor's noise is what is wanted.
_SENSOR_CUT_SIGMAS = 6.0
# A sensor that is unsound for more of the time would veto more than it could win.
_MOST_WINDOWS_LOST = 0.4
# For 4% of dead time, a sensor must lower sigma by 1% more.
_PRICE_OF_DEAD_TIME = 0.25
# A pulse this many times larger than the prediction is its cause, picked up by the sensors.
_PICKUP_PULSE_RATIO = 10.0
# Enough of a run to hold the eight large pulses that show pickup.
_TRIAL = Sampling(span=(64, 2**62), total=(512, 2**21))
# A larger change of the pulses is more than the width of a line, and is warned of.
_MAX_PICKUP_SHARE = 1e-3


class NoiseDecorrelator(Processor):
    """Learns from pulse-free windows how auxiliary channels predict a channel's noise, and subtracts that.

    Each sensor is offered as it is, and squared, since vibration heats a crystal by its power.
    It uses only those that improve the resolution on windows that it did not learn from. With none, the
    stream is left exactly as it is. Where a sensor in use is missing or disturbed, the channel is vetoed.
    """

    step_version: ClassVar[int] = 2
    reuses_versions: ClassVar[tuple[int, ...]] = (1,)
    not_for_records: ClassVar[str] = (
        "It predicts the noise from samples far to both sides. JointFilter cancels shared noise in records."
    )

    auxiliary: tuple[int, ...] | None = None
    """The sensors' channel numbers. By default, those that the input marks as auxiliary."""
    input: str = "data"
    """The input to learn from."""
    windows: int = Field(1000, ge=_FEWEST_WINDOWS)
    """How many pulse-free windows are enough."""
    min_improvement: float = Field(0.005, gt=0, lt=1)
    """A sensor is used if it lowers the filtered noise by this fraction."""
    veto_sigmas: float = Field(6.5, gt=0)
    """A prediction this many times its usual RMS comes from a disturbed sensor, and is vetoed."""

    def auxiliary_channels(self) -> Collection[int]:
        return self.auxiliary or ()

    @makes_result(
        "coupling",
        needs={name: f"{name}@{{input}}" for name in ("stream", "recording", "faults", "heater")},
        probes=("faults", "heater"),
    )
    def learn(
        self,
        channel: Channel,
        pulse: PulseShape,
        stream: Probe[Stream],
        recording: Recording,
        faults: Probe[Table],
        heater: Probe[Table] | None = None,
    ) -> Coupling:
        window = pulse.window
        if not (sensors := self._sensors(channel, recording)):
            channel.note("There are no auxiliary channels, so nothing is subtracted.")
            return Coupling(window)
        wanted = min(self.windows, _MOST_SAMPLES_HELD // (window * (2 * len(sensors) + 1)))
        starts = np.empty(0, np.int64)
        if stream.channel.longest_segment >= window:
            starts = usual_windows(stream, faults, heater, pulse, max(wanted, 2 * _FEWEST_WINDOWS)).starts
        if len(starts) < _FEWEST_WINDOWS:
            channel.warn(
                f"There are under {_FEWEST_WINDOWS} quiet windows to learn from; nothing is subtracted."
            )
            return Coupling(window)
        coupling = self._fit(channel, pulse, stream, recording, sensors, np.sort(starts))
        if not coupling.sensors:
            channel.note("No auxiliary channel lowers the filtered noise, so nothing is subtracted.")
            return coupling
        channel.note(
            f"Subtracts what channels {coupling.described} predict, which leaves "
            f"{coupling.sigma_ratio:.1%} of the filtered noise."
        )
        usual = _usual_prediction(channel, coupling, stream, recording)
        return replace(coupling, largest_prediction=self.veto_sigmas * usual)

    def _sensors(self, channel: Channel, recording: Recording) -> list[int]:
        marked = [number for number, info in recording.channels.items() if info.auxiliary]
        named = sorted(set(marked if self.auxiliary is None else self.auxiliary))
        sensors = [sensor for sensor in named if is_in_step(recording, sensor, channel)]
        for sensor in sorted({*named} - {*sensors}):
            channel.warn(f"Channel {sensor} is left out: it has no samples at {channel.rate_hz:g} Hz.")
        return sensors

    def _fit(
        self,
        channel: Channel,
        pulse: PulseShape,
        stream: Probe[Stream],
        recording: Recording,
        sensors: list[int],
        starts: Array,
    ) -> Coupling:
        window = pulse.window
        groups = np.split(starts, np.flatnonzero(np.diff(starts) > 8 * window) + 1)
        bounds = [(int(group[0]), int(group[-1]) + window) for group in groups]

        def cut(pieces: list[Array], length: int = window) -> Array:
            parts = zip(bounds, pieces, groups, strict=True)
            rows = np.concatenate([Stream(at[0], piece).windows(group, length) for at, piece, group in parts])
            with np.errstate(invalid="ignore"):
                return np.asarray(rows - rows[:, [length // 2]].astype(float))

        steps, spectra, sound = dict[int, float](), {}, {}

        def read(sensor: int, is_squared: bool, more: int = 0) -> Array:
            """Return the sensor's windows, made `more` samples longer round their middle."""
            spans = [(first - more // 2, last + more - more // 2) for first, last in bounds]
            pieces = [read_sensor(recording, sensor, *at, window, steps[sensor], is_squared) for at in spans]
            return cut(pieces, window + more)

        for sensor in sensors:
            steps[sensor] = largest_step([recording.read(sensor, *at) for at in bounds])
            rows, squares = read(sensor, False), read(sensor, True)
            sound[sensor] = classify(rows, starts, None, None, _SENSOR_CUT_SIGMAS) == QUIET
            for is_squared, form in ((False, rows), (True, squares)):
                spectra[sensor, is_squared] = tapered_spectra(np.where(sound[sensor][:, None], form, 0))
        sensors, usable = _sound_together(channel, sound)
        if not sensors:
            return Coupling(window)
        own = cut([stream.around(first, 0, last - first - 1).samples for first, last in bounds])[usable]
        offered = [(sensor, is_squared) for is_squared in (False, True) for sensor in sensors]
        folds = wiener.two_folds(
            np.array([*(spectra.pop(each)[usable] for each in offered), tapered_spectra(own)])
        )
        signal, before = pulse_spectrum(pulse.shape, window), wiener.unseen_power(folds, [])
        lost = np.array([1 - sound[sensor].mean() for sensor, _ in offered])
        prices = self.min_improvement + _PRICE_OF_DEAD_TIME * lost
        chosen = [offered[index] for index in wiener.choose_sensors(folds, signal, prices, window)]
        if not chosen:
            return Coupling(window, power_before=before, power_after=before)
        wide = np.nan_to_num([read(*each, more=window - 1)[usable] for each in chosen])
        responses, after = wiener.fit_responses(wide, own, signal, self.min_improvement)
        return Coupling(
            window,
            tuple(sensor for sensor, _ in chosen),
            wiener.kernels(responses, [is_squared for _, is_squared in chosen]),
            tuple(steps[sensor] for sensor, _ in chosen),
            before,
            after,
            best_sigma(signal, after, window) / best_sigma(signal, before, window),
            squared=tuple(place for place, (_, is_squared) in enumerate(chosen) if is_squared),
        )

    @makes_stream("shared_noise")
    def predict(self, channel: Channel, span: Span, recording: Recording, coupling: Coupling) -> Stream:
        if coupling.applies_to(recording, channel):
            return Stream(span.start, coupling.predict(recording, span.start, span.stop))
        if coupling.sensors:
            numbers = ", ".join(map(str, dict.fromkeys(coupling.sensors)))
            channel.warn(
                f"'{channel.input}' lacks one of channels {numbers}, so nothing is subtracted there. "
                "Its pulses keep their amplitude, but its noise triggers more."
            )
        return Stream(span.start, np.broadcast_to(np.float32(0), span.stop - span.start))

    @makes_table("faults", reach=lambda coupling: 2 * coupling.window if coupling.sensors else 0, adds={})
    def inspect(self, stream: Stream, shared_noise: Stream, faults: Table, coupling: Coupling) -> Table:
        if not coupling.sensors:
            return faults
        sizes, first = np.abs(shared_noise.samples), shared_noise.start
        if sizes.max() <= coupling.largest_prediction:
            return faults
        opens, closes = runs(np.isnan(sizes))
        missing = intervals(first + opens, first + closes, VetoReason.SENSOR)
        block = block_length(coupling.window)
        starts = np.unique((first + np.flatnonzero(sizes > coupling.largest_prediction)) // block) * block
        starts = np.array(
            [at for at in starts if _does_harm(stream, shared_noise, at, coupling.window)], np.int64
        )
        disturbed = intervals(starts, starts + block, VetoReason.SENSOR)
        return Table.concat([faults, Table.concat([missing, disturbed]).coalesced()])

    @makes_stream("stream")
    def subtract(self, stream: Stream, shared_noise: Stream, coupling: Coupling) -> Stream:
        if not coupling.sensors:
            return stream
        return Stream(stream.start, np.subtract(stream.samples, shared_noise.samples, dtype=float))

    @draws("Noise before and after decorrelation")
    def draw(self, figure: Figure, channel: Channel, coupling: Coupling) -> None:
        if len(coupling.power_before) == 0:
            return
        spectra, shares = figure.subplots(1, 2)
        frequencies_hz = np.fft.rfftfreq(coupling.window, 1 / channel.rate_hz)[1:]
        before, after = (
            density(power, coupling.window, channel.rate_hz)[1:]
            for power in (coupling.power_before, coupling.power_after)
        )
        spectra.loglog(frequencies_hz, before, color=RAW_COLOUR, label="recorded")
        spectra.loglog(frequencies_hz, after, "--", color=FILTERED_COLOUR, label="after the subtraction")
        spectra.set(xlabel="Frequency [Hz]", ylabel="Power density [(input units)²/Hz]")
        spectra.legend()
        shares.semilogx(frequencies_hz, 1 - after / before, color=RAW_COLOUR)
        shares.set(xlabel="Frequency [Hz]", ylabel="Share of the power removed", ylim=(-0.05, 1.05))
        shares.set_title(
            f"{len({*coupling.sensors})} sensors leave {coupling.sigma_ratio:.1%} of the filtered noise"
        )


def _does_harm(stream: Stream, predicted: Stream, start: int, window: int) -> bool:
    """Whether the unusually large prediction in the block at `start` could make or spoil an event."""
    stop, half = start + block_length(window), window // 2
    size = np.abs(predicted.between(start, stop).samples).max()
    around = stream.between(start - half, stop + half)
    left = Stream(
        around.start, around.samples - predicted.between(around.start, around.stop).samples.astype(float)
    )
    # A knock that shook the channel too is subtracted like any other noise.
    is_in_the_channel_too = (
        np.abs(left.between(start, stop).samples - np.median(left.samples)).max() < size / 2
    )
    # A pulse that dwarfs the prediction is its cause, and a veto would lose every such pulse.
    is_pickup = np.ptp(around.samples.astype(float)) > _PICKUP_PULSE_RATIO * size
    return not (is_in_the_channel_too or is_pickup)


def _sound_together(channel: Channel, sound: dict[int, Array]) -> tuple[list[int], Array]:
    """The sensors to try, and the windows in which all of them are sound."""
    sensors, usable = [], np.ones(len(next(iter(sound.values()))), bool)
    for sensor in sorted(sound, key=lambda sensor: -sound[sensor].sum()):
        share = sound[sensor].mean()
        if share < 1 - _MOST_WINDOWS_LOST or (usable & sound[sensor]).sum() < _FEWEST_WINDOWS:
            channel.warn(
                f"Channel {sensor} is left out: it is missing or disturbed {1 - share:.0%} of the time."
            )
        else:
            sensors.append(sensor)
            usable &= sound[sensor]
    return sorted(sensors), usable


def _usual_prediction(
    channel: Channel, coupling: Coupling, stream: Probe[Stream], recording: Recording
) -> float:
    """The usual RMS of the prediction. Warns if it follows the channel's own pulses."""
    window = coupling.window
    predictions, products, energies = [], [], []
    for span in _TRIAL.spans(stream, window):
        predicted = coupling.predict(recording, span.start, span.stop)
        predictions.append(predicted[np.isfinite(predicted)])
        both = np.array([predicted, stream.read(span).samples], float)
        rows = both[:, : both.shape[1] // window * window].reshape(2, -1, window)
        rows = rows[:, np.isfinite(rows).all(axis=(0, 2))]
        rows -= rows.mean(axis=2, keepdims=True)
        products.append((rows[0] * rows[1]).mean(axis=1))
        energies.append((rows[1] ** 2).mean(axis=1))
    known, product, energy = map(np.concatenate, (predictions, products, energies))
    usual = clipped_rms(known) if len(known) else np.inf
    loud = energy > (_PICKUP_PULSE_RATIO * usual) ** 2
    if loud.sum() >= 8:
        shares = product[loud] / energy[loud]
        pickup = float(np.median(shares))
        if abs(pickup) > max(_MAX_PICKUP_SHARE, 6 * float(mad_sigma(shares)) / np.sqrt(len(shares))):
            channel.warn(
                f"The auxiliary channels pick up this channel's pulses, which the subtraction changes by "
                f"{-pickup:+.2%}. Name other sensors in NoiseDecorrelator.auxiliary."
            )
    return usual
