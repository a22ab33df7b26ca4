"""Wires every need of a chain to the product that meets it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from chainrun.core.config.chain import Chain, Step
from chainrun.core.config.steps import stages_of, works_by_record
from chainrun.core.model.errors import ChainError, did_you_mean
from chainrun.core.model.processor import Kind, Need, Processor, Stage
from chainrun.core.model.source import Source
from chainrun.core.planning.graph import Node, Product

Providers = Callable[[str], Sequence[type[Processor]]]
WINDOW = "window"
RECORDS = "records"
EVERY_ROLE = "*"
DEFAULT_TABLES = ("events", "vetoes")
_SAMPLES = {"stream": Kind.STREAM, "recording": Kind.RECORDING, RECORDS: Kind.RECORDING}


def provided_names(processor: Processor, stage: Stage) -> tuple[str, ...]:
    return stage.provides if stage.kind is Kind.PLOT else tuple(_filled(n, processor) for n in stage.provides)


def _filled(name: str, processor: Processor) -> str:
    return name.format_map(dict(processor))


def where_written(step: Step) -> str:
    return f"{step.place}: {step.name}" if step.place else step.name


def _check_takes_records(step: Step) -> None:
    reason = step.processor.not_for_records
    if reason or {stage.by_record for stage in step.processor.stages()} == {False}:
        raise ChainError(
            f"{where_written(step)} needs 'stream', which a chain for triggered records does not have. "
            f"{reason or 'It is for streams.'} Remove the step."
        )


class Wiring:
    """Builds nodes on demand, so a stage exists on a second input, or a partner, only if it is needed."""

    def __init__(
        self, chain: Chain, sources: Mapping[str, Source], main: str, providers: Providers, rechecks: bool
    ) -> None:
        self.chain, self.sources, self.main, self.providers = chain, sources, main, providers
        self.by_record = works_by_record(chain.steps)
        stages = stages_of(chain.steps)
        # The step that `window: auto` puts first has no place, and is not the one to blame.
        for step in sorted(chain.steps, key=lambda step: not step.place) if self.by_record else ():
            _check_takes_records(step)
        stages = [(step, stage) for step, stage in stages if rechecks or stage.always or not stage.rechecks]
        self.stages = sorted(stages, key=lambda pair: pair[1].kind is Kind.PLOT)
        self.nodes: list[Node] = []
        self._built: dict[tuple[int, str, str], Node] = {}

    def node(self, position: int, input: str, role: str = "") -> Node:
        if (position, input, role) not in self._built:
            self._built[position, input, role] = self._build(position, input, role)
        return self._built[position, input, role]

    def final(self) -> dict[str, Product]:
        found = {
            name: self._find(name, len(self.stages), self.main) for name in self._names(len(self.stages))
        }
        return {name: product for name, product in found.items() if product}

    def _build(self, position: int, input: str, role: str) -> Node:
        step, stage = self.stages[position]
        self._check_overrides(step, stage)
        met = [
            (each, self._meet(each, position, input, owner))
            for need in stage.needs
            for each, owner in self._by_member(need, position, role)
        ]
        needs = {need.argument: product for need, product in met if product}
        follows_input = any(p and p.input == input and "@" not in need.product for need, p in met)
        if stage.kind is Kind.RESULT and input != self.main and not follows_input:
            return self.node(position, self.main, role)
        node = Node(len(self.nodes), step, stage, input, provided_names(step.processor, stage), needs, role)
        self._check_needs(node)
        self.nodes.append(node)
        return node

    def _by_member(self, need: Need, position: int, role: str) -> list[tuple[Need, str]]:
        """The need with no role in its name, and the role that it is asked of; for `*`, one for each."""
        step, roles = self.stages[position][0], self.chain.roles
        written = _filled(need.product, step.processor)
        name = written.partition("@")[0]
        asked = name.partition(".")[0]
        if asked == name or (asked not in roles and name in self._names(position)):
            return [(replace(need, product=written), role)]
        bare = replace(need, product=written.partition(".")[2])
        if asked in roles:
            return [(bare, asked * (asked != roles[0]))]
        if asked == EVERY_ROLE and roles:
            return [(replace(bare, argument=f"{need.argument}.{r}"), r * (r != roles[0])) for r in roles]
        if need.optional:
            return []
        if roles:
            raise ChainError(
                f"{where_written(step)} needs the role '{asked}', which `modules` does not have. "
                f"{did_you_mean(asked, roles)}"
            )
        partner = "second" if asked == EVERY_ROLE else asked
        raise ChainError(
            f"{where_written(step)} needs '{name}' of a module of several sensors. Say which channels belong "
            f"together, as in `modules: [{{first: 1, {partner}: 2}}]`."
        )

    def _meet(self, need: Need, position: int, input: str, role: str) -> Product | None:
        step = self.stages[position][0]
        name, _, other = need.product.partition("@")
        # A lone list of events is its own calibration.
        if other and (len(self.sources) > 1 or self.sources[self.main].has_stream or other in self.sources):
            if other not in self.sources:
                hint = did_you_mean(other, self.sources)
                raise ChainError(
                    f"{where_written(step)} needs the input '{other}', which is not defined. {hint}"
                )
            input = next(n for n in (self.main, *self.sources) if self.sources[n] is self.sources[other])
        is_offered = name != ("stream" if self.by_record else RECORDS)
        product = self._find(name, position, input, role) if is_offered else None
        if product is None and not need.optional:
            raise ChainError(
                f"{where_written(step)} needs '{name}', {self._why_missing(name, position, input)}"
            )
        return product

    def _find(self, name: str, before: int, input: str, role: str = "") -> Product | None:
        role = "" if name == WINDOW else role  # A module has one window.
        for position in reversed(range(before)):
            if name in self._made_at(position):
                node = self.node(position, input, role)
                return node.products[node.provides.index(name)]
        source = self.sources[input]
        if name == WINDOW and self.chain.window is not None:
            return Product(name, Kind.RESULT, self.main)
        if name in _SAMPLES and source.has_stream:
            return Product(name, _SAMPLES[name], input, None, role)
        return Product(name, Kind.TABLE, input, None, role) if name in source.tables else None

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
        if position == 0 and self.sources[input].has_stream and name in DEFAULT_TABLES:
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
                    f"{where_written(step)}: the override for channel {channel} changes what the step "
                    "needs or makes. Set that option for all channels."
                )

    def _check_needs(self, node: Node) -> None:
        if node.stage.kind in (Kind.RESULT, Kind.PLOT) and not node.stage.across_channels:
            return
        for argument, product in node.needs.items():
            is_whole = product.kind is Kind.TABLE and not node.probes(argument)
            if node.stage.across_channels and not (is_whole or product.is_across_channels):
                raise ChainError(
                    f"{where_written(node.step)} works across channels, so it can need only tables, and "
                    "results that are made across channels."
                )
            if product.kind is not Kind.RESULT and product.input != node.input:
                raise ChainError(
                    f"{where_written(node.step)} maps spans of '{node.input}' but needs '{product.name}' of "
                    f"'{product.input}'. Only a result can be made from another input."
                )
