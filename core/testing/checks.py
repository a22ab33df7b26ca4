"""Checks, for a plugin's own tests, that processors keep the engine's contract."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from chainrun.core.config.chain import Chain, Step
from chainrun.core.config.chain_file import load_chain
from chainrun.core.config.inputs import resolve_inputs
from chainrun.core.config.modules import modules_of
from chainrun.core.config.registry import installed
from chainrun.core.config.steps import inputs_named
from chainrun.core.config.yaml_tree import Origin, YamlNode, from_python
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.store import Store
from chainrun.core.execution.workers import one_blas_thread
from chainrun.core.library.arguments import input_node
from chainrun.core.model.errors import InputError, ProcessorError
from chainrun.core.model.options import Length
from chainrun.core.model.processor import Kind, Processor
from chainrun.core.model.source import Source
from chainrun.core.planning.plan import Plan, make_plan
from chainrun.core.planning.schedule import schedule
from chainrun.core.running.prepare import installed_makers
from chainrun.core.running.stored_products import StoredProducts
from chainrun.core.testing.trials import check_columns, check_results, check_spans, check_tables

ChainPath = str | os.PathLike[str]

_SIMULATED = {
    name: {"reader": "simulator", "run": run, "duration": "1 h", "channels": 1}
    for name, run in (("data", "heater_scan"), ("calibration", "calibration"))
}
_SIMULATED_MODULE = {
    name: run | {"detector": "heat_light", "channels": 2} for name, run in _SIMULATED.items()
}
_SIMULATED_WINDOW = "5.008 s"
# A prime, so that the cuts fall on no block's edge.
_CHUNKS = 7


def check_processor(
    processor: Processor,
    before: ChainPath | Sequence[Processor] = (),
    inputs: Mapping[str, Any] | None = None,
    *,
    window: int | str | None = None,
    modules: Sequence[Mapping[str, int]] | None = None,
) -> None:
    """Raise an `AssertionError` that says what to fix, unless the processor keeps the contract.

    It must return what it declares, have a reach that is long enough, keep no state, leave its inputs as
    they are, make the same for any chunking, cope with empty spans, and draw its plots.

    `before` is the steps that make what it needs, or a chain file. In a chain it takes the place of the first
    step of its class, or else comes last. `inputs` is as for `run`, and an input may also be a `Source`.
    By default they are the chain's own, or else an hour of a simulated bolometer. With `modules`, as in a
    chain file, that has heat on channel 1 and light on channel 2.
    """
    if not isinstance(processor, Processor):
        raise TypeError(
            f"check_processor takes a processor with its options, such as Mine(), not {processor!r}"
        )
    if isinstance(before, str | os.PathLike):
        chain, sources = _from_file(before, inputs or {}, {})
    else:
        default = _SIMULATED_MODULE if modules else _SIMULATED
        chain, sources = _from_steps(before, processor, inputs or {}, default)
    steps = list(chain.steps)
    if isinstance(before, str | os.PathLike):
        steps = steps[: [*(type(step.processor) for step in steps), type(processor)].index(type(processor))]
    own = Step(type(processor).__name__, processor)
    if window is not None:
        chain = replace(chain, window="auto" if window == "auto" else Length.parse(window))
    if modules is not None:
        chain = replace(chain, modules=modules_of(from_python(modules, _origin("`modules`"))))
    _check(replace(chain, steps=(*steps, own), write=()), sources, [own])


def check_chain(
    chain: ChainPath,
    inputs: Mapping[str, Any] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    steps: Collection[str] | None = None,
) -> list[str]:
    """`check_processor` for the named steps of a chain file, or for all. Returns their names."""
    loaded, sources = _from_file(chain, inputs or {}, settings or {})
    loaded = make_plan(loaded, sources, installed_makers).chain
    if unknown := set(steps or ()) - {step.name for step in loaded.steps}:
        raise ValueError(f"{chain} has no step {', '.join(sorted(unknown))}")
    chosen = [step for step in loaded.steps if steps is None or step.name in steps]
    _check(loaded, sources, chosen)
    return [step.name for step in chosen]


def _given(inputs: Mapping[str, Any]) -> list[tuple[str, YamlNode]]:
    """An opened source is stood in for by an input that needs no file, and put in its place later."""
    return [
        (name, input_node(_SIMULATED["data"] if isinstance(value, Source) else value, _origin(name)))
        for name, value in inputs.items()
    ]


def _origin(place: str) -> Origin:
    return Origin(place, Path.cwd())


def _opened(resolved: Mapping[str, Any], inputs: Mapping[str, Any]) -> dict[str, Source]:
    opened = {name: value for name, value in inputs.items() if isinstance(value, Source)}
    if "data" in opened:
        opened |= dict.fromkeys(resolved.keys() - inputs.keys(), opened["data"])
    return {name: opened.get(name) or input.open() for name, input in resolved.items()}


def _from_file(
    path: ChainPath, inputs: Mapping[str, Any], settings: Mapping[str, Any]
) -> tuple[Chain, dict[str, Source]]:
    changed = [(key, from_python(value, _origin(key))) for key, value in settings.items()]
    file = load_chain(path, _given(inputs), changed)
    return file.chain, _opened(file.inputs, inputs)


def _from_steps(
    before: Sequence[Processor], own: Processor, inputs: Mapping[str, Any], default: Mapping[str, Any]
) -> tuple[Chain, dict[str, Source]]:
    steps = tuple(Step(type(processor).__name__, processor) for processor in (*before, own))
    names = dict.fromkeys([*default, *inputs, *inputs_named(steps)])
    written = from_python(names if inputs else {**names, **default}, _origin("inputs"))
    sources = _opened(resolve_inputs(written, _given(inputs), (), installed()), inputs)
    return Chain(steps[:-1], window=None if inputs else Length.parse(_SIMULATED_WINDOW)), sources


def _check(chain: Chain, sources: Mapping[str, Source], steps: Sequence[Step]) -> None:
    plan = make_plan(chain, sources, installed_makers)
    nodes = [node for node in plan.nodes if node.input == plan.main and any(node.step is s for s in steps)]
    mapping = [node for node in nodes if node.stage.kind in (Kind.STREAM, Kind.TABLE)]
    touched = (product for node in mapping for product in (*node.needs.values(), *node.products))
    tables = [product for product in dict.fromkeys(touched) if product.kind is Kind.TABLE]
    plan = replace(plan, phases=schedule(plan.nodes, tables))
    longest = max(plan.info(plan.main, channel).recorded_samples for channel in plan.channels)
    try:
        with ExitStack() as stack, one_blas_thread():
            whole = _run(plan, chain.chunk_samples, stack)
            for node in mapping:
                check_spans(node, whole)
                check_columns(node, whole)
            cut = _run(plan, min(longest, chain.chunk_samples) // _CHUNKS + 17, stack)
            for node in nodes:
                if node.stage.kind is not Kind.PLOT:
                    (check_results if node.stage.kind is Kind.RESULT else check_tables)(node, whole, cut)
            _draw(whole, {step.name for step in steps})
    except ProcessorError as error:
        raise AssertionError(str(error)) from error


def _run(plan: Plan, chunk_samples: int, stack: ExitStack) -> Engine:
    plan = replace(plan, chain=replace(plan.chain, chunk_samples=chunk_samples))
    engine = Engine(plan, stack.enter_context(closing(Store())))
    engine.run()
    for outcome in StoredProducts(engine).outcomes:
        if outcome.status:
            raise InputError(f"channel {outcome.number} cannot be checked on this data: {outcome.reason}")
    return engine


def _draw(engine: Engine, names: Collection[str]) -> None:
    from matplotlib.figure import Figure

    for plot in StoredProducts(engine).plots(engine.plan.channels[0]):
        if plot.step in names:
            plot.draw(Figure())
