"""The gain as a function of the baseline, which shows the temperature."""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander

from chainrun.core import Array
from chainrun.plugins.dsp.robust import MAD_TO_SIGMA, mad_sigma

# Tukey's constant, for 95% efficiency on Gaussian scatter.
_BISQUARE_SIGMAS = 4.685
# A term that is fitted to chance would add scatter to every event.
_SIGNIFICANT_SIGMAS = 3.0
# With up to half of the pulses outliers, this many pairs surely hold a good one.
_PAIRS_TRIED = 200
# Bounds the time of the scan; more would not sharpen it.
_MOST_EVENTS = 20000
# RMS drifts of up to 6%, in steps of half a bin.
_DRIFTS_TRIED = np.linspace(-0.06, 0.06, 481)
# Relative to the amplitude: about the sigma of the narrowest line.
_SHARPNESS_BIN = 5e-4


def fit_gain(x: Array, amplitudes: Array) -> tuple[Array, Array]:
    """A polynomial in `x` of the lowest degree that the pulses call for, up to 2, and which pulses it fits.

    `x` is in time order and of order 1. Up to half of the pulses may be outliers.
    """
    start = _least_median_line(x, amplitudes)
    # Noise moves a pulse's baseline and its amplitude together, which makes a false slope of up to this much.
    jitter = float(mad_sigma(np.diff(x))) / math.sqrt(2) / max(float(mad_sigma(x)) ** 2, 1e-12)
    for degree in (2, 1, 0):
        terms, errors, sigma, inliers = _bisquare(x, amplitudes, polyval(x, start), degree)
        slope_from_noise = sigma * jitter if degree == 1 else 0
        if abs(terms[-1]) > _SIGNIFICANT_SIGMAS * (degree / 2 + 0.5) * math.hypot(
            errors[-1], slope_from_noise
        ):
            break
    return terms, inliers


def _least_median_line(x: Array, y: Array) -> Array:
    """Of the level line and lines through pairs of points, the one with the smallest median residual."""
    picked = np.argsort(x, kind="stable")[
        np.linspace(0, len(x) - 1, min(len(x), 2 * _PAIRS_TRIED)).astype(int)
    ]
    x, y, half = x[picked], y[picked], len(picked) // 2
    run, rise = x[-half:] - x[:half], y[-half:] - y[:half]
    slopes = np.append(0, rise[run > 0] / run[run > 0])
    residuals = y - slopes[:, None] * x
    levels = np.median(residuals, axis=1)
    best = np.median(np.abs(residuals - levels[:, None]), axis=1).argmin()
    return np.array([levels[best], slopes[best]])


def _bisquare(x: Array, y: Array, fitted: Array, degree: int) -> tuple[Array, Array, float, Array]:
    """Tukey's robust fit from a first guess: its terms, their errors, the scatter and the inliers."""
    design = polyvander(x, degree)
    for _ in range(20):
        sigma = max(MAD_TO_SIGMA * float(np.median(np.abs(y - fitted))), 1e-9 * float(np.median(y)))
        weights = np.maximum(1 - ((y - fitted) / (_BISQUARE_SIGMAS * sigma)) ** 2, 0) ** 2
        inverse = np.linalg.pinv((design.T * weights) @ design)
        terms = inverse @ (design.T * weights) @ y
        fitted = design @ terms
    return terms, sigma * np.sqrt(np.abs(np.diag(inverse))), sigma, weights > 0


def wanders(amplitudes: Array) -> bool:
    """Whether amplitudes in time order resemble their neighbours, as those of a steady line do not."""
    if len(amplitudes) < 16:
        return False
    ranks = np.argsort(np.argsort(amplitudes, kind="stable"))
    return bool(np.corrcoef(ranks[1:], ranks[:-1])[0, 1] > max(0.3, 4 / math.sqrt(len(ranks))))


def sharpest_slope(x: Array, amplitudes: Array) -> float:
    """The k for which amplitudes / (1 + k x) has the sharpest lines, or 0 if none beats leaving them alone.

    `x` has an RMS of about 1. Sharpness is the number of pairs of nearly equal amplitude.
    """
    largest = np.argsort(amplitudes)[len(amplitudes) // 4 :]
    largest = largest[np.abs(x[largest]) < 8][:: len(largest) // _MOST_EVENTS + 1]
    if len(largest) < 2:
        return 0.0
    x, logs = x[largest], np.log(amplitudes[largest])

    def pairs(slope: float) -> float:
        places = (logs - np.log1p(slope * x)) / _SHARPNESS_BIN
        counts = np.bincount((places - places.min()).astype(int))
        return float(
            counts @ (counts - 1) / 2 + 0.7 * counts[1:] @ counts[:-1] + 0.3 * counts[2:] @ counts[:-2]
        )

    sharpness = np.convolve([pairs(slope) for slope in _DRIFTS_TRIED], [0.25, 0.5, 0.25], "same")
    untouched = sharpness[len(sharpness) // 2]
    is_better = sharpness.max() > 1.15 * untouched + 6 * math.sqrt(untouched + 1)
    return float(_DRIFTS_TRIED[sharpness.argmax()]) if is_better else 0.0
