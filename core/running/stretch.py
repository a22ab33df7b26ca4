"""The streams and tables of one stretch of one channel, worked out without a whole run."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace

from chainrun.core.execution.codec import decode
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.span_evaluator import SpanEvaluator
from chainrun.core.execution.store import Store
from chainrun.core.execution.tasks import Done
from chainrun.core.execution.workers import one_blas_thread
from chainrun.core.model.errors import InputError
from chainrun.core.model.processor import Kind
from chainrun.core.model.spans import spans_between
from chainrun.core.model.stream import Stream
from chainrun.core.model.table import Table
from chainrun.core.planning.graph import Product, results_behind, upstream
from chainrun.core.planning.lineage import behind
from chainrun.core.planning.plan import Plan
from chainrun.core.planning.schedule import schedule

_DRAWN = ("stream", "filtered", "events", "vetoes")


def stretch(
    plan: Plan, channel: int, start: int, stop: int, seeds: Iterable[Done] = ()
) -> dict[str, Stream | Table]:
    """The raw and filtered stream, events and vetoes of [start, stop), learning only what they need.

    A stretch that crosses a gap ends at it.
    """
    if channel not in plan.channels:
        raise InputError(f"there is no channel {channel} to draw. Choose from: {plan.channels[:20]}.")
    segments = plan.info(plan.main, channel).segments
    if (span := next(spans_between(segments, start, stop), None)) is None:
        recorded = f"It runs from {segments[0, 0]} to {segments[-1, 1]}." if len(segments) else ""
        raise InputError(f"channel {channel} has no samples from {start} to {stop}. {recorded}")
    products = [_before_joining(plan.final[name]) for name in _DRAWN if name in plan.final]
    if "stream" in plan.final:
        products[0] = Product("stream", Kind.STREAM, plan.main)
    values = learned(plan, channel, products, seeds).evaluate(products, span)
    return {product.name: value for product, value in zip(products, values, strict=True)}


def learned(
    plan: Plan, channel: int, products: Sequence[Product], seeds: Iterable[Done] = ()
) -> SpanEvaluator:
    """An evaluator that has the results which these products need, and no others."""
    with closing(Store()) as store, one_blas_thread():
        store.add(seeds)
        needed = behind((product.node for product in products if product.node), plan.reused) - plan.reused
        nodes = tuple(node for node in plan.nodes if node in needed)
        phases = schedule(nodes, ())
        engine = Engine(replace(plan, channels=(channel,), nodes=nodes, phases=phases), store)
        engine.run()
        if failure := store.failures(before_phase=len(phases)).get(channel):
            raise InputError(f"channel {channel} cannot be shown: {failure[1]}")
        results = {key: decode(blob) for key, blob in engine.given(channel, results_behind(products)).items()}
    return SpanEvaluator(plan, channel, results)


def _before_joining(product: Product) -> Product:
    """The last version of a product that does not depend on other channels."""
    while product.node and any(p.is_across_channels for p in upstream([product])):
        product = next(need for need in product.node.needs.values() if need.kind is Kind.TABLE)
    return product
