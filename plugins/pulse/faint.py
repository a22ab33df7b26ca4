"""Finds pulses that the raw noise or its lines hide: with rough filters first, then with their own shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Probe, Stream, Table
from chainrun.plugins.detector.isolated import isolated_peaks
from chainrun.plugins.detector.scan import DISCOVERY_SIGMAS
from chainrun.plugins.dsp.averaging import finish_shape, trace_extent
from chainrun.plugins.dsp.intervals import pairs_within, union
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.dsp.spectrum import hann, tapered_spectra
from chainrun.plugins.pulse.shape_model import SmoothPulse, fit_pulse

# In samples. Faster pulses are not told from glitches.
SHORTEST_DECAY = 4.0
# All of these are held. Slow pulses are seen only in long pieces.
_MOST_SAMPLES, _PIECE_SAMPLES = 2**23, 2**21
# Fast pulses need no more than this many of their decay times to be seen.
_DECAYS_SEARCHED = 2**15
# A rough filter runs on block means, this many to its decay time.
_CELLS_A_DECAY = 16
# Spectra and traces are this many decay times long: that resolves lines, and holds the whole tail.
_DECAYS_A_TRACE = 48
# The fewest traces' worth of noise whose median is a spectrum.
_FEWEST_TRACES = 6
# Fewer may be knocks. They must also be this many times those of the other sign, as bursts give both.
_FEWEST_PULSES, _SIGN_RATIO = 5, 3
# Enough to average, and a bound on the time that long traces take.
_MOST_PULSES, _MOST_SAMPLES_AVERAGED = 200, 2**25
# The first finds the shape roughly, the second finds the pulses with it, and the third aligns them well.
_ROUNDS = 3
# A shape that is only roughly right leaves lobes of about this share, far from the peak too.
_LEAST_LOBE = 0.03


@dataclass(frozen=True)
class FaintPulses:
    """What the search found."""

    pulse: SmoothPulse
    polarity: int
    count: int
    median_snr: float

    def shape(self, window: int) -> Array:
        """As `PulseShape` holds it."""
        before, after = trace_extent(window)
        top = math.ceil(self.pulse.peak)
        return finish_shape(self.pulse(np.arange(-before - top, after + 2 * top) - 0.5), window)

    def duration(self, level: float) -> int:
        """For how many samples the pulse is over this share of its height."""
        values = np.abs(self.pulse(np.arange(_DECAYS_A_TRACE / 2 * self.pulse.decay)))
        return int(np.ptp(np.flatnonzero(values > level * values.max()))) + 1


def find_faint_pulses(
    stream: Probe[Stream], faults: Probe[Table] | None, decays: Sequence[float], sign: int = 0
) -> FaintPulses | None:
    """Tries pulses with each of these decay times, and of either sign if `sign` is 0."""
    pieces = _clean_pieces(stream, faults, round(_DECAYS_A_TRACE * min(decays)))
    trials = [
        (score, decay, polarity)
        for decay in set(decays)
        for polarity, score in _scores(pieces, decay).items()
        if score > 0 and polarity * sign >= 0
    ]
    if not trials:
        return None
    _, decay, polarity = max(trials)
    pulse, pieces = _rough(decay), [polarity * piece for piece in pieces]
    for _ in range(_ROUNDS):
        search = _Search.of(_enough(pieces, pulse.decay), pulse)
        if search is None or len(found := search.found.where(search.found["snr"] > 0)) < _FEWEST_PULSES:
            return None
        pulse, count = search.refitted(found)
    return FaintPulses(pulse, polarity, count, float(np.median(found["snr"])))


def are_only_noise(stream: Probe[Stream], faults: Probe[Table] | None, decays: Sequence[float]) -> bool:
    """Whether rough filters find next to nothing, though there was enough to search.

    They see any pulse that stands out of the raw noise. What seems to, and they miss, is a slow line's crest.
    """
    pieces = _clean_pieces(stream, faults, round(_DECAYS_A_TRACE * min(decays)))
    searches = [_rough_search(pieces, decay) for decay in decays]
    seen = [len(search.found) for search in searches if search]
    return len(seen) > len(decays) // 2 and max(seen) < _FEWEST_PULSES


def _rough(decay: float) -> SmoothPulse:
    return SmoothPulse(decay / 10, decay)


def _clean_pieces(stream: Probe[Stream], faults: Probe[Table] | None, shortest: int) -> list[Array]:
    """Stretches with no fault in them, each less its first sample."""
    pieces = []
    if stream.channel.longest_segment >= 2 * shortest:
        for span in stream.spans(_PIECE_SAMPLES, _MOST_SAMPLES):
            part = stream.read(span)
            bad = np.flatnonzero(~np.isfinite(part.samples))
            starts, stops = bad, bad + 1
            if faults:
                rows = faults.read(span)
                starts = np.append(starts, rows["start"] - span.start)
                stops = np.append(stops, rows["stop"] - span.start)
            starts, stops = union(starts, stops)
            for first, last in zip([0, *stops.tolist()], [*starts.tolist(), len(part)], strict=True):
                if last - first >= 2 * shortest:
                    values = part.samples[first:last].astype(float)
                    pieces.append(values - values[0])
    return pieces


def _enough(pieces: list[Array], decay: float) -> list[Array]:
    length = round(_DECAYS_SEARCHED * decay / max(len(pieces), 1))
    return [piece[: max(length, round(8 * _DECAYS_A_TRACE * decay))] for piece in pieces]


def _rough_search(pieces: list[Array], decay: float) -> "_Search | None":
    step = _cell(decay)
    blocks = (piece[: len(piece) // step * step].reshape(-1, step) for piece in _enough(pieces, decay))
    return _Search.of([each.mean(axis=1) for each in blocks], _rough(decay / step))


def _cell(decay: float) -> int:
    return max(int(decay / _CELLS_A_DECAY), 1)


def _scores(pieces: list[Array], decay: float) -> dict[int, float]:
    """For each sign, the signal that a rough filter of this decay time sees, or 0 if that may be noise."""
    if (search := _rough_search(pieces, decay)) is None:
        return {}
    scores, searched = {}, _cell(decay) * sum(map(len, search.pieces))
    for sign in (1, -1):
        own = np.sort(sign * search.found["snr"][sign * search.found["snr"] > 0])
        if len(own) >= max(_FEWEST_PULSES, _SIGN_RATIO * (len(search.found) - len(own))):
            # No few freaks may outvote the rest.
            scores[sign] = float(np.minimum(own, own[-_FEWEST_PULSES]).sum()) / searched
    return scores


@dataclass(frozen=True)
class _Search:
    """The peaks of the pieces under a matched filter for one shape."""

    pieces: list[Array]
    pulse: SmoothPulse
    length: int
    noise: Array
    """The spectrum of traces of that `length`."""
    found: Table
    """`piece`, `onset`, `height` and `snr`; the last two have the peak's sign."""

    @classmethod
    def of(cls, pieces: list[Array], pulse: SmoothPulse) -> "_Search | None":
        from scipy.fft import next_fast_len
        from scipy.signal import oaconvolve

        length = 2 * next_fast_len(round(_DECAYS_A_TRACE / 2 * pulse.decay), real=True)
        pieces = [piece for piece in pieces if len(piece) >= 2 * length]
        if sum(len(piece) // length for piece in pieces) < _FEWEST_TRACES:
            return None
        noise, half = _median_spectrum(pieces, length), length // 2
        shape = pulse(np.arange(length) - half)
        transfer = np.append(0, np.conj(np.fft.rfft(shape))[1:] / noise[1:])
        taper = hann(length)
        kernel = np.fft.irfft(transfer, length) * taper
        kernel -= taper * kernel.sum() / taper.sum()
        kernel /= kernel[1:] @ shape[:0:-1]
        parts = []
        for index, piece in enumerate(pieces):
            filtered = Stream(half - 1, oaconvolve(piece, kernel, "valid"))
            if not (sigma := float(mad_sigma(filtered.samples[:: max(length // 512, 1)]))) > 0:
                continue
            onsets, heights = isolated_peaks(
                filtered, DISCOVERY_SIGMAS * sigma, 2 * length // _DECAYS_A_TRACE
            )
            rows = Table(piece=np.full(len(onsets), index), onset=onsets, height=heights, snr=heights / sigma)
            parts.append(_without_lobes(rows, oaconvolve(shape, kernel), length))
        return cls(pieces, pulse, length, noise, Table.concat(parts)) if parts else None

    def refitted(self, found: Table) -> tuple[SmoothPulse, int]:
        """The shape of the largest of these pulses, each less its neighbours, and how many were averaged."""
        half, lags = self.length // 2, np.arange(self.length) - self.length // 2
        room = np.array([len(piece) for piece in self.pieces])[found["piece"]] - found["onset"]
        whole = found.where((found["onset"] >= half) & (room >= half))
        most = max(min(_MOST_PULSES, _MOST_SAMPLES_AVERAGED // self.length), _FEWEST_PULSES)
        chosen = whole.where(np.argsort(-whole["snr"], kind="stable")[:most])
        # Weighted by height, as the noise has it, but so that no few freaks outweigh the rest.
        weights = np.minimum(chosen["height"], chosen["height"][min(_FEWEST_PULSES, len(chosen)) - 1]) ** 2
        weights /= weights.sum() * chosen["height"]
        mean, shape = np.zeros(self.length), self.pulse(np.arange(-2 * self.length, 2 * self.length))
        for piece, onset, weight in zip(
            chosen["piece"].tolist(), chosen["onset"].tolist(), weights, strict=True
        ):
            mean += weight * self.pieces[piece][onset - half : onset + half]
            delays = found["onset"] - onset
            near = (found["piece"] == piece) & (delays != 0) & (np.abs(delays) < self.length)
            for delay, height in zip(delays[near].tolist(), found["height"][near], strict=True):
                mean -= weight * height * shape[2 * self.length + lags - delay]
        scales = np.sqrt(2 / (self.noise[1:] * (weights @ weights)))

        def whitened(values: Array) -> Array:
            return np.asarray((tapered_spectra(values)[1:] * scales).view(float))

        return fit_pulse(mean, lags, whitened, self.pulse)[0], len(chosen)


def _median_spectrum(pieces: list[Array], length: int) -> Array:
    """The median is moved little by the pulses, and keeps every steady line."""
    rows = [piece[: len(piece) // length * length].reshape(-1, length) for piece in pieces]
    powers = np.concatenate([np.abs(tapered_spectra(each)) ** 2 for each in rows])
    median = np.median(powers, axis=0) / math.log(2)
    return np.asarray(np.maximum(median, 1e-14 * median.max() + np.finfo(float).tiny))


def _without_lobes(peaks: Table, response: Array, length: int) -> Table:
    """The peaks that are not within twice the lobes of a larger one."""
    sizes, onsets = np.abs(peaks["height"]), peaks["onset"]
    lobes = np.abs(response)
    lobes = np.maximum(lobes[length:][: length - 1], lobes[length::-1][: length - 1])
    lobes = np.maximum(np.maximum.accumulate(lobes[::-1])[::-1], _LEAST_LOBE)
    own, other = pairs_within(onsets, onsets, length - 2, length - 2)
    is_lobe = (sizes[other] > sizes[own]) & (
        sizes[own] < 2 * sizes[other] * lobes[np.abs(onsets[own] - onsets[other])]
    )
    return peaks.where(~np.isin(np.arange(len(peaks)), own[is_lobe]))
