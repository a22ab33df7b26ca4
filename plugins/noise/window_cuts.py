"""Tells windows of noise from those with a pulse, a tail, a glitch or a jump in them."""

import math

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.dsp.robust import clipped_rms, mad_sigma, quiet_limit
from chainrun.plugins.dsp.spectrum import enough_samples, hann, tapered_spectra

CUTS = ("bad samples", "jump", "glitch", "pulse", "tail", "excess power")
QUIET = -1
# The range of a window of Gaussian noise, in its RMS.
_CREST_LIMIT = 8.0
# Two are enough unless faint pulses make up most of the spectrum.
_MOST_ROUNDS = 5


def roughness(windows: Array) -> Array:
    """A noise level for each window that pulses hardly move: the mean curvature of its calmest quarter."""
    with np.errstate(invalid="ignore"):
        curvature = np.abs(np.diff(windows, 2))
    quarters = curvature[:, : curvature.shape[1] // 4 * 4].reshape(len(windows), 4, curvature.shape[1] // 4)
    return np.asarray(quarters.mean(axis=2).min(axis=1))


def classify(
    windows: Array, starts: Array, template: Array | None, tail: Array | None, sigmas: float
) -> Array:
    """For each window, the index in `CUTS` of the first cut that it fails, or `QUIET`.

    `starts` is in order. `template` is the pulse as the filter sees it, and `tail` its decay from the peak.
    """
    cut = np.full(len(windows), QUIET)
    usable = np.isfinite(windows).all(axis=1) & (windows != windows[:, :1]).any(axis=1)
    cut[~usable] = CUTS.index("bad samples")
    if usable.any():
        rows = windows[usable]
        rows -= rows.mean(axis=1, keepdims=True)
        cut[usable] = _classify_usable(rows, starts[usable], template, tail, sigmas)
    return cut


def _classify_usable(
    rows: Array, starts: Array, template: Array | None, tail: Array | None, sigmas: float
) -> Array:
    from scipy.fft import prev_fast_len

    cut = np.full(len(rows), QUIET)

    def reject(name: str, failed: Array) -> None:
        cut[(cut == QUIET) & failed] = CUTS.index(name)

    def stands_out(feature: Array) -> Array:
        logs = np.log(np.maximum(feature, np.finfo(feature.dtype).tiny))
        return np.asarray(logs > quiet_limit(logs[cut == QUIET] if QUIET in cut else logs, sigmas, 0.1))

    quarters = rows[:, : rows.shape[1] // 4 * 4].reshape(len(rows), 4, -1)
    means = quarters.mean(axis=2)
    about_means = quarters - means[..., None]
    spreads = np.sqrt(np.vecdot(about_means, about_means) / quarters.shape[2])
    drift = means[:, 3] - means[:, 0]
    height = np.ptp(rows, axis=1)
    # The absolute limit holds even if every window has a pulse, as in triggered records.
    calm = np.maximum(spreads.min(axis=1), np.quantile(spreads, 0.1))
    tall = stands_out(height) | (height > 3 * _CREST_LIMIT * calm)
    steps = np.abs(np.diff(rows, axis=1))
    sharp = stands_out(steps.max(axis=1) + steps.mean(axis=1))
    broad = np.abs(means).max(axis=1) > 0.1 * height
    reject(
        "jump", tall & (np.abs(drift) > 0.6 * height) & (np.abs(np.diff(means)).min(axis=1) < 0.02 * height)
    )
    reject("glitch", sharp & ~(tall & broad) & ~stands_out(np.abs(means).max(axis=1)))
    reject("pulse", tall)
    reject("glitch", sharp)
    if QUIET not in cut:
        return cut
    if tail is not None:
        floor = 0.25 * float(np.median(np.sqrt((means**2 + spreads**2).mean(axis=1))[cut == QUIET]))
        reject("tail", _tails(starts, np.where(tall, height, 0), tail, rows.shape[1]) > floor)
    if (cut == QUIET).sum() >= 8:
        usual = drift[cut == QUIET]
        reject("tail", np.abs(drift - np.median(usual)) > sigmas * mad_sigma(usual))
    # The taper hides the few samples at the ends that a quick length leaves out.
    window, found = prev_fast_len(rows.shape[1], real=True), 0
    middle = slice((rows.shape[1] - window) // 2, (rows.shape[1] + window) // 2)
    spectra = tapered_spectra(rows[:, middle])
    power = spectra.real**2 + spectra.imag**2
    # Each round takes pulses out of the mean spectrum, and so shows smaller ones.
    for done in range(_MOST_ROUNDS):
        before = int(np.sum(cut == QUIET))
        if before == 0 or (done >= 2 and found < 0.02 * before):
            break
        mean_power = np.maximum(power[cut == QUIET].mean(axis=0), np.finfo(power.dtype).tiny)
        if template is not None:
            row, at = _matched_peaks(spectra, mean_power, template[middle], cut == QUIET, sigmas + 0.5)
            # A pulse in the middle of one window lies at the end of another, where the taper hides it.
            peaks = (starts[row] + middle.start + at)[np.abs(at - window // 2) <= window // 4]
            reject("pulse", covered(starts, peaks - rows.shape[1] + 1, peaks + 1))
            found = before - int(np.sum(cut == QUIET))
            reject("pulse", np.isin(np.arange(len(rows)), row))
        for band, bins in _octaves(power / mean_power):
            # The cube root makes a mean of chi-squares nearly Gaussian. A pure line's leak scatters less than
            # any noise does, and must not narrow the cut.
            root, least_sigma = np.cbrt(band), 1 / (3 * math.sqrt(bins))
            limit = quiet_limit(root[cut == QUIET] if QUIET in cut else root, sigmas, least_sigma)
            reject("excess power", root > limit)
    return cut


def _tails(starts: Array, heights: Array, tail: Array, window: int) -> Array:
    """The most that pulses in the windows before can leave in each window."""
    envelope = np.maximum.accumulate(np.abs(tail[::-1]))[::-1]
    left = np.zeros(len(starts))
    for back in range(1, min(2 * len(envelope) // window + 3, len(starts))):
        # The pulse is taken at the earlier window's middle; the next window over it covers the rest.
        since = np.maximum(starts[back:] - starts[:-back] - window // 2, 0)
        remains = np.where(since < len(envelope), envelope.take(since, mode="clip"), 0)
        left[back:] = np.maximum(left[back:], heights[:-back] * remains)
    return left


def _matched_peaks(
    spectra: Array, mean_power: Array, template: Array, quiet: Array, sigmas: float
) -> tuple[Array, Array]:
    """The (rows, places) of the peaks that a matched filter shows over `sigmas`, lobes aside."""
    from scipy.fft import irfft, rfft

    window = len(template)
    transfer = np.append(
        0, np.conj(rfft(np.roll(template, -(window // 2))))[1:] / mean_power[1:].astype(float)
    )
    transfer *= np.sqrt(mean_power.max()) / np.abs(transfer).max() / mean_power.max()
    length = enough_samples(np.abs(transfer) ** 2 * mean_power, window)
    core = slice(length // 6, length - length // 6)  # where the taper is over a quarter
    band = slice(length // 2 + 1)
    filtered = irfft(spectra[:, band] * transfer[band].astype(spectra.dtype), length)[:, core]
    filtered /= hann(length)[core].astype(filtered.dtype)
    sigma = clipped_rms(filtered[quiet, :: max(length // 128, 1)].ravel())
    sizes = np.abs(filtered)
    row, at = np.nonzero(sizes > np.maximum(sigmas * sigma, 0.7 * sizes.max(axis=1, keepdims=True)))
    return row, (at + core.start) * window // length


def _octaves(whitened: Array) -> list[tuple[Array, int]]:
    """For each, the mean in each row and the number of bins."""
    edges = [1, *(2**octave for octave in range(3, 32) if 1.5 * 2**octave < whitened.shape[1])]
    sums = np.add.reduceat(whitened, edges, axis=1)
    counts = np.diff([*edges, whitened.shape[1]]).tolist()
    return [(each / count, count) for each, count in zip(sums.T, counts, strict=True)]
