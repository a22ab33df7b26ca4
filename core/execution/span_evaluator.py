"""Works out streams and tables for one span of one channel."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from chainrun.core.config.registry import installed
from chainrun.core.execution.method_calls import by_argument, checked_products, naming_the_step, reach_of
from chainrun.core.model.context import Channel, Message, Recording, Span
from chainrun.core.model.probe import Edit
from chainrun.core.model.processor import Kind
from chainrun.core.model.records import Records
from chainrun.core.model.stream import Stream
from chainrun.core.model.table import Table, with_channel
from chainrun.core.planning.graph import Node, Product
from chainrun.core.planning.plan import Plan
from chainrun.core.planning.wiring import RECORDS

TableReader = Callable[[int, int], Table]
Held = dict[Product, tuple[Span, Any]]

# The stretches on which a threshold is set, with their margins. The second keeps the search for one quick.
_SAMPLES_KEPT, _STRETCHES_KEPT = 3 * 2**21, 40


@dataclass
class SpanEvaluator:
    """Everything that can be worked out for one channel from the results so far."""

    plan: Plan
    channel: int
    results: Mapping[str, Any]
    """By `Product.key`; and under `neighbours_key`, the other channels' rows of a table."""
    tell: Callable[[Message], None] = lambda message: None
    kept: Mapping[Product, TableReader] = field(default_factory=dict)
    """Tables to fetch, and not to make again."""
    edit: Edit | None = None
    edit_after: Node | None = None
    """`edit` is applied to the stream that this method makes on any input, or else to the raw one."""
    _reaches: dict[Node, tuple[int, int]] = field(default_factory=dict, init=False)
    _latest: Held = field(default_factory=dict, init=False)
    _stretches: dict[tuple[str, Span], Held] = field(default_factory=dict, init=False)
    """By input, with the last used last."""

    def context(self, step: str, input: str, role: str = "") -> Channel:
        info, named = self.plan.info(input, self.channel, role), role or next(iter(self.plan.chain.roles), "")
        return Channel(info, input, step, self.tell, _load_curve, named, self.plan.columns)

    def context_of(self, node: Node) -> Channel:
        return self.context(node.label, node.input, node.role)

    def edited(self, edit: Edit, seen_by: str | None, held: Mapping[str, Table]) -> SpanEvaluator:
        learner = self.plan.final[seen_by].node if seen_by else None
        while learner and (refined := [n.node for n in learner.needs.values() if n.name == seen_by]):
            learner = refined[0]
        makers = (need.node for need in (learner.needs.values() if learner else ()) if need.name == "stream")
        kept = {**self.kept, **{self.plan.final[name]: rows.between for name, rows in held.items()}}
        return replace(self, kept=kept, edit=edit, edit_after=next(makers, None), tell=lambda message: None)

    def constant(self, product: Product) -> Any:
        """A need that is the same for every span."""
        if product.kind is Kind.RECORDING:
            source = self.plan.sources[product.input]
            info = self.plan.info(product.input, self.channel, product.role)
            return Records(source, info, product.input) if product.name == RECORDS else Recording(source)
        return self.results[product.key] if product.node else self.plan.fixed_window(self.channel)

    def probe(self, product: Product, span: Span) -> Any:
        """As `evaluate`, but it keeps what it works out, since several steps learn from the same stretches.

        A short input is worked out whole. That costs less than the many small reads that are made of it.
        """
        if self.edit:
            return self.evaluate([product], span)[0]
        is_short = self.plan.info(product.input, self.channel).recorded_samples <= _SAMPLES_KEPT * 2 // 3
        whole = replace(span, start=span.segment_start, stop=span.segment_stop) if is_short else span
        holders = (
            each for each in reversed(self._stretches) if each[0] == product.input and each[1].holds(span)
        )
        stretch = next(holders, (product.input, whole))
        held = self._stretches.pop(stretch, {})
        self._latest = held or self._latest
        if not self._covers(product, span):
            self.evaluate([product], stretch[1])
        self._latest = self._stretches[stretch] = held | self._latest
        while (
            len(self._stretches) > _STRETCHES_KEPT
            or sum(s.stop - s.start for _, s in list(self._stretches)[1:]) > _SAMPLES_KEPT
        ):
            del self._stretches[next(iter(self._stretches))]
        return self._cut(product, span)

    def evaluate(self, products: Sequence[Product], span: Span) -> list[Any]:
        """Each product, right for the whole span and cut to it."""
        spans = self._spans_needed(products, span)
        made = self._latest = {p: held for p, held in self._latest.items() if self._covers(p, spans.get(p))}
        for product in sorted(spans, key=lambda product: product.node.index if product.node else -1):
            if product in made:
                continue
            if node := self._maker(product):
                needed = _hull([spans[sibling] for sibling in node.products if sibling in spans])
                values = self._call(node, needed)
                if self.edit and self.edit_after and node.is_same_method(self.edit_after):
                    values = (_edited(self.edit, values[0], node.role),)
                made.update({p: (needed, value) for p, value in zip(node.products, values, strict=True)})
            else:
                made[product] = (spans[product], self._fetch(product, spans[product]))
        return [self._cut(product, span) for product in products]

    def _maker(self, product: Product) -> Node | None:
        return None if product in self.kept else product.node

    def _covers(self, product: Product, span: Span | None) -> bool:
        return span is not None and product in self._latest and self._latest[product][0].holds(span)

    def _spans_needed(self, products: Sequence[Product], span: Span) -> dict[Product, Span]:
        """Walks back from the products, widening the span by each reach on the way."""
        spans = dict.fromkeys(products, span)
        for node in reversed(self.plan.nodes):
            asked = [p for p in node.products if p in spans]
            if any(self._maker(p) and not self._covers(p, spans[p]) for p in asked):
                wider = _hull([spans[p] for p in asked]).widened(*self._reach(node))
                for need in node.needs.values():
                    if need.kind in (Kind.STREAM, Kind.TABLE):
                        spans[need] = _hull([wider, spans.get(need, wider)])
        return spans

    def _constants(self, node: Node) -> dict[str, Any]:
        needs = node.needs.items()
        return {name: self.constant(p) for name, p in needs if p.kind in (Kind.RESULT, Kind.RECORDING)}

    def offered(self, node: Node) -> dict[str, Any]:
        """Return all that the functions `reach` and `neighbours` of a method may ask for."""
        own = node.step.processor if node.stage.across_channels else self.plan.processor(node, self.channel)
        return {"self": own, "channel": self.context_of(node), **self._constants(node)}

    def _reach(self, node: Node) -> tuple[int, int]:
        if node not in self._reaches:
            with naming_the_step(node, f"channel {self.channel}"):
                self._reaches[node] = reach_of(node, self.offered(node))
        return self._reaches[node]

    def _fetch(self, product: Product, span: Span) -> Stream | Table:
        source = self.plan.sources[product.input]
        number = self.plan.info(product.input, self.channel, product.role).number
        if product.kind is Kind.STREAM:
            stream = Stream(span.start, source.read(number, span.start, span.stop))
            return _edited(self.edit, stream, product.role) if self.edit and not self.edit_after else stream
        start, stop = span.start, self._stop_with_gap(product, span)
        if product in self.kept:
            return self.kept[product](start, stop)
        return source.read_table(product.name, number, start, stop)

    def _call(self, node: Node, span: Span) -> tuple[Any, ...]:
        seen = span.widened(*self._reach(node))
        arguments = self._constants(node)
        arguments |= {name: self._cut(p, seen) for name, p in node.needs.items() if name not in arguments}
        supplied = {"span": span, "channel": self.context_of(node)}
        arguments |= {name: supplied[name] for name in node.stage.supplied}
        with naming_the_step(node, f"channel {self.channel}, samples {span.start} to {span.stop},"):
            if node.stage.across_channels:
                return self._call_among_neighbours(node, span, arguments)
            method = getattr(self.plan.processor(node, self.channel), node.stage.method)
            return checked_products(node, method(**by_argument(arguments)))

    def _call_among_neighbours(self, node: Node, span: Span, arguments: dict[str, Any]) -> tuple[Table, ...]:
        """Run a method across channels on this channel's rows and the recorded rows of the others."""
        before, after = self._reach(node)
        wide = span.start - before, span.stop + after
        for name, table in node.needs.items():
            if table.kind is Kind.TABLE:
                others = self.results[neighbours_key(node, table)].between(*wide)
                rows = Table.concat([with_channel(arguments[name], self.channel), others])
                arguments[name] = rows.between(*wide)
        made = checked_products(
            node, getattr(node.step.processor, node.stage.method)(**by_argument(arguments))
        )
        return tuple(rows.where(rows["channel"] == self.channel).without("channel") for rows in made)

    def _cut(self, product: Product, span: Span) -> Any:
        value = self._latest[product][1]
        if isinstance(value, Table) and value.holds_intervals:
            return value.between(span.start, self._stop_with_gap(product, span))
        return value.between(span.start, span.stop)

    def _stop_with_gap(self, product: Product, span: Span) -> int:
        """Intervals in a gap belong to the span that ends at it."""
        if span.stop < span.segment_stop or self.plan.by_record:
            return span.stop
        info = self.plan.info(product.input, self.channel)
        following = info.segment_at(span.segment_start) + 1
        return int(info.segments[following, 0]) if following < len(info.segments) else span.stop


def neighbours_key(node: Node, table: Product) -> str:
    return f"{table.key}&{node.index}"


def _edited(edit: Edit, stream: Stream, role: str) -> Stream:
    if not role:
        return edit(stream)
    return edit(stream, role=role) if "role" in inspect.signature(edit).parameters else stream


def _load_curve(**arguments: Any) -> Any:
    return installed().hook.chainrun_load_curve(**arguments)


def _hull(spans: Sequence[Span]) -> Span:
    return replace(spans[0], start=min(s.start for s in spans), stop=max(s.stop for s in spans))
