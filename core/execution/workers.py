"""Runs the engine's tasks in this process, or in a pool of processes on this machine."""

from __future__ import annotations

import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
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


@dataclass(frozen=True)
class Pool:
    """Each process has one task at a time. Unlike the standard pools, this one can be stopped at once."""

    processes: dict[Connection, BaseProcess]

    @property
    def workers(self) -> int:
        return len(self.processes)

    def map(self, tasks: Iterable[Task]) -> Iterator[list[Done]]:
        waiting = iter(tasks)
        busy: dict[Connection, Task] = {}

        def feed(pipe: Connection) -> None:
            if (task := next(waiting, None)) is not None:
                busy[pipe] = task
                with suppress(OSError):  # A dead worker shows when its answer is read.
                    pipe.send(task)

        for pipe in self.processes:
            feed(pipe)
        while busy:
            ready = wait(list(busy))
            finished = []
            for pipe in [pipe for pipe in busy if pipe in ready]:
                finished.append(unwrap(self._receive(pipe, busy.pop(pipe))))
                feed(pipe)
            yield from finished

    def _receive(self, pipe: Connection, task: Task) -> Answer:
        try:
            answer: Answer = pipe.recv()
        except (EOFError, OSError):
            process = self.processes[pipe]
            process.join(timeout=5)
            code = process.exitcode or 0
            cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            raise WorkerError(
                f"a worker process died ({cause}) while on channel {task[0].channel}. If memory ran out, "
                "lower --jobs or chunk_samples."
            ) from None
        return answer


@contextmanager
def local_pool(parcel: Parcel, size: int) -> Iterator[Pool]:
    """Enter this before starting any thread: on Linux it forks, which saves each worker the imports."""
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    processes: dict[Connection, BaseProcess] = {}
    try:
        for _ in range(size):
            try:
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(parcel, theirs), daemon=True)
                process.start()
            except OSError as error:
                raise WorkerError(f"cannot start {size} workers: {error.strerror}. Lower --jobs.") from error
            theirs.close()
            processes[ours] = process
        yield Pool(processes)
    finally:
        for process in processes.values():
            process.kill()
        for pipe, process in processes.items():
            process.join()
            pipe.close()


def _serve(parcel: Parcel, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent answers it.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    # Unpickled even after a fork, so that sources open their own files and share no file position.
    worker = parcel.unpack()
    with one_blas_thread(), suppress(EOFError, OSError):
        while True:
            answer = attempt(worker, pipe.recv())
            sys.stdout.flush()  # Workers end by a kill, which would lose what a processor printed.
            pipe.send(answer)


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
