"""Checks a chain against its inputs, and wires every need to the product that meets it."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from chainrun.core.config.chain import WINDOW_LIMITS, Chain, Step
from chainrun.core.model.errors import ChainError, ChannelError, InputError, Status, did_you_mean
from chainrun.core.model.options import Length
from chainrun.core.model.processor import Kind, Need, Processor, Stage
from chainrun.core.model.source import RATE_TOLERANCE, ChannelInfo, Source
from chainrun.core.planning.graph import Node, Product
from chainrun.core.planning.schedule import Phase, schedule

Providers = Callable[[str], Sequence[type[Processor]]]

WINDOW = "window"
RECORDS = "records"
_DEFAULT_TABLES = ("events", "vetoes")
_SAMPLES = {"stream": Kind.STREAM, "recording": Kind.RECORDING, RECORDS: Kind.RECORDING}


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

    def info(self, input: str, channel: int) -> ChannelInfo:
        """The channel of `input` that goes with a channel of the main input."""
        if (info := _partner(self.sources[self.main], self.sources[input], channel)) is None:
            raise ChannelError(f"the input '{input}' has no channel {channel}", Status.NO_DATA)
        return info

    def has_samples(self, input: str, channel: int) -> bool:
        info = _partner(self.sources[self.main], self.sources[input], channel)
        return info is not None and info.recorded_samples > 0

    def fixed_window(self, channel: int) -> int | None:
        window = self.chain.window_on(channel)
        return window.samples(self.info(self.main, channel).rate_hz) if isinstance(window, Length) else None


def make_plan(
    chain: Chain,
    sources: Mapping[str, Source],
    providers: Providers = lambda product: (),
    channels: Collection[int] | None = None,
) -> Plan:
    """Reads no sample. Inputs that share one `Source` object are treated as one.

    `providers` finds installed processors by what they make; `channels` limits the run to some.
    """
    main = "data" if "data" in sources else next(iter(sources))
    chain = _with_window_finder(chain, providers)
    wiring = _Wiring(chain, sources, main, providers)
    for position in range(len(wiring.stages)):
        wiring.node(position, main)
    final = wiring.final()
    written = _written(chain, final)
    nodes = tuple(wiring.nodes)
    chosen = _choose_channels(chain, sources[main], main, channels)
    plan = Plan(
        chain, sources, main, chosen, nodes, final, written, schedule(nodes, written), wiring.by_record
    )
    used = {product.input for node in nodes for product in node.needs.values()}
    for input in sorted(used - {main}):
        _check_agreement(plan, input)
    _check_windows(plan)
    return plan


def provided_names(processor: Processor, stage: Stage) -> tuple[str, ...]:
    return stage.provides if stage.kind is Kind.PLOT else tuple(_filled(n, processor) for n in stage.provides)


def _filled(name: str, processor: Processor) -> str:
    return name.format_map(dict(processor))


def _where(step: Step) -> str:
    return f"{step.place}: {step.name}" if step.place else step.name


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


class _Wiring:
    """Builds nodes on demand, so that a stage exists on a second input only if something asks for it."""

    def __init__(self, chain: Chain, sources: Mapping[str, Source], main: str, providers: Providers) -> None:
        self.chain, self.sources, self.main, self.providers = chain, sources, main, providers
        stages = [(step, stage) for step in chain.steps for stage in step.processor.stages()]
        self.stages = sorted(stages, key=lambda pair: pair[1].kind is Kind.PLOT)
        needs = [need for _, stage in stages for need in stage.needs if not need.optional]
        self.by_record = any(need.product.partition("@")[0] == RECORDS for need in needs)
        self.nodes: list[Node] = []
        self._built: dict[tuple[int, str], Node] = {}

    def node(self, position: int, input: str) -> Node:
        if (position, input) not in self._built:
            self._built[position, input] = self._build(position, input)
        return self._built[position, input]

    def final(self) -> dict[str, Product]:
        found = {
            name: self._find(name, len(self.stages), self.main) for name in self._names(len(self.stages))
        }
        return {name: product for name, product in found.items() if product}

    def _build(self, position: int, input: str) -> Node:
        step, stage = self.stages[position]
        self._check_overrides(step, stage)
        met = [(need, self._meet(need, position, input)) for need in stage.needs]
        needs = {need.argument: product for need, product in met if product}
        follows_input = any(p and p.input == input and "@" not in need.product for need, p in met)
        if stage.kind is Kind.RESULT and input != self.main and not follows_input:
            return self.node(position, self.main)
        node = Node(len(self.nodes), step, stage, input, provided_names(step.processor, stage), needs)
        self._check_needs(node)
        self.nodes.append(node)
        return node

    def _meet(self, need: Need, position: int, input: str) -> Product | None:
        step = self.stages[position][0]
        name, _, other = _filled(need.product, step.processor).partition("@")
        if other:
            if other not in self.sources:
                hint = did_you_mean(other, self.sources)
                raise ChainError(f"{_where(step)} needs the input '{other}', which is not defined. {hint}")
            input = next(n for n in (self.main, *self.sources) if self.sources[n] is self.sources[other])
        is_offered = name != ("stream" if self.by_record else RECORDS)
        product = self._find(name, position, input) if is_offered else None
        if product is None and not need.optional:
            raise ChainError(f"{_where(step)} needs '{name}', {self._why_missing(name, position, input)}")
        return product

    def _find(self, name: str, before: int, input: str) -> Product | None:
        for position in reversed(range(before)):
            if name in self._made_at(position):
                node = self.node(position, input)
                return node.products[node.provides.index(name)]
        source = self.sources[input]
        if name == WINDOW and self.chain.window is not None:
            return Product(name, Kind.RESULT, self.main)
        if name in _SAMPLES and source.has_stream:
            return Product(name, _SAMPLES[name], input)
        return Product(name, Kind.TABLE, input) if name in source.tables else None

    def _made_at(self, position: int) -> tuple[str, ...]:
        step, stage = self.stages[position]
        return () if stage.kind is Kind.PLOT else provided_names(step.processor, stage)

    def _names(self, before: int) -> list[str]:
        made = [name for position in range(before) for name in self._made_at(position)]
        return ["stream", *sorted(self.sources[self.main].tables), *made]

    def _why_missing(self, name: str, position: int, input: str) -> str:
        if self.by_record and name in ("stream", "filtered", "vetoes", WINDOW):
            return "which a chain that takes whole records does not have. Remove the step: it is for streams."
        if name == WINDOW:
            return (
                "which is not set. Add `window:` (in samples, as a time, or `auto`) at the top of the chain."
            )
        if name in _SAMPLES:
            return f"but the input '{input}' holds tables and no samples. Give it a file of waveforms."
        for later in range(position + 1, len(self.stages)):
            if name in self._made_at(later) and self.stages[later][0] is not self.stages[position][0]:
                return (
                    f"which {self.stages[later][0].name} makes later in the chain. Move that step before it."
                )
        missing = f"which neither an earlier step nor the input '{input}' provides."
        if position == 0 and self.sources[input].has_stream and name in _DEFAULT_TABLES:
            return (
                f"{missing} That input is a stream: give an earlier output, or add steps that make '{name}'."
            )
        if makers := self.providers(name):
            return f"{missing} Add {' or '.join(maker.__name__ for maker in makers)} before it."
        return f"{missing} {did_you_mean(name, self._names(position))}"

    def _check_overrides(self, step: Step, stage: Stage) -> None:
        for channel, processor in step.overrides.items():
            names = [need.product for need in stage.needs]
            names += [] if stage.kind is Kind.PLOT else stage.provides
            if any(_filled(name, processor) != _filled(name, step.processor) for name in names):
                raise ChainError(
                    f"{_where(step)}: the override for channel {channel} changes what the step needs or "
                    "makes. Set that option for all channels."
                )

    def _check_needs(self, node: Node) -> None:
        if node.stage.kind in (Kind.RESULT, Kind.PLOT):
            return
        for product in node.needs.values():
            if node.stage.across_channels and product.kind is not Kind.TABLE:
                raise ChainError(f"{_where(node.step)} works across channels, so it can need only tables.")
            if product.kind is not Kind.RESULT and product.input != node.input:
                raise ChainError(
                    f"{_where(node.step)} maps spans of '{node.input}' but needs '{product.name}' of "
                    f"'{product.input}'. Only a result can be made from another input."
                )


def _written(chain: Chain, final: Mapping[str, Product]) -> tuple[Product, ...]:
    tables = {name: product for name, product in final.items() if product.kind is Kind.TABLE}
    names = [name for name in _DEFAULT_TABLES if name in tables] if chain.write is None else chain.write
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
            raise ChainError(f"{_where(step)}: '{name}' has no channel {min(unknown)}. It has: {known}.")
        sensors |= named
    chosen = sorted(n for n in source.channels if n not in sensors and (only is None or n in only))
    if not chosen:
        raise InputError(
            f"the input '{name}' has no channel to run on (auxiliary ones aside). It has: {known}."
        )
    return tuple(chosen)


def _partner(main: Source, other: Source, channel: int) -> ChannelInfo | None:
    if len(main.channels) == len(other.channels) == 1 and not (main.numbered and other.numbered):
        return next(iter(other.channels.values()))
    return other.channels.get(channel)


def _check_agreement(plan: Plan, input: str) -> None:
    main, other = plan.sources[plan.main], plan.sources[input]
    partners = {n: info for n in plan.channels if (info := _partner(main, other, n))}
    if not partners:
        raise InputError(
            f"the inputs '{plan.main}' (channel {plan.channels[0]}) and '{input}' (channel "
            f"{min(other.channels, default='none')}) have no channel in common. Give files of the same "
            "detector, or renumber one with its `channel` option."
        )
    for number, info in partners.items():
        rate_hz = main.channels[number].rate_hz
        if abs(info.rate_hz - rate_hz) > RATE_TOLERANCE * rate_hz:
            raise InputError(
                f"channel {number} is sampled at {rate_hz:.9g} Hz in the input '{plan.main}' but at "
                f"{info.rate_hz:.9g} Hz in '{input}'. Both must be recorded at one rate."
            )


def _check_windows(plan: Plan) -> None:
    shortest, longest = WINDOW_LIMITS
    for channel in plan.channels:
        if math.isnan(plan.info(plan.main, channel).rate_hz):
            continue
        window = plan.fixed_window(channel)
        if window is not None and not shortest <= window <= longest:
            raise ChainError(
                f"`window: {plan.chain.window_on(channel)}` is {window} samples on channel {channel}. "
                f"Set it between {shortest} and {longest} samples."
            )
