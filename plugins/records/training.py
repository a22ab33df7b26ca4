"""Learns the template from a sample of records, by fitting them and averaging them in turn."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.scan import PulseScan
from chainrun.plugins.detector.template import Template
from chainrun.plugins.detector.template_fit import fit_template, knot_spacing, sharpen
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.pile_up import PileUpSearch, misfit
from chainrun.plugins.fitting.tails import Tails
from chainrun.plugins.pulse.candidates import large
from chainrun.plugins.pulse.outline import FEWEST_PULSES

# The template settles in so many rounds. In all but the first few, a quick rise is sharpened.
_ROUNDS, _PLAIN_ROUNDS = 5, 3
# Pulses that lie on tails get more rounds, until the decay time changes by less than this fraction.
_TAIL_ROUNDS, _SETTLED_DECAY = 5, 0.005
# A smaller pulse is timed too poorly to add to the shape.
LEAST_SNR = 6.0
# The band of amplitudes is widened, if it can be, to hold this many.
_ENOUGH_PULSES = 20
# Noise gives a record no larger flaw. The margin keeps the shapes that are near those of the best pulses.
_FLAW_OF_NOISE, _FLAW_MARGIN = 20.0, 4.0
# Amplitudes within this ratio may be one energy, read by a rough template at two times between samples.
_ALIKE = 1.12
# Further rounds add nothing once this share of the pulses have no flaw.
_SETTLED_SHARE = 0.9
# In errors of the time. Aligning pulses that jitter less aligns their noise, and puts a spike on the rise.
_LEAST_JITTER = 2.5
# In samples. Twenty pulses at random times leave a wider gap between two samples once in a thousand runs.
_WIDEST_GAP = 0.4
# More add time, and nothing to the shape.
_MOST_AVERAGED = 500
# Small pulses pass a trigger's level late, so times are tried this many rise times beyond those seen.
_ARRIVAL_MARGIN = 1.5


def train(rows: Array, template: Template, noise: NoiseModel) -> tuple[Template, RecordModel, int] | None:
    """From a rough template to a good one, its model, and the number of pulses in it.

    `rows` hold positive pulses and are not clipped. None if too few of the pulses are large enough.
    """
    length, last_decay, sharpened = rows.shape[1], template.late_decay, 0
    for turn in range(_ROUNDS + _TAIL_ROUNDS):
        if (model := _model(rows, template, noise)) is None:
            return None
        fit = (tails := Tails.of(template, model)).fitted(rows, model, LEAST_SNR)[0]
        chosen = np.flatnonzero(~fit.empty & (fit.amplitude > 0))
        if len(chosen) >= 3 * _ENOUGH_PULSES:
            chosen = chosen[tails.lowest(rows[chosen])]
        if len(chosen) < FEWEST_PULSES:
            return None
        second = PileUpSearch.of(template, model).snr(fit, chosen).max(axis=1)
        flaws = second**2 + misfit(fit.chi2[chosen], length)
        good = _good_pulses(flaws, fit.amplitude[chosen], fit.arrival[chosen])
        good = good[large(fit.amplitude[chosen[good]], _ENOUGH_PULSES)][:_MOST_AVERAGED]
        chosen, is_settled = chosen[good], np.mean(flaws[good] <= _FLAW_OF_NOISE) > _SETTLED_SHARE
        amplitudes, arrivals = fit.amplitude[chosen], fit.arrival[chosen]
        time_error = model.time_error / np.sqrt(np.mean(amplitudes**2))
        if is_locked := mad_sigma(arrivals) < _LEAST_JITTER * time_error:
            arrivals = np.full(len(chosen), np.median(arrivals))
        spacing = max(knot_spacing(template, float(np.linalg.norm(amplitudes)) / model.sigma), 2 * time_error)
        # Between the samples, the template is known only if pulses arrive at all times between them.
        phases = np.sort(arrivals % 1)
        is_spread = not is_locked and np.diff(phases, append=phases[0] + 1).max() < _WIDEST_GAP
        is_quick = spacing < 1 and is_spread and len(chosen) >= _ENOUGH_PULSES
        pulses = rows[chosen] - (beneath := tails.of_leads(rows[chosen]))
        # The tails decay as the template does, so each improves the other until the decay time stays.
        is_moving = beneath.any() and abs(template.late_decay / last_decay - 1) > _SETTLED_DECAY
        is_done = turn >= _ROUNDS or (turn >= _PLAIN_ROUNDS - 1 and is_settled)
        is_done &= not is_quick or sharpened == _ROUNDS - _PLAIN_ROUNDS
        if is_done and not is_moving:
            return template, model, len(chosen)
        last_decay = template.late_decay
        if turn >= _PLAIN_ROUNDS and is_quick and not is_moving:
            sharpened += 1
            template = sharpen(pulses, amplitudes, arrivals, template, noise, spacing)
        else:
            template = fit_template(pulses, amplitudes, arrivals, template, noise, max(spacing, 1))
    model = _model(rows, template, noise)
    return None if model is None else (template, model, len(chosen))


def _good_pulses(flaws: Array, amplitudes: Array, arrivals: Array) -> Array:
    """The indices of pulses that fit well, from all times between two samples."""
    # The shape may change with energy, which must not pass for a change with the time.
    best = amplitudes[_agree(flaws, amplitudes)]
    alike = np.flatnonzero((amplitudes >= best.min() / _ALIKE) & (amplitudes <= best.max() * _ALIKE))
    # The template is still better at some of those times than at others, so each is judged by itself.
    count = np.clip(len(alike) // _ENOUGH_PULSES, 1, 8)
    groups = np.array_split(alike[np.argsort(arrivals[alike] % 1)], count)
    return np.sort(np.concatenate([group[_agree(flaws[group], amplitudes[group])] for group in groups]))


def _agree(flaws: Array, amplitudes: Array) -> Array:
    """Which pulses fit about as well, for their height, as the best. `flaws` are in units of chi-square."""
    relative = np.maximum(flaws, _FLAW_OF_NOISE) / amplitudes**2
    good = np.sort(relative)[np.clip(len(flaws) // 4, FEWEST_PULSES - 1, _ENOUGH_PULSES)]
    return np.asarray((flaws <= _FLAW_OF_NOISE) | (relative <= _FLAW_MARGIN * good))


def _model(rows: Array, template: Template, noise: NoiseModel) -> RecordModel | None:
    if (times := arrival_times(rows, template, noise)) is None:
        return None
    return RecordModel.of(template, noise, rows.shape[1], arrival_range(times, template, rows.shape[1]))


def arrival_range(times: Array, template: Template, length: int) -> tuple[float, float, float]:
    """Return the earliest, the usual and the latest time to try, for pulses at these sorted `times`."""
    margin = _ARRIVAL_MARGIN * template.rise + 1
    return max(times[0] - margin, 1), float(np.median(times)), min(times[-1] + margin, length - 2)


def arrival_times(rows: Array, template: Template, noise: NoiseModel) -> Array | None:
    """In order, the times of the rows' largest pulses, as far as they gather round the trigger."""
    snr = PulseScan.of(template, noise, rows.shape[1]).snr(rows, noise)[:, 1:]
    times = np.sort(snr.argmax(axis=1)[snr.max(axis=1) > LEAST_SNR]) - template.onset
    if len(times) < FEWEST_PULSES:
        return None
    # From the densest third outwards, since the pulses that piled up lie anywhere.
    third = len(times) // 3 + 1
    near = times[np.argmin(times[third:] - times[:-third]) :][: third + 1]
    for _ in range(10):
        near = times[np.abs(times - near.mean()) <= 4 * near.std() + template.rise]
    return np.asarray(near)


def lead_samples(rows: Array, template: Template) -> int:
    """How many samples lie well before even the earliest pulses. The noise need not be known."""
    rows = rows[np.isfinite(rows).all(axis=1)]
    white = NoiseModel(np.array([1 / np.diff(rows).std(axis=1, dtype=float).mean()]))
    times = arrival_times(rows, template, white)
    foot = template.middle + template.foot
    earliest = foot if times is None else min(foot, times[0] + template.foot)
    return int(max(earliest - 2 * template.rise - 2, foot / 2, 1))
