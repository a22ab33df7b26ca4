"""Takes a prepared chain through the engine to an output file and a report."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from chainrun.core.compiled.loops import telling
from chainrun.core.config.registry import installed
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.local_pool import local_pool
from chainrun.core.execution.store import Store
from chainrun.core.execution.tasks import Executor, Worker
from chainrun.core.execution.workers import Parcel, Serial, WorkerError, one_blas_thread
from chainrun.core.model.errors import InputError, ProcessorError, Status
from chainrun.core.model.outcome import ENGINE_COLUMNS, ChannelOutcome, ReportContent
from chainrun.core.planning.recorded_columns import as_record
from chainrun.core.running import provenance
from chainrun.core.running.destination import (
    REPORT_MARK,
    check_destination,
    last_bytes,
)
from chainrun.core.running.learned import Lineages
from chainrun.core.running.prepare import Prepared, data_files
from chainrun.core.running.request import Finished, Request
from chainrun.core.running.safe_output import exclusive, replacing
from chainrun.core.running.stored_products import StoredProducts
from chainrun.core.running.terminal import Terminal, failure_lines
from chainrun.core.running.work_file import work_file


def execute(
    prepared: Prepared,
    request: Request,
    terminal: Terminal,
    keep: Callable[[StoredProducts, provenance.Record], None] = lambda stored, record: None,
) -> Finished:
    """`keep` may take what it wants from the store, before that is deleted."""
    check_destination(prepared, request)
    with exclusive(request.output):
        check_destination(prepared, request)  # Again: another run may have finished meanwhile.
        with (
            work_file(prepared, request, terminal) as store,
            executor_of(prepared, request.jobs, request.client, terminal) as executor,
        ):
            explain = partial(_report_failure, prepared, executor, request, terminal)
            stored, record = run_engine(prepared, store, executor, terminal, explain)
            with replacing(request.output) as handle:
                _write_output(stored, prepared.lineages, record, handle)
            page, problems = _report(_content(prepared, stored, record), stored, executor, request, terminal)
            keep(stored, record)
    warnings, headline = [*prepared.warnings, *problems], stored.combined_headline()
    return Finished(request.output, page, stored.outcomes, prepared.simulated, warnings, headline=headline)


def run_engine(
    prepared: Prepared,
    store: Store,
    executor: Executor,
    terminal: Terminal,
    explain: Callable[[StoredProducts], list[str]] = lambda stored: [],
) -> tuple[StoredProducts, provenance.Record]:
    """Fills the store, and returns it with the whole provenance. `explain` adds to a run's failure."""
    engine = Engine(prepared.plan, store)
    store.add(prepared.seeds(prepared.plan.channels))
    with terminal.progress() as progress:
        engine.run(executor, progress)
    stored = StoredProducts(engine)
    if all(outcome.status for outcome in stored.outcomes):
        terminal.channel_warnings(stored.outcomes)
        raise InputError(
            "\n  ".join(["no channel is usable.", *failure_lines(stored.outcomes), *explain(stored)])
        )
    notes = [*prepared.warnings, *prepared.notes]
    # The store keeps the digests, so that a run that is resumed only to write its output reads no sample.
    if (digests := store.label("sample_digests")) is None:
        good = [outcome.number for outcome in stored.outcomes if not outcome.status]
        store.set_label(
            "sample_digests", digests := json.dumps({n: prepared.sample_digests(n) for n in good})
        )
    record = provenance.with_outcomes(prepared.provenance, notes, stored.outcomes)
    return stored, {**record, "sample_digests": json.loads(digests), "columns": as_record(stored.columns)}


@contextmanager
def executor_of(prepared: Prepared, jobs: int, client: Any, terminal: Terminal) -> Iterator[Executor]:
    worker = Worker(prepared.plan)
    with one_blas_thread(), telling(terminal.compiling), ExitStack() as stack:
        if client is not None:
            from chainrun.core.execution.dask_cluster import Cluster, Requirements

            used = prepared.provenance["versions"]
            needs = Requirements(
                versions={name: number for name, number in installed().versions.items() if name in used},
                libraries={name: used[name] for name in ("numpy", "scipy")},
                file_sizes={str(path): path.stat().st_size for path in data_files(prepared.file)},
            )
            yield Cluster(client, Parcel.pack(worker, prepared.file.plugins), needs, terminal.note)
        elif jobs > 1:
            yield stack.enter_context(local_pool(Parcel.pack(worker, prepared.file.plugins), jobs))
        else:
            yield Serial(worker)


def _write_output(
    stored: StoredProducts, lineages: Lineages, record: provenance.Record, handle: BinaryIO
) -> None:
    writer = installed().hook.chainrun_writer(handle=handle)
    writer.describe({tree: {**ENGINE_COLUMNS, **own} for tree, own in stored.columns.items()})
    try:
        stored.write(writer)
    except (TypeError, ValueError) as error:
        raise ProcessorError(f"what the chain made cannot be written: {error}") from error
    lineages.write(stored.engine.store, writer)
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


def _content(prepared: Prepared, stored: StoredProducts, record: provenance.Record) -> ReportContent:
    return ReportContent(
        title=prepared.file.chain.name,
        simulated=prepared.simulated,
        notes=record["notes"],
        provenance=record,
        channels=stored.outcomes,
        detailed=_detailed(prepared.file.detail, stored.outcomes),
        plots=stored.plots,
        combined_plots=stored.combined_plots(),
    )


def _report_failure(
    prepared: Prepared, executor: Executor, request: Request, terminal: Terminal, stored: StoredProducts
) -> list[str]:
    """Write the report of a run that no calibration served, since its plots show why. Return where it is."""
    if not any(
        each.status is Status.NO_CALIBRATION and stored.plots(each.number) for each in stored.outcomes
    ):
        return []
    record = provenance.with_outcomes(
        prepared.provenance, [*prepared.warnings, *prepared.notes], stored.outcomes
    )
    page, _ = _report(_content(prepared, stored, record), stored, executor, request, terminal)
    return [f"No output was written, but {page} shows what was found."] if page else []


def _report(
    content: ReportContent, stored: StoredProducts, executor: Executor, request: Request, terminal: Terminal
) -> tuple[Path | None, list[str]]:
    """The page that was written, if any, and warnings. The output is safe by now, whatever happens here."""
    run = json.dumps(provenance.fingerprint(content.provenance), sort_keys=True)
    mark = REPORT_MARK + hashlib.sha256(run.encode()).hexdigest()[:16].encode() + b" -->\n"
    problems = []
    if request.writes_report:
        try:
            with terminal.progress() as progress:
                progress("Drawing the report", 0, 0)
                if executor.workers > 1:
                    with suppress(WorkerError):  # What is left is drawn here.
                        stored.draw_ahead(content.detailed, executor)
                html = installed().hook.chainrun_report(content=content)
            with replacing(request.page) as handle:
                handle.write(html.encode(errors="replace") + b"\n" + mark)
            return request.page, []
        except Exception as error:
            problems.append(
                f"{request.output} is complete, but its report failed: {type(error).__name__}: {error}"
            )
    if REPORT_MARK in (tail := last_bytes(request.page)) and mark not in tail:
        problems.append(f"{request.page} is the report of an earlier run, not of this one.")
    return None, problems
