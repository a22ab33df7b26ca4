"""The height of a peak between samples, and how often noise alone makes one."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from numpy.typing import ArrayLike

from chainrun.core import Array, InputError, Stream
from chainrun.plugins.dsp.convolution import as_numbers
from chainrun.plugins.dsp.spectrum import bin_weights

# Seven samples give the height of a peak 4 samples wide to 1e-5; a parabola through three does not.
HALF_WIDTH = 3
_TO_POLYNOMIAL = np.linalg.inv(np.vander(np.arange(-HALF_WIDTH, HALF_WIDTH + 1.0), increasing=True))


def refine(windows: Array) -> tuple[Array, Array]:
    """The (offset, height) of the maximum of the polynomial through each row of `2 * HALF_WIDTH + 1`."""
    # einsum adds in one order whatever the number of rows; BLAS does not.
    c = np.einsum("kj,jn->kn", _TO_POLYNOMIAL, np.ascontiguousarray(windows.T, float))
    left, top, right = (windows[:, HALF_WIDTH + i].astype(float) for i in (-1, 0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        t = np.nan_to_num((left - right) / (2 * (left - 2 * top + right)))
        slope = c[1] + t * (2 * c[2] + t * (3 * c[3] + t * (4 * c[4] + t * (5 * c[5] + t * 6 * c[6]))))
        bend = 2 * c[2] + t * (6 * c[3] + t * (12 * c[4] + t * (20 * c[5] + t * 30 * c[6])))
        t = np.clip(np.where(bend < 0, t - slope / bend, t), -1, 1)
    height = c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * (c[5] + t * c[6])))))
    return np.where(height >= top, t, 0.0), np.maximum(height, top)


def value_and_slope(windows: Array, offsets: Array) -> tuple[Array, Array]:
    """Return both for the polynomial through each row of `2 * HALF_WIDTH + 1`, at offsets from its middle."""
    terms = np.einsum("kj,nj->kn", _TO_POLYNOMIAL, windows)
    return polyval(offsets, terms, tensor=False), polyval(offsets, polyder(terms), tensor=False)


def read_later(rows: Array, offsets: Array) -> Array:
    """Each row read up to a sample later, through the same polynomial. It loses `HALF_WIDTH` at each end."""
    weights = np.einsum("nk,kj->nj", offsets[:, None] ** np.arange(2 * HALF_WIDTH + 1), _TO_POLYNOMIAL)
    length = rows.shape[1] - 2 * HALF_WIDTH
    return np.asarray(sum(weights[:, [lag]] * rows[:, lag:][:, :length] for lag in range(weights.shape[1])))


def filtered_at(rows: Array, weights: Array, offsets: Array) -> Array:
    """Return the weighted sum of each row's middle, read later by its offset of up to a sample.

    Each row has `HALF_WIDTH` more samples at either end than there are weights.
    """
    # einsum adds in one order whatever the number of rows.
    near = [
        np.einsum("ij,j->i", rows[:, lag:][:, : len(weights)], weights) for lag in range(2 * HALF_WIDTH + 1)
    ]
    return read_later(np.column_stack(near), offsets)[:, 0]


def heights_between_samples(stream: Stream, positions: Array) -> Array:
    return refine(stream.windows(positions - HALF_WIDTH, 2 * HALF_WIDTH + 1))[1]


def find_peaks(filtered: ArrayLike | Stream, threshold: float) -> tuple[Array, Array]:
    """The sample of each local maximum over `threshold`, and its height between samples."""
    if not isinstance(filtered, Stream):
        filtered = Stream(0, as_numbers("filtered", filtered, 1))
    if not isinstance(threshold, int | float | np.number) or not threshold >= 0:
        raise InputError("`threshold` must be a height, from 0 up. For dips, give the samples negated.")
    inner = filtered.between(filtered.start + HALF_WIDTH - 1, filtered.stop - HALF_WIDTH + 1)
    positions, _ = inner.peaks(threshold)
    return positions, heights_between_samples(filtered, positions)


def neighbour_correlation(noise: Array, window: int) -> float:
    """The correlation of consecutive samples of noise with this spectrum."""
    power = bin_weights(window) * noise
    return float(power @ np.cos(2 * np.pi * np.arange(len(noise)) / window) / power.sum())


def crossing_chance(sigmas: float, correlation: float) -> float:
    """The chance per sample that Gaussian noise rises through a level: Rice's formula, for sampled noise.

    As the sampling gets finer, it tends to f0 / fs * exp(-sigmas**2 / 2), where f0 is the RMS frequency.
    """
    from scipy.special import owens_t

    return 2 * float(owens_t(sigmas, np.sqrt((1 - correlation) / (1 + correlation))))


def level_for_chance(chance: float, correlation: float) -> float:
    """The inverse of `crossing_chance`, by bisection."""
    low, high = 0.0, 30.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if crossing_chance(middle, correlation) > chance else (low, middle)
    return high
