"""The heights and phases of pulses that lie on each other's lobes."""

import numpy as np

from chainrun.core import Array, Stream, Table
from chainrun.plugins.dsp.intervals import largest_within
from chainrun.plugins.dsp.peaks import HALF_WIDTH, refine
from chainrun.plugins.subtraction.group_step import step_groups
from chainrun.plugins.subtraction.pulse_model import PulseModel

# A little over half a sample, so that a pulse between two does not hop to and fro.
_LARGEST_PHASE = 0.55
# Pulses that can be told apart settle sooner.
_MOST_ITERATIONS = 12


def fit_singly(model: PulseModel, filtered: Stream, positions: Array) -> Table:
    """Pulses fitted to the peaks at `positions`, each as if it were alone."""
    height, phase = np.zeros((2, len(positions)))
    pulses = Table(found=positions, position=positions.copy(), phase=phase, height=height)
    rows = np.arange(len(positions))
    for _ in range(_MOST_ITERATIONS):
        rows = rows[_update(model, pulses, rows, _at_taps(model, filtered, pulses["position"][rows]), 0)[1]]
        if len(rows) == 0:
            break
    return pulses


def sweep(
    model: PulseModel, filtered: Stream, pulses: Table, stale: Array, tolerance: float
) -> tuple[Table, Array]:
    """Refits the neighbours of the `stale` pulses, and those themselves, to the stream less all the others.

    Pulses near the same largest one are refitted in turn until none changes by `tolerance`. All others are
    held as they were, which keeps the reach finite. Returns the pulses, and which of them changed.
    """
    count, found = len(pulses), pulses["found"]
    own, other = model.overlaps(pulses, int(model.taps[-1]))
    group = largest_within(found, found, pulses["height"], model.before, model.before)
    coupled = group[own] == group[other]
    # The first half holds the pulses as they were, and the second as they are.
    both = Table.concat([pulses, pulses])
    now, source = both.where(slice(count, None)), other + count * coupled
    busy, ever_changed = np.zeros((2, count), bool)
    busy[own[stale[own] | stale[other]]] = True
    for _ in range(_MOST_ITERATIONS):
        rows, pairs = busy.nonzero()[0], busy[own].nonzero()[0]
        if len(rows) == 0:
            break
        values, others = _at_taps(model, filtered, now["position"][rows]), source[pairs]
        lags = (now["position"][own[pairs]] - both["position"][others])[:, None] + model.taps
        terms = model.terms(both["height"][others], both["phase"][others])
        model.take_away(values, rows.searchsorted(own[pairs]), terms, lags)
        busy, changed = np.zeros((2, count), bool)
        if model.fits_groups:
            changed[rows] = busy[rows] = step_groups(model, now, rows, group[rows], values, tolerance)
        else:
            changed[rows], busy[rows] = _update(model, now, rows, values, tolerance)
        busy[own[coupled & changed[other]]] = True
        ever_changed |= changed
    return now, ever_changed


def sweep_reach(model: PulseModel) -> tuple[int, int]:
    """How far before and after a pulse another can change what one `sweep` gives it."""
    group = 2 * model.before + 2 * model.drift + int(model.taps[-1])
    return model.after + group, model.before + group


def _at_taps(model: PulseModel, filtered: Stream, positions: Array) -> Array:
    samples = (positions - filtered.start)[:, None] + model.taps
    return np.asarray(filtered.samples.take(samples, mode="clip"), float)


def _update(
    model: PulseModel, pulses: Table, rows: Array, values: Array, tolerance: float
) -> tuple[Array, Array]:
    """Sets `rows` to the peaks of `values`. Returns which changed, and which moved to another sample."""
    offset, height = refine(values)
    offset *= model.taps[HALF_WIDTH + 1]
    height = np.maximum(height, 0)
    found, position = pulses["found"][rows], pulses["position"][rows]
    step = np.rint(offset).astype(int) * (np.abs(offset) > _LARGEST_PHASE)
    step = np.minimum(np.maximum(position + step, found - model.drift), found + model.drift) - position
    phase = np.minimum(np.maximum(offset - step, -_LARGEST_PHASE), _LARGEST_PHASE)
    change = np.abs(height - pulses["height"][rows])
    change += np.abs(phase - pulses["phase"][rows]) * height * (2 / model.fwhm)
    changed = (change > tolerance) | (step != 0)
    for name, column in (("position", position + step), ("phase", phase), ("height", height)):
        pulses[name][rows[changed]] = column[changed]
    return changed, step != 0
