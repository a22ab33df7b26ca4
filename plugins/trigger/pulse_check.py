"""How well the large pulses of a run follow the template, as seen after the filter."""

import math
from collections.abc import Iterable

import numpy as np

from chainrun.core import Array, Stream
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.intervals import is_largest_within
from chainrun.plugins.filters.linear_filter import Filter

# The noise is then 1% of a pulse's height, and can be taken out of its misfit.
_LEAST_SNR = 100.0
# Fewer may be knocks or spikes.
_FEWEST_PULSES = 5


def pulse_misfit(stretches: Iterable[Array], filter: Filter) -> float:
    """The RMS difference round their peaks, over their height, that a quarter of them stay under. Or NaN.

    A pulse of the wrong sign counts as 1.
    """
    half, edge, misfits = min(math.ceil(2 * filter.fwhm), filter.window // 2 - 8), peaks.HALF_WIDTH, []
    width = 2 * (half + edge) + 1

    def tops(rows: Array) -> tuple[Array, Array]:
        offsets, heights = peaks.refine(rows[:, half : half + 2 * edge + 1])
        return peaks.read_later(rows, offsets) / heights[:, None], heights

    expected = tops(filter.response[None, filter.peak - half - edge :][:, :width])[0]
    for values in stretches:
        filtered = Stream(0, values)
        at, sizes = np.hstack([filtered.peaks(sign * _LEAST_SNR * filter.sigma) for sign in (1, -1)])
        at, sizes = np.sort(at).astype(np.int64), sizes[np.argsort(at)]
        usable = (
            is_largest_within(at, np.abs(sizes), 2 * filter.window)
            & (at >= width)
            & (at < len(values) - width)
        )
        seen, heights = tops(filtered.windows(at[usable & (sizes > 0)] - half - edge, width))
        squares = np.mean((seen - expected) ** 2, axis=1) - (filter.sigma / heights) ** 2
        misfits += [*np.sqrt(np.maximum(squares, 0)), *[1.0] * np.count_nonzero(usable & (sizes < 0))]
    return float(np.quantile(misfits, 0.25)) if len(misfits) >= _FEWEST_PULSES else math.nan
