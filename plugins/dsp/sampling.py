"""How much of a run a step reads while it learns, and in what pieces."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from chainrun.core import Probe, Span


@dataclass(frozen=True)
class Sampling:
    """Each limit is a pair (windows, samples), and the shorter holds: the samples bound memory and time.

    Long spans waste less on their margins, and short ones see more parts of the run.
    """

    span: tuple[int, int]
    total: tuple[int, int] = (2**62, 2**62)
    least_span_windows: int = 8

    def spans(self, probe: Probe[Any], window: int) -> Iterator[Span]:
        length, total = (min(windows * window, samples) for windows, samples in (self.span, self.total))
        return probe.spans(max(length, self.least_span_windows * window), total)
