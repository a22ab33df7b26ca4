"""An oversampled filtered stream, held as every `step`th sample. Cell c is sample c * step.

Subtraction works on cells, so its cost follows the bandwidth of the pulses and not the sample rate.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chainrun.core import Array, Stream
from chainrun.plugins.dsp.multirate import CELL_PEAK_SHARE
from chainrun.plugins.subtraction.regression import product
from chainrun.plugins.trigger.lobes import Lobes

SUPPORT = 4
"""A sample is interpolated from this many cells to either side."""


def to_cells(samples: Array, step: int) -> Array:
    return np.asarray((samples + step // 2) // step)


def decimated_lobes(lobes: Lobes, step: int) -> Lobes:
    lags = slice(lobes.before % step, None, step)
    return replace(
        lobes,
        response=lobes.response[lags],
        envelopes=lobes.envelopes[:, lags],
        disturbance=lobes.disturbance[lags],
        before=lobes.before // step,
        core=lobes.core // step,
    )


def interpolated(cells: Stream, step: int) -> Stream:
    """The inverse of `decimated`."""
    return cells if step == 1 else _Interpolated(cells, step, cells.start * step, (cells.stop - 1) * step + 1)


class _Interpolated(Stream):
    """Works out samples only where they are asked for."""

    def __init__(self, cells: Stream, step: int, start: int, stop: int) -> None:
        self._cells, self._step, self.start, self._length = cells, step, start, max(stop - start, 0)

    def __len__(self) -> int:
        return self._length

    @property
    def samples(self) -> Array:
        return np.asarray(self.windows(np.array([self.start]), len(self))[0])

    def between(self, start: int, stop: int) -> Stream:
        return _Interpolated(self._cells, self._step, *self._overlap(start, stop))

    def windows(self, starts: Array, length: int) -> Array:
        firsts, phases = np.divmod(starts, self._step)
        values = self._whole_cells(firsts, length // self._step + 2)
        return np.asarray(sliding_window_view(values, length, axis=1)[np.arange(len(starts)), phases])

    def peaks(self, threshold: float) -> tuple[Array, Array]:
        firsts = self._cells.peaks(CELL_PEAK_SHARE * threshold)[0] - 1
        values = self._whole_cells(firsts, 2)
        tops = (values * np.sign(threshold)).argmax(axis=1)
        positions, heights = firsts * self._step + tops, values[np.arange(len(firsts)), tops]
        wanted = (np.abs(heights) > abs(threshold)) & (positions > self.start) & (positions < self.stop - 1)
        return positions[wanted], heights[wanted]

    def _whole_cells(self, firsts: Array, count: int) -> Array:
        nodes = np.arange(count)[:, None] + np.arange(1 - SUPPORT, 1 + SUPPORT)
        held = self._cells.samples.take((firsts - self._cells.start)[:, None, None] + nodes, mode="clip")
        values = product(held.reshape(-1, 2 * SUPPORT), _lagrange_weights(self._step).astype(held.dtype))
        return values.reshape(len(firsts), count * self._step)


@cache
def _lagrange_weights(step: int) -> Array:
    """For each node, its weight at each sample of a cell."""
    nodes = np.arange(1.0 - SUPPORT, 1 + SUPPORT)
    at = np.vander(np.arange(step) / step, len(nodes))
    return np.asarray(np.linalg.solve(np.vander(nodes).T, at.T))
