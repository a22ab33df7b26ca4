"""How the amplitude depends on the time between two samples, where the rise is too quick for them."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.robust import mad_sigma

# Harmonics of the sample rate that are fitted, and the pulses that each term needs.
_HARMONICS, _PULSES_A_TERM = 3, 5
# A line is looked for within this share of its amplitude: the arrival time moves it by less.
_LINE_SHARE = 0.02


def timing_gain(terms: Array, arrivals: Array) -> Array:
    return np.asarray(1 + _harmonics(arrivals) @ terms)


def terms_of_line(amplitudes: Array, arrivals: Array) -> Array:
    """Those that the strongest line shows, as all of its pulses have one height."""
    if len(amplitudes) == 0:
        return _fit_terms(amplitudes, arrivals)
    ordered = np.sort(amplitudes)
    counts = np.searchsorted(ordered, ordered * (1 + _LINE_SHARE)) - np.arange(len(ordered))
    gains = amplitudes / ordered[counts.argmax() + counts.max() // 2]
    in_line = np.abs(gains - 1) < _LINE_SHARE
    return _fit_terms(gains[in_line], arrivals[in_line])


def _fit_terms(gains: Array, arrivals: Array) -> Array:
    """For `timing_gain`, from gains near 1, of which some may be wild. Zeros unless they clearly show any."""
    design = np.column_stack([np.ones(len(gains)), _harmonics(arrivals)])
    kept, count = np.ones(len(gains), bool), design.shape[1]
    for _ in range(3):
        # Arrivals that do not cover the time between two samples leave the terms undetermined.
        if kept.sum() < _PULSES_A_TERM * count or np.linalg.cond(design[kept]) > 5:
            return np.zeros(count - 1)
        terms = np.linalg.lstsq(design[kept], gains[kept])[0]
        scatter = float(mad_sigma(gains - design @ terms))
        kept = np.abs(gains - design @ terms) <= 4 * scatter
    # By chance this is about one for each term.
    explained = np.var(design[kept] @ terms) * kept.sum()
    return np.asarray(terms[1:] * (explained > 4 * count * scatter**2))


def _harmonics(arrivals: Array) -> Array:
    return np.asarray((np.exp(2j * np.pi * arrivals)[:, None] ** np.arange(1, _HARMONICS + 1)).view(float))
