"""Stationary Gaussian noise, a block at a time, and the slow drift of the temperature.

Noise is seeded white noise through a FIR filter. Neighbouring blocks share the white noise where they
overlap, so nothing marks their seam.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np

from chainrun.core import Array
from chainrun.plugins.simulator.bolometer import Bolometer, bolometer
from chainrun.plugins.simulator.response import nominal_pulse
from chainrun.plugins.simulator.settings import FIRST_SENSOR, Draw, Settings

# Far over the noise, as in a real cryostat.
DRIFT_RMS_KEV = 60.0
SHAKERS = 2
"""How many independent sources shake the whole tower."""

# Long enough to resolve the lines.
_FILTER_S = 8.0
# An FFT is 4 filters long, so that three quarters of it are new samples.
_FFT_TAPS, _FFTS_PER_BLOCK = 4, 4
# In counts RMS, so that rounding is dithered.
ADC_NOISE = 1.0
# About one bin of the paper's window.
_LINE_WIDTH_HZ = 0.12
# Slower noise is the drift's part.
_FLATTENS_HZ = 0.2
# From ten minutes to half a day.
_DRIFT_PERIODS_S = np.geomspace(600, 40_000, 12)
# A good sensor, whose own noise is far under the shaking.
_SENSOR_ADC_PER_ROOT_HZ, _SENSOR_NOISE_SHARE = 400.0, 0.01
# The paper's.
_WINDOW_S = 5.008


def _taps(rate_hz: float) -> int:
    return 1 << math.ceil(math.log2(_FILTER_S * rate_hz))


def block_length(rate_hz: float) -> int:
    return _taps(rate_hz) * (_FFT_TAPS - 1) * _FFTS_PER_BLOCK


def own_psd(detector: Bolometer, frequencies_hz: Array, rate_hz: float) -> Array:
    """The one-sided spectrum of a bolometer's own noise as the ADC samples it, in counts^2/Hz."""

    def analogue(f: Array) -> Array:
        slow = detector.knee_hz / np.hypot(f, _FLATTENS_HZ)
        psd = detector.white_kev_per_root_hz**2 * (1 + slow + slow**2)
        for line_hz, rms_kev in detector.lines:
            bell = np.exp(-0.5 * ((f - line_hz) / _LINE_WIDTH_HZ) ** 2)
            psd += rms_kev**2 * bell / (_LINE_WIDTH_HZ * math.sqrt(2 * math.pi))
        return np.asarray(psd * np.abs(detector.bessel(2j * np.pi * f)) ** 2)

    folded = analogue(frequencies_hz) + analogue(rate_hz - frequencies_hz)
    return np.asarray(detector.adc_per_kev**2 * folded + ADC_NOISE**2 / (rate_hz / 2))


def _shaking(frequencies_hz: Array) -> Array:
    """The amplitude spectrum of each shaker: a rumble in the signal's band, with a pump's harmonics."""
    f = frequencies_hz
    rumble = 1 / np.sqrt(1 + (f / 5) ** 6)
    harmonics = [sum(np.exp(-0.5 * ((f - n * pump) / 0.2) ** 2) for n in (1, 2, 3)) for pump in (1.4, 0.9)]
    return np.asarray(rumble * (1 + np.array(harmonics)))


def _couplings(settings: Settings, channel: int, frequencies_hz: Array) -> Array:
    """How each shaker reaches a channel: late, and through a damped resonance of its support."""
    random = settings.random_for_all_runs(Draw.COUPLING, channel)
    resonance_hz, delay_s, strength = random.uniform([3, 0, 0.5], [8, 0.06, 1], (SHAKERS, 3)).T[:, :, None]
    x = frequencies_hz / resonance_hz
    path = strength * np.exp(-2j * np.pi * frequencies_hz * delay_s) / (1 - x**2 + 1j * x / 1.2)
    return np.asarray(path * _shaking(frequencies_hz))


def _shaking_that_doubles_sigma(settings: Settings, channel: int) -> float:
    """The factor on a bolometer's couplings at which the best matched filter's resolution is doubled."""
    detector, rate_hz = bolometer(settings, channel), settings.rate_hz
    window = round(_WINDOW_S * rate_hz)
    f = np.fft.rfftfreq(window, 1 / rate_hz)[1:]
    signal = np.abs(np.fft.rfft(nominal_pulse(detector, rate_hz, window, window / 5))[1:]) ** 2
    own = own_psd(detector, f, rate_hz)
    shared = (np.abs(_couplings(settings, channel, f) * detector.bessel(2j * np.pi * f)) ** 2).sum(axis=0)
    factors = detector.adc_per_kev * np.geomspace(1e-2, 1e1, 61)
    information = (signal / (own + factors[:, None] ** 2 * shared)).sum(axis=1)
    return float(np.interp(2, np.sqrt((signal / own).sum() / information), factors))


@dataclass(frozen=True)
class _Path:
    """One white noise, and the filter through which it reaches a channel."""

    draw: Draw
    origin: int
    transfer: Array


@lru_cache(maxsize=16)
def _paths(settings: Settings, channel: int) -> tuple[_Path, ...]:
    rate_hz, taps = settings.rate_hz, _taps(settings.rate_hz)
    f = np.fft.rfftfreq(taps, 1 / rate_hz)
    shakers, shared = Draw.SHAKING, np.empty((0, len(f)), complex)
    if channel >= FIRST_SENSOR:
        own = np.full(len(f), _SENSOR_ADC_PER_ROOT_HZ * _SENSOR_NOISE_SHARE)
        # Each sensor points mostly along one shaker, so that two of them can tell the shakers apart.
        axis = np.where(np.arange(SHAKERS) == (channel - FIRST_SENSOR) % SHAKERS, 1.0, 0.2)
        shared = _SENSOR_ADC_PER_ROOT_HZ * axis[:, None] * _couplings(settings, channel, f)
        if settings.unrelated_sensors:
            shakers = Draw.UNRELATED_SHAKING
    else:
        detector = bolometer(settings, channel)
        own = np.sqrt(own_psd(detector, f, rate_hz))
        if settings.shared_noise:
            factor = settings.shared_noise * _shaking_that_doubles_sigma(settings, channel)
            shared = factor * _couplings(settings, channel, f) * detector.bessel(2j * np.pi * f)

    def transfer(amplitudes: Array) -> Array:
        kernel = np.roll(np.fft.irfft(amplitudes * math.sqrt(rate_hz / 2)), taps // 2)
        taper = np.sin(np.pi / 2 * np.minimum(1, 4 * np.bartlett(taps))) ** 2
        return np.fft.rfft(kernel * taper, _FFT_TAPS * taps).astype(np.complex64)

    return (
        _Path(Draw.NOISE, channel, transfer(own)),
        *(_Path(shakers, shaker, transfer(amplitudes)) for shaker, amplitudes in enumerate(shared)),
    )


def _white(bits: np.random.PCG64, start: int, length: int, group: int) -> Array:
    """Samples of an endless unit Gaussian sequence; `start` and `length` are multiples of `group`.

    Unlike numpy's own method, Box and Muller's uses a fixed number of bits per sample, so it can start
    anywhere. It is also three times as fast.
    """
    words = bits.advance(start // 2).random_raw(length // 2).view(np.int32).reshape(-1, 2, group // 2)
    white = words.astype(np.float32)
    radii = np.sqrt(-2 * np.log((np.abs(white[:, 0]) + 0.5) * 2.0**-31))
    angles = white[:, 1] * (np.pi * 2.0**-31)
    white[:, 0], white[:, 1] = radii * np.cos(angles), radii * np.sin(angles)
    return white.reshape(-1)


def noise_block(settings: Settings, channel: int, block: int) -> Array:
    """One block of a channel's noise, in ADC counts."""
    noise = _filtered(settings, _paths(settings, channel), block)
    if settings.vibration_heating_kev and channel < FIRST_SENSOR:
        noise += _heating(settings, channel, block)
    return noise


def _heating(settings: Settings, channel: int, block: int) -> Array:
    """The swing of a crystal's temperature under the power of the shaking at the first sensor."""
    from scipy.signal import fftconvolve

    detector, taps = bolometer(settings, channel), _taps(settings.rate_hz)
    paths = tuple(replace(path, draw=Draw.SHAKING) for path in _paths(settings, FIRST_SENSOR)[1:])
    pulse = nominal_pulse(detector, settings.rate_hz, taps, taps / 32)
    # If Gaussian shaking has the autocovariance c, its square has mean c(0) and autocovariance 2 c^2.
    covariance = np.fft.irfft(sum(np.abs(path.transfer.astype(complex)) ** 2 for path in paths))
    variance = 2 * covariance**2 @ np.fft.irfft(np.abs(np.fft.rfft(pulse, len(covariance))) ** 2)
    earlier = (
        _filtered(settings, paths, block - 1)[1 - taps :] ** 2 if block else np.full(taps - 1, covariance[0])
    )
    power = np.append(earlier, _filtered(settings, paths, block) ** 2) - covariance[0]
    scale = settings.vibration_heating_kev * detector.adc_per_kev / math.sqrt(variance)
    return np.asarray(scale * fftconvolve(power, pulse, "valid"))


def _filtered(settings: Settings, paths: tuple[_Path, ...], block: int) -> Array:
    from scipy import fft

    taps, length = _taps(settings.rate_hz), block_length(settings.rate_hz)
    hop = length // _FFTS_PER_BLOCK
    spectra = []
    for path in paths:
        white = _white(settings.bits(path.draw, path.origin), block * length, length + taps, taps)
        frames = np.array([white[first : first + hop + taps] for first in range(0, length, hop)])
        spectra.append(fft.rfft(frames) * path.transfer)
    return np.asarray(fft.irfft(reduce(np.add, spectra))[:, taps:], np.float64).reshape(-1)


@lru_cache(maxsize=16)
def _drift_waves(settings: Settings, channel: int) -> tuple[Array, Array, Array]:
    random = settings.random(Draw.DRIFT, channel)
    periods_s = _DRIFT_PERIODS_S * random.uniform(0.9, 1.1, len(_DRIFT_PERIODS_S))
    amplitudes = periods_s * math.sqrt(2) / np.linalg.norm(periods_s)
    return amplitudes, 2 * np.pi / periods_s, random.uniform(0, 2 * np.pi, len(periods_s))


def drift(settings: Settings, channel: int, times_s: Array) -> Array:
    """How far a bolometer's temperature has wandered, in units of its rms over a long run."""
    amplitudes, angular, phases = _drift_waves(settings, channel)
    return np.asarray(np.sin(np.outer(times_s, angular) + phases) @ amplitudes)
