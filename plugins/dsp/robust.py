"""Statistics that pulses and glitches do not move."""

import numpy as np

from chainrun.core import Array

# For a Gaussian.
MAD_TO_SIGMA = 1.4826
# They give a median to half a percent.
_ENOUGH_FOR_A_LIMIT = 2**16


def mad_sigma(values: Array, axis: int | None = None) -> Array:
    """The standard deviation of the Gaussian core, from the median absolute deviation."""
    deviation = np.abs(values - np.median(values, axis=axis, keepdims=True))
    return np.asarray(MAD_TO_SIGMA * np.median(deviation, axis=axis))


def quantiles(values: Array, *shares: float) -> list[float]:
    """As `np.quantile`, at a tenth of its cost for a few values. They must be finite, and at least one."""
    ordered, found = np.sort(values), []
    for share in shares:
        index, part = divmod(share * (len(values) - 1), 1)
        low, high = float(ordered[int(index)]), float(ordered[min(int(index) + 1, len(values) - 1)])
        found.append(low + part * (high - low))
    return found


def row_medians(rows: Array) -> Array:
    """Along the last axis. For short rows a sort is many times quicker than `np.median`."""
    ordered, count = np.sort(rows), rows.shape[-1]
    return np.where(
        np.isnan(ordered[..., -1]), np.nan, (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
    )


def clipped_rms(values: Array, sigmas: float = 4.0) -> float:
    """The RMS about zero without outliers. Unlike the MAD, it also works on coarsely rounded values."""
    sizes = np.abs(values)
    middle, high = quantiles(sizes[:: len(sizes) // _ENOUGH_FOR_A_LIMIT | 1], 0.5, 0.9)
    limit = sigmas * max(MAD_TO_SIGMA * middle, high / 1.645)
    return float(np.sqrt(np.mean(np.square(sizes[sizes <= limit], dtype=float))))


def quiet_limit(values: Array, sigmas: float, least_sigma: float = 0.0) -> float:
    """The upper edge of the lowest population in `values`, even if that is only a quarter of them.

    `least_sigma` keeps coarsely rounded values, many of which tie, from passing for a narrow population.
    """
    ordered = np.sort(values)
    count = min(max(len(ordered) // 4, 8), len(ordered))
    while True:
        core = ordered[:count]
        middle = (core[(count - 1) // 2] + core[count // 2]) / 2
        spread = MAD_TO_SIGMA * float(row_medians(np.abs(core - middle)))
        limit = float(core[count // 2] + sigmas * max(spread, least_sigma))
        grown = int(np.searchsorted(ordered, limit, side="right"))
        if grown <= count:
            return limit
        count = grown


def weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values, kind="stable")
    total = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(total, total[-1] / 2)])


def median_and_error(values: Array) -> tuple[float, float]:
    """Return the median of the finite values and its standard error. Both are NaN if there are none."""
    if len(values := values[np.isfinite(values)]) == 0:
        return np.nan, np.nan
    return float(np.median(values)), float(mad_sigma(values) * np.sqrt(np.pi / 2 / len(values)))


def running_median(values: Array, count: int) -> Array:
    """Return the median of about `count` neighbours round each value."""
    from scipy.ndimage import median_filter

    return np.asarray(median_filter(values, min(count, len(values)) | 1, mode="reflect"))
