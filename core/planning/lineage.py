"""Which results outlast their run, and what each was made by. One can stand for another of its lineage."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from chainrun.core.model.processor import Kind, Processor
from chainrun.core.planning.graph import Node
from chainrun.core.planning.plan import Plan
from chainrun.core.planning.schedule import schedule
from chainrun.core.planning.wiring import WINDOW


def kept_results(plan: Plan) -> list[Node]:
    """Those that describe the detector or another input, and not the run."""
    of_the_run: set[Node] = set()
    kept = []
    for node in plan.nodes:
        if node.stage.kind is not Kind.RESULT or node.stage.rechecks:
            continue
        if node.stage.reuse is False or (node.stage.reuse is None and _is_of_the_run(plan, node, of_the_run)):
            of_the_run.add(node)
        # With nothing but results and `channel`, it costs little, and may depend on the run's length.
        is_derived = "channel" in node.stage.supplied and all(
            p.kind is Kind.RESULT for p in node.needs.values()
        )
        if node.stage.reuse or node.input != plan.main or not (node in of_the_run or is_derived):
            kept.append(node)
    return kept


def _is_of_the_run(plan: Plan, node: Node, others: Collection[Node]) -> bool:
    """By the names that it asks for, since another input may happen to be the main one."""
    own = [p for argument, p in node.needs.items() if node.named_input(argument) in ("", plan.main)]
    whole = [p for argument, p in node.needs.items() if not node.probes(argument) and p.kind is Kind.TABLE]
    return any(p in whole or p.node in others for p in own)


def recipes(
    plan: Plan, channel: int, describe: Callable[[Processor], str], marks: Mapping[str, str]
) -> dict[Node, str]:
    """For each node, a hash of the steps, options and other inputs behind it. `marks` stand for those inputs.

    The main input has no part in it, nor has whether an input has an optional table. A recipe and the
    versions of its steps together are a result's lineage.
    """
    shared: dict[Node, str] = {}
    for node in plan.nodes:
        if node.stage.rechecks:
            shared[node] = shared[
                next(p.node for p in node.needs.values() if p.name in node.provides and p.node)
            ]
            continue
        products = node.needs.values()
        uses_window = WINDOW in (*node.provides, *(p.name for p in products))
        shared[node] = hashed(
            describe(plan.processor(node, channel)),
            node.stage.method,
            plan.chain.member(channel, node.role) if node.role else None,
            plan.fixed_window(channel) if uses_window else None,
            sorted({shared[p.node] for p in products if p.node}),
            sorted({(p.role, plan.chain.member(channel, p.role)) for p in products if p.role}),
            sorted(
                {
                    marks[name]
                    for name in map(node.named_input, node.needs)
                    if name in marks and name != plan.main
                }
            ),
        )
    return {n: each if n.input == plan.main else hashed(each, marks[n.input]) for n, each in shared.items()}


def hashed(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def behind(nodes: Iterable[Node], reused: Collection[Node]) -> set[Node]:
    """These nodes and all that they need, as far as the reused ones."""
    found: set[Node] = set()
    pending = list(nodes)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += [] if node in reused else [p.node for p in node.needs.values() if p.node]
    return found


def inputs_read(nodes: Iterable[Node]) -> set[str]:
    return {p.input for node in nodes for p in node.needs.values() if p.kind is not Kind.RESULT}


def with_reused(plan: Plan, reused: Collection[Node]) -> Plan:
    """Without the work that only the reused results needed. A plot stays if it asks for no more work."""
    own = [node for node in plan.nodes if node.input == plan.main and not node.role]
    needed = behind((node for node in own if node.stage.kind is not Kind.PLOT), reused)
    available = {plan.main, *inputs_read(needed.difference(reused))}
    for plot in (node for node in own if node.stage.kind is Kind.PLOT):
        if inputs_read((more := behind([plot], reused)).difference(reused)) <= available:
            needed |= more
    nodes = tuple(node for node in plan.nodes if node in needed)
    phases = schedule([node for node in nodes if node not in reused], plan.written)
    return replace(plan, nodes=nodes, phases=phases, reused=frozenset(needed.intersection(reused)))
