"""How the amplitude depends on the time between two samples, where the rise is too quick for them."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.robust import mad_sigma

# Harmonics of the sample rate that are fitted, and the pulses that each term needs.
_HARMONICS, _PULSES_A_TERM = 3, 5
# A line is looked for within this fraction of its amplitude: the arrival time moves it by less.
_LINE_WIDTH = 0.02
# Leaving each pulse out in turn must lower chi-square by this much for each term. Chance raises it by 1.
_LEAST_GAIN = 2.0


def timing_gain(terms: Array, template: Template, amplitudes: Array, arrivals: Array) -> Array:
    """Return the factor by which each amplitude is off.

    `terms` hold for all amplitudes, or have a row for each of several lines that begins with its size.
    """
    if terms.ndim == 2:
        sizes = _sizes(template, amplitudes)
        terms = np.transpose([np.interp(sizes, terms[:, 0], each) for each in terms.T[1:]])
    return np.asarray(1 + np.vecdot(_harmonics(arrivals), terms))


def timing_terms(template: Template, amplitudes: Array, arrivals: Array) -> Array:
    """Return the terms for `timing_gain` that the lines show, since all pulses of a line have one height.

    The strongest line stands for all amplitudes, unless the pulses change their shape with their size.
    """
    rows, is_left = [np.zeros(1 + 2 * _HARMONICS)], amplitudes > 0
    while is_left.any():
        ordered = np.sort(amplitudes[is_left])
        counts = np.searchsorted(ordered, ordered * (1 + _LINE_WIDTH)) - np.arange(len(ordered))
        if counts.max() < _PULSES_A_TERM * len(rows[0]):
            break
        gains = amplitudes / (middle := ordered[counts.argmax() + counts.max() // 2])
        in_line = is_left & (np.abs(gains - 1) < _LINE_WIDTH)
        rows.append(np.append(middle, _fit_terms(gains[in_line], arrivals[in_line])))
        if not template.changes_with_size:
            break
        is_left &= ~in_line
    if not template.changes_with_size:
        return rows[-1][1:]
    lines = np.array(sorted(rows, key=lambda row: row[0]))
    return np.column_stack([_sizes(template, lines[:, 0]), lines[:, 1:]])


def _sizes(template: Template, amplitudes: Array) -> Array:
    """Unlike its amplitude, a pulse's size stays the same when heater pulses correct the scale."""
    return template.variations.size_of(amplitudes) if template.variations else amplitudes


def _fit_terms(gains: Array, arrivals: Array) -> Array:
    """Fit gains near 1, of which some may be wild. Return zeros unless pulses that were left out improve."""
    design = np.column_stack([np.ones(len(gains)), _harmonics(arrivals)])
    kept, count = np.ones(len(gains), bool), design.shape[1]
    for _ in range(3):
        # Arrivals that do not cover the time between two samples leave the terms undetermined.
        if kept.sum() < _PULSES_A_TERM * count or np.linalg.cond(design[kept]) > 5:
            return np.zeros(count - 1)
        used, terms = kept, np.linalg.lstsq(design[kept], gains[kept])[0]
        scatter = float(mad_sigma(left := gains - design @ terms))
        kept = np.abs(left) <= 4 * scatter
    # Dividing by one less the leverage gives the residual that a pulse has if the fit leaves it out.
    unseen = left[used] / (1 - np.sum(np.linalg.qr(design[used])[0] ** 2, axis=1))
    gained = used.sum() * np.var(gains[used]) - unseen @ unseen
    return np.asarray(terms[1:] * (gained > _LEAST_GAIN * count * scatter**2))


def _harmonics(arrivals: Array) -> Array:
    return np.asarray((np.exp(2j * np.pi * arrivals)[:, None] ** np.arange(1, _HARMONICS + 1)).view(float))
