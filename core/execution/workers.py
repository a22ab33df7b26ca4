"""What all executors share: sending a worker to another process, and getting its answer or error back."""

from __future__ import annotations

import io
import os
import pickle
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from chainrun.core.config.registry import LocalPlugin
from chainrun.core.execution.tasks import Done, Task, Worker
from chainrun.core.model.errors import ChainrunError, ProcessorError
from chainrun.core.model.processor import Processor, Stage

Answer = list[Done] | ChainrunError


class WorkerError(ChainrunError):
    """A worker or the cluster was lost. The tasks that were finished still hold."""

    exit_status = 1


def one_blas_thread() -> AbstractContextManager[Any]:
    """Threads change the order of sums, and with it the last digits: results would depend on --jobs."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import_module("scipy.linalg")  # It brings its own BLAS, which can be limited only once loaded.
    limits: AbstractContextManager[Any] = threadpool_limits(1)
    return limits


def attempt(worker: Worker, task: Task) -> Answer:
    """The answers, or one error that can be sent to another process."""
    answers = []
    for job in task:
        try:
            answers += worker((job,))
        except ChainrunError as error:
            return error
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            span = f", samples {job.start} to {job.stop}," if job.stop > job.start else ""
            failure = ProcessorError(
                f"the work on channel {job.channel}{span} failed: {type(error).__name__}: {error} "
                f"({frame.filename}, line {frame.lineno})"
            )
            failure.__cause__ = error
            return failure
    return answers


def unwrap(answer: Answer) -> list[Done]:
    if isinstance(answer, ChainrunError):
        raise answer
    return answer


@dataclass(frozen=True)
class Parcel:
    """A worker as it travels. Its classes may live in local plugins, so these are loaded first."""

    plugins: Sequence[LocalPlugin]
    pickled: bytes = field(repr=False)

    @classmethod
    def pack(cls, worker: Worker, plugins: Sequence[LocalPlugin]) -> Parcel:
        buffer = io.BytesIO()
        try:
            _Packer(buffer, worker).dump(worker)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise ProcessorError(
                f"a reader or a processor of this chain cannot be sent to workers: {error}. Make it "
                "picklable, or run without --jobs and --scheduler."
            ) from error
        return cls(plugins, buffer.getvalue())

    def unpack(self) -> Worker:
        for plugin in self.plugins:
            plugin.load()
        worker: Worker = pickle.loads(self.pickled)
        return worker


class _Packer(pickle.Pickler):
    """Sends a stage by its name, since its reach may be a lambda."""

    def __init__(self, buffer: io.BytesIO, worker: Worker) -> None:
        super().__init__(buffer, pickle.HIGHEST_PROTOCOL)
        self._owners = {id(node.stage): type(node.step.processor) for node in worker.plan.nodes}

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Stage) and id(obj) in self._owners:
            return _stage, (self._owners[id(obj)], obj.method)
        return NotImplemented


def _stage(owner: type[Processor], method: str) -> Stage:
    return next(stage for stage in owner.stages() if stage.method == method)


@dataclass(frozen=True)
class Serial:
    worker: Worker
    workers: int = 1

    def map(self, tasks: Iterable[Task]) -> Iterator[list[Done]]:
        return (unwrap(attempt(self.worker, task)) for task in tasks)
