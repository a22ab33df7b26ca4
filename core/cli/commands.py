"""What each flag of the command line does."""

import math
import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from chainrun.core.config.chain_file import ChainFile, Settings, load_chain, registry_of
from chainrun.core.config.registry import installed
from chainrun.core.config.remote import without_secrets
from chainrun.core.config.yaml_tree import Origin, YamlNode, from_flag
from chainrun.core.execution.workers import WorkerError, one_blas_thread
from chainrun.core.library.reuse import prepare_reusing
from chainrun.core.model.errors import (
    ChainError,
    ChainrunError,
    InputError,
    OutputError,
    ProcessorError,
    did_you_mean,
)
from chainrun.core.model.options import Length
from chainrun.core.model.source import Source
from chainrun.core.model.stream import Array
from chainrun.core.model.table import Table
from chainrun.core.running.destination import check_destination, require_hook
from chainrun.core.running.execute import execute
from chainrun.core.running.prepare import Prepared, check_subset, files_read, prepare, some_numbers
from chainrun.core.running.printing import say
from chainrun.core.running.request import Request
from chainrun.core.running.safe_output import check_writable, exclusive, replacing
from chainrun.core.running.stretch import stretch
from chainrun.core.running.terminal import Terminal

# A drawn stretch is held whole, raw and filtered: about 200 MB.
LONGEST_DRAWN = 2**24
_PICTURES = (".png", ".pdf", ".svg")


def dispatch(arguments: Namespace) -> int:
    """Do what the flags ask for, and return the exit status."""
    try:
        return _dispatch(arguments)
    except MemoryError as error:
        raise ProcessorError(
            "the run has used up the memory. Lower `chunk_samples`, or a length such as that of waveforms."
        ) from error
    except ChainrunError as error:
        # A URL may have been typed where only a local file will do, as after --reuse.
        error.args = (without_secrets(str(error)),)
        raise


def _dispatch(arguments: Namespace) -> int:
    settings = [(key, from_flag(value, Origin(f"--set {key}", Path.cwd()))) for key, value in arguments.set]
    if arguments.list or arguments.describe or arguments.inspect:
        from chainrun.core.cli.inspection import inspect_file
        from chainrun.core.cli.reference import describe, listing

        registry = registry_of(arguments.chain) if arguments.chain else installed()
        if arguments.inspect:
            say(without_secrets(inspect_file(arguments.inspect, settings, registry)))
        else:
            say(listing(registry) if arguments.list else describe(arguments.describe, registry))
        return 0
    if arguments.view:
        from chainrun.core.cli.viewing import view

        view(arguments)
        return 0
    load = partial(load_chain, arguments.chain, _given(arguments.input), settings)
    terminal = Terminal(quiet=arguments.quiet)
    if arguments.export is not None:
        _export(load(), arguments, terminal)
        return 0
    reuse = arguments.reuse
    prepared = prepare(load()) if reuse is None else prepare_reusing(load, Path(os.path.expanduser(reuse)))
    terminal.opening(prepared)
    if arguments.draw is not None:
        _draw(prepared, arguments, terminal)
        return 0
    return _run(prepared, arguments, terminal)


def _given(pairs: Sequence[tuple[str, str]]) -> Settings:
    """An input that is given several times has several files."""
    paths: dict[str, list[YamlNode]] = {}
    for name, text in pairs:
        paths.setdefault(name, []).append(YamlNode(text, Origin(f"--input {name}", Path.cwd()), text))
    return [(name, YamlNode(nodes, nodes[0].origin)) for name, nodes in paths.items()]


def _output(arguments: Namespace, default: str) -> Path:
    if arguments.output is not None and not os.path.basename(arguments.output):
        raise OutputError(f"-o '{arguments.output}' names no file. Write, say, {arguments.output}{default}.")
    return Path(os.path.expanduser(arguments.output or default))


def _run(prepared: Prepared, arguments: Namespace, terminal: Terminal) -> int:
    output = _output(arguments, f"{prepared.file.chain.name}.root")
    with ExitStack() as stack:
        client = None
        if arguments.scheduler is not None and not arguments.check:
            from chainrun.core.execution.dask_cluster import connected

            client = stack.enter_context(connected(arguments.scheduler))
        request = Request(
            output, arguments.jobs, client, arguments.force, arguments.resume, not arguments.no_report
        )
        if arguments.check:
            _check(prepared, request, terminal)
            return 0
        try:
            run = execute(prepared, request, terminal)
        except (KeyboardInterrupt, WorkerError) as error:
            if os.path.exists(request.work):
                error.add_note(f"The finished tasks are kept in {request.work}. Add --resume to continue.")
            raise
    terminal.closing(run)
    return run.exit_status


def _check(prepared: Prepared, request: Request, terminal: Terminal) -> None:
    plan = prepared.plan
    terminal.note(f"  steps: {', '.join(step.name for step in plan.chain.steps)}")
    terminal.note(f"  channels: {some_numbers(plan.channels)}")
    terminal.note(f"  tables: {', '.join([*(table.name for table in plan.written), 'summary'])}")
    try:
        check_destination(prepared, request)
    except OutputError as error:
        terminal.warn(f"a run would stop here: {error}")
    terminal.note("The chain and its inputs are in order. No sample was processed, and nothing was written.")


@contextmanager
def _new_file(path: Path, file: ChainFile, force: bool) -> Iterator[BinaryIO]:
    check_writable(path, files_read(file))
    with exclusive(path):
        if path.exists() and not force:
            raise OutputError(f"{path} exists. Replace it with --force, or choose another name with -o.")
        with replacing(path) as handle, one_blas_thread():
            yield handle


class _Subset(Source):
    """Some channels of a source, and all of its auxiliary ones."""

    def __init__(self, whole: Source, numbers: Sequence[int]) -> None:
        self._whole = whole
        self.channels = {n: info for n, info in whole.channels.items() if n in numbers or info.auxiliary}
        self.tables, self.simulated, self.numbered = whole.tables, whole.simulated, whole.numbered
        self.holds_records = whole.holds_records

    def read(self, channel: int, start: int, stop: int) -> Array:
        return self._whole.read(channel, start, stop)

    def read_table(self, name: str, channel: int, start: int, stop: int) -> Table:
        return self._whole.read_table(name, channel, start, stop)

    def record_bounds(self, channel: int) -> Array:
        return self._whole.record_bounds(channel)

    def read_records(self, channel: int, first: int, last: int) -> Array:
        return self._whole.read_records(channel, first, last)


def _export(file: ChainFile, arguments: Namespace, terminal: Terminal) -> None:
    name = arguments.export
    if name not in file.inputs:
        raise ChainError(f"--export: the chain has no input '{name}'. {did_you_mean(name, file.inputs)}")
    path, input = _output(arguments, f"{file.chain.name}_{name}.root"), file.inputs[name]
    export = require_hook("chainrun_export", "writes the native layout")
    with _new_file(path, file, arguments.force) as handle, terminal.progress() as progress:
        source = input.open()
        if not source.has_stream:
            raise InputError(f"--export: the input '{name}' holds tables and no samples.")
        check_subset(file, name, source)
        progress(f"Writing {path}", 0, 0)
        export(source=_Subset(source, input.channels) if input.channels else source, handle=handle)
    terminal.note(f"Wrote the {'simulated ' * source.simulated}input '{name}' to {path}.")


def _draw(prepared: Prepared, arguments: Namespace, terminal: Terminal) -> None:
    plan = prepared.plan
    channel, start, stop = _stretch_asked(arguments.draw, prepared)
    path = _output(arguments, f"{prepared.file.chain.name}.png")
    if path.suffix.lower() not in _PICTURES:
        raise OutputError(f"--draw writes a picture: end {path} with {', '.join(_PICTURES)}.")
    draw = require_hook("chainrun_draw", "draws")
    with _new_file(path, prepared.file, arguments.force) as handle, terminal.progress() as progress:
        progress(f"Drawing channel {channel}", 0, 0)
        products = stretch(plan, channel, start, stop, prepared.seeds([channel]))
        title, rate_hz = f"{prepared.title}, channel {channel}", plan.info(plan.main, channel).rate_hz
        handle.write(draw(title=title, rate_hz=rate_hz, products=products, suffix=path.suffix.lower()))
    terminal.note(f"Wrote {path}{' from simulated data' * prepared.simulated}.")


def _stretch_asked(text: str, prepared: Prepared) -> tuple[int, int, int]:
    plan = prepared.plan
    try:
        number, first, last = text.split(":")
        channel, edges = int(number), (Length.parse(first), Length.parse(last))
    except ValueError as error:
        raise ChainError(
            f"--draw {text}: expected CHANNEL:START:STOP, as in 1:5000:9000 or 1:40s:72s."
        ) from error
    if channel not in plan.channels:
        raise ChainError(
            f"--draw {text}: there is no channel {channel}. Choose from: {some_numbers(plan.channels)}."
        )
    if math.isnan(rate_hz := plan.info(plan.main, channel).rate_hz) or not plan.sources[plan.main].has_stream:
        raise InputError(f"--draw: the input '{plan.main}' holds tables and no samples.")
    # A time is capped first, so that no product overflows. The check below refuses one that was.
    start, stop = (replace(edge, value=min(edge.value, 1e200)).samples(rate_hz) for edge in edges)
    if not 0 < stop - start <= LONGEST_DRAWN or stop >= 2**63:
        raise ChainError(f"--draw {text}: STOP must come 1 to {LONGEST_DRAWN:,} samples after START.")
    return channel, start, stop
