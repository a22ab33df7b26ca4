"""What `run` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from chainrun.core.library.arguments import GivenInput
from chainrun.core.library.notebook_table import notebook_table
from chainrun.core.library.products import Products
from chainrun.core.library.waveforms import Reading, raw_reading, waveforms
from chainrun.core.model.errors import ChainrunError, NotFoundError, did_you_mean
from chainrun.core.model.stream import Array
from chainrun.core.running.destination import require_hook
from chainrun.core.running.request import Finished
from chainrun.core.running.terminal import failure_lines, headline_table, warning_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Run(Finished):
    """A finished run: how its channels fared, its tables as awkward arrays, and what it learned."""

    _kept: Products | None = field(default=None, compare=False)

    @property
    def _products(self) -> Products:
        if self._kept is None:
            raise ChainrunError("this Run was not made by `run`, so it has no tables or results.")
        return self._kept

    def __repr__(self) -> str:
        good = sum(not channel.status for channel in self.channels)
        return f"Run({self.output or 'in memory'}: {good} of {len(self.channels)} channels good)"

    def _repr_html_(self) -> str:
        problems = [*failure_lines(self.channels), *self.warnings, *warning_lines(self.channels)]
        title = str(self.output or "A run in memory") + " (simulated data)" * self.simulated
        return notebook_table(title, *headline_table(self), problems)

    @property
    def provenance(self) -> Mapping[str, Any]:
        return self._products.provenance

    @property
    def trees(self) -> list[str]:
        """The names that `run[name]` takes."""
        return self._products.tree_names()

    def __contains__(self, tree: str) -> bool:
        return tree in self.trees

    def __getitem__(self, tree: str) -> Any:
        if tree not in self:
            raise NotFoundError(f"the run has no table '{tree}'. {did_you_mean(str(tree), self.trees)}")
        return self._products.tree(tree)

    @cached_property
    def events(self) -> Any:
        return self["events"]

    @cached_property
    def vetoes(self) -> Any:
        return self["vetoes"]

    @cached_property
    def summary(self) -> Any:
        return self["summary"]

    @cached_property
    def efficiency(self) -> Any:
        """The heater scan, or None if the input had no heater flags."""
        return self["efficiency"] if "efficiency" in self.trees else None

    def results(self, channel: int) -> dict[str, Any]:
        """All that was learned of a channel, by name. Of a failed one, what was learned before it failed."""
        return self._products.results(self._checked(channel))

    def result(self, channel: int, name: str) -> Any:
        """One of `results`, such as `pulse`, `noise` or `filter`."""
        results = self.results(channel)
        if not isinstance(name, str) or name not in results:
            reason = next(each.reason for each in self.channels if each.number == channel)
            hint = f"It failed: {reason}." if reason else did_you_mean(str(name), results)
            raise NotFoundError(f"channel {channel} has no result '{name}'. {hint}")
        return results[name]

    def figures(self, channel: int) -> dict[str, Figure]:
        """The report's figures of a channel, by title."""
        draw = require_hook("chainrun_figure", "draws figures")
        drawn = {plot.title: draw(plot=plot) for plot in self._products.plots(self._checked(channel))}
        return {title: figure for title, figure in drawn.items() if figure.axes}

    def waveforms(
        self,
        events: Any,
        before: int | str,
        after: int | str,
        *,
        filtered: bool = False,
        inputs: Mapping[str, GivenInput] | None = None,
    ) -> Array:
        """For each event, the samples [sample - before, sample + after), with NaN where there are none.

        `filtered` gives the stream that the trigger saw. `inputs` points to moved or changed inputs.
        """
        plan = self._products.plan(inputs)
        if filtered and "filtered" not in plan.final:
            raise ChainrunError("this chain filters no stream, so it has only raw waveforms.")

        def filtered_reading(channel: int) -> Reading:
            product = plan.final["filtered"]
            if failure := next((c.reason for c in self.channels if c.number == self._checked(channel)), ""):
                raise ChainrunError(f"channel {channel} has no filtered waveforms. It failed: {failure}.")
            evaluator = self._products.evaluator(channel)
            return lambda span: evaluator.evaluate([product], span)[0].samples

        source = plan.sources[plan.main]
        return waveforms(source, events, before, after, filtered_reading if filtered else raw_reading(source))

    def _checked(self, channel: object) -> int:
        numbers = [each.number for each in self.channels]
        if isinstance(channel, str) or channel not in numbers:
            shown = ", ".join(map(str, numbers[:20]))
            raise NotFoundError(f"the run has no channel {channel!r}. Give the number of one of: {shown}.")
        return numbers[numbers.index(channel)]
