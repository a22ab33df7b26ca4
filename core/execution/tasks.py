"""The units of work. A job carries all that it needs but the plan, and keeps no state."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, Protocol

from chainrun.core.config.registry import installed
from chainrun.core.execution.codec import decode, encode
from chainrun.core.execution.method_calls import by_argument, naming_the_step
from chainrun.core.execution.span_evaluator import SpanEvaluator, TableReader
from chainrun.core.model.context import Message, Span
from chainrun.core.model.errors import ChannelError, ProcessorError, Status
from chainrun.core.model.outcome import Plot
from chainrun.core.model.probe import Probe
from chainrun.core.model.processor import Kind
from chainrun.core.model.spans import spans_between
from chainrun.core.model.table import Table
from chainrun.core.planning.graph import Node, Product
from chainrun.core.planning.limits import check_lengths
from chainrun.core.planning.plan import Plan
from chainrun.core.planning.product_types import check_made
from chainrun.core.planning.schedule import Learn, Pass
from chainrun.core.planning.wiring import WINDOW

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The phase of reused results: before the one in which a channel is found to have no samples.
SEEDING = -2
# The phase of a job that draws a plot, with the index of its node as `start`; and the key of what it makes.
DRAWING, PICTURE = -3, "picture"


@dataclass(frozen=True)
class Job:
    """One channel's share of a phase: a range of samples in a pass, or everything when learning."""

    phase: int
    channel: int
    start: int = 0
    stop: int = 0
    given: Mapping[str, bytes] = field(default_factory=dict)
    """The encoded results and whole tables that it needs, by `Product.key`."""


@dataclass(frozen=True)
class Done:
    job: Job
    made: Mapping[str, bytes]
    messages: Sequence[Message] = ()
    status: Status = Status.GOOD
    reason: str = ""


Task = tuple[Job, ...]


class Executor(Protocol):
    """Runs a `Worker` on tasks, here or elsewhere."""

    @property
    def workers(self) -> int: ...

    def map(self, tasks: Iterable[Task]) -> Iterator[list[Done]]:
        """The worker's answers in any order, taking only a few tasks ahead of them."""


@dataclass(frozen=True)
class Worker:
    """Does the jobs of one plan. Send it once to each process."""

    plan: Plan

    def __call__(self, task: Task) -> list[Done]:
        return [self.do(job) for job in task]

    def do(self, job: Job, kept: Mapping[Product, TableReader] | None = None) -> Done:
        messages: list[Message] = []
        values = {key: _decode_shared(blob) for key, blob in job.given.items()}
        evaluator = SpanEvaluator(self.plan, job.channel, values, messages.append, kept or {})
        made: dict[str, bytes] = {}
        receipt = replace(job, given={})
        if job.phase == DRAWING:
            return Done(receipt, _picture(job.start, evaluator))
        phase = self.plan.phases[job.phase]
        try:
            if isinstance(phase, Learn):
                for node in phase.nodes:
                    if (key := node.products[0].key) not in values:
                        said = len(messages)
                        made[key] = _learn(node, evaluator)
                        values[key] = decode(made[key])
                        check_made(self.plan.nodes, node, values[key])
                        made[warnings_key(key)] = encode([m.text for m in messages[said:] if m.is_warning])
            elif isinstance(phase, Pass):
                made = _make_tables(phase, job, evaluator)
        except ChannelError as error:
            return Done(receipt, made, messages, error.status, error.reason + self._advice(job, error))
        return Done(receipt, made, messages)

    def _advice(self, job: Job, error: ChannelError) -> str:
        """Whichever step finds too little to learn from in records, the same chain is the way out."""
        plan, found_little = self.plan, error.status in (Status.TOO_FEW_PULSES, Status.TOO_FEW_QUIET_WINDOWS)
        if found_little and not plan.by_record and plan.info(plan.main, job.channel).looks_like_records:
            return f". '{plan.main}' looks like triggered records, which chains/records.yaml fits whole"
        return ""


def warnings_key(key: str) -> str:
    """Of what a step warned of while it made the result `key`. Those stay with a result that is reused."""
    return f"{key}!"


# Decoding a result once lets it keep what it derives, such as the spectrum of a kernel.
_decode_shared = lru_cache(maxsize=16)(decode)


def call_once(node: Node, evaluator: SpanEvaluator, then: Callable[[Any], Any], **supplied: Any) -> Any:
    """Runs a method that makes a result or a plot, and `then` on what it returns."""
    arguments: dict[str, Any] = {}
    for name, product in node.needs.items():
        if node.probes(name):
            arguments[name] = Probe(evaluator, product, node.label)
        elif product.kind is Kind.TABLE:
            arguments[name] = evaluator.results[product.key]
        else:
            arguments[name] = evaluator.constant(product)
    supplied["channel"] = evaluator.context_of(node)
    arguments |= {name: supplied[name] for name in node.stage.supplied}
    with naming_the_step(node, f"channel {evaluator.channel}"):
        processor = evaluator.plan.processor(node, evaluator.channel)
        return then(getattr(processor, node.stage.method)(**by_argument(arguments)))


def draw(node: Node, evaluator: SpanEvaluator, figure: "Figure") -> None:
    try:
        call_once(node, evaluator, lambda nothing: None, figure=figure)
    except ChannelError as error:
        raise ProcessorError(
            f"{node.step.name} could not draw channel {evaluator.channel}: {error}"
        ) from error


def _picture(index: int, evaluator: SpanEvaluator) -> dict[str, bytes]:
    """A plot that fails is left to the report, which tries it again and shows why."""
    node = next(node for node in evaluator.plan.nodes if node.index == index)
    plot = Plot(node.step.name, node.provides[0], partial(draw, node, evaluator))
    with suppress(Exception):
        return {PICTURE: installed().hook.chainrun_picture(plot=plot)}
    return {}


def _learn(node: Node, evaluator: SpanEvaluator) -> bytes:
    if node.provides == (WINDOW,) and (fixed := evaluator.plan.fixed_window(evaluator.channel)):
        return encode(fixed)
    blob: bytes = call_once(node, evaluator, encode)
    if node.provides == (WINDOW,):
        plan, channel = evaluator.plan, evaluator.channel
        plan.check_rates(channel, decode(blob))
        check_lengths(plan.chain, {channel: plan.info(plan.main, channel).rate_hz}, decode(blob))
    return blob


def _make_tables(phase: Pass, job: Job, evaluator: SpanEvaluator) -> dict[str, bytes]:
    segments = evaluator.plan.info(phase.input, job.channel).segments
    if evaluator.plan.by_record:
        spans = [
            Span(
                job.start, job.stop, min(int(segments[0, 0]), job.start), max(int(segments[-1, 1]), job.stop)
            )
        ]
    else:
        spans = list(spans_between(segments, job.start, job.stop))
    by_span = [evaluator.evaluate(phase.tables, span) for span in spans]
    made = {}
    for table, parts in zip(phase.tables, zip(*by_span, strict=True), strict=True):
        if table.node is None:
            made[table.key] = encode(Table.concat(parts))
            continue
        with naming_the_step(table.node, f"channel {job.channel}, samples {job.start} to {job.stop},"):
            made[table.key] = encode(Table.concat(parts))
    return made
