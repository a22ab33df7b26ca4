"""Takes a prepared chain through the engine to an output file and a report."""

from __future__ import annotations

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from chainrun.core.config.registry import installed
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.store import Store
from chainrun.core.execution.tasks import Executor, Worker
from chainrun.core.execution.workers import Parcel, Serial, local_pool, one_blas_thread
from chainrun.core.model.errors import ChainError, ChainrunError, InputError, OutputError, ProcessorError
from chainrun.core.model.outcome import ChannelOutcome, ReportContent
from chainrun.core.running import provenance
from chainrun.core.running.prepare import Prepared, data_files, files_read
from chainrun.core.running.safe_output import beside, cannot_write, check_writable, exclusive, replacing
from chainrun.core.running.stored_products import Harvest
from chainrun.core.running.terminal import Terminal, failure_lines

SOME_CHANNELS_FAILED = 3
_REPORT_MARK = b"<!-- chainrun report "
_SQLITE_MARK = b"SQLite format 3"


@dataclass(frozen=True)
class Run:
    """A finished run."""

    output: Path
    report: Path | None
    """None if no report was written."""
    channels: Sequence[ChannelOutcome]
    simulated: bool
    warnings: Sequence[str]
    """Those about the run as a whole. A channel's own are among its `messages`."""

    @property
    def exit_status(self) -> int:
        """0, or 3 if some channels failed."""
        return SOME_CHANNELS_FAILED if any(channel.status for channel in self.channels) else 0


@dataclass(frozen=True)
class Request:
    """Where and how to run. None of this changes a result."""

    output: Path
    jobs: int = 1
    client: Any = None
    force: bool = False
    resume: bool = False
    report: bool = True

    @property
    def work(self) -> Path:
        return beside(self.output, ".work")

    @property
    def page(self) -> Path:
        is_root = self.output.suffix.lower() == ".root"
        return self.output.with_suffix(".html") if is_root else beside(self.output, ".html")

    @property
    def writes_report(self) -> bool:
        return self.report and bool(installed().hook.chainrun_report.get_hookimpls())


def execute(prepared: Prepared, request: Request, terminal: Terminal) -> Run:
    check_destination(prepared, request)
    with exclusive(request.output), one_blas_thread():
        check_destination(prepared, request)  # Again: another run may have finished meanwhile.
        with _work_file(prepared, request, terminal) as store:
            engine = Engine(prepared.plan, store)
            with _executor(prepared, request, terminal) as executor, terminal.progress() as progress:
                engine.run(executor, progress)
            harvest = Harvest(engine)
            if all(outcome.status for outcome in harvest.outcomes):
                terminal.channel_warnings(harvest.outcomes)
                raise InputError("\n  ".join(["no channel is usable.", *failure_lines(harvest.outcomes)]))
            notes = [*prepared.warnings, *prepared.notes]
            record = provenance.with_outcomes(prepared.provenance, notes, harvest.outcomes)
            with replacing(request.output) as handle:
                _write_output(harvest, record, handle)
            content = ReportContent(
                title=prepared.file.chain.name,
                simulated=prepared.simulated,
                notes=notes,
                provenance=record,
                channels=harvest.outcomes,
                detailed=_detailed(prepared.file.detail, harvest.outcomes),
                plots=harvest.plots,
            )
            page, problems = _report(content, request, terminal)
    return Run(request.output, page, harvest.outcomes, prepared.simulated, [*prepared.warnings, *problems])


def check_destination(prepared: Prepared, request: Request) -> None:
    """Refuse, before any work, to replace what this run should not."""
    read = files_read(prepared.file)
    check_writable(request.output, read)
    check_writable(request.work, read)
    require_hook("chainrun_writer", "writes ROOT files")
    if request.writes_report:
        check_writable(request.page, read)
    if request.force:
        return
    fix = "Replace it with --force, or choose another output with -o."
    if _has_content(request.output) and (objection := _objection(prepared, request.output)):
        raise OutputError(f"{request.output} exists, and {objection}. {fix}")
    if request.writes_report and _has_content(request.page) and _REPORT_MARK not in _tail(request.page):
        raise OutputError(f"{request.page} is where the report would go, and is not a chainrun report. {fix}")
    if _has_content(request.work):
        with suppress(OSError), request.work.open("rb") as handle:
            if handle.read(len(_SQLITE_MARK)) != _SQLITE_MARK:
                raise OutputError(
                    f"{request.work} is where finished tasks would go, and is another file. {fix}"
                )


def require_hook(name: str, does: str) -> Any:
    hook = getattr(installed().hook, name)
    if not hook.get_hookimpls():
        raise ChainrunError(" ".join([f"no installed plugin {does}.", *installed().broken]))
    return hook


def _has_content(path: Path) -> bool:
    return os.path.isfile(path) and path.stat().st_size > 0


def _objection(prepared: Prepared, output: Path) -> str | None:
    try:
        earlier = provenance.identity(installed().hook.chainrun_provenance(path=output))
    except (ChainrunError, OSError, LookupError, TypeError, AttributeError):
        return "is not an output of chainrun"
    changes = provenance.differences(earlier, provenance.identity(prepared.provenance))
    return f"another chain or other inputs made it: {changes}" if changes else None


@contextmanager
def _work_file(prepared: Prepared, request: Request, terminal: Terminal) -> Iterator[Store]:
    """The store, which stays on disk only if --resume could get further."""
    path, fingerprint = request.work, provenance.fingerprint(prepared.provenance)

    def remove() -> None:
        for ending in ("-wal", "-journal", ""):
            beside(path, ending).unlink(missing_ok=True)

    resuming = request.resume and _has_content(path)
    if request.resume and not resuming:
        terminal.note(f"There is no {path} to resume from. Starting from the beginning.")
    elif not resuming and _has_content(path):
        terminal.note(f"Discarding the unfinished run in {path}, since --resume was not given.")
    keep = resuming
    try:
        if not resuming:
            remove()
        with closing(Store(path)) as store:
            if (earlier := store.label("fingerprint")) is None:
                store.set_label("fingerprint", json.dumps(fingerprint))
            elif changes := provenance.differences(json.loads(earlier), fingerprint):
                raise OutputError(f"cannot resume from {path}: {changes}. Leave out --resume to start again.")
            else:
                terminal.note(f"Resuming from {path}.")
            try:
                yield store
            except (ChainError, InputError, ProcessorError):
                raise  # These would come again.
            except BaseException:
                keep = True
                keep = resuming or bool(store.finished(0))  # If even this fails, the file stays.
                raise
            keep = False
    except (sqlite3.OperationalError, OSError) as error:
        raise cannot_write(path, error) from error
    except sqlite3.DatabaseError as error:
        raise OutputError(f"{path} is damaged ({error}). Run again without --resume.") from error
    finally:
        if not keep:
            with suppress(OSError):
                remove()


@contextmanager
def _executor(prepared: Prepared, request: Request, terminal: Terminal) -> Iterator[Executor]:
    worker = Worker(prepared.plan)
    with ExitStack() as stack:
        if request.client is not None:
            from chainrun.core.execution.dask_cluster import Cluster, Requirements

            used = prepared.provenance["versions"]
            needs = Requirements(
                versions={name: number for name, number in installed().versions.items() if name in used},
                file_sizes={str(path): path.stat().st_size for path in data_files(prepared.file)},
            )
            yield Cluster(request.client, Parcel.pack(worker, prepared.file.plugins), needs, terminal.note)
        elif request.jobs > 1:
            yield stack.enter_context(local_pool(Parcel.pack(worker, prepared.file.plugins), request.jobs))
        else:
            yield Serial(worker)


def _write_output(harvest: Harvest, record: provenance.Record, handle: BinaryIO) -> None:
    writer = installed().hook.chainrun_writer(handle=handle)
    try:
        harvest.write(writer)
    except (TypeError, ValueError) as error:
        raise ProcessorError(f"what the chain made cannot be written: {error}") from error
    writer.put("provenance", json.dumps(record, indent=1))
    writer.close()


def _detailed(wanted: int | tuple[int, ...], outcomes: Sequence[ChannelOutcome]) -> list[int]:
    """Given only a count: up to half of it goes to channels in trouble, the rest to the first others."""
    numbers = [outcome.number for outcome in outcomes]
    if isinstance(wanted, tuple):
        return [number for number in wanted if number in numbers]
    troubled = [o.number for o in outcomes if o.status or any(said.is_warning for said in o.messages)]
    others = sorted(set(numbers) - set(troubled))
    return sorted(list(dict.fromkeys([*troubled[: wanted // 2], *others, *troubled]))[:wanted])


def _report(content: ReportContent, request: Request, terminal: Terminal) -> tuple[Path | None, list[str]]:
    """The page that was written, if any, and warnings. The output is safe by now, whatever happens here."""
    run = json.dumps(provenance.fingerprint(content.provenance), sort_keys=True)
    mark = _REPORT_MARK + hashlib.sha256(run.encode()).hexdigest()[:16].encode() + b" -->\n"
    problems = []
    if request.writes_report:
        try:
            with terminal.progress() as progress:
                progress("Drawing the report", 0, 0)
                html = installed().hook.chainrun_report(content=content)
            with replacing(request.page) as handle:
                handle.write(html.encode(errors="replace") + b"\n" + mark)
            return request.page, []
        except Exception as error:
            problems.append(
                f"{request.output} is complete, but its report failed: {type(error).__name__}: {error}"
            )
    if _REPORT_MARK in (tail := _tail(request.page)) and mark not in tail:
        problems.append(f"{request.page} is the report of an earlier run, not of this one.")
    return None, problems


def _tail(path: Path) -> bytes:
    if _has_content(path):
        with suppress(OSError), path.open("rb") as handle:
            handle.seek(max(path.stat().st_size - 256, 0))
            return handle.read()
    return b""
