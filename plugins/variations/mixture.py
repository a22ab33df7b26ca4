"""Finds the mixture of the size and the shape coefficients that is the energy. Only a line can show it."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.robust import mad_sigma

# The amplitude may depend on a shape term by up to this fraction, for one RMS of its coefficient.
_LARGEST_EFFECT = 0.4
# The search starts with lines of this relative width, and each round narrows it by the factor.
_WIDEST, _NARROWING = 0.02, 2.0
_TRIALS = 41
# What seems to be one line may be two close ones, so the search goes on for this many rounds.
_ROUNDS_IN_A_LINE = 3
# Held-out pulses must have this many times the close neighbours that they had, and this many errors more.
_SHARPER, _SURE_SIGMAS = 1.05, 4.0
_FEWEST_IN_A_LINE = 12
_WIDER_THAN_A_LINE = 1 + 2 * _LARGEST_EFFECT


def line_mixture(sizes: Array, products: Array, terms: int, errors: Array, rival: Array) -> Array | None:
    """Return the factors b with which `sizes + products @ b` has the sharpest lines.

    The first `terms` of the products are the shape coefficients. The others are powers of the first, which
    bend the dependence, and are used only if that is sharper still. It is None unless pulses that were held
    out get sharper than in the amplitudes `rival`. `errors` are those of the sizes.
    """
    if terms == 0 or len(sizes) < 4 * _FEWEST_IN_A_LINE:
        return None
    follows = _follows(sizes, products[:, :terms])
    products = products * ~np.pad(follows, (0, products.shape[1] - terms), constant_values=follows[0])
    finest, best = float(np.quantile(errors / sizes, 0.25)), 0
    halves, rivals = (slice(0, None, 2), slice(1, None, 2)), [rival[1::2], rival[::2]]
    for count in (terms, terms + 1, products.shape[1]):
        amplitudes, better, before = [], [], []
        for taught, judged, other in zip(halves, halves[::-1], rivals, strict=True):
            factors, width = _sharpest(sizes[taught], products[taught, :count], terms + 1, finest)
            amplitudes.append(sizes[judged] + products[judged, :count] @ factors)
            better.append(_neighbours(amplitudes[-1], 2 * width))
            before.append(_neighbours(other, 2 * width))
        if _is_sharper(np.concatenate(better), np.concatenate(before)):
            best, rivals = count, amplitudes
    if best == 0:
        return None
    return np.pad(_sharpest(sizes, products[:, :best], terms + 1, finest)[0], (0, products.shape[1] - best))


def _follows(sizes: Array, products: Array) -> Array:
    """Return which products are mostly a function of the size. They would squeeze lines and scale alike.

    Within one line, the place of a hit is a function of the size too. So the trend is taken over ranges of
    sizes that are wider than any line.
    """
    order = np.argsort(sizes)
    ordered, ratios = sizes[order], (products / sizes[:, None])[order]
    ends = np.searchsorted(ordered, np.outer(ordered, [1 / _WIDER_THAN_A_LINE, _WIDER_THAN_A_LINE]))
    trend = np.array([np.median(ratios[low : max(high, low + 1)], axis=0) for low, high in ends])
    return np.asarray(mad_sigma(ratios - trend, axis=0) < mad_sigma(ratios, axis=0) / 2)


def _is_sharper(better: Array, before: Array) -> bool:
    """Return whether the same pulses have clearly more close neighbours than they had."""
    gains = better - before
    # Every pair is counted twice, which doubles the error.
    error = 2 * gains.std() * np.sqrt(len(gains)) + 2 * np.sqrt(better.sum())
    return bool(gains.sum() > max((_SHARPER - 1) * before.sum(), _SURE_SIGMAS * error))


def _neighbours(amplitudes: Array, width: float) -> Array:
    """Return how many other amplitudes lie within a relative `width` of each."""
    logs = np.log(np.maximum(amplitudes, 1e-300))
    ordered = np.sort(logs)
    counts = np.searchsorted(ordered, logs + width) - np.searchsorted(ordered, logs - width) - 1
    return np.asarray(counts * (amplitudes > 0))


def _sharpest(sizes: Array, shapes: Array, searched: int, finest: float) -> tuple[Array, float]:
    """Return the factors, and the relative width of the line that they rest on.

    The first `searched` of them are sought by trial. The others are small, and follow by least squares.
    """
    scales = 1 / np.maximum(mad_sigma(shapes / sizes[:, None], axis=0), 1e-12)
    factors, width, reach = np.zeros(shapes.shape[1]), _WIDEST, _LARGEST_EFFECT
    found: list[tuple[Array, float]] = []
    while len(found) < _ROUNDS_IN_A_LINE:
        for term in np.tile(np.arange(min(searched, len(factors))), 2):
            # Nearest first, so that a tie changes nothing.
            steps = np.array(sorted(np.linspace(-reach, reach, _TRIALS), key=abs)) * scales[term]
            counts = [
                _neighbours(sizes + shapes @ factors + step * shapes[:, term], width).sum() for step in steps
            ]
            factors[term] += steps[np.argmax(counts)]
        amplitudes = sizes + shapes @ factors
        wide, narrow = (_neighbours(amplitudes, each).max() for each in (width, width / _NARROWING))
        is_last = width < 4 * finest or narrow < _FEWEST_IN_A_LINE
        # Once the window is narrower than the line, it holds half as many.
        if found or is_last or narrow < 0.7 * wide:
            found.append(_regressed(sizes, shapes, factors.copy(), width))
        if is_last:
            break
        width, reach = width / _NARROWING, 4 * width
    least = min(width for _, width in found)
    return max(found, key=lambda each: _neighbours(sizes + shapes @ each[0], least).sum())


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
