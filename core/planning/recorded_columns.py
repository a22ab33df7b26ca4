"""The units and descriptions of columns outside a plan: in an output's provenance, and in the manual."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from chainrun.core.config.registry import installed
from chainrun.core.model.processor import Kind, Processor
from chainrun.core.model.result import Result, described_columns
from chainrun.core.model.table import Column, Columns
from chainrun.core.planning.annotations import annotated_classes
from chainrun.core.planning.columns import input_columns, usual_columns
from chainrun.core.planning.plan import Plan


def as_record(columns: Mapping[str, Columns]) -> dict[str, Any]:
    return {tree: {name: asdict(each) for name, each in own.items()} for tree, own in columns.items()}


def recorded_columns(record: Mapping[str, Any]) -> dict[str, Columns]:
    """Return an output's columns by tree. For a release that recorded none, today's steps describe them."""
    if "columns" in record:
        return {
            tree: {name: Column(str(each["description"]), str(each["unit"])) for name, each in own.items()}
            for tree, own in record["columns"].items()
        }
    built_in = {offer.name: offer.cls for offer in installed().processors if offer.package == "chainrun"}
    steps = (name for step in record.get("chain", {}).get("processors", ()) for name in step)
    return merged(*(usual_columns(built_in[name]) for name in steps if name in built_in))


def with_input_columns(plan: Plan, paths: Sequence[Path]) -> Plan:
    """Add the descriptions that the main input holds, if it is an earlier output."""
    if (source := plan.sources[plan.main]).has_stream or not paths:
        return plan
    earlier = recorded_columns(installed().hook.chainrun_provenance(path=paths[0]) or {})
    tables = {
        table: {name: own[name] for name in input_columns(source, table) if name in own}
        for table, own in earlier.items()
        if table in source.tables
    }
    return replace(plan, columns=merged(tables, plan.columns))


def step_columns(cls: type[Processor]) -> dict[str, Columns]:
    """Return the columns that a step adds with its default options, and those of its results."""
    methods = (getattr(cls, stage.method) for stage in cls.stages() if stage.kind is Kind.RESULT)
    results = [each for method in methods for each in annotated_classes(method, "return")]
    layers = [usual_columns(cls), *(described_columns(each) for each in results if issubclass(each, Result))]
    return {tree: own for tree, own in merged(*layers).items() if own and not tree.startswith("_")}


def merged(*layers: Mapping[str, Columns]) -> dict[str, Columns]:
    """Join sets of columns by tree. Where two describe the same column, the later one stands."""
    found: dict[str, Columns] = {}
    for layer in layers:
        found |= {tree: {**found.get(tree, {}), **own} for tree, own in layer.items()}
    return found
