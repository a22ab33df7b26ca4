"""Runs the phases of a plan, leaving all that they make in a store."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

from chainrun.core.execution.across import Joiner
from chainrun.core.execution.codec import encode
from chainrun.core.execution.store import Store
from chainrun.core.execution.tasks import Done, Executor, Job, Task, Worker
from chainrun.core.model.context import Message
from chainrun.core.model.errors import Status
from chainrun.core.model.spans import chunks, record_chunks
from chainrun.core.planning.graph import Node, Product, joins_behind, results_behind, upstream
from chainrun.core.planning.lineage import inputs_read
from chainrun.core.planning.plan import Plan
from chainrun.core.planning.schedule import Across, Learn, Pass, Phase

Progress = Callable[[str, int, int], None]
"""Takes what is being done, and how many of how many jobs are finished."""

# Bundles save messages between processes, but a killed run loses a whole one.
_MOST_JOBS_A_TASK = 16
# With fewer, workers would stand idle at the end of a phase.
_TASKS_A_WORKER = 16


class Engine:
    """Jobs that are already in the store are skipped, so running again resumes."""

    def __init__(self, plan: Plan, store: Store) -> None:
        self.plan, self.store = plan, store
        self._joiners: dict[Node, Joiner] = {}

    def run(self, executor: Executor | None = None, progress: Progress | None = None) -> None:
        """Without an executor, all work is done in this process."""
        self.store.add(self._unready_channels())
        for number, phase in enumerate(self.plan.phases):
            failed = self.store.failures(before_phase=number)
            channels = [channel for channel in self.plan.channels if channel not in failed]
            jobs = self._jobs(number, phase, channels)
            finished = self.store.finished(number)
            left = [job for job in jobs if (job.channel, job.start) not in finished]
            count = len(jobs) - len(left)
            tell = partial(progress or (lambda *_: None), _label(phase))
            tell(count, len(jobs))
            for answers in self._answers(phase, left, executor):
                self.store.add(answers)
                count += len(answers)
                tell(count, len(jobs))

    def given(
        self, channel: int, results: Collection[Product], tables: Collection[Product] = ()
    ) -> dict[str, bytes]:
        """Those of the results that are known so far, and the whole tables, encoded."""
        known = {p.key: blob for p in results if (blob := self.store.result(p.key, channel)) is not None}
        return known | {table.key: encode(self.store.table(table.key, channel)) for table in tables}

    def given_to(self, channel: int, nodes: Collection[Node]) -> dict[str, bytes]:
        """All that these methods need to make their results or plots for one channel, encoded."""
        reads = [need for node in nodes for need in node.reads]
        given = self.given(channel, results_behind(reads), {t for node in nodes for t in node.gathers})
        for join in joins_behind(reads):
            given |= self._joiner(join).neighbours_of(channel)
        return given

    def _joiner(self, node: Node) -> Joiner:
        if node not in self._joiners:
            self._joiners[node] = Joiner(self.plan, self.store, node)
        return self._joiners[node]

    def _unready_channels(self) -> Iterator[Done]:
        inputs = {
            self.plan.main,
            *inputs_read(node for node in self.plan.nodes if node not in self.plan.reused),
        }
        for channel in self.plan.channels:
            found = [self.plan.readiness(input, channel) for input in sorted(inputs)]
            warnings = [Message("modules", remark, True) for status, remark in found if remark and not status]
            status, reason = next((each for each in reversed(found) if each[0]), (Status.GOOD, ""))
            if status or warnings:
                yield Done(Job(-1, channel), {}, warnings, status, reason)

    def _jobs(self, number: int, phase: Phase, channels: Sequence[int]) -> list[Job]:
        if isinstance(phase, Learn):
            return [Job(number, channel) for channel in channels]
        if isinstance(phase, Across):
            return self._joiner(phase.node).jobs() if channels else []
        input = phase.input
        infos = {channel: self.plan.info(input, channel) for channel in channels}
        segments = {channel: info.segments for channel, info in infos.items()}
        if self.plan.by_record:
            segments = {n: self.plan.sources[input].record_bounds(info.number) for n, info in infos.items()}
        cut, size = record_chunks if self.plan.by_record else chunks, self.plan.chain.chunk_samples
        jobs = [
            Job(number, channel, *chunk) for channel in channels for chunk in cut(segments[channel], size)
        ]
        # Time first: channels that were recorded together are usually stored together.
        return sorted(jobs, key=lambda job: job.start)

    def _answers(self, phase: Phase, jobs: Sequence[Job], executor: Executor | None) -> Iterator[list[Done]]:
        worker = Worker(self.plan)
        if isinstance(phase, Across):
            together: dict[int, list[Job]] = {}
            for job in jobs:
                together.setdefault(job.start, []).append(job)
            return (self._joiner(phase.node).do(group) for group in together.values())
        if isinstance(phase, Pass) and phase.kept:
            return ([self._from_kept(worker, phase, job)] for job in jobs)
        tasks = self._tasks(phase, jobs, executor.workers if executor else 1)
        return executor.map(tasks) if executor else map(worker, tasks)

    def _tasks(self, phase: Learn | Pass, jobs: Sequence[Job], workers: int) -> Iterator[Task]:
        if isinstance(phase, Learn):
            own = [node.products[0] for node in phase.nodes]  # Some channels may have them already.
            for job in jobs:
                known = self.given_to(job.channel, phase.nodes) | self.given(job.channel, own)
                yield (replace(job, given=known),)
            return
        results = results_behind(phase.tables)
        size = min(max(len(jobs) // (max(workers, 1) * _TASKS_A_WORKER), 1), _MOST_JOBS_A_TASK)
        for first in range(0, len(jobs), size):
            bundle = jobs[first : first + size]
            given = {n: self.given(n, results) for n in {job.channel for job in bundle}}
            yield tuple(replace(job, given=given[job.channel]) for job in bundle)

    def _from_kept(self, worker: Worker, phase: Pass, job: Job) -> Done:
        kept = upstream(phase.tables, phase.kept) & phase.kept
        readers = {table: partial(self.store.table, table.key, job.channel) for table in kept}
        given = self.given(job.channel, results_behind(phase.tables, phase.kept))
        return worker.do(replace(job, given=given), readers)


def _label(phase: Phase) -> str:
    if isinstance(phase, Learn):
        return "Learning " + ", ".join(dict.fromkeys(node.provides[0] for node in phase.nodes))
    if isinstance(phase, Across):
        return phase.node.step.name
    return f"{'Refining' if phase.kept else 'Processing'} {phase.input}"
