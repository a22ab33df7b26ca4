"""Finds the mixture of the size and the shape coefficients that is the energy. Only a line can show it."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.robust import mad_sigma

# The amplitude may depend on a shape term by up to this fraction, for one RMS of its coefficient.
_LARGEST_EFFECT = 0.4
# The search starts with lines of this relative width, and each round narrows it by the factor.
_WIDEST, _NARROWING = 0.02, 2.0
_TRIALS = 41
# Held-out pulses must have this many times the close neighbours that they had, and this many errors more.
_SHARPER, _SURE_SIGMAS = 1.15, 4.0
_FEWEST_IN_A_LINE = 12


def line_mixture(sizes: Array, shapes: Array, errors: Array, rival: Array) -> Array | None:
    """Return the factors b with which `sizes + shapes @ b` has the sharpest lines.

    It is None unless pulses that were held out get sharper than in the amplitudes `rival`. `errors` are those
    of the sizes.
    """
    if shapes.shape[1] == 0 or len(sizes) < 4 * _FEWEST_IN_A_LINE:
        return None
    finest = float(np.quantile(errors / sizes, 0.25))
    better, before = [], []
    for first in (0, 1):
        taught, judged = slice(first, None, 2), slice(1 - first, None, 2)
        factors, width = _sharpest(sizes[taught], shapes[taught], finest)
        better.append(_neighbours(sizes[judged] + shapes[judged] @ factors, 2 * width))
        before.append(_neighbours(rival[judged], 2 * width))
    gains = np.concatenate(better) - np.concatenate(before)
    # Every pair is counted twice, which doubles the error.
    error = 2 * gains.std() * np.sqrt(len(gains)) + 2 * np.sqrt(np.concatenate(better).sum())
    if gains.sum() < max((_SHARPER - 1) * np.concatenate(before).sum(), _SURE_SIGMAS * error):
        return None
    return _sharpest(sizes, shapes, finest)[0]


def _neighbours(amplitudes: Array, width: float) -> Array:
    """Return how many other amplitudes lie within a relative `width` of each."""
    logs = np.log(np.maximum(amplitudes, 1e-300))
    ordered = np.sort(logs)
    counts = np.searchsorted(ordered, logs + width) - np.searchsorted(ordered, logs - width) - 1
    return np.asarray(counts * (amplitudes > 0))


def _sharpest(sizes: Array, shapes: Array, finest: float) -> tuple[Array, float]:
    """Return the factors, and the relative width of the line that they rest on."""
    scales = 1 / np.maximum(mad_sigma(shapes / sizes[:, None], axis=0), 1e-12)
    factors, width, reach = np.zeros(shapes.shape[1]), _WIDEST, _LARGEST_EFFECT
    while True:
        for term in np.tile(np.arange(len(factors)), 2):
            # Nearest first, so that a tie changes nothing.
            steps = np.array(sorted(np.linspace(-reach, reach, _TRIALS), key=abs)) * scales[term]
            counts = [
                _neighbours(sizes + shapes @ factors + step * shapes[:, term], width).sum() for step in steps
            ]
            factors[term] += steps[np.argmax(counts)]
        amplitudes = sizes + shapes @ factors
        wide, narrow = (_neighbours(amplitudes, each).max() for each in (width, width / _NARROWING))
        # Once the window is narrower than the line, it holds half as many.
        if width < 4 * finest or narrow < 0.7 * wide or narrow < _FEWEST_IN_A_LINE:
            break
        width, reach = width / _NARROWING, 4 * width
    return _regressed(sizes, shapes, factors, width)


def _regressed(sizes: Array, shapes: Array, factors: Array, width: float) -> tuple[Array, float]:
    """Refine the factors by least squares in the strongest line, and return them with its relative RMS."""
    amplitudes = sizes + shapes @ factors
    centre = amplitudes[np.argmax(_neighbours(amplitudes, width) * np.sqrt(np.abs(amplitudes)))]
    for _ in range(6):
        in_line = np.abs(amplitudes / centre - 1) < 3 * width
        if in_line.sum() < _FEWEST_IN_A_LINE + 2 * len(factors):
            break
        centre, *found = np.linalg.lstsq(
            np.column_stack([np.ones(in_line.sum()), -shapes[in_line]]), sizes[in_line]
        )[0]
        factors = np.array(found)
        amplitudes = sizes + shapes @ factors
        width = min(width, 1.3 * float(mad_sigma(amplitudes[in_line] / centre)))
    return factors, width
