"""Detectors drawn at random, with known truth. They share no code with the simulator or the processors."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from support import toy

RATE_HZ = 10_000.0
CHAIN = """\
window: auto
inputs: {data: {}, calibration: {}}
processors:
  - DataQuality
  - AveragePulser: {by_energy: false}
  - NoiseAverager
  - MatchedFilter
  - OptimumTrigger
  - LobeVeto
  - NoiseMonitor
  - Summary
"""


@dataclass
class Detector:
    """Times are in samples, and the white noise has an RMS of 1."""

    seed: int
    decay: float
    rise: float
    knee: float
    """The frequency at which the red noise equals the white."""
    redness: float
    lines: list
    """Pure lines, as (frequency, amplitude)."""
    sign: int
    largest_snr: float
    """Heights are spread evenly in their logarithm, from 10 times the least possible sigma up to this."""
    spacing: float
    """The mean time between pulses, in decay times."""

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([11, seed])

        def spread(low, high):
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        decay = spread(12, 2500)
        lines = [(min(spread(0.05, 10) / decay, 0.45), spread(0.3, 30)) for _ in range(rng.integers(4))]
        rest = spread(0.002, 0.5) / decay, rng.uniform(1, 2), lines, int(rng.choice([-1, 1]))
        return cls(seed, decay, decay / spread(3, 300), *rest, spread(30, 5000), spread(70, 250))

    def shape(self, times):
        """Of height 1, from time zero."""
        top = self.rise * np.log(1 + self.decay / self.rise)
        times = np.append(np.maximum(times, 0), top)
        values = (1 - np.exp(-times / self.rise)) * np.exp(-times / self.decay)
        return values[:-1] / values[-1]

    def density(self, frequencies):
        return 1 + (self.knee / np.maximum(frequencies, 1e-4 / self.decay)) ** self.redness

    @property
    def least_sigma(self):
        """That of the matched filter with an endless window, to which a pure line costs nothing."""
        length = fft.next_fast_len(int(400 * self.decay))
        signal = np.mean(
            [np.abs(fft.fft(self.shape(np.arange(length) - p))) ** 2 for p in (0.25, 0.75)], axis=0
        )
        return float(np.mean(signal / self.density(np.abs(fft.fftfreq(length)))) ** -0.5)

    def record(self, pulses=150, most_samples=2**23):
        """The samples, and the onset and height of each pulse."""
        rng = np.random.default_rng([12, self.seed])
        length = fft.next_fast_len(
            min(int(max(pulses, 1) * self.spacing * self.decay), most_samples), real=True
        )
        white = fft.rfft(rng.standard_normal(length, np.float32))
        samples = fft.irfft(white * np.sqrt(self.density(fft.rfftfreq(length)), dtype=np.float32), length)
        for frequency, amplitude in self.lines:
            samples += amplitude * np.sin(2 * np.pi * (frequency * np.arange(length) + rng.random()))
        count = round(length / (self.spacing * self.decay)) if pulses else 0
        onsets = np.sort(rng.uniform(0, length, count))
        heights = self.least_sigma * np.exp(rng.uniform(np.log(10), np.log(self.largest_snr), count))
        for onset, height in zip(onsets, heights, strict=True):
            near = np.arange(int(onset), min(int(onset + 16 * self.decay), length))
            samples[near] += self.sign * height * self.shape(near - onset)
        return samples + np.float32(100), onsets, heights


@dataclass
class Score:
    sigma_ratio: float
    """The larger of the stated and the measured sigma, over the least possible. Low amplitudes raise it."""
    isolated: int
    found: int
    fakes: int
    expected_fakes: float
    summary: dict
    warned: str

    @property
    def finds_its_pulses(self):
        allowed = 2 * self.expected_fakes + 3 * np.sqrt(self.expected_fakes) + 3
        return self.isolated > 0 and self.found >= 0.99 * self.isolated and self.fakes <= allowed


def score(detector, folder):
    """A pulse is isolated if no other pulse, and neither end of the run, is within a window of it."""
    samples, onsets, heights = detector.record()
    (folder / "chain.yaml").write_text(CHAIN)
    data = {"samples": samples, "sample_rate": RATE_HZ}
    result = toy.run_chain(folder, data, chain=folder / "chain.yaml", window="auto")
    summary, events = result.summary, result.events["sample"]
    gaps = np.diff(onsets, prepend=0, append=len(samples))
    isolated = onsets[np.minimum(gaps[1:], gaps[:-1]) > summary["window"]]
    near = 3 + 2 * detector.rise + detector.decay / 2
    nearest = np.abs(events[:, None] - onsets).argmin(axis=0)
    gain = min(np.median(result.events["amplitude"][nearest] / heights), 1)
    return Score(
        sigma_ratio=np.fmax(summary["sigma_filtered"], summary["sigma_measured"])
        / gain
        / detector.least_sigma,
        isolated=len(isolated),
        found=int(np.sum(toy.distance_to(isolated, events) <= near)),
        fakes=int(np.sum(toy.distance_to(events, onsets) > near)),
        expected_fakes=summary["noise_trigger_rate_hz"] * summary["live_time_s"],
        summary=summary,
        warned=result.warned,
    )
