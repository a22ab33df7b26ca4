"""Derives the order of work: what to learn first, and the fewest passes over each input."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from chainrun.core.model.errors import ChainError
from chainrun.core.model.processor import Kind
from chainrun.core.planning.graph import Node, Product, joins_behind, upstream


@dataclass(frozen=True)
class Learn:
    """Make these results, in one task for each channel."""

    nodes: tuple[Node, ...]


@dataclass(frozen=True)
class Pass:
    """Make these tables for every span of one input, and keep them."""

    input: str
    tables: tuple[Product, ...]
    kept: frozenset[Product] = frozenset()
    """Tables of earlier passes that it starts from. If there are any, it reads no sample."""


@dataclass(frozen=True)
class Across:
    """Run one node on the kept tables of all channels together."""

    node: Node


Phase = Learn | Pass | Across


def schedule(nodes: Sequence[Node], written: Sequence[Product]) -> tuple[Phase, ...]:
    return tuple(_Scheduler(nodes, written).phases())


class _Scheduler:
    def __init__(self, nodes: Sequence[Node], written: Sequence[Product]) -> None:
        self.nodes = nodes
        self.outputs = [*written, *(t for n in nodes if n.stage.kind is Kind.PLOT for t in n.gathers)]
        self.waiting = [n for n in nodes if n.stage.kind is Kind.RESULT or n.stage.across_channels]
        self.kept: set[Product] = set()

    def phases(self) -> Iterator[Phase]:
        while self.waiting or not self.kept.issuperset(self.outputs):
            if learners := self._take_learners():
                yield Learn(learners)
            elif node := next(
                (n for n in self.waiting if n.stage.across_channels and self._can_run(n)), None
            ):
                self.waiting.remove(node)
                self.kept.update(node.products)
                yield Across(node)
            else:
                yield from self._passes()

    def _is_ready(self, product: Product) -> bool:
        return not any(source.node in self.waiting for source in upstream([product]))

    def _can_run(self, node: Node) -> bool:
        return self.kept.issuperset(node.gathers) and all(map(self._is_ready, node.reads))

    def _take_learners(self) -> tuple[Node, ...]:
        learners = []
        for node in list(self.waiting):
            if not node.stage.across_channels and self._can_run(node):
                learners.append(node)
                self.waiting.remove(node)
        return tuple(learners)

    def _passes(self) -> Iterator[Pass]:
        # Outputs come last here: they ride along with a pass that something else is waiting for.
        wanted = [table for node in self.waiting for table in node.gathers] + self.outputs
        ready = [t for t in dict.fromkeys(wanted + self._refined_later(wanted)) if self._is_ready(t)]
        ready = [table for table in ready if table not in self.kept]
        input = ready[0].input
        tables = [table for table in ready if table.input == input]
        kept = frozenset(self.kept)
        from_kept = tuple(table for table in tables if self._follows_from_kept(table))
        from_samples = tuple(table for table in tables if table not in from_kept)
        self.kept.update(tables)
        for table in from_samples:
            _refuse_samples_after_joining(table)
        if from_samples:
            yield Pass(input, from_samples)
        if from_kept:
            yield Pass(input, from_kept, kept)

    def _refined_later(self, wanted: list[Product]) -> list[Product]:
        """Tables worth keeping because a later step refines them without the stream."""
        later = {p.node for p in upstream(wanted) if p.node and p.node.maps_spans and not self._is_ready(p)}
        return [
            need
            for node in self.nodes
            if node in later and all(need.kind is not Kind.STREAM for need in node.needs.values())
            for need in node.needs.values()
            if need.kind is Kind.TABLE and need.node
        ]

    def _follows_from_kept(self, table: Product) -> bool:
        behind = upstream([table], self.kept)
        return not behind.isdisjoint(self.kept) and all(p.kind is not Kind.STREAM for p in behind)


def _refuse_samples_after_joining(table: Product) -> None:
    readers = [
        (p.node, join)
        for p in upstream([table])
        if p.node and p.node.maps_spans and any(need.kind is Kind.STREAM for need in p.node.needs.values())
        for join in joins_behind([p])
    ]
    if readers:
        reader, join = min(readers, key=lambda pair: (pair[0].index, pair[1].index))
        raise ChainError(
            f"{reader.step.place or 'the chain'}: {reader.step.name} reads samples together with a table "
            f"that {join.step.name} makes for all channels at once. Move {join.step.name} after "
            f"{reader.step.name}."
        )
