"""Small pulses that are in nearly every noise window, and so stand out in none.

Rows are windows with positive pulses, and `shape` has its peak half a window from its start.
"""

import math

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.filter_design import pulse_spectrum
from chainrun.plugins.dsp.spectrum import best_sigma, hann, noise_spectrum, tapered_spectra

# Noise is symmetric, and pulses are not. The skewness must be this many of its own errors.
_SIGNIFICANCE = 5.0
# Pulses that give less skewness add only a few percent to sigma.
_LEAST_SKEWNESS = 0.08
# Subtracting the noise's own peaks over this lowers sigma by about 1%.
_PULSE_SIGMAS = 3.5
# Each round sees the pulses through a better spectrum; it ends once sigma falls by less than this share.
_MOST_ROUNDS, _SETTLED = 6, 0.01
# More pulses than this in one window cannot be told apart.
_MOST_PULSES_A_WINDOW = 8
# Nearer to a window's ends than where the taper has this value, a pulse adds next to nothing.
_LEAST_TAPER = 0.1


def pulse_heights(rows: Array, power: Array, shape: Array) -> tuple[Array, Array]:
    """The height of a pulse that would peak at each sample of each row, and the error at each sample."""
    from scipy.fft import irfft

    window = rows.shape[1]
    signal = pulse_spectrum(shape, window)
    sigma, taper = best_sigma(signal, power, window), hann(window)
    transfer = np.append(0, np.conj(signal[1:]) / power[1:]) * sigma**2 * window
    gain = taper / np.sqrt(np.mean(taper**2))
    filtered = irfft(tapered_spectra(rows) * transfer.astype(np.complex64), window)
    # Near the ends, the noise of the middle leaks in.
    errors = np.where(taper > _LEAST_TAPER, sigma * np.hypot(1, _LEAST_TAPER / taper), np.inf)
    return filtered / gain.astype(np.float32), errors


def is_piled_up(rows: Array, power: Array, shape: Array) -> bool:
    heights, errors = pulse_heights(rows, power, shape)
    middle = slice(len(errors) // 4, -len(errors) // 4, max(len(errors) // 256, 1))
    cubes = ((heights[:, middle] / errors[middle]) ** 3).mean(axis=1)
    return bool(cubes.mean() > max(_LEAST_SKEWNESS, _SIGNIFICANCE * cubes.std() / math.sqrt(len(cubes))))


def without_pulses(rows: Array, power: Array, shape: Array) -> tuple[Array, float, float]:
    """The spectrum once the pulses are subtracted, their number a sample, and the share of sigma left."""
    window = rows.shape[1]
    signal = pulse_spectrum(shape, window)
    first = sigma = best_sigma(signal, power, window)
    for _ in range(_MOST_ROUNDS):
        rest, count = _subtracted(rows, power, shape)
        power = noise_spectrum(rest)
        before, sigma = sigma, best_sigma(signal, power, window)
        if sigma > (1 - _SETTLED) * before:
            break
    searched = np.count_nonzero(hann(window) > _LEAST_TAPER)
    return power, max(count, 1) / (len(rows) * searched), sigma / first


def _subtracted(rows: Array, power: Array, shape: Array) -> tuple[Array, int]:
    """The rows less their pulses, the largest first, and the number of those."""
    window, rest, busy, count = rows.shape[1], rows.copy(), np.arange(len(rows)), 0
    placed = np.lib.stride_tricks.sliding_window_view(np.pad(shape, (window, 0)).astype(np.float32), window)
    for _ in range(_MOST_PULSES_A_WINDOW):
        heights, errors = pulse_heights(rest[busy], power, shape)
        peaks = (heights / errors).argmax(axis=1)
        found = heights[np.arange(len(busy)), peaks]
        busy, peaks, found = (each[found > _PULSE_SIGMAS * errors[peaks]] for each in (busy, peaks, found))
        rest[busy] -= found[:, None] * placed[window + window // 2 - peaks]
        count += len(busy)
        if len(busy) == 0:
            break
    return rest, count
