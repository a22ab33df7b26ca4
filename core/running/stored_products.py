"""Turns a finished store into outcomes, an output file and plots."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from chainrun.core.execution.codec import decode
from chainrun.core.execution.engine import Engine, with_channel
from chainrun.core.execution.method_calls import blaming
from chainrun.core.execution.span_evaluator import Evaluator
from chainrun.core.execution.store import Store
from chainrun.core.execution.tasks import call_once
from chainrun.core.model.errors import ChannelError, InputError, ProcessorError, Status
from chainrun.core.model.outcome import ChannelOutcome, Plot, Writer
from chainrun.core.model.processor import Kind
from chainrun.core.model.result import Result
from chainrun.core.model.spans import spans_between
from chainrun.core.model.stream import Stream
from chainrun.core.model.table import Table
from chainrun.core.planning.graph import Node, Product, results_behind, upstream
from chainrun.core.planning.plan import Plan
from chainrun.core.planning.schedule import schedule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN = ("stream", "filtered", "events", "vetoes")


class Harvest:
    """Reads the store of an engine that has run, one channel at a time."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._plan, self._store = engine, engine.plan, engine.store
        self._failures = self._store.failures(before_phase=len(self._plan.phases))

    @cached_property
    def outcomes(self) -> list[ChannelOutcome]:
        return [self._outcome(channel) for channel in self._plan.channels]

    def write(self, writer: Writer) -> None:
        """Everything but the provenance. A failed channel leaves only its row of `summary`."""
        for channel in self._plan.channels:
            if channel in self._failures:
                continue
            for table in self._plan.written:
                for rows in self._rows(table, channel):
                    writer.append(table.name, with_channel(rows, channel))
            for name, rows in self._offered(channel, "tables").items():
                writer.append(name, with_channel(rows, channel))
            for name, item in self._offered(channel, "objects").items():
                writer.put(f"ch{channel}/{name}", item)
        writer.append("summary", _summary(self.outcomes))

    def plots(self, channel: int) -> list[Plot]:
        """For a failed channel, only the plots of what was learned before it failed."""
        plots = []
        for node in self._plan.nodes:
            if node.stage.kind is Kind.PLOT and (
                channel not in self._failures or self._is_known(node, channel)
            ):
                plots.append(Plot(node.step.name, node.provides[0], partial(self._draw, node, channel)))
        return plots

    def _is_known(self, node: Node, channel: int) -> bool:
        results = results_behind(node.reads)
        return (
            bool(results) and not node.gathers and len(self._engine.given(channel, results)) == len(results)
        )

    def _draw(self, node: Node, channel: int, figure: Figure) -> None:
        given = self._engine.given(channel, results_behind(node.reads), node.gathers)
        evaluator = Evaluator(self._plan, channel, {key: decode(blob) for key, blob in given.items()})
        try:
            call_once(node, evaluator, lambda nothing: None, figure=figure)
        except ChannelError as error:
            raise ProcessorError(f"{node.step.name} could not draw channel {channel}: {error}") from error

    def _rows(self, table: Product, channel: int) -> Iterator[Table]:
        for piece in self._store.pieces(table.key, channel):
            if piece.holds_intervals:  # these may go on in the next piece
                yield self._store.table(table.key, channel)
                return
            yield piece

    def _offered(self, channel: int, method: str) -> dict[str, Any]:
        offered: dict[str, Any] = {}
        for node in self._plan.nodes:
            if node.stage.kind is Kind.RESULT and node.input == self._plan.main:
                blob = self._store.result(node.products[0].key, channel)
                if blob and isinstance(result := decode(blob), Result):
                    with blaming(node, f"the {method} of channel {channel}"):
                        offered |= getattr(result, method)()
        return offered

    def _outcome(self, channel: int) -> ChannelOutcome:
        status, reason = self._failures.get(channel, (Status.GOOD, ""))
        info = self._plan.info(self._plan.main, channel)
        recorded_time_s = info.recorded_samples / info.rate_hz
        if not self._plan.sources[self._plan.main].has_stream:
            recorded_time_s = info.metadata.get("recorded_time_s", math.nan)
        summary = {"sample_rate_hz": info.rate_hz, "recorded_time_s": recorded_time_s}
        headline: Mapping[str, str] = {}
        if status is Status.GOOD:
            summary |= self._offered(channel, "summary")
            headline = self._offered(channel, "headline")
        return ChannelOutcome(channel, status, reason, summary, headline, self._store.messages(channel))


def _summary(outcomes: Sequence[ChannelOutcome]) -> Table:
    """Where a channel has no value, a column of whole numbers holds 0 and any other NaN."""
    columns = {
        "channel": np.array([outcome.number for outcome in outcomes], np.int32),
        "status": np.array([outcome.status for outcome in outcomes], np.int32),
    }
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.summary):
        is_whole = all(isinstance(o.summary[name], int | np.integer) for o in outcomes if name in o.summary)
        values = [outcome.summary.get(name, 0 if is_whole else math.nan) for outcome in outcomes]
        columns[name] = np.array(values, np.int64 if is_whole else np.float64)
    return Table(columns)


def stretch(plan: Plan, channel: int, start: int, stop: int) -> dict[str, Stream | Table]:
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
    store = Store()
    try:
        needed = _ancestors(products)
        phases = schedule([node for node in plan.nodes if node in needed], ())
        engine = Engine(replace(plan, channels=(channel,), phases=phases), store)
        engine.run()
        if failure := store.failures(before_phase=len(phases)).get(channel):
            raise InputError(f"channel {channel} cannot be drawn: {failure[1]}")
        results = {key: decode(blob) for key, blob in engine.given(channel, results_behind(products)).items()}
    finally:
        store.close()
    values = Evaluator(plan, channel, results).evaluate(products, span)
    return {product.name: value for product, value in zip(products, values, strict=True)}


def _before_joining(product: Product) -> Product:
    """The last version of a product that does not depend on other channels."""
    while product.node and any(p.node and p.node.stage.across_channels for p in upstream([product])):
        product = next(need for need in product.node.needs.values() if need.kind is Kind.TABLE)
    return product


def _ancestors(products: Sequence[Product]) -> set[Node]:
    found: set[Node] = set()
    pending = list(products)
    while pending:
        if (node := pending.pop().node) and node not in found:
            found.add(node)
            pending.extend(node.needs.values())
    return found
