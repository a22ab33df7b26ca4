"""The nodes of a planned chain, and the walks over them."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from chainrun.core.config.chain import Step
from chainrun.core.model.processor import Kind, Stage


class Product(NamedTuple):
    """One version of a named product. With no node, it comes straight from the input."""

    name: str
    kind: Kind
    input: str
    node: Node | None = None
    role: str = ""
    """Of the partner that it belongs to. Empty for a lone channel, and for the first of a module."""

    @property
    def key(self) -> str:
        return f"{self.spelling(main='')}#{self.node.index if self.node else ''}"

    @property
    def is_across_channels(self) -> bool:
        return self.node is not None and self.node.stage.across_channels

    def spelling(self, main: str) -> str:
        """As a need names it."""
        return f"{self.role}." * bool(self.role) + self.name + f"@{self.input}" * (self.input != main)


@dataclass(frozen=True, eq=False)
class Node:
    """One method of one step, on one input and role. Nodes are numbered so that needs come first."""

    index: int
    step: Step
    stage: Stage
    input: str
    provides: tuple[str, ...]
    needs: Mapping[str, Product]
    """By argument. One that takes all members of a module stands once for each, as `argument.role`."""
    role: str = ""

    @property
    def label(self) -> str:
        """The step's name, for messages."""
        return self.step.name + f" on {self.role}" * bool(self.role)

    def is_same_method(self, other: Node) -> bool:
        """On whichever input and role."""
        return (self.step.name, self.stage.method) == (other.step.name, other.stage.method)

    @cached_property
    def products(self) -> tuple[Product, ...]:
        return tuple(Product(name, self.stage.kind, self.input, self, self.role) for name in self.provides)

    @property
    def maps_spans(self) -> bool:
        """Whether it can be worked out for one channel and span, given only results."""
        return self.stage.kind in (Kind.STREAM, Kind.TABLE) and not self.stage.across_channels

    def named_input(self, argument: str) -> str:
        """The input that a need names, if any. Its product may be of another, if the two are one."""
        need = next(need for need in self.stage.needs if need.argument == argument.partition(".")[0])
        return need.product.format_map(dict(self.step.processor)).partition("@")[2]

    def probes(self, argument: str) -> bool:
        if self.stage.kind not in (Kind.RESULT, Kind.PLOT):
            return False
        listed = any(need.probed for need in self.stage.needs if need.argument == argument.partition(".")[0])
        kind = self.needs[argument].kind
        return kind is Kind.STREAM or (kind is Kind.TABLE and listed)

    @property
    def gathers(self) -> list[Product]:
        """The tables that must be complete before it runs."""
        if self.maps_spans:
            return []
        tables = {argument: need for argument, need in self.needs.items() if need.kind is Kind.TABLE}
        return [need for argument, need in tables.items() if not self.probes(argument)]

    @property
    def reads(self) -> list[Product]:
        """The needs that are not gathered."""
        return [need for name, need in self.needs.items() if self.probes(name) or need not in self.gathers]


def upstream(products: Iterable[Product], at_hand: Container[Product] = ()) -> set[Product]:
    """`products` and all that a task must have or work out to make them for a span.

    The walk includes, but stops at, results and whatever is `at_hand`.
    """
    found: set[Product] = set()
    pending = list(products)
    while pending:
        product = pending.pop()
        if product not in found:
            found.add(product)
            if product.node and product.kind is not Kind.RESULT and product not in at_hand:
                pending.extend(product.node.needs.values())
    return found


def joins_behind(products: Iterable[Product]) -> set[Node]:
    """Return the nodes that make tables across channels on the way to these products."""
    return {p.node for p in upstream(products) if p.node and p.is_across_channels and p.kind is Kind.TABLE}


def results_behind(products: Iterable[Product], at_hand: Container[Product] = ()) -> set[Product]:
    return {
        product for product in upstream(products, at_hand) if product.kind is Kind.RESULT and product.node
    }
