"""Lets a processor read as much of a product as it needs, where it chooses."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from chainrun.core.model.context import Channel, Span
from chainrun.core.model.spans import spans_between, spread_spans
from chainrun.core.model.stream import Stream
from chainrun.core.model.table import Table

Content = TypeVar("Content", Stream, Table)
Edit = Callable[..., Stream]


class ProductSource(Protocol):
    """What a probe needs of the engine."""

    def context(self, step: str, input: str, role: str) -> Channel: ...

    def probe(self, product: Any, span: Span) -> Any: ...

    def edited(self, edit: Edit, seen_by: str | None, held: Mapping[str, Table]) -> ProductSource: ...


class Probe(Generic[Content]):
    """A stream or table of one channel, worked out on demand.

    Probes share their recent reads: after reading `events`, the stream under them is free.
    """

    def __init__(self, evaluator: ProductSource, product: Any, step: str) -> None:
        self._evaluator, self._product, self._step = evaluator, product, step
        self.channel = evaluator.context(step, product.input, product.role)

    def spans(self, length: int, at_most: int | None = None) -> Iterator[Span]:
        """Spans of up to `length` samples, until the input or `at_most` samples are used up.

        Stop whenever you have enough: the spans so far are always spread over the whole run.
        """
        given = 0
        for span in spread_spans(self.channel.segments, length):
            yield span
            given += span.stop - span.start
            if at_most is not None and given >= at_most:
                return

    def read(self, span: Span) -> Content:
        content: Content = self._evaluator.probe(self._product, span)
        return content

    def around(self, sample: int, before: int, after: int) -> Content:
        """The product near one recorded sample, as far as that sample's segment goes."""
        return self.read(
            next(spans_between(self.channel.segments, sample, sample + 1)).widened(before, after)
        )

    def edited(
        self, edit: Edit, seen_by: str | None = None, held: Mapping[str, Table] | None = None
    ) -> Probe[Content]:
        """The same product, as it would be if the input's raw samples had first gone through `edit`.

        With `seen_by`, the name of a result, the edit is made to the stream as that result's step sees it.
        In a module only the first channel is edited, unless `edit` takes a `role`: that names each partner.
        The tables in `held` are not made again from the edited stream, but taken as they are given.
        """
        return Probe(self._evaluator.edited(edit, seen_by, held or {}), self._product, self._step)


@dataclass(frozen=True)
class AllChannels:
    """A table of all channels, for a result that is made across channels."""

    channels: Mapping[int, Channel]
    """Those that have not failed, in order of their numbers."""
    failed: tuple[int, ...]
    pieces: Callable[[], Iterator[Table]]
    """Goes through the run in order of time, a piece at a time. The rows have a `channel` column."""
