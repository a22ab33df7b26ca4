"""Modules made from closed forms that share no code with the product, and the best sigma of each."""

from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import run

RATE_HZ, WINDOW = 500.0, 512


@dataclass(frozen=True)
class Sensor:
    """Times are in samples. The noise is white, with a 1/f part that is as large at `knee`."""

    gain: float = 1.0
    rise: float = 4.0
    decay: float = 25.0
    delay: float = 0.0
    noise: float = 1.0
    knee: float = 0.01
    shared: float = 0.0
    """Its share of a noise that all sensors have."""
    shared_lag: int = 0
    line: float = 0.0

    def pulse(self, times):
        def shape(t):
            return (-np.expm1(-np.maximum(t, 0) / self.rise)) ** 2 * np.exp(-np.maximum(t, 0) / self.decay)

        return self.gain * shape(times - self.delay) / shape(self.rise * np.log1p(2 * self.decay / self.rise))

    def paths(self, f):
        """From its own white noise, and from the shared one."""
        own = self.noise * np.sqrt(1 + self.knee / np.maximum(f, 1e-4))
        return own, self.shared * np.exp(-2j * np.pi * f * self.shared_lag) / (1 + 1j * f / 0.03)


def record(sensors, onsets, heights, length, seed):
    """A row for each sensor. `heights` has a row for each too."""
    random, f = np.random.default_rng(seed), np.fft.rfftfreq(length)
    common, rows = np.fft.rfft(random.normal(size=length)), []
    for sensor, sizes in zip(sensors, heights, strict=True):
        own, shared = sensor.paths(f)
        samples = np.fft.irfft(own * np.fft.rfft(random.normal(size=length)) + shared * common, length)
        samples += sensor.line * np.sin(0.1234 * np.arange(length) + random.uniform(0, 6))
        lags = np.arange(-WINDOW // 4, round(16 * sensor.decay) + WINDOW // 4)
        places = onsets.astype(int)[:, None] + lags
        pulses = sizes[:, None] * sensor.pulse(places - onsets[:, None])
        rows.append(samples + np.bincount(places.ravel(), pulses.ravel(), length)[:length])
    return np.array(rows)


def best_sigma(sensors):
    """1 / sqrt(sum of s* C^-1 s), for a height of 1 and an endless window."""
    length = 64 * WINDOW
    f = np.fft.fftfreq(length)
    signal = np.array([np.fft.fft(each.pulse(np.arange(length) - WINDOW)) for each in sensors]).T
    own, shared = np.array([each.paths(np.abs(f)) for each in sensors]).transpose(1, 2, 0)
    shared = np.where(f[:, None] < 0, shared.conj(), shared)
    cross = shared[:, :, None] * shared[:, None].conj() + own[:, :, None] ** 2 * np.eye(len(sensors))
    return (np.vdot(signal, np.linalg.solve(cross, signal[:, :, None])[:, :, 0]).real / length) ** -0.5


def ideal_amplitudes(sensor, samples, onsets):
    """By the best filter for the true pulse and noise, at the true times."""
    power = sensor.paths(np.fft.rfftfreq(len(samples)))[0] ** 2
    whitened = np.fft.irfft(np.fft.rfft(samples) / power, len(samples))
    places = onsets.astype(int)[:, None] + np.arange(-WINDOW // 4, WINDOW)
    return (sensor.pulse(places - onsets[:, None]) * whitened[places]).sum(axis=1) * best_sigma([sensor]) ** 2


def onsets_of(count, spacing, seed):
    return (np.arange(count) + 1 + np.random.default_rng(seed).uniform(0, 0.3, count)) * spacing


def run_module(chain, rows, roles, calibration=None, **settings):
    def given(samples):
        return {"samples": dict(enumerate(samples, 1)), "sample_rate": RATE_HZ}

    inputs = {"data": given(rows)} | ({} if calibration is None else {"calibration": given(calibration)})
    modules = [{role: number for number, role in enumerate(roles, 1)}]
    settings = {"window": WINDOW, "modules": modules, "AveragePulser.by_energy": False, **settings}
    return run(chain if "." in chain else f"chains/{chain}.yaml", inputs, settings=settings, output=False)


def at_onsets(events, onsets):
    """The largest event near each onset."""
    samples, heights = events["sample"].to_numpy(), events["amplitude"].to_numpy()
    near = np.abs(samples - onsets[:, None]) < 20
    assert near.any(axis=1).mean() > 0.97
    return events[np.where(near, heights, -1).argmax(axis=1)[near.any(axis=1)]], near.any(axis=1)


def heat_and_light(light, count=900, seed=1, snr=4.0):
    """A third each of the line at 2615, alphas with no light, and a continuum. The line's light has `snr`."""
    onsets, random = onsets_of(count, 4 * WINDOW, seed), np.random.default_rng(seed + 1)
    kinds = random.permutation(count) % 3
    energies = np.choose(kinds, [2615, 5400, random.uniform(50, 2400, count)])
    heights = [energies, (kinds != 1) * energies / 2615 * snr * best_sigma([replace(light, gain=1)])]
    rows = record([Sensor(), light], onsets, heights, (count + 3) * 4 * WINDOW, seed)
    return rows, onsets, kinds, heights[1]


def one_absorber(sensors, count=150, seed=1):
    onsets = onsets_of(count, 16 * WINDOW, seed)
    heights = np.tile(np.random.default_rng(seed + 1).uniform(500, 3000, count), (len(sensors), 1))
    heights[1:, ::15] = 0  # These hit the first sensor alone.
    return record(sensors, onsets, heights, (count + 2) * 16 * WINDOW, seed), onsets, heights


LENGTH, ONSET = 512, 150


def as_records(sensors, heights, seed=1, delays=0.0, jitter=2.0):
    """Return an array by sensor, record and sample. All but the first sensor are late by `delays`."""
    count = len(heights[0])
    onsets = ONSET + np.random.default_rng(seed + 2).uniform(0, jitter, count)
    noise = record(sensors, np.empty(0), np.empty((len(sensors), 0)), count * LENGTH, seed)
    pulses = [
        np.asarray(sizes)[:, None] * each.pulse(np.arange(LENGTH) - (onsets + delays * bool(index))[:, None])
        for index, (each, sizes) in enumerate(zip(sensors, heights, strict=True))
    ]
    return noise.reshape(len(sensors), count, LENGTH) + pulses


def best_record_sigma(sensors):
    """Of the dense least-squares fit to the records of all sensors, each on a free baseline."""
    f, lags = np.fft.rfftfreq(2**17), np.arange(LENGTH)[:, None] - np.arange(LENGTH)
    paths = [each.paths(f) for each in sensors]
    covariance = np.block(
        [
            [np.fft.irfft(one[1] * other[1].conj() + (one is other) * one[0] ** 2)[lags] for other in paths]
            for one in paths
        ]
    )
    pulse = np.concatenate([each.pulse(np.arange(LENGTH) - ONSET - 1.0) for each in sensors])
    design = np.column_stack([pulse, np.repeat(np.eye(len(sensors)), LENGTH, axis=0)])
    return np.sqrt(np.linalg.inv(design.T @ np.linalg.solve(covariance, design))[0, 0])


def run_records(steps, roles, output=False, reuse=None, settings=None, **inputs):
    """An input is an array by sensor, record and sample, or by sensor and sample, or else its options."""

    def given(rows):
        if not isinstance(rows, np.ndarray):
            return rows
        return {"samples": dict(enumerate(rows, 1)), "sample_rate": RATE_HZ, "records": rows.ndim == 3}

    settings = {"modules": [{role: number for number, role in enumerate(roles, 1)}], **(settings or {})}
    inputs = {name: given(each) for name, each in inputs.items()}
    return run(steps, inputs, settings=settings, output=output, reuse=reuse, force=True)


def warnings_of(done):
    return " ".join(each.text for each in done.channels[0].messages if each.is_warning)
