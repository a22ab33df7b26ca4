"""A partner's pulse, from its windows at the first channel's pulses. No single one needs to show.

Rows come from `Member.aligned`, in order of the first channel's heights.
"""

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp import peaks
from chainrun.plugins.dsp.averaging import denoised, finish_shape, trace_extent
from chainrun.plugins.dsp.filter_design import noise_sigma
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.dsp.spectrum import tapered_spectra
from chainrun.plugins.noise.pile_up import pulse_heights
from chainrun.plugins.pulse.shape_model import SmoothPulse, fit_pulse

# Noise reaches this in under one search in a thousand, over all delays and decay times.
_SIGNIFICANCE = 5.5
# Each round weighs and rejects windows by the pulse that the last one found.
_ROUNDS = 3
# A window is compared with at least this many of like height.
_FEWEST_NEIGHBOURS = 15
# Neighbours are so many that their summed signal has about this many sigmas.
_SIGMAS_OF_NEIGHBOURS = 5.0
# Pulses over this many sigmas count alike: larger ones have less noise, but are less like those at threshold.
_AMPLE_SIGMAS = 1000.0
# Loses about 1% of clean windows. The second number keeps the limit above the noise's own chi-square.
_OUTLIER_SIGMAS, _LEAST_SPREAD = 3.0, 0.1
# A plain mean is kept if its noise is under this share of its peak, and of its signal after the filter.
_NEGLIGIBLE_NOISE = 0.005


@dataclass(frozen=True)
class PartnerPulse:
    shape: Array
    """Positive, with a peak of 1, on the samples of the first channel's template."""
    height: float
    """With its sign, for a height of 1 in the first channel."""
    snr: float
    """Of the mean."""
    count: int


@dataclass(frozen=True)
class _Match:
    """The rough pulse that shows best in a mean."""

    snr: float
    height: float
    pulse: SmoothPulse
    peak: int


def partner_pulse(rows: Array, heights: Array, noise: Array, window: int) -> PartnerPulse | None:
    """None if the mean of the rows shows no pulse. `noise` is the partner's spectrum."""
    is_whole = np.isfinite(rows).all(axis=1)
    if not is_whole.any():
        return None
    rows, heights = rows[is_whole], heights[is_whole]
    middles = rows[:, window // 4 :][:, :window]
    whitened = tapered_spectra(middles)[:, 1:] / np.sqrt(noise[1:])
    # At first the signal is taken to follow the height, but so that no few muons outweigh the rest.
    weights = np.minimum(heights, np.quantile(heights, 0.9)) * _agree(whitened)
    for _ in range(_ROUNDS):
        weights = weights / (weights @ heights)
        mean_noise = noise * (weights @ weights)
        match = _best_match(weights @ middles, mean_noise)
        if match.snr < _SIGNIFICANCE:
            return None
        seen, errors = pulse_heights(middles, noise, _rough_shape(match.pulse, window))
        neighbours = round(len(rows) * (_SIGMAS_OF_NEIGHBOURS / match.snr) ** 2)
        # Alphas give less light than gammas. The neighbours in height show what to expect, with little noise.
        expected = heights * np.maximum(
            _running_median(seen[:, match.peak] / match.height / heights, neighbours), 0
        )
        if not expected.any():
            break
        agree = _agree(whitened - expected[:, None] * (weights @ whitened))
        sigmas = expected * abs(match.height) / errors[match.peak]
        weights = agree * expected / (1 + (sigmas / _AMPLE_SIGMAS) ** 2)
    weights = weights / (weights @ heights)
    mean_noise, sign = noise * (weights @ weights), np.sign(match.height)
    match = _best_match(weights @ middles, mean_noise)
    raw_share = noise_sigma(mean_noise, window) / abs(match.height)
    if max(raw_share, window / match.snr**2) < _NEGLIGIBLE_NOISE:
        trace = _plain(sign * rows, heights, weights, window)
    else:
        trace = _modelled(sign * weights @ rows, mean_noise, match, window)
    top = int(np.clip(trace.argmax(), peaks.HALF_WIDTH, None))
    height = float(peaks.refine(trace[None, top - peaks.HALF_WIDTH : top + peaks.HALF_WIDTH + 1])[1][0])
    return PartnerPulse(trace / height, float(sign) * height, match.snr, int(np.count_nonzero(weights)))


def _running_median(values: Array, count: int) -> Array:
    from scipy.ndimage import median_filter

    return np.asarray(
        median_filter(values, min(max(count, _FEWEST_NEIGHBOURS), len(values)) | 1, mode="reflect")
    )


def _agree(residuals: Array) -> Array:
    """Which rows leave no more than their neighbours do."""
    logs = np.log(np.sum(np.abs(residuals) ** 2, axis=1) + np.finfo(float).tiny)
    excess = logs - _running_median(logs, 2 * _FEWEST_NEIGHBOURS)
    return np.asarray(excess <= _OUTLIER_SIGMAS * max(float(mad_sigma(excess)), _LEAST_SPREAD))


def _rough_shape(pulse: SmoothPulse, window: int) -> Array:
    values = pulse(np.arange(window) - window // 2 + pulse.peak)
    return np.asarray(values / values.max())


def _best_match(mean: Array, noise: Array) -> _Match:
    """Of either sign, with decay times from a sample to an eighth of the window, near the middle."""
    window, found = len(mean), []
    middle = slice(window // 2 - window // 4, window // 2 + window // 4)
    for decay in 2.0 ** np.arange(max(np.log2(window / 4), 1)):
        pulse = SmoothPulse(decay / 4, decay)
        (seen,), errors = pulse_heights(mean[None], noise, _rough_shape(pulse, window))
        peak = middle.start + int(np.abs(seen / errors)[middle].argmax())
        found.append(_Match(abs(seen[peak] / errors[peak]), float(seen[peak]), pulse, peak))
    return max(found, key=lambda match: match.snr)


def _plain(rows: Array, heights: Array, weights: Array, window: int) -> Array:
    mean = weights @ rows
    # Flipping every other window cancels the signal, and leaves noise like that of the mean.
    flipped = weights * np.resize([1.0, -1.0], len(weights))
    noise = flipped @ rows - (flipped @ heights) * mean
    baseline = slice(window // 8, window // 2)
    mean = denoised(mean - mean[baseline].mean(), noise - noise[baseline].mean())
    delay, shape = int(mean.argmax()) - window // 4 - window // 2, finish_shape(mean, window)
    return np.asarray(mean.max() * shape.take(np.arange(len(shape)) - delay, mode="clip"))


def _modelled(mean: Array, noise: Array, match: _Match, window: int) -> Array:
    first = int(np.clip(round(match.peak - match.pulse.peak) - window // 2, -(window // 4), window // 4))
    centred = mean[window // 4 + first :][:window]
    pulse, onset = fit_pulse(centred, noise, match.pulse)
    data, model = (
        tapered_spectra(each)[1:] / np.sqrt(noise[1:])
        for each in (centred, pulse(np.arange(window) - window // 2 - onset))
    )
    before, after = trace_extent(window)
    return np.asarray(
        pulse(np.arange(-before, after) - first - onset) * (np.vdot(model, data) / np.vdot(model, model)).real
    )
