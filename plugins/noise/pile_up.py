"""Small pulses that are in nearly every noise window, and so stand out in none.

Rows are windows with positive pulses, and `shape` has its peak half a window from its start.
"""

import math

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.filter_design import pulse_spectrum
from chainrun.plugins.dsp.spectrum import best_sigma, enough_samples, hann, noise_spectrum, tapered_spectra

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


def pulse_heights(rows: Array, power: Array, shape: Array, coarse: bool = False) -> tuple[Array, Array]:
    """The height of a pulse that would peak at each sample of each row, and the error at each sample.

    With `coarse`, at only as many places as the filter can tell apart.
    """
    from scipy.fft import irfft

    window = rows.shape[1]
    signal = pulse_spectrum(shape, window)
    sigma = best_sigma(signal, power, window)
    transfer = np.append(0, np.conj(signal[1:]) / power[1:]) * sigma**2 * window
    length = enough_samples(np.abs(transfer) ** 2 * power, window) if coarse else window
    taper, band = hann(length), slice(length // 2 + 1)
    gain = taper / np.sqrt(np.mean(taper**2)) * window / length
    filtered = irfft(tapered_spectra(rows)[:, band] * transfer[band].astype(np.complex64), length)
    # Near the ends, the noise of the middle leaks in.
    errors = np.where(taper > _LEAST_TAPER, sigma * np.hypot(1, _LEAST_TAPER / taper), np.inf)
    return filtered / gain.astype(np.float32), errors


def is_piled_up(rows: Array, power: Array, shape: Array) -> bool:
    from scipy.fft import prev_fast_len

    if (length := prev_fast_len(window := rows.shape[1], real=True)) < window:
        rows, shape = rows[:, :length], shape[window // 2 - length // 2 :]
        power = np.interp(np.fft.rfftfreq(length), np.fft.rfftfreq(window), power) * window / length
    heights, errors = pulse_heights(rows, power, shape, coarse=True)
    middle = slice(len(errors) // 4, -len(errors) // 4, max(len(errors) // 256, 1))
    sizes = heights[:, middle] / errors[middle]
    cubes = (sizes * sizes * sizes).mean(axis=1)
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
