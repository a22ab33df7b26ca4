"""How a large pulse looks in the filtered stream, and the fit of such pulses where they overlap.

Pulses are rows of a table, in order: `found` (where the peak was first seen), `position` (the sample
nearest the fitted peak), `phase` (the rest, in samples) and `height`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chainrun.core import Array, Result, Stream, Table
from chainrun.plugins.maths.intervals import largest_within, pairs_within
from chainrun.plugins.maths.peaks import HALF_WIDTH, refine

_LARGEST_PHASE = 0.55
_TAPS_A_FWHM = 12
_MOST_ITERATIONS = 16
_SAMPLES_AT_ONCE = 2**16


@dataclass(frozen=True)
class PulseModel(Result):
    """pulse(lag) = sum over k of (height / scale)**i_k * (2 phase)**j_k * curves[k, lag + before]."""

    powers: Array
    """Rows (i_k, j_k)."""
    curves: Array
    """Each begins and ends at zero."""
    before: int
    scale: float
    fwhm: float

    @property
    def length(self) -> int:
        return int(self.curves.shape[1])

    @property
    def after(self) -> int:
        return self.length - 1 - self.before

    @property
    def drift(self) -> int:
        """How far a fit may move a pulse from where it was found."""
        return math.ceil(self.fwhm / 2)

    @cached_property
    def _by_lag(self) -> Array:
        return np.ascontiguousarray(self.curves.T)

    def terms(self, pulses: Table) -> Array:
        of_height, of_phase = self.powers.T
        heights = np.vander(pulses["height"] / self.scale, of_height.max() + 1, increasing=True)
        phases = np.vander(2 * pulses["phase"], of_phase.max() + 1, increasing=True)
        return np.ascontiguousarray(heights[:, of_height] * phases[:, of_phase])

    def at(self, pulses: Table, samples: Array) -> Array:
        """Each pulse at its own row of `samples`."""
        lags = samples - pulses["position"][:, None] + self.before
        # einsum adds in one order whatever the number of rows; BLAS does not.
        terms = self.terms(pulses).astype(self.curves.dtype)
        return np.asarray(np.einsum("nk,nmk->nm", terms, self._by_lag.take(lags, axis=0, mode="clip")))

    def add(self, samples: Array, start: int, pulses: Table, sign: int) -> None:
        """Adds the pulses, times `sign`, to `samples`, which begin at sample `start`."""
        terms = (sign * self.terms(pulses)).astype(self.curves.dtype)
        firsts = (pulses["position"] - self.before - start).tolist()
        rows = max(_SAMPLES_AT_ONCE // self.length, 1)
        for row in range(0, len(firsts), rows):
            shapes = np.einsum("nk,kl->nl", terms[row : row + rows], self.curves)
            for first, shape in zip(firsts[row : row + rows], shapes, strict=True):
                part = samples[max(first, 0) : first + len(shape)]
                part += shape[max(-first, 0) :][: len(part)]

    def neighbours(self, pulses: Table, samples: Array, margin: int = 0) -> tuple[Array, Array]:
        """Pairs (pulse, index) for which a pulse comes within `margin` of one of the sorted `samples`."""
        margin += 2 * self.drift
        return pairs_within(pulses["found"], samples, self.before + margin, self.after + margin)

    def overlaps(self, pulses: Table, margin: int) -> tuple[Array, Array]:
        """Pairs (source, target) of different pulses, where the source comes within `margin` of the target."""
        source, target = self.neighbours(pulses, pulses["found"], margin)
        return source[source != target], target[source != target]

    def alone(self, filtered: Stream, pulses: Table, lead: int, length: int) -> Array:
        """The stream from `lead` before each pulse, less all the other pulses."""
        starts = pulses["position"] - lead
        traces = filtered.windows(starts, length).astype(float)
        source, target = self.overlaps(pulses, length)
        others = self.at(pulses.where(source), starts[target, None] + np.arange(length))
        np.subtract.at(traces, target, others)
        return traces


def pulses_at(positions: Array) -> Table:
    """Pulses that are yet to be fitted."""
    return Table(
        found=positions, position=positions, phase=np.zeros(len(positions)), height=np.zeros(len(positions))
    )


def sweep_reach(model: PulseModel) -> tuple[int, int]:
    """How far before and after a pulse another can change what one `sweep` gives it."""
    group = 2 * model.before + 2 * model.drift + _taps(model)[-1]
    return model.after + group, model.before + group


def sweep(
    model: PulseModel, filtered: Stream, pulses: Table, tolerance: float, crowded: bool = True
) -> Table:
    """Refits each pulse to the stream less the others, if that changes it by more than `tolerance`.

    Pulses near the same largest one are refitted in turn until they agree. All others are held as they
    were, which keeps the reach finite. With `crowded` false, each is fitted as if it were alone.
    """
    taps, found = _taps(model), pulses["found"]
    source, target = model.overlaps(pulses, int(taps[-1])) if crowded else np.empty((2, 0), int)
    group = largest_within(found, found, pulses["height"], model.before, model.before)
    coupled = group[source] == group[target]
    # The first half holds the pulses as they were, and the second as they are.
    both = Table.concat([pulses, pulses])
    now = both.where(slice(len(pulses), None))
    source = source + len(pulses) * coupled
    busy = np.isin(np.arange(len(pulses)), target) if crowded else np.ones(len(pulses), bool)
    for _ in range(_MOST_ITERATIONS):
        rows, pairs = np.flatnonzero(busy), busy[target]
        if len(rows) == 0:
            break
        values = filtered.windows(now["position"][rows] + taps[0], 2 * int(taps[-1]) + 1)[:, taps - taps[0]]
        values = values.astype(float)
        others = model.at(both.where(source[pairs]), now["position"][target[pairs], None] + taps)
        np.subtract.at(values, np.searchsorted(rows, target[pairs]), others)
        changed, shifted = _update(model, now, rows, values, tolerance)
        busy = np.zeros(len(pulses), bool)
        busy[shifted] = True
        busy[target[coupled & np.isin(source, changed + len(pulses))]] = True
    return now


def _taps(model: PulseModel) -> Array:
    """The lags that give a peak's height and phase. Closer ones would differ by little but rounding."""
    return np.arange(-HALF_WIDTH, HALF_WIDTH + 1) * max(round(model.fwhm / _TAPS_A_FWHM), 1)


def _update(
    model: PulseModel, pulses: Table, rows: Array, values: Array, tolerance: float
) -> tuple[Array, Array]:
    """Sets `rows` to the peaks of `values`. Returns the rows that changed, and those that changed sample."""
    offset, height = refine(values)
    offset *= _taps(model)[HALF_WIDTH + 1]
    height = np.clip(height, 0, 2 * model.scale)
    found, position = pulses["found"][rows], pulses["position"][rows]
    step = np.where(np.abs(offset) > _LARGEST_PHASE, np.rint(offset), 0).astype(int)
    step = np.clip(position + step, found - model.drift, found + model.drift) - position
    phase = np.clip(offset - step, -_LARGEST_PHASE, _LARGEST_PHASE)
    change = np.abs(height - pulses["height"][rows])
    change += np.abs(phase - pulses["phase"][rows]) * height * 2 / model.fwhm
    changed = (change > tolerance) | (step != 0)
    for name, column in (("position", position + step), ("phase", phase), ("height", height)):
        pulses[name][rows[changed]] = column[changed]
    return rows[changed], rows[step != 0]
