"""Takes the large pulses out of a filtered stream, together with the pulses that lie under their lobes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Result, Stream, Table
from chainrun.plugins.maths.intervals import covered, is_largest_within
from chainrun.plugins.maths.lobes import Lobes
from chainrun.plugins.maths.peaks import HALF_WIDTH
from chainrun.plugins.maths.pulse_model import PulseModel, pulses_at, sweep, sweep_reach
from chainrun.plugins.maths.residue import Residue

_TOLERANCE_IN_SIGMAS = 0.05
_SWEEPS = (1, 2)


@dataclass(frozen=True)
class Peeler(Result):
    """A model of the large pulses. With no `residue` yet, it subtracts only the pulses that it is shown."""

    model: PulseModel
    residue: Residue | None
    lobes: Lobes

    @property
    def smallest(self) -> float:
        """The height from which a pulse is large: its lobes pass the threshold."""
        return self.lobes.threshold * max(1 / self.lobes.alpha, 2)

    @property
    def resolution(self) -> int:
        """Peaks closer than this are not told apart."""
        return max(math.ceil(self.model.fwhm), 2 * HALF_WIDTH + 2)

    @property
    def margin(self) -> int:
        """How much of the stream a fit needs to either side of where a peak was found."""
        return max(self.lobes.core, self.resolution) + self.model.drift + 1

    @property
    def reach(self) -> tuple[int, int]:
        """How far before and after a sample the stream can change what `peel` gives there."""
        model, (back, ahead) = self.model, sweep_reach(self.model)
        # Besides the sweeps: the first residue, the search in it, the judgement, and the last residue.
        rest = model.before + 8 * self.margin
        return sum(_SWEEPS) * back + 3 * model.after + rest, sum(_SWEEPS) * ahead + 3 * model.before + rest

    def peel(self, filtered: Stream, positions: Array, heights: Array) -> tuple[Table, Stream]:
        """The pulses that were subtracted and what is left, given the peaks that passed the veto."""
        large = (heights >= self.smallest) & (heights <= self.model.scale) & self._inside(filtered, positions)
        positions, heights = positions[large], heights[large]
        first = self._fit(
            filtered, pulses_at(positions[~self.lobes.is_misshapen(filtered, positions, heights)])
        )
        first = self._fit(filtered, first.where(self._known(first)), _SWEEPS[0])
        rest = Stream(filtered.start, filtered.samples.copy())
        self.model.add(rest.samples, rest.start, first, -1)
        if self.residue is None:
            return first, rest

        pulses = Table.concat([first, self._companions(self.residue, rest, first)]).sorted_by("found")
        pulses = self._fit(filtered, pulses, _SWEEPS[1])
        pulses = pulses.where(self._believed(filtered, pulses))
        self.model.add(rest.samples, rest.start, first.where(~_unchanged(first, pulses)), 1)
        self.model.add(rest.samples, rest.start, pulses.where(~_unchanged(pulses, first)), -1)
        core = self.lobes.core
        misfit = np.abs(rest.windows(pulses["position"] - core, 2 * core + 1)).max(axis=1)
        return pulses.with_columns(misfit=misfit.astype(float)), rest

    def too_close(self, pulses: Table, positions: Array) -> Array:
        """Whether a peak at each position could not be told from one of the pulses."""
        return covered(
            positions, pulses["position"] - self.resolution, pulses["position"] + self.resolution + 1
        )

    def near(self, pulses: Table, positions: Array) -> Array:
        """Whether subtracting the pulses changes the stream at each position."""
        return covered(
            positions, pulses["position"] - self.model.before, pulses["position"] + self.model.after
        )

    def _inside(self, filtered: Stream, positions: Array) -> Array:
        return (positions >= filtered.start + self.margin) & (positions < filtered.stop - self.margin)

    def _known(self, pulses: Table) -> Array:
        return self.residue.knows(self.model, pulses) if self.residue else np.ones(len(pulses), bool)

    def _fit(self, filtered: Stream, pulses: Table, sweeps: int = 0) -> Table:
        """Fits the pulses together in so many sweeps, or with none each by itself."""
        for _ in range(sweeps or 1):
            pulses = sweep(self.model, filtered, pulses, _TOLERANCE_IN_SIGMAS * self.lobes.sigma, sweeps > 0)
        return pulses

    def _companions(self, residue: Residue, rest: Stream, pulses: Table) -> Table:
        """The largest peak left near each pulse. Unless it is fitted too, it biases that pulse's fit."""
        both_signs = (rest.peaks(sign * residue.threshold) for sign in (1, -1))
        positions, heights = map(np.concatenate, zip(*both_signs, strict=True))
        order = np.argsort(positions, kind="stable")
        order = order[is_largest_within(positions[order], np.abs(heights[order]), self.model.before)]
        positions, heights = positions[order], heights[order]
        fitted = pulses.with_columns(misfit=np.zeros(len(pulses)))
        wanted = heights > residue.thresholds(self.model, fitted, positions)
        wanted &= self.near(pulses, positions) & ~self.too_close(pulses, positions)
        wanted &= self._inside(rest, positions) & (heights <= residue.highest)
        return self._fit(rest, pulses_at(positions[wanted]))

    def _believed(self, filtered: Stream, pulses: Table) -> Array:
        """Whether each, with the others taken away, is a pulse that the model knows."""
        core, heights = self.lobes.core, pulses["height"]
        traces, centres = end_to_end(self.model.alone(filtered, pulses, core, 2 * core + 1), core)
        shaped = ~self.lobes.is_misshapen(traces, centres, heights)
        return shaped & self._known(pulses) & (heights > self.lobes.threshold)


def end_to_end(traces: Array, lead: int) -> tuple[Stream, Array]:
    """The rows as one stream, and the position in it of each row's sample `lead`."""
    return Stream(0, traces.ravel()), np.arange(len(traces)) * traces.shape[1] + lead


def _unchanged(pulses: Table, others: Table) -> Array:
    """Whether each pulse is among `others`, fitted just the same."""
    if len(others) == 0:
        return np.zeros(len(pulses), bool)
    twins = others.where(np.searchsorted(others["found"], pulses["found"]).clip(max=len(others) - 1))
    return np.asarray(np.all([twins[name] == column for name, column in pulses.columns.items()], axis=0))
