"""Turns a finished store into outcomes, an output file and plots."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from chainrun.core.execution.codec import decode
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.method_calls import naming_the_step
from chainrun.core.execution.span_evaluator import SpanEvaluator
from chainrun.core.execution.tasks import DRAWING, PICTURE, Executor, Job, draw
from chainrun.core.model.context import Message
from chainrun.core.model.errors import ChannelError, Status
from chainrun.core.model.outcome import (
    ALL_CHANNELS,
    SUMMARY_COLUMNS,
    ChannelOutcome,
    Plot,
    Writer,
)
from chainrun.core.model.processor import Kind
from chainrun.core.model.result import Result, described_columns
from chainrun.core.model.table import Columns, Table, with_channel
from chainrun.core.planning.graph import Node, Product, results_behind
from chainrun.core.planning.recorded_columns import merged

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StoredProducts:
    """Reads the store of an engine that has run, one channel at a time."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self._plan, self._store = engine, engine.plan, engine.store
        self._failures = self._store.failures(before_phase=len(self._plan.phases))
        self._good = [channel for channel in self._plan.channels if channel not in self._failures]
        self._pictures: dict[tuple[int, int], bytes | None] = {}
        self._described: dict[str, Columns] = {}

    @cached_property
    def outcomes(self) -> list[ChannelOutcome]:
        return [self._outcome(channel) for channel in self._plan.channels]

    @cached_property
    def columns(self) -> dict[str, Columns]:
        """The units and descriptions of the output's columns, by tree."""
        in_summary = {name for outcome in self.outcomes for name in outcome.summary} | {"status"}
        written = {table.name: self._plan.columns.get(table.name, {}) for table in self._plan.written}
        columns = merged(written, {"summary": SUMMARY_COLUMNS}, self._described)
        columns["summary"] = {name: each for name, each in columns["summary"].items() if name in in_summary}
        return columns

    def write(self, writer: Writer) -> None:
        """Everything but the provenance. A failed channel leaves only its row of `summary`."""
        for channel in self._good:
            for table in self._plan.written:
                for rows in self._rows(table, channel):
                    writer.append(table.name, with_channel(rows, channel))
            _write_results(writer, self._results(channel), channel, f"ch{channel}")
        _write_results(writer, self._combined[0], ALL_CHANNELS, "all")
        writer.append("summary", _summary(self.outcomes))

    def combined_headline(self) -> dict[str, str]:
        """The closing table's cells for all channels together. A lone channel has its own."""
        return _offered(self._combined[0], ALL_CHANNELS, "headline") if len(self._good) > 1 else {}

    def combined_plots(self) -> list[Plot]:
        """Those that need nothing but results that were combined. A lone channel has its own."""
        if len(self._good) < 2:
            return []
        known = {node.products[0]: result for node, result in self._combined[0].items()}
        plots = []
        for node in self._plan.nodes:
            given = {name: known[need] for name, need in node.needs.items() if need in known}
            if node.stage.supplied == ("figure",) and 0 < len(given) == len(node.needs):
                method = getattr(node.step.processor, node.stage.method)
                plots.append(Plot(node.step.name, node.provides[0], partial(_draw_with, method, given)))
        return plots

    def plots(self, channel: int) -> list[Plot]:
        return [
            Plot(
                node.step.name,
                node.provides[0],
                partial(self._draw, node, channel),
                self._pictures.get((channel, node.index)),
            )
            for node in self._drawn_by(channel)
        ]

    def draw_ahead(self, channels: Sequence[int], executor: Executor) -> None:
        """Has the workers draw these channels' plots."""
        tasks = ((self._drawing(node, n),) for n in channels for node in self._drawn_by(n))
        for (done,) in executor.map(tasks):
            self._pictures[done.job.channel, done.job.start] = done.made.get(PICTURE)

    def _drawn_by(self, channel: int) -> list[Node]:
        """For a failed channel, only the plots of what was learned before it failed."""
        nodes = [node for node in self._plan.nodes if node.stage.kind is Kind.PLOT]
        return [node for node in nodes if channel not in self._failures or self._is_known(node, channel)]

    def _drawing(self, node: Node, channel: int) -> Job:
        return Job(DRAWING, channel, node.index, given=self.engine.given_to(channel, [node]))

    def _is_known(self, node: Node, channel: int) -> bool:
        results = results_behind(node.reads)
        return bool(results) and not node.gathers and len(self.engine.given(channel, results)) == len(results)

    def _draw(self, node: Node, channel: int, figure: Figure) -> None:
        results = {key: decode(blob) for key, blob in self._drawing(node, channel).given.items()}
        draw(node, SpanEvaluator(self._plan, channel, results), figure)

    def _rows(self, table: Product, channel: int) -> Iterator[Table]:
        for piece in self._store.pieces(table.key, channel):
            if piece.holds_intervals:  # these may go on in the next piece
                yield self._store.table(table.key, channel)
                return
            yield piece

    def _results(self, channel: int) -> dict[Node, Result]:
        results = {}
        for node in self._plan.nodes:
            if node.stage.kind is Kind.RESULT and node.input == self._plan.main and not node.role:
                blob = self._store.result(node.products[0].key, channel)
                if blob and isinstance(result := decode(blob), Result):
                    results[node] = result
        return results

    @cached_property
    def _combined(self) -> tuple[dict[Node, Result], dict[Node, tuple[int, Message]]]:
        """The results of all good channels together; and for those that have none, which channel is why."""
        totals: dict[Node, Result] = {}
        refused: dict[Node, tuple[int, Message]] = {}
        for channel in self._good:
            for node, result in self._results(channel).items():
                if type(result).combined is Result.combined or node in refused:
                    continue
                try:
                    if channel == ALL_CHANNELS:
                        raise ChannelError("its number stands for all channels. Renumber it.")
                    with naming_the_step(node, f"the sum up to channel {channel}"):
                        totals[node] = totals[node].combined(result) if node in totals else result
                except ChannelError as error:
                    text = f"Nothing is written for all channels together: {error.reason}"
                    refused[node] = channel, Message(node.step.name, text, is_warning=True)
                    totals.pop(node, None)
        return totals, refused

    def _outcome(self, channel: int) -> ChannelOutcome:
        status, reason = self._failures.get(channel, (Status.GOOD, ""))
        info = self._plan.info(self._plan.main, channel)
        recorded_time_s = info.recorded_samples / info.rate_hz
        if not self._plan.sources[self._plan.main].has_stream:
            recorded_time_s = info.metadata.get("recorded_time_s", math.nan)
        summary = {
            "sample_rate_hz": info.rate_hz,
            "recorded_time_s": recorded_time_s,
            "has_clock": int(info.has_clock),
        }
        headline: Mapping[str, str] = {}
        if status is Status.GOOD:
            results = self._results(channel)
            summary |= _offered(results, channel, "summary")
            headline = _offered(results, channel, "headline")
            for node, result in results.items():
                with naming_the_step(node, f"the columns of channel {channel}"):
                    self._described = merged(self._described, described_columns(type(result), result))
        refusals = [message for number, message in self._combined[1].values() if number == channel]
        return ChannelOutcome(
            channel, status, reason, summary, headline, self._store.messages(channel) + refusals
        )


def _offered(results: Mapping[Node, Result], channel: int, method: str) -> dict[str, Any]:
    offered: dict[str, Any] = {}
    for node, result in results.items():
        with naming_the_step(node, f"the {method} of channel {channel}"):
            offered |= getattr(result, method)()
    return offered


def _write_results(writer: Writer, results: Mapping[Node, Result], channel: int, folder: str) -> None:
    for name, rows in _offered(results, channel, "tables").items():
        writer.append(name, with_channel(rows, channel))
    for name, item in _offered(results, channel, "objects").items():
        writer.put(f"{folder}/{name}", item)


def _draw_with(method: Callable[..., None], results: Mapping[str, Result], figure: Figure) -> None:
    method(figure=figure, **results)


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
