"""Puts the test for close pairs on one scale at all amplitudes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.dsp.robust import MAD_TO_SIGMA, mad_sigma

# This many pulses give the centre of their band of amplitudes to a sixth of its width.
_PULSES_A_BAND, _MOST_BANDS, _FEWEST_PULSES = 60, 16, 20
# Single pulses are taken to lie within this many widths, where a Gaussian has this fraction of its variance.
_CORE, _VARIANCE_IN_CORE = 2.0, 0.774
_ROUNDS, _NARROWEST = 10, 0.05
_PULSES_A_PHASE, _MOST_PHASES, _REAL_PHASES = 12, 48, 5.0


@dataclass(frozen=True)
class ScoreScale(Result):
    """The centre and the width that single pulses have in the test for pairs.

    In noise they are 0 and 1. Any error of the template, and any variation that it lacks, adds to both in
    proportion to the amplitude.

    Attributes
    ----------
    amplitudes : ndarray
        The middle of each band of amplitudes.
    centres, widths : ndarray
        What each band adds, for an amplitude of 1.
    by_phase : ndarray
        What the time between two samples adds to the centre, in even steps.
    """

    amplitudes: Array = field(default_factory=lambda: np.ones(1))
    centres: Array = field(default_factory=lambda: np.zeros(1))
    widths: Array = field(default_factory=lambda: np.zeros(1))
    by_phase: Array = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def of(cls, pair_snr: Array, amplitudes: Array, times: Array) -> ScoreScale:
        """Learn it from pulses of which most are single. `times` are in samples."""
        is_usable = np.isfinite(pair_snr + times) & (amplitudes > 0)
        pair_snr, amplitudes, times = pair_snr[is_usable], amplitudes[is_usable], times[is_usable]
        if len(amplitudes) < _FEWEST_PULSES:
            return cls()
        plain = cls._of_bands(pair_snr, amplitudes)
        centres = amplitudes * np.interp(amplitudes, plain.amplitudes, plain.centres)
        by_phase = _by_phase(pair_snr - centres, amplitudes, times)
        return replace(
            cls._of_bands(pair_snr - amplitudes * _at(by_phase, times), amplitudes), by_phase=by_phase
        )

    @classmethod
    def _of_bands(cls, pair_snr: Array, amplitudes: Array) -> ScoreScale:
        count = np.clip(len(amplitudes) // _PULSES_A_BAND, 1, _MOST_BANDS)
        # Pairs gather on the low side of a line, so no band is much narrower than the line's neighbourhood.
        bands = [
            np.union1d(
                band, np.flatnonzero(np.abs(amplitudes / np.median(amplitudes[band]) - 1) < _NARROWEST)
            )
            for band in np.array_split(np.argsort(amplitudes), count)
        ]
        found = [(np.median(amplitudes[band]), *_core(pair_snr[band], amplitudes[band])) for band in bands]
        middles, centres, _ = np.array(sorted(found)).T
        # A centre that moves within a band must not count towards its width.
        left = pair_snr - amplitudes * np.interp(amplitudes, middles, centres)
        bands.sort(key=lambda band: np.median(amplitudes[band]))
        moves, widths = np.array([_core(left[band], amplitudes[band]) for band in bands]).T
        return cls(middles, centres + moves, widths)

    def scores(self, pair_snr: Array, amplitudes: Array, times: Array) -> Array:
        centres, widths = (
            amplitudes * np.interp(amplitudes, self.amplitudes, each) for each in (self.centres, self.widths)
        )
        return np.asarray((pair_snr - centres - amplitudes * _at(self.by_phase, times)) / np.hypot(1, widths))


def _at(by_phase: Array, times: Array) -> Array:
    return np.asarray(np.interp(times, (np.arange(len(by_phase)) + 0.5) / len(by_phase), by_phase, period=1))


def _by_phase(left: Array, amplitudes: Array, times: Array) -> Array:
    """Return the medians of the larger pulses in bins of the time between two samples, if they differ."""
    is_large = amplitudes >= np.median(amplitudes)
    count = min(is_large.sum() // _PULSES_A_PHASE, _MOST_PHASES)
    ratios, bins = (left / amplitudes)[is_large], (times[is_large] % 1 * count).astype(int)
    if count < 3:
        return np.zeros(1)
    medians = np.array([np.median(ratios[bins == k]) if np.sum(bins == k) > 2 else 0 for k in range(count)])
    scatter = mad_sigma(ratios - _at(medians, times[is_large]))
    # By chance, the variance of such medians is about the noise's over two thirds of their count.
    return medians if np.mean(medians**2) > _REAL_PHASES * scatter**2 * count / len(ratios) else np.zeros(1)


def _core(pair_snr: Array, amplitudes: Array) -> tuple[float, float]:
    """Return the centre and the added width. Pairs lie above the centre, so the width is taken below it."""
    centre = float(np.median(pair_snr / amplitudes))
    width = MAD_TO_SIGMA * float(np.median(np.abs(pair_snr / amplitudes - centre)))
    for _ in range(_ROUNDS):
        variances, left = 1 + (width * amplitudes) ** 2, pair_snr - centre * amplitudes
        in_core = left**2 < _CORE**2 * variances
        if not (is_below := in_core & (left < 0)).any():
            break
        weights = (amplitudes / variances)[in_core]
        centre += float(weights @ left[in_core] / (weights @ amplitudes[in_core]))
        weights = (amplitudes / variances)[is_below] ** 2
        # Less one of its errors, so that a template that is right loses little.
        excess = left[is_below] ** 2 / _VARIANCE_IN_CORE / (1 + np.sqrt(2 / is_below.sum())) - 1
        width = math.sqrt(max(weights @ excess, 0) / (weights @ amplitudes[is_below] ** 2))
    return centre, width
