"""The noise power spectrum N(omega_k) of section 3 of the paper, as the variance in each bin of a DFT."""

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, InputError
from chainrun.plugins.dsp.convolution import as_numbers

# They stay in the processor's cache.
_BATCH_SAMPLES = 2**16


def hann(length: int) -> Array:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2


def bin_weights(window: int) -> Array:
    """How many of the M bins of a DFT each bin of a real DFT stands for."""
    weights = np.full(window // 2 + 1, 2.0)
    weights[0] = 1.0
    if window % 2 == 0:
        weights[-1] = 1.0
    return weights


def tapered_spectra(windows: Array) -> Array:
    """The DFT of each row, tapered against drift, and scaled so that |X|^2 is the variance in a bin."""
    from scipy.fft import rfft

    length = windows.shape[-1]
    taper = hann(length)
    taper /= np.sqrt(length * (taper @ taper))
    tapered = windows - windows.mean(axis=-1, keepdims=True)
    tapered *= taper.astype(windows.dtype)
    spectra = rfft(tapered, overwrite_x=True)
    # Under this taper, taking away the mean takes a sixth of the first bin's power with it.
    spectra[..., 1] *= np.sqrt(6 / 5)
    spectra[..., 0] = 0
    return np.asarray(spectra)


def enough_samples(power: Array, window: int) -> int:
    """How few samples of a `window` still show the peaks of a signal with this spectrum, to 1% or so."""
    from scipy.fft import next_fast_len

    highest = int(np.searchsorted(total := np.cumsum(power), 0.999 * total[-1]))
    return min(next_fast_len(max(6 * highest, 256), real=True), window)


def mean_power(windows: Array) -> Array:
    """The noise spectrum of these rows."""
    total, count = np.zeros(windows.shape[1] // 2 + 1), _BATCH_SAMPLES // windows.shape[1] + 8
    for first in range(0, len(windows), count):
        total += (np.abs(tapered_spectra(windows[first : first + count])) ** 2).sum(axis=0, dtype=float)
    return np.asarray(total / len(windows))


def noise_spectrum(windows: ArrayLike) -> Array:
    """The variance in each bin of the DFT, from 0 to half the sample rate, of rows that hold only noise."""
    rows = as_numbers("windows", windows, 2)
    if rows.shape[1] < 4 or not np.isfinite(rows).all():
        raise InputError("each row of `windows` needs 4 samples or more, all of them finite.")
    return floored(mean_power(rows if rows.dtype.kind == "f" else rows.astype(float)))


def finer_spectrum(power: Array, length: int, window: int) -> Array:
    """A spectrum of `length` samples on the bins of a longer `window`, with a power law under its first."""
    if length == window:
        return power
    logs, known = np.log(np.arange(1, len(power)) / length), np.log(power[1:] * length / window)
    # From white noise to a random walk.
    slope = np.clip(np.polyfit(logs[:4], known[:4], 1)[0], -2, 0)
    wanted = np.log(np.arange(1, window // 2 + 1) / window)
    return np.append(0, np.exp(np.interp(wanted, logs, known) + slope * np.minimum(wanted - logs[0], 0)))


def best_sigma(signal: Array, noise: Array, window: int) -> float:
    """The resolution of an ideal matched filter, for a pulse whose DFT over `window` is `signal`."""
    return float((bin_weights(window)[1:] @ (np.abs(signal[1:]) ** 2 / floored(noise)[1:])) ** -0.5)


def floored(power: Array) -> Array:
    """No bin may be empty, as the filter divides by it."""
    return np.asarray(np.maximum(power, 1e-14 * power[1:].max()))
