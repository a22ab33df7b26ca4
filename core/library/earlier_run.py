"""Reaches the samples behind an output, from its provenance. It runs no code that the output names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from chainrun.core.config.chain import Chain
from chainrun.core.config.chain_file import load_plugins
from chainrun.core.config.inputs import Input
from chainrun.core.config.registry import Registry
from chainrun.core.config.steps import inputs_named, needs_of, steps_of
from chainrun.core.config.yaml_tree import Origin, from_python
from chainrun.core.execution.tasks import SEEDING, Done, Job
from chainrun.core.library.recorded_inputs import from_provenance, with_twins
from chainrun.core.library.waveforms import Reading, raw_reading
from chainrun.core.model.errors import ChainError, ChainrunError
from chainrun.core.model.options import Length
from chainrun.core.model.source import Source
from chainrun.core.planning.graph import Node
from chainrun.core.planning.lineage import behind, inputs_read
from chainrun.core.planning.plan import Plan, Unopened, make_plan
from chainrun.core.planning.wiring import WINDOW
from chainrun.core.running.learned import Learned
from chainrun.core.running.provenance import Record
from chainrun.core.running.stretch import learned


@dataclass(frozen=True)
class Streams:
    """The raw and the filtered samples behind an output."""

    source: Source
    filtered: Callable[[int, str], Reading]
    """Of a channel, or given a role, of that partner in its module. `NotFoundError` says there is none."""


def partners_of(record: Record, channel: int) -> dict[str, int]:
    """By role, the other channels of the module whose rows carry this number."""
    modules = [list(module.items()) for module in record["chain"].get("modules") or ()]
    return next((dict(others) for (_, first), *others in modules if first == channel), {})


class EarlierRun:
    def __init__(self, path: Path, record: Record, pointed: object, plugins: object) -> None:
        self._path, self._record, self._pointed = path, record, with_twins(record, pointed)
        if not isinstance(plugins, Registry):
            plugins = load_plugins(from_python(plugins, Origin("`plugins`", Path.cwd())))[1]
        self._registry = plugins
        self._main = next(iter(record["inputs"]))
        main = self._input(self._main, heater=False)
        self.paths, self.source = main.paths, main.open()
        self._opened = cache(self._open)

    def stream_reading(self, channel: int, role: str, window: int, stored: Learned | None) -> Reading:
        """Reads a channel, or its partner in a role, as it reached the filter.

        The steps that changed it take their results from `stored`. What is not there is learned again.
        """
        number = partners_of(self._record, channel).get(role, channel)
        if not (entries := self._entries()):
            return raw_reading(self.source)(number)
        names = [options["name"] for entry in entries for options in entry.values()]
        overrides = {
            each: {name: options for name, options in own.items() if name in names}
            for each, own in self._record["chain"]["channels"].items()
        }
        origin = Origin(f"the provenance of {self._path}", self._path.parent)
        steps = steps_of(from_python(entries, origin), from_python(overrides, origin), self._registry)
        heater = any(need.startswith("heater") for need in needs_of(steps))
        sources: dict[str, Source] = {name: Unopened() for name in [self._main, *inputs_named(steps)]}
        lacking = {self._main}
        while lacking:
            sources |= {name: self._opened(name, heater) for name in lacking}
            plan = make_plan(Chain(steps, window=Length.parse(window), write=()), sources, channels=[number])
            stream, known = plan.final["stream"], _stored_results(plan, role, stored)
            anew = behind(filter(None, [stream.node]), known) - known.keys()
            lacking = {name for name in inputs_read(anew) if isinstance(sources[name], Unopened)}
        seed = Done(Job(SEEDING, number), {node.products[0].key: blob for node, blob in known.items()})
        evaluator = learned(replace(plan, reused=frozenset(known)), number, [stream], [seed])
        return lambda span: evaluator.evaluate([stream], span)[0].samples

    def _open(self, name: str, heater: bool) -> Source:
        return self._input(name, heater).open()

    def _entries(self) -> Sequence[Record]:
        """The steps up to the last that changed the stream on its way to the filter."""
        entries, count = list[Record](), 0
        for entry in self._record["chain"]["processors"]:
            ((written, options),) = entry.items()
            # An output of chainrun 0.1 does not say which steps did, so any may have.
            may_change = options["name"] in self._record.get("stream_steps", [options["name"]])
            try:
                stages = self._registry.processor(written).cls.stages()
            except ChainError:
                if may_change:
                    raise ChainrunError(
                        f"{self._path}: filtered waveforms need the step {written}, which is not installed. "
                        "Name its file in `plugins`, or its chain before --view."
                    ) from None
                continue
            made = {name for stage in stages for name in stage.provides}
            if "filtered" in made and "stream" not in made:
                break
            entries += [entry] * (WINDOW not in made)
            count = len(entries) if may_change and "stream" in made else count
        return entries[:count]

    def _input(self, name: str, heater: bool) -> Input:
        folder = self._path.absolute().parent
        return from_provenance(name, self._record, self._pointed, folder, self._registry, heater)


def _stored_results(plan: Plan, role: str, stored: Learned | None) -> dict[Node, bytes]:
    if stored is None:
        return {}
    own = (node for node in plan.nodes if node.input == plan.main)
    return {node: blob for node in own if (blob := stored.made_by(node, role))}
