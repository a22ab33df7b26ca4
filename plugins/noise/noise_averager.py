"""Learns a channel's noise power spectrum."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Curve,
    InputError,
    Probe,
    Processor,
    Result,
    Status,
    Stream,
    Table,
    describes,
    makes_result,
    rechecks,
)
from chainrun.plugins.detector import columns
from chainrun.plugins.detector.noise_estimate import model_of_spectrum
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.dsp.curves import check_step, density, spectrum_curve
from chainrun.plugins.dsp.filter_design import noise_sigma, pulse_spectrum
from chainrun.plugins.dsp.intervals import union
from chainrun.plugins.dsp.spectrum import best_sigma, finer_spectrum, floored, noise_spectrum
from chainrun.plugins.noise.pile_up import is_piled_up, without_pulses
from chainrun.plugins.noise.quiet_windows import CUT_SIGMAS, QuietWindows, Steadiness, quiet_windows
from chainrun.plugins.pulse.average_pulser import PulseShape

# Bounds the time that long windows take.
_MOST_SAMPLES = 2**22
# The first gives each bin to 4%, and the second to 25%.
_ENOUGH_WINDOWS, _FEWEST_WINDOWS = 1000, 20
# A run whose best sigma differs by more from that of a given spectrum has other noise.
_SAME_NOISE = 0.1
# With fewer, each bin is over 10% off, and the filter fits that error.
_FEW_WINDOWS = 100
# Each costs a read.
_MOST_STRETCHES = 100
# However long they are. On fewer, kernels cannot be compared, and a line's notch would be missed.
_FEWEST_WINDOWS_TO_TRY = 32
# Halves and quarters of a window may fit between the pulses. Shorter pieces leave too much to extrapolate.
_SHORTER_PIECES, _SHORTEST_PIECE = (2, 4), 128


@dataclass(frozen=True)
class NoiseSpectrum(Result):
    """N(omega_k) for k = 0 to M / 2, as the variance in each bin of the two-sided DFT."""

    power: Array
    window: int
    rate_hz: float
    quiet_starts: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """Where the averaged windows begin, in order."""
    input: str = ""
    """The input that they lie in."""
    pile_up_hz: float = 0.0
    """The rate of the small pulses that had to be subtracted from them."""
    loud_share: float = 0.0
    """The share of the input whose raw noise is far higher."""
    is_from_pieces: bool = False
    """Whether the quiet windows are shorter than `window`."""
    is_located: bool = True
    """False if it comes from a file or an earlier run, so that `quiet_starts` are not places in this one."""

    def located(
        self,
        stream: Probe[Stream],
        faults: Probe[Table] | None,
        heater: Probe[Table] | None,
        pulse: PulseShape,
    ) -> "NoiseSpectrum":
        """With the quiet windows of this run, on which kernels can be tried, if it has this same noise."""
        if self.is_located or self.input != stream.channel.input:
            return self
        quiet = usual_windows(stream, faults, heater, pulse)
        starts = np.empty(0, np.int64)
        if len(quiet.starts) >= _FEWEST_WINDOWS:
            own, signal = noise_spectrum(quiet.rows), pulse_spectrum(pulse.shape, self.window)
            ratio = (
                best_sigma(signal, own, self.window)
                * quiet.unit
                / best_sigma(signal, self.power, self.window)
            )
            if abs(ratio - 1) < _SAME_NOISE and not is_piled_up(
                pulse.polarity * quiet.rows, own, pulse.shape
            ):
                starts = np.sort(quiet.starts)
        return replace(self, quiet_starts=starts, is_located=True, is_from_pieces=False)

    def quiet_stretches(self, stream: Probe[Stream]) -> list[Array]:
        """The samples of the longest runs of quiet windows, if they are noise alone and of this input."""
        if (
            stream.channel.input != self.input
            or self.pile_up_hz
            or self.is_from_pieces
            or not self.is_located
        ):
            return []
        starts, stops = union(self.quiet_starts, self.quiet_starts + self.window)
        longest = np.argsort(starts - stops, kind="stable")[:_MOST_STRETCHES]
        lengths = (stops - starts)[longest]
        enough = max(_MOST_SAMPLES // 4, _FEWEST_WINDOWS_TO_TRY * self.window)
        longest = longest[(lengths >= 2 * self.window) & (np.cumsum(lengths) - lengths < enough)]
        chosen = np.sort(longest).tolist()
        return [stream.around(starts[i], 0, stops[i] - starts[i] - 1).samples for i in chosen]

    @cached_property
    def model(self) -> NoiseModel:
        """The same noise, in the form that `Fit` takes."""
        return model_of_spectrum(self.power, self.window)

    @property
    def sigma(self) -> float:
        return noise_sigma(self.power, self.window)

    @describes(columns.NOISE)
    def summary(self) -> dict[str, float]:
        return {"sigma_raw": self.sigma, "noise_windows": len(self.quiet_starts)}

    def objects(self) -> dict[str, Curve]:
        return {"noise_psd": spectrum_curve("Noise power spectrum", self.power, self.window, self.rate_hz)}


class NoiseAverager(Processor):
    """Averages the power spectra of windows from all over the run that hold no pulse, tail, glitch or jump.

    After `AveragePulser` it also rejects pulses too small to see without the filter, and subtracts those
    that are too many to avoid.
    """

    not_for_records: ClassVar[str] = (
        "It searches a stream for quiet windows. RecordFitter learns the noise of records."
    )

    input: str = "data"
    """The input to take noise from."""
    windows: int = Field(_ENOUGH_WINDOWS, ge=1)
    """How many windows are enough. They overlap by half. Of long ones, 2**22 samples are enough."""
    min_windows: int = Field(_FEWEST_WINDOWS, ge=1)
    """With fewer than this the channel fails."""
    cut_sigmas: float = Field(CUT_SIGMAS, gt=0)
    """How far a window may stand out from the quiet ones, in each cut."""
    file: Path | None = None
    """Use this one-sided power density, in (input units)^2/Hz: an earlier output, a TH1, `.npy` or text."""
    object: str | None = None
    """The name of the TH1 in `file`, if that holds several."""

    @makes_result(
        "noise",
        needs={"stream": "stream@{input}", "faults": "faults@{input}", "heater": "heater@{input}"},
        probes=("faults", "heater"),
    )
    def learn(
        self,
        channel: Channel,
        window: int,
        stream: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
        pulse: PulseShape | None = None,
    ) -> NoiseSpectrum:
        if self.file:
            return replace(
                self._from_file(channel, self.file, window), input=stream.channel.input, is_located=False
            )
        if (longest := stream.channel.longest_segment) < window:
            raise ChannelError(
                f"the longest segment of '{stream.channel.input}' has {longest} samples, and the window "
                f"{window}. Set a shorter `window`",
                Status.TOO_FEW_QUIET_WINDOWS,
            )
        steadiness, input = Steadiness.of(stream, faults, window), stream.channel.input
        if steadiness.calm_share:
            channel.warn(
                f"The noise is not steady: it is far lower in about {steadiness.calm_share:.0%} of the run. "
                "The spectrum and the threshold are those of the rest."
            )
        tried = []
        for length in _lengths(window) if pulse else [window]:
            wanted = max(min(self.windows, _MOST_SAMPLES // length), self.min_windows)
            cuts = steadiness.least_roughness, self.cut_sigmas
            tried.append(quiet := quiet_windows(stream, faults, heater, pulse, length, wanted, *cuts))
            if len(quiet.starts) >= self.min_windows:
                break
        self._judge(channel, quiet if len(quiet.starts) >= self.min_windows else tried[0], window, input)
        power, pile_up_hz = noise_spectrum(quiet.rows), 0.0
        if pulse:
            power, pile_up_hz = _less_pile_up(channel, quiet, power, pulse)
        power = floored(finer_spectrum(power, length, window) * quiet.unit**2)
        starts = np.sort(quiet.starts)
        return NoiseSpectrum(
            power, window, channel.rate_hz, starts, input, pile_up_hz, steadiness.loud_share, length < window
        )

    @rechecks("noise")
    def forget_places(self, noise: NoiseSpectrum) -> NoiseSpectrum:
        return replace(noise, is_located=False)

    def _judge(self, channel: Channel, quiet: QuietWindows, window: int, input: str) -> None:
        count, length = quiet.rows.shape
        rejected = ", ".join(f"{number} for {name}" for name, number in quiet.rejected.items())
        if count < self.min_windows:
            raise ChannelError(
                f"it needs {self.min_windows} quiet windows of {window} samples in '{input}' and found "
                f"{count} (rejected {rejected}). Bad samples are dropouts, clipping, wraps or NaN. Give more "
                "noise data, a shorter window, or NoiseAverager.file",
                Status.TOO_FEW_QUIET_WINDOWS,
            )
        channel.note(f"Averaged {count} windows of '{input}'. Rejected {rejected}.")
        if length < window:
            channel.warn(
                f"Too few whole windows are quiet, so the spectrum is from pieces of {length} samples. Under "
                f"{channel.rate_hz / length:.3g} Hz it is extrapolated."
            )
        if count < min(_FEW_WINDOWS, self.windows):
            channel.warn(f"The noise spectrum rests on only {count} windows.")

    def _from_file(self, channel: Channel, path: Path, window: int) -> NoiseSpectrum:
        curve = channel.load_curve(path, self.object, "noise_psd")
        if len(curve.values) != window // 2 + 1:
            raise InputError(
                f"{path}: the spectrum has {len(curve.values)} bins, but a window of {window} samples needs "
                f"{window // 2 + 1}, from 0 Hz to half the rate. Set `window: {2 * len(curve.values) - 2}`."
            )
        check_step(
            curve, path, channel.rate_hz / window, "Hz", "Give a spectrum taken at the rate of the data."
        )
        if (curve.values[1:] <= 0).any():
            raise InputError(f"{path}: a power density must be above zero in every bin but the first.")
        channel.note(f"Took the noise spectrum from {path.name}.")
        power = curve.values / density(np.ones(len(curve.values)), window, channel.rate_hz)
        return NoiseSpectrum(floored(power), window, channel.rate_hz)


def usual_windows(
    stream: Probe[Stream],
    faults: Probe[Table] | None,
    heater: Probe[Table] | None,
    pulse: PulseShape,
    windows: int = _ENOUGH_WINDOWS,
) -> QuietWindows:
    """The whole windows that `NoiseAverager` takes with its default options."""
    window = pulse.window
    wanted = max(min(windows, _MOST_SAMPLES // window), _FEWEST_WINDOWS)
    least_roughness = Steadiness.of(stream, faults, window).least_roughness
    return quiet_windows(stream, faults, heater, pulse, window, wanted, least_roughness, CUT_SIGMAS)


def _lengths(window: int) -> list[int]:
    return [window, *(window // part for part in _SHORTER_PIECES if window // part >= _SHORTEST_PIECE)]


def _less_pile_up(
    channel: Channel, quiet: QuietWindows, power: Array, pulse: PulseShape
) -> tuple[Array, float]:
    """The spectrum without any small pulses that the windows still hold, and the rate of those."""
    rows, shape = pulse.polarity * quiet.rows, pulse.shape[pulse.window // 2 - quiet.rows.shape[1] // 2 :]
    if not is_piled_up(rows, power, shape):
        return power, 0.0
    power, per_sample, left = without_pulses(rows, power, shape)
    channel.warn(
        "The noise windows are skewed, either by small pulses that pile up or by vibration that heats the "
        f"crystal. About {per_sample * channel.rate_hz:.2g} peaks a second were subtracted, which leaves "
        f"{left:.0%} of the filtered noise. Smaller ones still count as noise, and the lobes of all of them "
        "widen every peak. If a sensor sees the vibration, put NoiseDecorrelator before this step."
    )
    return power, per_sample * channel.rate_hz
