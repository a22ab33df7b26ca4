"""A kernel that is blind to pure lines, and gives up almost nothing else for that.

In a spectrum, the taper spreads a strong line over five bins or more, and the matched filter shuts them all.
A line of steady frequency needs only a zero at that frequency, which costs one bin.
"""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp import filter_design as design

# The noise under a line is the median of this many bins: several times the width of a strong one.
_BACKGROUND_BINS = 33
# A line that is weaker against that noise costs little as it is.
_LEAST_CONTRAST = 3.0
# The strongest are taken. Each adds four columns to the fit.
_MOST_LINES = 12
# Bins count as the line's for as far as its leakage is over this share of the noise.
_NEGLIGIBLE_LEAK = 0.1


def find_lines(noise: Array) -> tuple[Array, Array]:
    """The frequency of each line, in bins, and the spectrum without the lines."""
    from scipy.ndimage import median_filter, minimum_filter1d

    inner = noise[1:]
    contrast = noise / np.append(inner[0], median_filter(inner, _BACKGROUND_BINS, mode="nearest"))
    # On the steep slope of red noise, the median is no guide: the lower of the two sides is.
    contrast[1:] = np.where(
        np.arange(len(inner)) < _BACKGROUND_BINS // 2,
        inner / minimum_filter1d(inner, 9, mode="nearest"),
        contrast[1:],
    )
    tops = 2 + np.flatnonzero((noise[2:-1] > noise[1:-2]) & (noise[2:-1] >= noise[3:]))
    tops = tops[contrast[tops] > _LEAST_CONTRAST]
    tops = tops[np.argsort(-contrast[tops], kind="stable")[:_MOST_LINES]]
    is_clear = np.arange(len(noise)) > 0
    for top in tops.tolist():
        # Under a Hann taper, the power n bins from a line falls as (pi n**3)**-2.
        half = int(max((contrast[top] / _NEGLIGIBLE_LEAK / np.pi**2) ** (1 / 6) + 1, 2))
        is_clear[max(top - half, 0) : top + half + 1] = False
    if len(tops) == 0 or is_clear.sum() < len(noise) // 2:
        return np.empty(0), noise
    logs, clear = np.log(np.maximum(np.arange(len(noise)), 1)), np.flatnonzero(is_clear)
    smooth = np.exp(np.interp(logs, logs[clear], np.log(noise[clear])))
    # With no clear bin under a line, red noise is carried down as it rises.
    slope = np.clip(np.polyfit(logs[clear[:8]], np.log(noise[clear[:8]]), 1)[0], -2, 0)
    smooth = np.minimum(smooth * np.exp(slope * np.minimum(logs - logs[clear[0]], 0)), noise)
    left, top, right = np.sqrt((noise - smooth)[tops + np.array([[-1], [0], [1]])])
    return tops + 2 * (right - left) / np.maximum(left + 2 * top + right, np.finfo(float).tiny), smooth


def notched_kernel(shape: Array, noise: Array, window: int, period: int) -> tuple[Array, Array] | None:
    """The matched kernel for the noise under the lines, with a double zero at each, and that noise."""
    lines, smooth = find_lines(noise)
    if len(lines) == 0:
        return None
    transfer = design.matched_transfer(design.pulse_spectrum(shape, window), smooth)
    kernel, taper = (
        design.finish_kernel(transfer, shape, window, period),
        design.smoothing_taper(window, period),
    )
    times = np.arange(window) / window - 0.5
    phases = 2 * np.pi * np.outer(lines, times)
    waves = np.vstack([np.cos(phases), np.sin(phases)])
    # The second zero makes up for the error of the frequency, and the constant keeps the zero at DC.
    blind_to = np.vstack([waves, waves * times, np.ones(window)])
    # Of all changes that make it so, this one lets through the least noise.
    spectra = np.fft.rfft(blind_to * taper) / np.append(smooth[1], smooth[1:])
    changes = np.fft.irfft(spectra, window) * taper
    changes /= np.linalg.norm(changes, axis=1, keepdims=True)
    kernel = kernel - np.linalg.lstsq(blind_to @ changes.T, blind_to @ kernel)[0] @ changes
    return design.normalised(kernel, shape, taper), smooth
