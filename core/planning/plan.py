"""Checks a chain against its inputs, and chooses its channels."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from chainrun.core.config.chain import WINDOW_LIMITS, Chain, Step
from chainrun.core.model.errors import ChainError, ChannelError, InputError, Status, did_you_mean
from chainrun.core.model.options import Length
from chainrun.core.model.processor import Kind, Processor
from chainrun.core.model.source import RATE_TOLERANCE, ChannelInfo, Source
from chainrun.core.model.stream import Array
from chainrun.core.model.table import Columns
from chainrun.core.planning.columns import checked_columns
from chainrun.core.planning.graph import Node, Product
from chainrun.core.planning.limits import check_lengths
from chainrun.core.planning.modules import Module
from chainrun.core.planning.product_types import check_types
from chainrun.core.planning.schedule import Phase, schedule
from chainrun.core.planning.wiring import DEFAULT_TABLES, WINDOW, Providers, Wiring, where_written

# What was learned at one rate serves at another, if a window or a record slips by at most this many samples.
_MOST_SLIP = 0.1


class Unopened(Source):
    """Stands for an input whose results all come from an earlier output."""

    def __init__(self, main: Source | None = None) -> None:
        self.channels = {}
        if main is not None and not main.has_stream:  # What served a list of events was one too.
            self.has_stream, self.tables = False, main.tables

    def read(self, channel: int, start: int, stop: int) -> Array:
        raise IndexError(f"an input that was not opened has no channel {channel}")


@dataclass(frozen=True)
class Plan:
    """All that a driver or a worker must know to run a chain."""

    chain: Chain
    sources: Mapping[str, Source]
    main: str
    """The input whose tables are written: `data`, or else the first."""
    channels: tuple[int, ...]
    nodes: tuple[Node, ...]
    final: Mapping[str, Product]
    """The main input's products, as they stand at the end of the chain."""
    written: tuple[Product, ...]
    phases: tuple[Phase, ...]
    by_record: bool = False
    """Whether the steps take `records` in place of `stream`. A span then holds many, and the gaps between."""
    modules: Mapping[tuple[str, int], Module] = field(default_factory=dict)
    """By input and first channel."""
    reused: frozenset[Node] = frozenset()
    """Results that an earlier output gives for every channel. What only they need is not in `nodes`."""
    columns: Mapping[str, Columns] = field(default_factory=dict)
    """The declared columns of each table of `final`."""

    def info(self, input: str, channel: int, role: str = "") -> ChannelInfo:
        """The channel of `input` that goes with a channel of the main input, or with its partner."""
        if module := self.modules.get((input, channel)):
            return module.members[role or next(iter(module.members))]
        if (info := _counterpart(self.sources[self.main], self.sources[input], channel)) is None:
            raise ChannelError(f"the input '{input}' has no channel {channel}", Status.NO_DATA)
        return info

    def readiness(self, input: str, channel: int) -> tuple[Status, str]:
        """Whether the channel can be run on this input, and why not or what to know of it."""
        if module := self.modules.get((input, channel)):
            return module.status, module.remark
        info = _counterpart(self.sources[self.main], self.sources[input], channel)
        if info is None or info.recorded_samples == 0:
            return Status.NO_DATA, f"the input '{input}' has no samples of this channel"
        return Status.GOOD, ""

    def processor(self, node: Node, channel: int) -> Processor:
        """With the options of the channel that the node works on."""
        return node.step.on(self.chain.member(channel, node.role))

    def fixed_window(self, channel: int) -> int | None:
        window = self.chain.window_on(channel)
        return window.samples(self.info(self.main, channel).rate_hz) if isinstance(window, Length) else None

    def slip(self, channel: int, rate_hz: float, window: int | None = None) -> str:
        """Say how far samples at another rate slip against the main input's. It is empty if that is harmless.

        `window` is the one that a step chose. Until that is known, the shortest window is assumed.
        """
        info = self.info(self.main, channel)
        difference = abs(rate_hz / info.rate_hz - 1)
        if not difference > RATE_TOLERANCE:
            return ""
        if self.by_record or (WINDOW not in self.final and self.chain.window is None):
            bounds = self.sources[self.main].record_bounds(info.number)
            stretch, length = "record", int(np.diff(bounds).max(initial=0))
        else:
            stretch, length = "window", window or self.fixed_window(channel) or WINDOW_LIMITS[0]
        if difference * length <= _MOST_SLIP:
            return ""
        return f"a slip of {difference * length:.3g} samples over a {stretch} of {length}"

    def check_rates(self, channel: int, window: int | None = None) -> None:
        """Raise `InputError` if another input that the steps read has too different a rate."""
        main = self.sources[self.main]
        for input in sorted({p.input for node in self.nodes for p in node.needs.values()} - {self.main}):
            info = _counterpart(main, self.sources[input], channel)
            if info and (slip := self.slip(channel, info.rate_hz, window)):
                raise InputError(
                    f"channel {channel} is sampled at {main.channels[channel].rate_hz:.9g} Hz in the input "
                    f"'{self.main}' but at {info.rate_hz:.9g} Hz in '{input}', which is {slip}. Both must be "
                    "recorded at one rate."
                )


def make_plan(
    chain: Chain,
    sources: Mapping[str, Source],
    providers: Providers = lambda product: (),
    channels: Collection[int] | None = None,
    rechecks: bool = False,
) -> Plan:
    """Reads no sample. Inputs that share one `Source` object are treated as one.

    `providers` finds installed processors by what they make; `channels` limits the run to some.
    """
    main = "data" if "data" in sources else next(iter(sources))
    chain = _with_window_finder(chain, providers)
    wiring = Wiring(chain, sources, main, providers, rechecks)
    for position in range(len(wiring.stages)):
        wiring.node(position, main)
    final = wiring.final()
    written = _written(chain, final)
    nodes = tuple(wiring.nodes)
    check_types(nodes)
    chosen = _choose_channels(chain, sources[main], main, channels)
    modules = {
        (input, first): Module.of(chain.modules[first], input, source, wiring.by_record)
        for input, source in sources.items()
        for first in chosen
        if chain.modules
    }
    phases = schedule(nodes, written)
    plan = Plan(chain, sources, main, chosen, nodes, final, written, phases, wiring.by_record, modules)
    used = {product.input for node in nodes for product in node.needs.values()}
    for input in sorted(used - {main}):
        if not isinstance(sources[input], Unopened):
            _check_agreement(plan, input)
    for channel in sorted(sources[main].channels.keys() & chosen):
        plan.check_rates(channel)
    check_lengths(chain, {channel: plan.info(main, channel).rate_hz for channel in chosen})
    return replace(plan, columns=checked_columns(chain, nodes, sources, chosen, main))


def _with_window_finder(chain: Chain, providers: Providers) -> Chain:
    wants_auto = "auto" in (chain.window, *chain.window_overrides.values())
    stages = (stage for step in chain.steps for stage in step.processor.stages())
    if not wants_auto or any(WINDOW in stage.provides for stage in stages):
        return chain
    finders = providers(WINDOW)
    if len(finders) != 1:
        raise ChainError(
            "`window: auto` needs one processor that makes 'window'; list one first in the chain."
        )
    return replace(chain, steps=(Step(finders[0].__name__, finders[0]()), *chain.steps))


def _written(chain: Chain, final: Mapping[str, Product]) -> tuple[Product, ...]:
    tables = {name: product for name, product in final.items() if product.kind is Kind.TABLE}
    names = [name for name in DEFAULT_TABLES if name in tables] if chain.write is None else chain.write
    for name in names:
        if name not in tables or name == "summary":
            raise ChainError(
                f"`write:` names '{name}', not a table of this chain. {did_you_mean(name, tables)}"
            )
    return tuple(tables[name] for name in dict.fromkeys(names))


def _choose_channels(
    chain: Chain, source: Source, name: str, only: Collection[int] | None
) -> tuple[int, ...]:
    known = ", ".join(map(str, sorted(source.channels)[:20])) or "none"
    sensors = {number for number, info in source.channels.items() if info.auxiliary}
    for step in chain.steps:
        named = {n for p in (step.processor, *step.overrides.values()) for n in p.auxiliary_channels()}
        if unknown := named - source.channels.keys():
            raise ChainError(
                f"{where_written(step)}: '{name}' has no channel {min(unknown)}. It has: {known}."
            )
        sensors |= named
    if chain.modules:
        return _choose_modules(chain, source, name, only, known)
    chosen = sorted(n for n in source.channels if n not in sensors and (only is None or n in only))
    if not chosen:
        raise InputError(
            f"the input '{name}' has no channel to run on (auxiliary ones aside). It has: {known}."
        )
    return tuple(chosen)


def _choose_modules(
    chain: Chain, source: Source, name: str, only: Collection[int] | None, known: str
) -> tuple[int, ...]:
    chosen = sorted(first for first in chain.modules if only is None or first in only)
    if not any(first in source.channels for first in chosen):
        raise ChainError(
            f"no module begins with a channel that is taken from the input '{name}'. It has: {known}. "
            f"Set `modules`, as in --set 'modules=[{{{chain.roles[0]}: 1, {chain.roles[1]}: 2}}]'."
        )
    partners = {number for module in chain.modules.values() for number in module.values()}
    if stray := (partners - chain.modules.keys()) & chain.window_overrides.keys():
        raise ChainError(
            f"channel {min(stray)} has a `window` of its own, but a module has only one. Set it for the "
            "module's first channel."
        )
    return tuple(chosen)


def _counterpart(main: Source, other: Source, channel: int) -> ChannelInfo | None:
    if len(main.channels) == len(other.channels) == 1 and not (main.numbered and other.numbered):
        return next(iter(other.channels.values()))
    return other.channels.get(channel)


def _check_agreement(plan: Plan, input: str) -> None:
    main, other = plan.sources[plan.main], plan.sources[input]
    if not any(n in main.channels and _counterpart(main, other, n) for n in plan.channels):
        raise InputError(
            f"the inputs '{plan.main}' (channel {plan.channels[0]}) and '{input}' (channel "
            f"{min(other.channels, default='none')}) have no channel in common. Give files of the same "
            "detector, or renumber one with its `channel` option."
        )
