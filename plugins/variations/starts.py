"""First guesses of each pulse's size and time, which need no model of how its shape has changed."""

import numpy as np

from chainrun.core import Array, Traces
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.robust import mad_sigma, row_medians

# The area is summed until the template has fallen to this, and for as long again.
_END_OF_PULSE = 0.1
# Samples under this fraction of the highest pulse are taken to be linear, for a first guess.
_NEARLY_LINEAR = 0.4
_RUNGS = 64
# A second rise must pass this many sigmas of the noise, and this fraction of the first.
_RISE_SIGMAS, _LEAST_RISE = 6.0, 0.03
_NEARLY_ALL = 0.8
# Fewer small pulses give no shape.
_FEWEST_SMALL = 5


def smallest_count(sizes: Array, wanted: int) -> int:
    """Return how many of the smallest pulses to average: `wanted`, unless only fewer are really small.

    A source with strong lines gives few small pulses, and those of the lines must not outvote them.
    """
    small = np.count_nonzero(sizes < np.median(sizes) / 2)
    return min(wanted, int(small)) if small >= _FEWEST_SMALL else wanted


def levelled(rows: Array, onset: float) -> Array:
    """Return each row less the level that it has well before the index `onset`."""
    return np.asarray(rows - row_medians(rows[:, : max(int(0.8 * onset), 1)])[:, None])


def areas(rows: Array, lags: Array, template: Template) -> Array:
    """Return the area of each levelled pulse, which grows with the energy where its height does not."""
    return np.asarray(np.vecdot(rows, is_summed(lags, template)))


def is_summed(lags: Array, template: Template) -> Array:
    duration = template.rise - template.decay * np.log(_END_OF_PULSE)
    return np.asarray((lags > 3 * template.onset) & (lags < 2 * duration))


def heights(rows: Array, template: Template) -> Array:
    """Return the highest level that each levelled pulse holds for a rise time, which noise hardly raises."""
    from scipy.ndimage import uniform_filter1d

    return np.asarray(uniform_filter1d(rows, max(round(template.rise / 2), 1)).max(axis=1))


def crossings(rows: Array, levels: Array) -> Array:
    """Return when each row last rises through its level, before it first passes 1.5 times that."""
    columns, each = np.arange(rows.shape[1]), np.arange(len(rows))
    above = np.argmax(rows >= np.minimum(1.5 * levels, rows.max(axis=1))[:, None], axis=1)
    last = np.where((rows < levels[:, None]) & (columns < above[:, None]), columns, 0).max(axis=1)
    low, high = rows[each, last], rows[each, np.minimum(last + 1, rows.shape[1] - 1)]
    return np.asarray(last + np.clip((levels - low) / np.maximum(high - low, 1e-300), 0, 1))


def has_second_rise(traces: Traces, template: Template) -> Array:
    """Return which rows rise again, before or after their pulse. No change of one pulse's shape does that."""
    from scipy.ndimage import uniform_filter1d

    width, middle = max(round(template.rise), 2), round(float(np.nanmedian(traces.times)))
    if traces.length < 4 * width:
        return np.zeros(len(traces), bool)
    rows = np.nan_to_num(traces.rows - traces.rows[:, :1])
    smooth = uniform_filter1d(rows, width, mode="nearest")
    slopes = smooth[:, width:] - smooth[:, :-width]
    # A linear fit misses the time of a saturated pulse, so each row goes by its own steepest rise.
    first, offsets = slopes.max(axis=1), np.arange(slopes.shape[1]) - slopes.argmax(axis=1)[:, None]
    # From that rise outwards, a slope must first fall and then grow again.
    later = np.minimum.accumulate(np.where(offsets >= 0, slopes, np.inf), axis=1)
    earlier = np.minimum.accumulate(np.where(offsets <= 0, slopes, np.inf)[:, ::-1], axis=1)[:, ::-1]
    again = (slopes - np.minimum(later, earlier).clip(0)).max(axis=1)
    noise = np.median(mad_sigma(slopes[:, : max(middle - 5 * width // 2, 2)], axis=1))
    is_piled = again > np.maximum(_RISE_SIGMAS * noise, _LEAST_RISE * first)
    # A pulse that rings, or has an echo, rises again in nearly every row.
    is_clear = first > _RISE_SIGMAS * noise
    return np.asarray(is_piled & (is_piled[is_clear].sum() <= _NEARLY_ALL * is_clear.sum()))


def truncated_fit(rows: Array, times: Array, template: Template) -> tuple[Array, Array]:
    """Return the size and the time of levelled pulses, from their samples that lie under any saturation."""
    lags, tops = np.arange(rows.shape[1]) - times[:, None], heights(rows, template)
    level, shapes = _NEARLY_LINEAR * np.quantile(tops, 0.95), template(lags)
    is_used = (rows < level) & ((lags > 2 * template.rise) | (tops < level)[:, None])
    powers = np.vecdot(shapes, shapes * is_used)
    by_area = areas(rows, lags, template) / areas(shapes, lags, template)
    # A pulse that never falls under the level within its row has only its area to go by.
    sizes = np.where(powers > 1e-3, np.vecdot(rows, shapes * is_used) / np.maximum(powers, 1e-3), by_area)
    sizes, levels = np.maximum(sizes, tops), np.minimum(tops / 2, level)
    fine = np.linspace(2 * template.onset, 0, 200)
    return sizes, crossings(rows, levels) - np.interp(
        levels / sizes, np.maximum.accumulate(template(fine)), fine
    )


def of_family(traces: Traces, amplitudes: Array, template: Template) -> tuple[Array, Array]:
    """Return the sizes and times from which pulses are fitted with the template's variations.

    Saturated pulses start from their area, since a linear filter hardly sees their size.
    """
    variations = template.variations
    assert variations
    sizes, times, family = variations.size_of(amplitudes), traces.times.astype(float), variations.families[0]
    is_large = amplitudes > min(variations.saturates_from, variations.amplitudes[-1] / 2) / 2
    if len(family.bend) + len(family.size_terms) == 0 or not is_large.any():
        return sizes, times
    large = traces.where(is_large)
    before = large.lags < 3 * template.onset
    rows = large.rows - (np.vecdot(large.rows, before) / np.maximum(before.sum(axis=1), 1))[:, None]
    rows = np.nan_to_num(rows) * ~(large.lags < 6 * template.onset - 2)
    middles = crossings(rows, heights(rows, template) / 2)
    ladder = variations.sizes[-1] * np.geomspace(1e-3, 2, _RUNGS)
    lags = np.tile(np.arange(6.0 * template.onset - 2, traces.length), (_RUNGS, 1))
    pulses = family.pulses(lags, ladder).values
    leads = lags[0, 0] + crossings(pulses, heights(pulses, template) / 2)
    # Each row holds the pulse only up to its own end.
    sums = np.cumsum(pulses * is_summed(lags, template), axis=1)
    ends = np.clip(np.rint(traces.length - 1 - middles - lags[0, 0]).astype(int), 0, lags.shape[1] - 1)
    own = areas(rows, np.arange(traces.length) - middles[:, None], template)
    curves = np.maximum.accumulate(sums[:, ends], axis=0).T
    sizes[is_large] = [np.interp(area, curve, ladder) for area, curve in zip(own, curves, strict=True)]
    times[is_large] = middles - np.interp(sizes[is_large], ladder, leads)
    return sizes, times
