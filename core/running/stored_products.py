"""Turns a finished store into outcomes, an output file and plots."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from chainrun.core.execution.codec import decode
from chainrun.core.execution.engine import Engine, with_channel
from chainrun.core.execution.method_calls import naming_the_step
from chainrun.core.execution.span_evaluator import SpanEvaluator
from chainrun.core.execution.tasks import call_once
from chainrun.core.model.errors import ChannelError, ProcessorError, Status
from chainrun.core.model.outcome import ChannelOutcome, Plot, Writer
from chainrun.core.model.processor import Kind
from chainrun.core.model.result import Result
from chainrun.core.model.table import Table
from chainrun.core.planning.graph import Node, Product, results_behind

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StoredProducts:
    """Reads the store of an engine that has run, one channel at a time."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self._plan, self._store = engine, engine.plan, engine.store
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
        return bool(results) and not node.gathers and len(self.engine.given(channel, results)) == len(results)

    def _draw(self, node: Node, channel: int, figure: Figure) -> None:
        given = self.engine.given(channel, results_behind(node.reads), node.gathers)
        results = {key: decode(blob) for key, blob in given.items()}
        draw(node, SpanEvaluator(self._plan, channel, results), figure)

    def _rows(self, table: Product, channel: int) -> Iterator[Table]:
        for piece in self._store.pieces(table.key, channel):
            if piece.holds_intervals:  # these may go on in the next piece
                yield self._store.table(table.key, channel)
                return
            yield piece

    def _offered(self, channel: int, method: str) -> dict[str, Any]:
        offered: dict[str, Any] = {}
        for node in self._plan.nodes:
            if node.stage.kind is Kind.RESULT and node.input == self._plan.main and not node.role:
                blob = self._store.result(node.products[0].key, channel)
                if blob and isinstance(result := decode(blob), Result):
                    with naming_the_step(node, f"the {method} of channel {channel}"):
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


def draw(node: Node, evaluator: SpanEvaluator, figure: Figure) -> None:
    try:
        call_once(node, evaluator, lambda nothing: None, figure=figure)
    except ChannelError as error:
        raise ProcessorError(
            f"{node.step.name} could not draw channel {evaluator.channel}: {error}"
        ) from error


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
