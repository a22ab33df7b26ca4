"""Takes the large pulses out of a filtered stream, together with the pulses that lie under their lobes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chainrun.core import Array, Result, Stream, Table
from chainrun.plugins.dsp.intervals import covered, is_largest_within, largest_within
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
# In a crowded stream, this many more rounds uncover pulses. Those are parted down to this part of a FWHM.
_GROUP_ROUNDS, _CLOSEST_IN_GROUPS = 3, 6
# A peak that is left is no lobe of another if it is over this fraction of it.
_NO_LOBE = 0.4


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
        if model.fits_groups:
            sweeps, steps = sweeps + _GROUP_ROUNDS + 1, steps + 3 * _GROUP_ROUNDS + 2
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
        if model.fits_groups:
            pulses = self._completed(filtered, pulses)
            accepted = self._are_pulses(filtered, pulses)
            rest = self._less(filtered, pulses.where(accepted))
        else:
            accepted = self._are_pulses(filtered, pulses)
            model.add(rest, first.where(order[(differs | ~accepted) & (order < len(first))]), 1)
            model.add(rest, pulses.where(differs & accepted), -1)

        pulses = pulses.where(accepted)
        cores = (pulses["position"] - rest.start)[:, None] + self._core_lags
        return pulses.with_columns(misfit=np.abs(rest.samples.take(cores, mode="clip")).max(axis=1)), rest

    def _less(self, filtered: Stream, pulses: Table) -> Stream:
        rest = Stream(filtered.start, filtered.samples.copy())
        self.model.add(rest, pulses, -1)
        return rest

    def _completed(self, filtered: Stream, pulses: Table) -> Table:
        """Add the pulses that those so far leave, also on their very flanks, and fit each group again."""
        tolerance = _TOLERANCE_IN_SIGMAS * self.lobes.sigma
        for turn in range(_GROUP_ROUNDS + 1):
            is_kept = self._are_distinct(pulses)
            dropped, pulses = pulses["found"][~is_kept], pulses.where(is_kept)
            is_last = turn == _GROUP_ROUNDS
            more = pulses.where(slice(0)) if is_last else self._hidden(self._less(filtered, pulses), pulses)
            pulses = Table.concat([pulses, more]).sorted_by("found")
            changes = np.append(dropped, more["found"])
            stale = covered(pulses["found"], changes - self.model.before, changes + self.model.before)
            pulses = sweep(self.model, filtered, pulses, stale | is_last, tolerance)[0]
        return pulses

    def _hidden(self, rest: Stream, pulses: Table) -> Table:
        """Return first guesses for the peaks that are left near the pulses, and are no mere lobes."""
        residue, model = self.residue, self.model
        positions, heights = rest.peaks(residue.threshold)
        dips, depths = rest.peaks(-residue.threshold)
        order = np.argsort(places := np.append(positions, dips), kind="stable")
        sizes = np.abs(np.append(heights, depths))[order]
        largest = sizes[largest_within(positions, places[order], sizes, model.after, model.before)]
        wanted = is_largest_within(positions, heights, 2 * self.lobes.core) & (heights > _NO_LOBE * largest)
        wanted &= heights > residue.thresholds(model, _without_misfit(pulses), positions)
        wanted &= (heights <= residue.highest) & self.near(pulses, positions)
        found = positions[wanted]
        return Table(found=found, position=found.copy(), phase=np.zeros(len(found)), height=heights[wanted])

    def _are_distinct(self, pulses: Table) -> Array:
        """Whether each pulse is over the threshold, and has not merged with a larger one."""
        heights, positions, (own, other) = (
            pulses["height"],
            pulses["position"],
            self.model.overlaps(pulses, 0),
        )
        closest = self.resolution // (_CLOSEST_IN_GROUPS if self.model.fits_groups else 2)
        merged = np.abs(positions[own] - positions[other]) <= closest
        is_distinct = heights > self.lobes.threshold
        is_distinct[own[merged & (heights[own] <= heights[other])]] = False
        return np.asarray(is_distinct)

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
        accepted = self.residue.knows(self.model, pulses) & self._are_distinct(pulses)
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
