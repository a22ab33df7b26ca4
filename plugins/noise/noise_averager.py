"""Learns a channel's noise power spectrum."""

from dataclasses import dataclass, field
from pathlib import Path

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
    makes_result,
)
from chainrun.plugins.dsp.curves import check_step, density, spectrum_curve
from chainrun.plugins.dsp.filter_design import noise_sigma, template
from chainrun.plugins.dsp.intervals import covered, union
from chainrun.plugins.dsp.spectrum import tapered_spectra
from chainrun.plugins.noise.window_cuts import CUTS, QUIET, classify, roughness
from chainrun.plugins.pulse.average_pulser import PulseShape

# So that the spectrum comes from many parts of the run.
_MOST_WINDOWS_IN_ONE_PLACE = 32
# Bounds the memory that the cuts take.
_SAMPLES_A_BATCH = 2**21
# Bounds the time that long windows take.
_MOST_SAMPLES = 2**22
# It gives up on a run in which fewer than one window in this many is quiet.
_MOST_WINDOWS_TRIED_FOR_ONE = 16
# With fewer, each bin is over 10% off, and the filter fits that error.
_FEW_WINDOWS = 100
# Shows a change of noise that lasts a tenth of the run.
_PLACES_COMPARED = 48
# A line's own swings move the noise level by less than this factor.
_STEADY_WITHIN = 2.0
# Fewer places than this may stand out by their pulses.
_UNSTEADY_SHARE = 0.08
# Each costs a read.
_MOST_STRETCHES = 100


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

    def quiet_stretches(self, stream: Probe[Stream]) -> list[Array]:
        """The samples of the longest runs of quiet windows, if `stream` is of the same input."""
        starts, stops = union(self.quiet_starts, self.quiet_starts + self.window)
        longest = np.argsort(starts - stops, kind="stable")[:_MOST_STRETCHES]
        lengths = (stops - starts)[longest]
        longest = longest[
            (lengths >= 2 * self.window) & (np.cumsum(lengths) - lengths < _SAMPLES_A_BATCH // 2)
        ]
        chosen = np.sort(longest).tolist() if stream.channel.input == self.input else []
        return [stream.around(starts[i], 0, stops[i] - starts[i] - 1).samples for i in chosen]

    @property
    def sigma(self) -> float:
        return noise_sigma(self.power, self.window)

    def summary(self) -> dict[str, float]:
        return {"sigma_raw": self.sigma, "noise_windows": len(self.quiet_starts)}

    def objects(self) -> dict[str, Curve]:
        return {"noise_psd": spectrum_curve("Noise power spectrum", self.power, self.window, self.rate_hz)}


class NoiseAverager(Processor):
    """Averages the power spectra of windows from all over the run that hold no pulse, tail, glitch or jump.

    After `AveragePulser` it also rejects pulses too small to see without the filter.
    """

    input: str = "data"
    """The input to take noise from."""
    windows: int = Field(1000, ge=1)
    """How many windows are enough. They overlap by half. Of long ones, 2**22 samples are enough."""
    min_windows: int = Field(20, ge=1)
    """With fewer than this the channel fails."""
    cut_sigmas: float = Field(4.5, gt=0)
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
            return self._from_file(channel, self.file, window)
        if (longest := stream.channel.longest_segment) < window:
            raise ChannelError(
                f"the longest segment of '{stream.channel.input}' has {longest} samples, and the window "
                f"{window}. Set a shorter `window`",
                Status.TOO_FEW_QUIET_WINDOWS,
            )
        wanted = max(min(self.windows, _MOST_SAMPLES // window), self.min_windows)
        matched = template(pulse.shape, window) if pulse else None
        tail = pulse.shape[window // 2 :] if pulse else None
        counts = dict.fromkeys(("heater flag", "unusually low noise", *CUTS), 0)
        total, quiet_starts = np.zeros(window // 2 + 1), np.empty(0, np.int64)
        batches = _Batches(stream, faults, heater, window, wanted, counts)
        least_roughness = _least_roughness(channel, stream, window)
        while len(quiet_starts) < wanted and (batch := batches.next()):
            starts, rows, unit = batch
            too_calm = roughness(rows) * unit < least_roughness
            counts["unusually low noise"] += int(too_calm.sum())
            starts, rows = starts[~too_calm], rows[~too_calm]
            cut = classify(rows, starts, matched, tail, self.cut_sigmas)
            for index, name in enumerate(CUTS):
                counts[name] += int((cut == index).sum())
            total += (np.abs(tapered_spectra(rows[cut == QUIET])) ** 2).sum(axis=0, dtype=float) * unit**2
            quiet_starts = np.append(quiet_starts, starts[cut == QUIET])
        rejected = ", ".join(f"{count} for {name}" for name, count in counts.items())
        self._judge(channel, len(quiet_starts), window, stream.channel.input, rejected)
        return NoiseSpectrum(
            _floored(total / len(quiet_starts)),
            window,
            channel.rate_hz,
            np.sort(quiet_starts),
            stream.channel.input,
        )

    def _judge(self, channel: Channel, count: int, window: int, input: str, rejected: str) -> None:
        if count < self.min_windows:
            raise ChannelError(
                f"it needs {self.min_windows} quiet windows of {window} samples in '{input}' and found "
                f"{count} (rejected {rejected}). Bad samples are dropouts, clipping, wraps or NaN. Give more "
                "noise data, a shorter window, or NoiseAverager.file",
                Status.TOO_FEW_QUIET_WINDOWS,
            )
        channel.note(f"Averaged {count} windows of '{input}'. Rejected {rejected}.")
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
        return NoiseSpectrum(_floored(power), window, channel.rate_hz)


def _least_roughness(channel: Channel, stream: Probe[Stream], window: int) -> float:
    """The level under which a window is left out; 0 if the noise is steady.

    Otherwise the noisiest fifth of the run counts, as a threshold for the quieter part would not hold there.
    """
    length = int(np.clip(4 * window, 1024, 8192))
    parts = [
        stream.read(span).samples.astype(float) for span in stream.spans(length, _PLACES_COMPARED * length)
    ]
    levels = np.array([roughness(part[None])[0] for part in parts[: 4 * _PLACES_COMPARED] if len(part) >= 64])
    levels = levels[levels > 0]
    if len(levels) < 5:
        return 0.0
    usual = float(np.quantile(levels, 0.8, method="lower"))
    if (share := np.mean(levels > usual * _STEADY_WITHIN)) > _UNSTEADY_SHARE:
        channel.warn(
            f"The noise is not steady: it is far higher in about {share:.0%} of the run, where noise will "
            "trigger often. Split the run."
        )
    if (share := np.mean(levels < usual / _STEADY_WITHIN)) <= _UNSTEADY_SHARE:
        return 0.0
    channel.warn(
        f"The noise is not steady: it is far lower in about {share:.0%} of the run. The threshold is for "
        "the rest. If the sensor was off in that time, the live time is too long: split the run."
    )
    return usual / _STEADY_WITHIN


def _floored(power: Array) -> Array:
    """No bin may be empty, as the filter divides by it."""
    return np.asarray(np.maximum(power, 1e-14 * power[1:].max()))


class _Batches:
    """Half-overlapping windows, as many at a time as the cuts need to see what is usual."""

    def __init__(
        self,
        stream: Probe[Stream],
        faults: Probe[Table] | None,
        heater: Probe[Table] | None,
        window: int,
        wanted: int,
        counts: dict[str, int],
    ) -> None:
        self._stream, self._faults, self._heater = stream, faults, heater
        self._window, self._counts = window, counts
        self._size = max(min(wanted * 2 // 3, _SAMPLES_A_BATCH // window), 32)
        span_windows = int(np.clip(self._size // 8, 4, _MOST_WINDOWS_IN_ONE_PLACE))
        self._spans = stream.spans(span_windows * window, _MOST_WINDOWS_TRIED_FOR_ONE * wanted * window // 2)

    def next(self) -> tuple[Array, Array, float] | None:
        """Sorted starts, the windows as float32 in some unit, and that unit."""
        window = self._window
        starts, rows = [], []
        for span in self._spans:
            wider = span.widened(0, window)
            bad = self._faults.read(wider) if self._faults else None
            part = self._stream.read(wider)
            first = np.arange(span.start, min(span.stop, part.stop - window + 1), window // 2)
            if bad is not None:
                first = self._unless("bad samples", first, bad["start"] - window, bad["stop"] + window)
            if self._heater:
                flags = self._heater.read(span.widened(window, window))["sample"]
                first = self._unless("heater flag", first, flags - window, flags + window // 8)
            values = part.windows(first, window)
            with np.errstate(invalid="ignore", over="ignore"):
                rows.append(np.subtract(values, values[:, :1], dtype=float).astype(np.float32))
            starts.append(first)
            if sum(map(len, starts)) >= self._size:
                break
        if not sum(map(len, starts)):
            return None
        order = np.argsort(np.concatenate(starts))
        values = np.concatenate(rows)[order]
        sizes = np.abs(values[:, -1])
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        # Amperes squared would underflow in float32. A power of two changes no digit.
        unit = float(2 ** np.round(np.log2(np.median(sizes)))) if len(sizes) else 1.0
        return np.concatenate(starts)[order], values / unit, unit

    def _unless(self, cut: str, starts: Array, bad_starts: Array, bad_stops: Array) -> Array:
        spoiled = covered(starts, bad_starts, bad_stops)
        self._counts[cut] += int(spoiled.sum())
        return np.asarray(starts[~spoiled])
