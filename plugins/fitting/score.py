"""Puts the test for close pairs on one scale at all amplitudes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.dsp.robust import MAD_TO_SIGMA

# This many pulses give the centre of their band of amplitudes to a tenth of its width.
_PULSES_A_BAND, _MOST_BANDS, _FEWEST_PULSES = 100, 8, 20
# Single pulses are taken to lie within this many widths, where a Gaussian keeps this fraction of its variance.
_CORE, _VARIANCE_IN_CORE = 2.0, 0.774
_ROUNDS = 10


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
    """

    amplitudes: Array = field(default_factory=lambda: np.ones(1))
    centres: Array = field(default_factory=lambda: np.zeros(1))
    widths: Array = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def of(cls, pair_snr: Array, amplitudes: Array) -> ScoreScale:
        """Learn it from pulses of which most are single."""
        if len(amplitudes) < _FEWEST_PULSES:
            return cls()
        bands = np.array_split(
            np.argsort(amplitudes), np.clip(len(amplitudes) // _PULSES_A_BAND, 1, _MOST_BANDS)
        )
        found = [(np.median(amplitudes[band]), *_core(pair_snr[band], amplitudes[band])) for band in bands]
        return cls(*np.array(found).T)

    def scores(self, pair_snr: Array, amplitudes: Array) -> Array:
        centres, widths = (
            amplitudes * np.interp(amplitudes, self.amplitudes, each) for each in (self.centres, self.widths)
        )
        return np.asarray((pair_snr - centres) / np.hypot(1, widths))


def _core(pair_snr: Array, amplitudes: Array) -> tuple[float, float]:
    """Return the centre and the added width. Pairs lie above the centre, so the width is measured below it."""
    centre = float(np.median(pair_snr / amplitudes))
    width = MAD_TO_SIGMA * float(np.median(np.abs(pair_snr / amplitudes - centre)))
    for _ in range(_ROUNDS):
        variances, left = 1 + (width * amplitudes) ** 2, pair_snr - centre * amplitudes
        in_core = left**2 < _CORE**2 * variances
        if not (is_below := in_core & (left < 0)).any():
            break
        weights = (amplitudes / variances)[in_core]
        centre += weights @ left[in_core] / (weights @ amplitudes[in_core])
        weights = (amplitudes / variances)[is_below] ** 2
        # Less one of its errors, so that a template that is right loses little.
        excess = left[is_below] ** 2 / _VARIANCE_IN_CORE / (1 + np.sqrt(2 / is_below.sum())) - 1
        width = np.sqrt(max(weights @ excess, 0) / (weights @ amplitudes[is_below] ** 2))
    return centre, width
