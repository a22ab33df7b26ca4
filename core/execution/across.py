"""Runs a method on the stored tables of all channels together."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from chainrun.core.execution.codec import decode, encode
from chainrun.core.execution.method_calls import (
    by_argument,
    called_with,
    checked_products,
    naming_the_step,
    reach_of,
)
from chainrun.core.execution.span_evaluator import SpanEvaluator, neighbours_key
from chainrun.core.execution.store import SHARED, Store
from chainrun.core.execution.tasks import Done, Job
from chainrun.core.model.context import Channel, Message, Span
from chainrun.core.model.errors import ChannelError, InputError
from chainrun.core.model.probe import AllChannels
from chainrun.core.model.processor import Kind
from chainrun.core.model.source import ALL_SAMPLES
from chainrun.core.model.spans import chunks, record_chunks
from chainrun.core.model.table import Table, with_channel
from chainrun.core.planning.graph import Node, Product
from chainrun.core.planning.plan import Plan
from chainrun.core.planning.schedule import Across

# A method gets about this much of its tables at once, however many channels and rows there are.
_BYTES_AT_ONCE = 2**23


class Joiner:
    """Does the work of one node across channels. Make it only when the phases before that node are done."""

    def __init__(self, plan: Plan, store: Store, node: Node) -> None:
        self._plan, self._store, self._node = plan, store, node
        self._phase = plan.phases.index(Across(node))
        self._failed = store.failures(before_phase=self._phase)
        self._channels = [channel for channel in plan.channels if channel not in self._failed]
        self._tables = {name: need for name, need in node.needs.items() if need.kind is Kind.TABLE}
        stored = (need.key for need in node.needs.values() if need.kind is Kind.RESULT)
        self._results = {key: decode(blob) for key in stored if (blob := store.result(key, SHARED))}

    def jobs(self) -> list[Job]:
        """Return the jobs in order of time. Those with the same `start` are done together."""
        ranges = self._ranges if self._node.stage.kind is Kind.TABLE else [(0, 0)]
        return [Job(self._phase, channel, *each) for each in ranges for channel in self._channels]

    def do(self, jobs: Sequence[Job]) -> list[Done]:
        node = self._node
        rates = np.unique([self._plan.info(node.input, channel).rate_hz for channel in self._channels])
        if len(rates) > 1:
            raise InputError(
                f"{node.step.name} compares channels sample by sample, but the input '{node.input}' has both "
                f"{rates[0]:g} Hz and {rates[-1]:g} Hz. Pick channels of one rate with `channels:`."
            )
        try:
            return self._make_tables(jobs) if node.stage.kind is Kind.TABLE else self._learn(jobs)
        except ChannelError as error:
            return [Done(job, {}, (), error.status, error.reason) for job in jobs]

    def neighbours_of(self, channel: int) -> dict[str, bytes]:
        """Return the encoded rows of the other channels that can affect this one, for a probe."""
        node, others = self._node, set(self._channels) - {channel}
        if node.stage.neighbours:
            with naming_the_step(node, f"the neighbours of channel {channel}"):
                others &= set(called_with(node.stage.neighbours, self._offered(channel)))
        given = {}
        for table in self._tables.values():
            no_rows = self._rows(table, [channel], 0, 0)
            rows = self._rows(table, sorted(others), *ALL_SAMPLES) if others else no_rows
            given[neighbours_key(node, table)] = encode(rows)
        return given

    @cached_property
    def _ranges(self) -> list[tuple[int, int]]:
        """Stretches that cover all channels' samples, each no longer than a chunk."""
        plan, source = self._plan, self._plan.sources[self._node.input]
        infos = [plan.info(self._node.input, channel) for channel in self._channels]
        every = np.concatenate(
            [source.record_bounds(i.number) if plan.by_record else i.segments for i in infos]
        )
        recorded = Table(start=every[:, 0], stop=every[:, 1]).coalesced()
        stored_bytes = sum(self._store.bytes_of(table.key) for table in self._tables.values())
        samples, pieces = (
            int(np.sum(recorded["stop"] - recorded["start"])),
            stored_bytes // _BYTES_AT_ONCE + 1,
        )
        cut = record_chunks if plan.by_record else chunks
        size = min(plan.chain.chunk_samples, samples // pieces + 1)
        return cut(np.column_stack([recorded["start"], recorded["stop"]]), size)

    def _offered(self, channel: int) -> dict[str, Any]:
        return SpanEvaluator(self._plan, channel, self._results).offered(self._node)

    def _rows(self, table: Product, channels: Iterable[int], start: int, stop: int) -> Table:
        parts = ((self._store.table(table.key, number, start, stop), number) for number in channels)
        # Indexing makes a copy. A view would keep the whole stored chunk of every channel in memory.
        rows = Table.concat(with_channel(part.where(np.arange(len(part))), number) for part, number in parts)
        return rows.between(start, stop)

    def _call(self, offered: dict[str, Any]) -> Any:
        node = self._node
        arguments = {name: offered[name] for name in (*node.stage.supplied, *node.needs)}
        return getattr(node.step.processor, node.stage.method)(**by_argument(arguments))

    def _make_tables(self, jobs: Sequence[Job]) -> list[Done]:
        node, start, stop, offered = self._node, jobs[0].start, jobs[0].stop, self._offered(jobs[0].channel)
        with naming_the_step(node, f"all channels, samples {start} to {stop},"):
            before, after = reach_of(node, offered)
            offered["span"] = Span(start, stop, start - before, stop + after)
            for name, table in self._tables.items():
                offered[name] = self._rows(table, self._channels, start - before, stop + after)
            returned = checked_products(node, self._call(offered))
            made = [table.between(start, stop).sorted_by("channel") for table in returned]
            by_key = {product.key: rows for product, rows in zip(node.products, made, strict=True)}
            return [
                Done(job, {key: encode(_rows_of(rows, job.channel)) for key, rows in by_key.items()})
                for job in jobs
            ]

    def _learn(self, jobs: Sequence[Job]) -> list[Done]:
        node, said = self._node, {job.channel: list[Message]() for job in jobs}
        channels: dict[int, Channel] = {
            number: SpanEvaluator(self._plan, number, {}, messages.append).context_of(node)
            for number, messages in said.items()
        }
        offered = self._offered(jobs[0].channel) | {"channel": channels[jobs[0].channel]}
        for name, table in self._tables.items():
            offered[name] = AllChannels(channels, tuple(sorted(self._failed)), partial(self._pieces, table))
        with naming_the_step(node, "all channels"):
            made = {node.products[0].key: encode(self._call(offered))}
        return [*(Done(job, {}, said[job.channel]) for job in jobs), Done(Job(self._phase, SHARED), made)]

    def _pieces(self, table: Product) -> Iterator[Table]:
        return (self._rows(table, self._channels, *each) for each in self._ranges)


def _rows_of(table: Table, channel: int) -> Table:
    return table.where(slice(*np.searchsorted(table["channel"], [channel, channel + 1]))).without("channel")
