"""Takes the large pulses out of a filtered stream, together with the pulses that lie under their lobes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chainrun.core import Array, Result, Stream, Table
from chainrun.plugins.dsp.intervals import covered, is_largest_within
from chainrun.plugins.subtraction.coarse_grid import decimated_lobes
from chainrun.plugins.subtraction.joint_fit import fit_singly, sweep, sweep_reach
from chainrun.plugins.subtraction.pulse_model import PulseModel
from chainrun.plugins.subtraction.residue import Residue
from chainrun.plugins.trigger.lobes import Lobes

# A smaller change of a fit is lost in the noise.
_TOLERANCE_IN_SIGMAS = 0.1
# One fits the pulses that were uncovered, and one their neighbours. Each widens the reach.
_LATER_SWEEPS = 2
# Twice, because one swing of a vibration can pass for a pulse while the others are taken away.
_SHAPE_CHECKS = 2
# In cells. The taps of closer peaks would overlap by more than half.
_SMALLEST_RESOLUTION = 4


@dataclass(frozen=True)
class PulseRemover(Result):
    """Fits and subtracts the pulses that its model knows."""

    model: PulseModel
    residue: Residue
    lobes: Lobes

    @property
    def smallest(self) -> float:
        """The height from which a pulse is large: its lobes pass the threshold."""
        return self.lobes.threshold * max(1 / self.lobes.alpha, 2)

    @property
    def resolution(self) -> int:
        """Peaks closer than this are not told apart."""
        return max(math.ceil(self.model.fwhm), _SMALLEST_RESOLUTION)

    @property
    def reach(self) -> tuple[int, int]:
        """How far before and after a sample the stream can change what `remove` gives there."""
        model, (back, ahead) = self.model, sweep_reach(self.model)
        margin = 2 * (self.lobes.core + self.resolution)
        # Besides the sweeps and judgements, there is the residue that is searched and the one returned.
        sweeps, steps, search = 1 + _LATER_SWEEPS, _SHAPE_CHECKS + 2, model.before + 2 * margin
        return (
            sweeps * back + steps * (model.after + margin) + search,
            sweeps * ahead + steps * (model.before + margin) + search,
        )

    def remove(self, filtered: Stream, positions: Array, heights: Array) -> tuple[Table, Stream]:
        """The pulses that were subtracted and what is left, given the peaks that passed the veto."""
        model, tolerance = self.model, _TOLERANCE_IN_SIGMAS * self.lobes.sigma
        # Shapes are judged last: two pulses on each other's lobes both look wrong until they are parted.
        large = np.unique(positions[(heights >= self.smallest) & (heights <= model.scale)])
        first = fit_singly(model, filtered, large)
        first, stale = sweep(model, filtered, first, np.ones(len(first), bool), tolerance)
        rest = Stream(filtered.start, filtered.samples.copy())
        model.add(rest, first, -1)

        companions = fit_singly(model, rest, self._companions(rest, first))
        pulses = Table.concat([first, companions])
        order = np.argsort(pulses["found"], kind="stable")
        pulses, stale = pulses.where(order), np.append(stale, np.ones(len(companions), bool))[order]
        differs = order >= len(first)
        for _ in range(_LATER_SWEEPS):
            pulses, stale = sweep(model, filtered, pulses, stale, tolerance)
            differs |= stale
        accepted = self._are_pulses(filtered, pulses)
        model.add(rest, first.where(order[(differs | ~accepted) & (order < len(first))]), 1)
        model.add(rest, pulses.where(differs & accepted), -1)

        pulses = pulses.where(accepted)
        cores = (pulses["position"] - rest.start)[:, None] + self._core_lags
        return pulses.with_columns(misfit=np.abs(rest.samples.take(cores, mode="clip")).max(axis=1)), rest

    def too_close(self, pulses: Table, positions: Array) -> Array:
        """Whether a peak at each position could not be told from one of the pulses."""
        tops = pulses["position"]
        return covered(positions, tops - self.resolution, tops + self.resolution + 1)

    def near(self, pulses: Table, positions: Array) -> Array:
        """Whether subtracting the pulses changes the stream at each position."""
        tops = pulses["position"]
        return covered(positions, tops - self.model.before, tops + self.model.after)

    def well_shaped(self, lobes: Lobes, cores: Array, heights: Array, thresholds: Array) -> Array:
        """Whether each row is a pulse, allowing for the residue by which its threshold is raised."""
        noise = np.maximum(thresholds / (self.residue.sigmas * self.residue.sigma), 1)
        return ~lobes.is_misshapen(*end_to_end(cores / noise[:, None]), heights / noise)

    @cached_property
    def _sparse_lobes(self) -> Lobes:
        return decimated_lobes(self.lobes, self.residue.step)

    @cached_property
    def _core_lags(self) -> Array:
        """Where a pulse's shape is judged."""
        return np.arange(-self._sparse_lobes.core, self._sparse_lobes.core + 1) * self.residue.step

    def _companions(self, rest: Stream, pulses: Table) -> Array:
        """The largest peak left near each pulse. Unless it is fitted too, it biases that pulse's fit."""
        residue = self.residue
        both_signs = (rest.peaks(sign * residue.threshold) for sign in (1, -1))
        positions, heights = map(np.concatenate, zip(*both_signs, strict=True))
        order = np.argsort(positions, kind="stable")
        order = order[is_largest_within(positions[order], np.abs(heights[order]), self.model.before)]
        positions, heights = positions[order], heights[order]
        wanted = (heights > residue.thresholds(self.model, _without_misfit(pulses), positions)) & (
            heights <= residue.highest
        )
        return np.asarray(
            positions[wanted & self.near(pulses, positions) & ~self.too_close(pulses, positions)]
        )

    def _are_pulses(self, filtered: Stream, pulses: Table) -> Array:
        """Whether each, with the others taken away, is a pulse that the model knows."""
        heights, positions = pulses["height"], pulses["position"]
        accepted = self.residue.knows(self.model, pulses) & (heights > self.lobes.threshold)
        own, other = self.model.overlaps(pulses, 0)
        merged = np.abs(positions[own] - positions[other]) <= self.resolution // 2
        accepted[own[merged & (heights[own] <= heights[other])]] = False
        rows = np.arange(len(pulses))
        thresholds = self.residue.thresholds(self.model, _without_misfit(pulses), positions, rows)
        for _ in range(_SHAPE_CHECKS):
            traces = self.model.alone(filtered, pulses.where(rows), self._core_lags)
            accepted[rows] &= self.well_shaped(self._sparse_lobes, traces, heights[rows], thresholds[rows])
            rows = np.flatnonzero(accepted)
        return accepted


def _without_misfit(pulses: Table) -> Table:
    """A large residual may be a pulse that is not fitted yet, so it must not raise the threshold."""
    return pulses.with_columns(misfit=np.zeros(len(pulses)))


def end_to_end(traces: Array) -> tuple[Stream, Array]:
    """The rows as one stream, and the position in it of each row's middle."""
    return Stream(0, traces.ravel()), np.arange(len(traces)) * traces.shape[1] + traces.shape[1] // 2
