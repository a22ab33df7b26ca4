"""Follows the declared columns through a chain, and refuses a step that uses one which is not there."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from chainrun.core.config.chain import Chain
from chainrun.core.config.registry import installed
from chainrun.core.model.errors import ChainError, did_you_mean
from chainrun.core.model.processor import Kind, Processor, Stage
from chainrun.core.model.source import Source
from chainrun.core.model.table import Column, Columns, columns_by_table
from chainrun.core.planning.graph import Node, Product
from chainrun.core.planning.wiring import provided_names, where_written


@dataclass(frozen=True)
class _Known:
    """What is known of one table before the run."""

    columns: Mapping[str, Column | None] = field(default_factory=dict)
    """None stands for a column that nothing describes."""
    is_open: bool = False
    """Whether it may have other columns too."""


def checked_columns(
    chain: Chain, nodes: Sequence[Node], sources: Mapping[str, Source], channels: Sequence[int], main: str
) -> dict[str, Columns]:
    """Return the declared columns of the main input's tables, as they stand at the end of the chain."""
    known: dict[Product, _Known] = {}
    for node in nodes:
        for product in node.needs.values():
            if product.kind is Kind.TABLE and product not in known:
                names = input_columns(sources[product.input], product.name)
                known[product] = _Known(dict.fromkeys(names), is_open=not names)
        tables = {argument: known[p] for argument, p in node.needs.items() if p.kind is Kind.TABLE}
        made = {p: _inherited(node, p, known) for p in node.products if p.kind is Kind.TABLE}
        given = facts_of(node, chain)
        variants = (node.step.on(chain.member(channel, node.role)) for channel in channels)
        for processor in {id(each): each for each in variants}.values():
            for argument, name in _used(processor, node, given):
                if not _has(tables[argument], name, node.stage.across_channels):
                    raise ChainError(_missing(chain, node, node.needs[argument], name, tables[argument]))
            added = added_columns(processor, node.stage, given)
            made = {
                p: _Known({**was.columns, **(added or {}).get(p.name, {})}, was.is_open or added is None)
                for p, was in made.items()
            }
        known |= made
    return {
        product.name: {name: column for name, column in table.columns.items() if column}
        for product, table in known.items()
        if product.input == main and not product.role and product.node
    }


def facts_of(node: Node, chain: Chain) -> dict[str, Any]:
    """Return what a function that declares columns may ask for, besides `self`."""
    return {"roles": tuple(chain.roles), **{key.partition(".")[0]: True for key in node.needs}}


def added_columns(processor: Processor, stage: Stage, given: Mapping[str, Any]) -> dict[str, Columns] | None:
    """Return the columns that a method adds to each of its tables, or None if it does not say."""
    if stage.adds is None or not _is_declared_method(processor, stage):
        return None
    first = provided_names(processor, stage)[0]
    if callable(stage.adds):
        return columns_by_table(_called(stage.adds, processor, given), first)
    return columns_by_table(stage.adds, first, vars(processor))


def usual_columns(cls: type[Processor], options: Mapping[str, Any] | None = None) -> dict[str, Columns]:
    """Return the columns that a step adds with these options, or else with its defaults, by table."""
    processor, found = cls.model_construct(**(options or {})), dict[str, Columns]()
    for stage in cls.stages():
        given = {"roles": ("{first}", "{role}"), **{need.argument: True for need in stage.needs}}
        with suppress(AttributeError, KeyError):  # The declaration rests on an option that has no default.
            for table, columns in (added_columns(processor, stage, given) or {}).items():
                found[table] = {**found.get(table, {}), **columns}
    return found


def _is_declared_method(processor: Processor, stage: Stage) -> bool:
    """Return False if a subclass has replaced the method, so that its declarations may no longer hold."""
    return getattr(getattr(type(processor), stage.method), "stage", None) is stage


def _called(function: Callable[..., Any], processor: Processor, given: Mapping[str, Any]) -> Any:
    offered = {**given, "self": processor}
    return function(**{name: offered.get(name, False) for name in inspect.signature(function).parameters})


def _used(processor: Processor, node: Node, given: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the keys of `node.needs`, each with a column that the method reads from that table."""
    stage, tables = node.stage, [key for key, p in node.needs.items() if p.kind is Kind.TABLE]
    if not stage.uses or not tables or not _is_declared_method(processor, stage):
        return
    uses = _called(stage.uses, processor, given) if callable(stage.uses) else stage.uses
    if not isinstance(uses, Mapping):
        optional = {need.argument for need in stage.needs if need.optional}
        uses = {min((key.partition(".")[0] for key in tables), key=optional.__contains__): uses}
    for key in tables:
        names = uses.get(key.partition(".")[0], ())
        for name in [names] if isinstance(names, str) else names:
            yield key, name if callable(stage.uses) else name.format_map(vars(processor))


def input_columns(source: Source, table: str) -> list[str]:
    """Return the columns of an input that holds only tables, and none if they are not known."""
    if source.has_stream or not source.channels:
        return []
    info = next(iter(source.channels.values()))
    start = int(info.segments[0, 0]) if len(info.segments) else 0
    return list(source.read_table(table, info.number, start, start).columns)


def _inherited(node: Node, made: Product, known: Mapping[Product, _Known]) -> _Known:
    """Return the columns of the table that a method refines, if it takes one of the name that it makes."""
    earlier = (p for p in node.needs.values() if p._replace(node=node) == made)
    return next((known[p] for p in earlier), _Known())


def _has(table: _Known, name: str, across_channels: bool) -> bool:
    # The columns that place a row in time need not be declared.
    is_placed = "sample" in table.columns or "start" in table.columns
    implied = ("sample", "start", "stop") * (not is_placed) + ("channel",) * across_channels
    return table.is_open or name in table.columns or name in implied


def _missing(chain: Chain, node: Node, table: Product, name: str, known: _Known) -> str:
    def makes_it(cls: type[Processor], options: Mapping[str, Any] | None = None) -> bool:
        return name in usual_columns(cls, options).get(table.name, {})

    position = next(index for index, step in enumerate(chain.steps) if step is node.step)
    later = [s.name for s in chain.steps[position + 1 :] if makes_it(type(s.processor), vars(s.processor))]
    present = {type(step.processor) for step in chain.steps}
    makers = [
        offer.cls for offer in installed().processors if offer.cls not in present and makes_it(offer.cls)
    ]
    said = (
        f"{where_written(node.step)} needs the column '{name}' of '{table.name}', which neither an earlier "
        f"step nor the input '{table.input}' provides."
    )
    if later:
        return f"{said} {later[0]} makes it later in the chain: move that step before it."
    if not makers:
        return f"{said} {did_you_mean(name, known.columns)}"
    names = " or ".join(cls.__name__ for cls in makers)
    if _is_from_input(table):
        return f"{said} Add {names} to this chain, or to the one that made the input."
    if all(_starts_the_table(cls.stages(), table.name) for cls in makers):
        return f"{said} Only a chain with {names} makes it."
    return f"{said} Add {names} before it."


def _starts_the_table(stages: Iterable[Stage], table: str) -> bool:
    first = next((stage for stage in stages if table in stage.provides), None)
    return first is not None and all(need.product != table for need in first.needs)


def _is_from_input(table: Product) -> bool:
    while table.node:
        if (earlier := next((p for p in table.node.needs.values() if p.name == table.name), None)) is None:
            return False
        table = earlier
    return True
