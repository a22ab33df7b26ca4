"""Runs the engine's tasks in a pool of processes on this machine."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from chainrun.core.compiled.loops import tell_of_compiling, telling
from chainrun.core.execution.tasks import Done, Task
from chainrun.core.execution.workers import Answer, Parcel, WorkerError, attempt, one_blas_thread, unwrap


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
                if isinstance(answer := self._receive(pipe, busy[pipe]), bool):
                    tell_of_compiling(answer)
                    continue
                del busy[pipe]
                finished.append(unwrap(answer))
                feed(pipe)
            yield from finished

    def _receive(self, pipe: Connection, task: Task) -> Answer | bool:
        try:
            answer: Answer | bool = pipe.recv()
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
    with one_blas_thread(), telling(pipe.send), suppress(EOFError, OSError):
        while True:
            answer = attempt(worker, pipe.recv())
            sys.stdout.flush()  # Workers end by a kill, which would lose what a processor printed.
            pipe.send(answer)


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
