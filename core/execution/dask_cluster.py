"""Runs the engine's tasks on dask.distributed."""

import os
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import islice
from typing import Any

from chainrun.core.config.registry import installed
from chainrun.core.execution.tasks import Done, Task
from chainrun.core.execution.workers import Parcel, WorkerError, attempt, one_blas_thread, unwrap
from chainrun.core.model.errors import ChainrunError

# Enough that no worker waits for the scheduler; more would pile answers up in memory.
_TASKS_A_THREAD = 3
# Counting is a call to the scheduler, too slow to make for each task.
_RECOUNT_WORKERS_S = 2.0
# The workers of a cluster mostly share one fault.
_WORKERS_NAMED = 5

_this_thread = threading.local()


@dataclass(frozen=True)
class Requirements:
    """What a worker must have to give the answers that this process would."""

    versions: Mapping[str, str]
    file_sizes: Mapping[str, int]
    libraries: Mapping[str, str] = field(default_factory=dict)

    def unmet(self) -> str | None:
        here = installed()
        for package, wanted in self.versions.items():
            if package not in here.versions:
                return " ".join([f"lacks the plugin package {package} {wanted}.", *here.broken])
            if here.versions[package] != wanted:
                return f"has {package} {here.versions[package]}, not {wanted}."
        for library, wanted in self.libraries.items():
            if version(library) != wanted:
                return f"has {library} {version(library)}, not {wanted}."
        for path, size in self.file_sizes.items():
            if not os.path.isfile(path) or os.path.getsize(path) < size:
                return f"cannot see {path}, or sees a shorter file there."
        return None


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise ChainrunError(
            "--scheduler needs dask. Install chainrun with its extra: chainrun[dask]."
        ) from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ChainrunError(
            f"cannot reach a dask scheduler at {address}: {error}. "
            "Give the address that `dask scheduler` prints."
        ) from error
    with client:
        yield client


class Cluster:
    """Workers may come and go: dask gives the tasks of a lost worker to another."""

    def __init__(self, client: Any, parcel: Parcel, needs: Requirements, note: Callable[[str], None]) -> None:
        self._client = client
        self._run = f"chainrun-{uuid.uuid4().hex}"
        self._last_count = (-_RECOUNT_WORKERS_S, 0)
        with _lost_cluster_explained():
            self._check_workers(needs)
            if not self._threads():
                note("The scheduler has no workers yet. Waiting for some.")
            # A task rather than scattered data: it reaches each worker once, and outlives any of them.
            with warnings.catch_warnings(action="ignore"):
                self._parcel = client.submit(bytes, pickle.dumps((needs, parcel)), key=f"{self._run}-plan")

    @property
    def workers(self) -> int:
        with _lost_cluster_explained():
            return max(self._threads(), 1)

    def map(self, tasks: Iterable[Task]) -> Iterator[list[Done]]:
        from distributed import as_completed

        waiting = iter(tasks)
        flying = as_completed(loop=self._client.loop, with_results=True, raise_errors=True)
        try:
            while True:
                room = max(_TASKS_A_THREAD * self.workers - flying.count(), 0)
                # As bytes, or dask would search each task for futures.
                batch = [pickle.dumps(task) for task in islice(waiting, room)]
                with _lost_cluster_explained():
                    flying.update(
                        [
                            self._client.submit(_work, self._run, self._parcel, task, pure=False)
                            for task in batch
                        ]
                    )
                    if flying.is_empty():
                        return
                    _, answer = next(flying)
                    if isinstance(answer, BaseException):
                        raise answer
                yield unwrap(pickle.loads(answer))
        finally:
            flying.clear()

    def _threads(self) -> int:
        counted_at, count = self._last_count
        if time.monotonic() - counted_at > _RECOUNT_WORKERS_S:
            count = sum(self._client.nthreads().values())
            self._last_count = (time.monotonic(), count)
        return count

    def _check_workers(self, needs: Requirements) -> None:
        # First through the standard library alone, which works where chainrun is missing or differs.
        ours = needs.versions["chainrun"]
        problems = {
            address: "lacks chainrun."
            if isinstance(theirs, ImportError)
            else f"has chainrun {theirs}, not {ours}."
            for address, theirs in self._client.run(version, "chainrun", on_error="return").items()
            if theirs != ours and not isinstance(theirs, OSError)
        }
        if not problems:
            answers = self._client.run(needs.unmet, on_error="return").items()
            problems = {
                address: str(text) for address, text in answers if text and not isinstance(text, OSError)
            }
        if problems:
            raise _worker_error(
                [f"The worker {address} {text}" for address, text in sorted(problems.items())]
            )


def _worker_error(problems: Sequence[str]) -> ChainrunError:
    more = len(problems) - _WORKERS_NAMED
    lines = ["every worker needs the same packages, and the same files at the same paths, as this process."]
    return ChainrunError(
        "\n  ".join([*lines, *problems[:_WORKERS_NAMED], *[f"And {more} more."] * (more > 0)])
    )


@contextmanager
def _lost_cluster_explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise WorkerError(
            f"one task killed several workers in a row, the last being {error.last_worker.address}. "
            "If memory ran out, lower chunk_samples or raise the workers' limit."
        ) from error
    except ChainrunError:
        raise
    except (Exception, CancelledError) as error:
        raise WorkerError(f"the dask cluster failed ({type(error).__name__}: {error}).") from error


def _work(run: str, parcel: bytes, task: bytes) -> bytes:
    """Runs on a worker. Each of its threads has its own copy of the sources, and so its own open files."""
    if getattr(_this_thread, "run", None) != run:
        needs, packed = pickle.loads(parcel)
        if problem := needs.unmet():  # This worker joined after the check.
            from distributed import get_worker

            return pickle.dumps(_worker_error([f"The worker {get_worker().address} {problem}"]))
        one_blas_thread()  # Not undone: other threads may be in the middle of a task.
        _this_thread.worker, _this_thread.run = packed.unpack(), run
    return pickle.dumps(attempt(_this_thread.worker, pickle.loads(task)))
