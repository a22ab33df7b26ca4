"""From a pulse shape and a noise spectrum to a kernel: section 3 of the paper.

A kernel holds the lags from -(M // 2) up, so that y[n] = sum over i of kernel[i] * x[n + M // 2 - i].
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, InputError, Stream
from chainrun.plugins.dsp.averaging import finish_shape
from chainrun.plugins.dsp.convolution import BlockConvolver, as_numbers
from chainrun.plugins.dsp.spectrum import bin_weights, floored

# M and L of the paper, in samples.
PAPER_WINDOW = 626
PAPER_SMOOTHING_PERIOD = 120

# With fewer, the measured spread is less sure than the spectrum's.
_FEWEST_HALF_WINDOWS = 20
# A half window with more power than this holds a pulse that the cuts missed.
_MAX_POWER_IN_MEDIANS = 5.0
# A response that dips this many times further than it rises is upside down. A ringing one may dip as far.
_INVERTED = 2.0


def scaled_length(paper_samples: int, window: int) -> int:
    """A length that the paper fixes for M = 626, for another window."""
    return max(round(paper_samples * window / PAPER_WINDOW), 1)


def template(shape: Array, window: int) -> Array:
    """The window of the shape that the filter matches, with the peak in the middle.

    The last quarter is tapered: a pulse that has not ended would leave a step, and so a burst in the kernel.
    """
    length = window // 4
    taper = np.append(np.ones(window - length), np.cos(np.linspace(0, np.pi / 2, length + 1)[1:]) ** 2)
    return np.asarray(shape[:window] * taper)


def pulse_spectrum(shape: Array, window: int) -> Array:
    """s(omega_k) exp(j omega_k i_M), scaled so that its squared modulus compares with N(omega_k)."""
    return np.fft.rfft(np.roll(template(shape, window), -(window // 2))) / window


def matched_transfer(signal: Array, noise: Array) -> Array:
    """Equation 3.1, but for the constant h, which `finish_kernel` restores."""
    return np.asarray(np.conj(signal) / noise)


def smoothing_taper(window: int, period: int) -> Array:
    """Step 4: a quarter of a cosine at each end of the kernel, where the zeros are inserted."""
    quarter = min(round(period / 4), window // 2)
    fall = np.cos(np.linspace(0, np.pi / 2, quarter + 1)[1:])
    return np.concatenate([fall[::-1], np.ones(window - 2 * quarter), fall])


def smoothed_kernel(transfer: Array, window: int, period: int) -> Array:
    """Steps 2 to 4, and then the zero gain at DC, which smoothing spoils."""
    taper = smoothing_taper(window, period)
    return _without_dc(np.roll(np.fft.irfft(np.append(0, transfer[1:]), window), window // 2) * taper, taper)


def finish_kernel(transfer: Array, shape: Array, window: int, period: int) -> Array:
    return _with_unit_gain(smoothed_kernel(transfer, window, period), shape)


def normalised(kernel: Array, shape: Array, taper: Array) -> Array:
    """With zero gain at DC, for which a mean under the taper is taken away, and unit gain on the pulse."""
    return _with_unit_gain(_without_dc(kernel, taper), shape)


def _without_dc(kernel: Array, taper: Array) -> Array:
    return np.asarray(kernel - taper * kernel.sum() / taper.sum())


def _with_unit_gain(kernel: Array, shape: Array) -> Array:
    return np.asarray(kernel / filtered_shape(kernel, shape).max())


def matched_kernel(pulse: ArrayLike, noise: ArrayLike, window: int | None = None) -> Array:
    """The kernel of the matched filter, which gives `pulse`, scaled to a height of 1, a peak of +1.

    `noise` is as `noise_spectrum` gives it. `window` is the length of its rows, and is needed if that is odd.
    """
    shape, power = as_numbers("pulse", pulse, 1).astype(float), as_numbers("noise", noise, 1)
    window = _checked_window(window or 2 * len(power) - 2, power)
    if not np.isfinite(shape).all() or not 0 < (top := int(np.abs(shape).argmax())) < len(shape) - 2:
        raise InputError("`pulse` must be finite, and rise from a baseline of zero and fall again.")
    sign = np.sign(shape[top])
    shape = finish_shape(sign * shape, window)
    transfer = matched_transfer(pulse_spectrum(shape, window), floored(power))
    period = scaled_length(PAPER_SMOOTHING_PERIOD, window)
    return np.asarray(sign * finish_kernel(transfer, shape, window, period))


def filter_sigma(kernel: ArrayLike, noise: ArrayLike) -> float:
    """The RMS that noise of this spectrum has after the kernel: the resolution, if the gain is 1."""
    weights, power = as_numbers("kernel", kernel, 1), as_numbers("noise", noise, 1)
    window = _checked_window(len(weights), power)
    return noise_sigma(filtered_noise(weights, power), window)


def _checked_window(window: int, noise: Array) -> int:
    if len(noise) != window // 2 + 1 or not np.all(noise[1:] >= 0) or not noise[1:].any():
        raise InputError(
            f"`noise` must be the spectrum of rows of {window} samples: {window // 2 + 1} variances, as "
            f"`noise_spectrum` gives them. It has {len(noise)} numbers."
        )
    return window


def kernel_of_taps(taps: Array, shape: Array, window: int) -> Array:
    """The taps, placed so that the filtered pulse peaks with the raw one, as far as the window allows.

    What outlasts the window is faded out.
    """
    from scipy.signal import oaconvolve

    response = oaconvolve(shape, taps[:window])[: len(shape)]
    sign = -1 if -response.min() > _INVERTED * response.max() else 1
    room = window - len(taps) if len(taps) <= window else window // 2
    first = int(np.clip(2 * (window // 2) - (sign * response).argmax(), 0, room))
    kernel = np.pad(sign * taps, (first, window))[:window]
    taper = smoothing_taper(window, scaled_length(PAPER_SMOOTHING_PERIOD, window))
    if len(taps) > window:
        kernel[window // 2 :] *= taper[window // 2 :]
    return normalised(kernel, shape, taper)


def filtered_shape(kernel: Array, shape: Array) -> Array:
    """The whole response to a shape. Index `i + M // 2` is the output at the shape's sample i."""
    from scipy.fft import irfft, next_fast_len, rfft

    window = len(kernel)
    # A tail that is still going is held level, as a step at its end would ring.
    held = np.append(shape, np.full(window, shape[-1]))
    length = next_fast_len(len(held) + window, real=True)
    return np.asarray(irfft(rfft(held, length) * rfft(kernel, length), length)[: len(shape) + window // 2])


def filtered_noise(kernel: Array, noise: Array) -> Array:
    """Equation 3.3, for the kernel as it is finally used."""
    return np.asarray(np.abs(np.fft.rfft(kernel)) ** 2 * noise)


def noise_sigma(noise: Array, window: int, first_bin: int = 1) -> float:
    """Equation 3.4, or with `first_bin` = M / L the sigma_L of equation 6.2."""
    return float(np.sqrt(bin_weights(window)[first_bin:] @ noise[first_bin:]))


def filtered_spread(kernel: Array, stretches: Sequence[Array]) -> tuple[float, float]:
    """The RMS of filtered noise and its relative error, from stretches of noise. NaN if they are too few.

    For several sensors, the kernel and each stretch have a row for each.
    """
    if not stretches:
        return math.nan, math.nan
    # Laid end to end, since no value that is used rests on two of them.
    sensors = zip(np.atleast_2d(kernel), np.atleast_2d(np.concatenate(stretches, axis=-1)), strict=True)
    filtered = [BlockConvolver(weights).apply(Stream(0, x), 0, len(x)).samples for weights, x in sensors]
    # The cuts see little of a stretch's very ends, where a small pulse may lie.
    half, edges = (kernel.shape[-1] + 1) // 2, np.cumsum([0, *(each.shape[-1] for each in stretches)])
    margin = half + half // 2
    starts = np.concatenate([np.arange(a + margin, b - margin - half + 1, half) for a, b in pairwise(edges)])
    rows = Stream(0, reduce(np.add, filtered)).windows(starts, half)
    powers = np.einsum("nl,nl->n", rows, rows, dtype=float) / half
    if len(powers) < _FEWEST_HALF_WINDOWS:
        return math.nan, math.nan
    limit = _MAX_POWER_IN_MEDIANS * np.median(powers)
    powers = powers[powers <= limit]
    return math.sqrt(np.mean(powers)), float(np.std(powers) / np.mean(powers)) / math.sqrt(4 * len(powers))


def full_width(response: Array) -> float:
    """The FWHM of the highest peak, in samples."""
    peak = int(response.argmax())
    half = response[peak] / 2
    width = 0.0
    for side in (response[peak:], response[peak::-1]):
        below = int((side < half).argmax())
        width += below - (half - side[below]) / (side[below - 1] - side[below]) if below else len(side)
    return float(width)
