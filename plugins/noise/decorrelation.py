"""Predicts a channel's noise from sensors: a Wiener filter with several inputs, checked on unseen windows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.filter_design import smoothing_taper
from chainrun.plugins.dsp.spectrum import best_sigma, hann, tapered_spectra

# Samples to each side on which mending a glitch depends.
GLITCH_REACH = 4
# Noise does not stray this many times the spread of its neighbours.
_GLITCH_SPREADS = 6.0
# Only one overlap in this many is shared between the folds.
_WINDOWS_A_FOLD = 8
# Just over the rounding of float32.
_RIDGE = 1e-7
# What chance explains scatters from bin to bin, so more than its mean is taken off.
_CHANCE_MARGIN = 1.5
# Each round leaves a fraction of the error before it, so few are ever needed.
_MOST_ROUNDS = 8
# A prediction leaves alone what changes more slowly than over so many windows. Heating is strongest at the
# lowest frequencies, so a sensor's square needs the narrower notch.
_NOTCH_WINDOWS, _NOTCH_WINDOWS_SQUARED = 2, 32


@dataclass(frozen=True)
class CrossSpectra:
    """Sums of conj(X_i) X_j over windows, as bins x channels x channels. The bolometer comes last."""

    sums: Array
    windows: int

    @classmethod
    def of(cls, spectra: Array) -> CrossSpectra:
        """From DFTs as channels x windows x bins."""
        by_bin = np.ascontiguousarray(spectra.transpose(2, 0, 1), complex)
        return cls(by_bin.conj() @ by_bin.transpose(0, 2, 1), spectra.shape[1])

    def __add__(self, other: CrossSpectra) -> CrossSpectra:
        return CrossSpectra(self.sums + other.sums, self.windows + other.windows)

    def transfers(self, sensors: list[int]) -> Array:
        """H = Sxx^-1 Sxy as bins x sensors, shrunk to zero in bins where it explains no more than chance."""
        among, towards = self.sums[:, sensors][:, :, sensors], self.sums[:, sensors, -1]
        # The ridge lets two sensors be copies of each other.
        ridge = np.eye(len(sensors)) * (_RIDGE * among.real + np.finfo(np.float32).tiny)
        transfers = np.linalg.solve(among + ridge, towards[..., None])[..., 0]
        explained = np.einsum("fi,fi->f", towards.conj(), transfers).real
        left = np.maximum(self.sums[:, -1, -1].real - explained, 0)
        by_chance = _CHANCE_MARGIN * left * len(sensors) / max(self.windows - len(sensors), 1)
        kept = np.maximum(explained - by_chance, 0) / np.maximum(explained, np.finfo(float).tiny)
        return np.asarray(transfers * kept[:, None])

    def left_by(self, sensors: list[int], transfers: Array) -> Array:
        """The summed power in each bin once the prediction is subtracted."""
        rows = [*sensors, -1]
        weights = np.column_stack([-transfers, np.ones(len(transfers))])
        left = np.einsum("fi,fij,fj->f", weights.conj(), self.sums[:, rows][:, :, rows], weights).real
        return np.asarray(np.maximum(left, 1e-12 * self.sums[:, -1, -1].real))


def _in_first_fold(windows: int) -> Array:
    """Alternate runs of windows. Neighbours overlap, so they mostly stay in one fold."""
    return np.asarray(np.arange(windows) // _WINDOWS_A_FOLD % 2 == 0)


def two_folds(spectra: Array) -> tuple[CrossSpectra, CrossSpectra]:
    first = _in_first_fold(spectra.shape[1])
    return CrossSpectra.of(spectra[:, first]), CrossSpectra.of(spectra[:, ~first])


def unseen_power(folds: tuple[CrossSpectra, CrossSpectra], sensors: list[int]) -> Array:
    """The noise spectrum that is left when each fold is cleaned with what the other taught."""
    one, other = folds
    left = one.left_by(sensors, other.transfers(sensors)) + other.left_by(sensors, one.transfers(sensors))
    return np.asarray(left / (one.windows + other.windows))


def choose_sensors(
    folds: tuple[CrossSpectra, CrossSpectra], signal: Array, prices: Array, window: int
) -> list[int]:
    """Adds the best sensor for as long as one lowers the resolution by more than its price, a fraction."""
    chosen: list[int] = []
    sigma = best_sigma(signal, unseen_power(folds, chosen), window)
    while others := [sensor for sensor in range(len(prices)) if sensor not in chosen]:
        sigmas = np.array([best_sigma(signal, unseen_power(folds, [*chosen, new]), window) for new in others])
        profits = 1 - sigmas / sigma - prices[others]
        if not profits.max() > 0:
            break
        chosen.append(others[profits.argmax()])
        sigma = sigmas[profits.argmax()]
    return sorted(chosen)


def fit_responses(wide: Array, own: Array, signal: Array, least_gain: float) -> tuple[Array, Array]:
    """Return each sensor's impulse response, and the noise spectrum that is left in held-out windows.

    `own` holds the bolometer's windows. `wide` holds the sensors', each with half a window more to each side.
    The taper biases H where a response is slow. So H is fitted again to what the responses leave, for as long
    as that lowers the resolution in held-out windows by the fraction `least_gain`.
    """
    from scipy import fft

    count, window = own.shape
    length, lead = fft.next_fast_len(wide.shape[2], real=True), (window - 1) // 2
    sensors, padded = tapered_spectra(wide[..., lead : lead + window]), fft.rfft(wide, length)

    def left_by(responses: Array, rows: Array) -> Array:
        predicted = fft.irfft(np.einsum("swf,sf->wf", padded[:, rows], fft.rfft(responses, length)), length)
        return tapered_spectra(own[rows] - predicted[:, window - 1 : 2 * window - 1])

    def improved(responses: Array, rows: Array) -> Array:
        spectra = CrossSpectra.of(np.concatenate([sensors[:, rows], left_by(responses, rows)[None]]))
        return np.asarray(responses + _responses(spectra.transfers(list(range(len(wide)))), window))

    first = _in_first_fold(count)
    whole = one = other = np.zeros((len(wide), window))
    sigma, power = np.inf, np.empty(0)
    for _ in range(_MOST_ROUNDS):
        one, other = improved(one, first), improved(other, ~first)
        unseen = np.mean(np.abs(np.concatenate([left_by(one, ~first), left_by(other, first)])) ** 2, axis=0)
        if (lower := best_sigma(signal, unseen, window)) > (1 - least_gain) * sigma:
            break
        whole, sigma, power = improved(whole, np.ones(count, bool)), lower, unseen
    return whole, power


def _responses(transfers: Array, window: int) -> Array:
    """Return one row for each sensor, with lag zero in the middle."""
    rows, taper = (
        np.roll(np.fft.irfft(transfers.T, window), window // 2, axis=1),
        smoothing_taper(window, window),
    )
    # H is not measured at 0 Hz. It is given the value with which the response dies away at both ends.
    return np.asarray((rows - np.average(rows, axis=1, weights=1 - taper)[:, None]) * taper)


def kernels(responses: Array, is_squared: list[bool]) -> Array:
    """Return the responses made longer and summing to zero, so that slow drift is not subtracted."""
    window = responses.shape[1]
    bells = [hann(window * (_NOTCH_WINDOWS_SQUARED if each else _NOTCH_WINDOWS)) for each in is_squared]
    middle = max(map(len, bells)) // 2
    rows = np.zeros((len(responses), 2 * middle))
    for row, response, bell in zip(rows, responses, bells, strict=True):
        row[middle - window // 2 :][:window] = response
        row[middle - len(bell) // 2 :][: len(bell)] -= response.sum() * bell / bell.sum()
    return rows


def squared_swing(blocks: Array, reach: int) -> Array:
    """Return the square of a sensor's swing about its level, as one row, without `reach` blocks at each end.

    The level is the median of the blocks' means within `reach`, so an offset, a drift or a jump adds nothing.
    """
    near = np.sort(np.lib.stride_tricks.sliding_window_view(blocks.mean(axis=1), 2 * reach + 1), axis=1)
    # NaN sorts last, so this is the middle of the blocks that are whole.
    levels = near[np.arange(len(near)), np.isfinite(near).sum(axis=1) // 2]
    return np.asarray(np.square(blocks[reach:-reach] - levels[:, None]).reshape(-1))


def mend_glitches(samples: Array, largest_step: float) -> Array:
    """Replaces up to three wild or missing samples in a row by the median round them."""
    half = GLITCH_REACH - 1
    with np.errstate(invalid="ignore"):
        steps = np.flatnonzero(~(np.abs(np.diff(samples)) <= largest_step))
    if len(steps) == 0:
        return samples
    samples = np.where(np.isfinite(samples), samples, np.nan)
    suspects = np.unique(steps[:, None] + np.arange(-1, 3))
    suspects = suspects[(suspects >= half) & (suspects < len(samples) - half)]
    # NaN sorts last, so the middle is a number if most of the neighbours are.
    near = samples[suspects[:, None] + np.arange(-half, half + 1)]
    medians = np.sort(near, axis=1)[:, half]
    # The top of a real knock has neighbours that are spread out too.
    spreads = np.sort(np.abs(near - medians[:, None]), axis=1)[:, half]
    limits = np.maximum(largest_step / 2, _GLITCH_SPREADS * spreads)
    wild = ~(np.abs(samples[suspects] - medians) <= limits) & np.isfinite(medians)
    samples[suspects[wild]] = medians[wild]
    return samples
