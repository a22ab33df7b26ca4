"""Runs a chain from Python."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from chainrun.core.config.chain_file import load_chain
from chainrun.core.config.remote import without_secrets
from chainrun.core.config.yaml_tree import Origin, YamlNode, from_python
from chainrun.core.execution.store import Store
from chainrun.core.library.arguments import GivenInput, PathLike, input_node
from chainrun.core.library.finished_run import Run
from chainrun.core.library.products import Products
from chainrun.core.library.reuse import prepare_reusing
from chainrun.core.model.errors import ChainError
from chainrun.core.model.processor import Processor
from chainrun.core.running.execute import execute, executor_of, run_engine
from chainrun.core.running.prepare import Prepared, prepare
from chainrun.core.running.request import Request
from chainrun.core.running.terminal import Terminal, failure_lines, warning_lines


def run(
    chain: PathLike | Sequence[Processor | str | Mapping[str, Any]] | Mapping[str, Any],
    inputs: Mapping[str, GivenInput] | None = None,
    *,
    output: PathLike | Literal[False] | None = None,
    settings: Mapping[str, Any] | None = None,
    jobs: int = 1,
    client: Any = None,
    force: bool = False,
    resume: bool = False,
    report: bool = True,
    quiet: bool = True,
    reuse: PathLike | None = None,
) -> Run:
    """Run a chain, as the command `chainrun` does.

    `chain` is a chain file, a dict of what one holds, or a list of processors. Each input is a path or
    pattern, a list of them, a numpy array of samples, what `open_input` returns, or a dict of what
    `inputs.NAME` holds in a chain file. `settings` takes the keys of `--set`. `output` is NAME.root in the
    current folder by default; with False, no file is written. `client` is a `dask.distributed.Client`.
    `reuse` is an earlier output, from which to take what it learned.

    Raises `ChainrunError` where the command would exit with 1 or 2. If only some channels fail, it returns,
    with a Python warning, and `Run.channels` says which.
    """
    _check_arguments(inputs, output, settings, jobs, client, resume)
    here = Path.cwd()
    given = [
        (name, input_node(value, Origin(f"inputs['{name}']", here))) for name, value in (inputs or {}).items()
    ]
    changed = [
        (str(key), from_python(value, Origin(f"settings['{key}']", here)))
        for key, value in (settings or {}).items()
    ]
    load = partial(load_chain, _chain(chain, here), given, changed)
    if not isinstance(reuse, str | os.PathLike | None):
        raise ChainError("`reuse` is the path of an earlier output, such as `done.output`.")
    if reuse is not None and re.match(r"[\w+]{2,}:/", os.fspath(reuse)):
        raise ChainError(f"`reuse` must be a local file. Download {without_secrets(os.fspath(reuse))} first.")
    prepared = prepare(load()) if reuse is None else prepare_reusing(load, Path(os.path.expanduser(reuse)))
    terminal = Terminal(silent=quiet)
    terminal.opening(prepared)
    if output is False:
        done = _in_memory(prepared, int(jobs), client, terminal)
    else:
        path = Path(os.path.expanduser(output or f"{prepared.file.chain.name}.root")).absolute()
        done = _to_file(prepared, Request(path, int(jobs), client, force, resume, report), terminal)
    terminal.closing(done)
    if quiet:
        failures = [f"failed: {line}" for line in failure_lines(done.channels)]
        for text in [*done.warnings, *warning_lines(done.channels), *failures]:
            warnings.warn(text, stacklevel=2)
    return done


def _check_arguments(
    inputs: object, output: object, settings: object, jobs: object, client: object, resume: bool
) -> None:
    if not isinstance(inputs, Mapping | None):
        raise ChainError("`inputs` gives each input by its name, as in {'data': 'run.root'}.")
    if not isinstance(settings, Mapping | None):
        raise ChainError("`settings` is a dict, as in {'window': 626, 'OptimumTrigger.threshold': 5}.")
    if not (isinstance(output, str | os.PathLike | None) or output is False):
        raise ChainError("`output` is the path of a ROOT file, or False to write none.")
    if resume and output is False:
        raise ChainError("`resume` goes on from the files beside an output, so it needs an `output`.")
    if not isinstance(jobs, int | np.integer) or jobs < 1 or (jobs > 1 and client is not None):
        raise ChainError("`jobs` must be a whole number from 1 up, and is not used together with `client`.")


def _chain(chain: object, here: Path) -> str | YamlNode:
    if isinstance(chain, str | os.PathLike):
        return os.path.expanduser(os.fspath(chain))
    if not isinstance(chain, Mapping | list | tuple):
        raise ChainError(
            "`chain` is a chain file, a dict of what one holds, or a list such as [DataQuality(), "
            f"AveragePulser()]. It cannot be of the type {type(chain).__name__}."
        )
    keys = dict(chain) if isinstance(chain, Mapping) else {"processors": chain}
    if isinstance(steps := keys.get("processors"), list | tuple):
        keys["processors"] = [
            from_python(step, Origin(f"step {number} of the chain", here))
            for number, step in enumerate(steps, 1)
        ]
    if isinstance(inputs := keys.get("inputs"), Mapping):
        keys["inputs"] = {
            name: input_node(value, Origin(f"chain['inputs']['{name}']", here))
            for name, value in inputs.items()
        }
    return from_python(keys, Origin("the chain", here))


def _in_memory(prepared: Prepared, jobs: int, client: Any, terminal: Terminal) -> Run:
    with closing(Store(in_memory=True)) as store, executor_of(prepared, jobs, client, terminal) as executor:
        stored, record = run_engine(prepared, store, executor, terminal)
        products = Products(prepared, stored, record, None)
        headline = stored.combined_headline()
    return Run(
        None, None, stored.outcomes, prepared.simulated, prepared.warnings, products, headline=headline
    )


def _to_file(prepared: Prepared, request: Request, terminal: Terminal) -> Run:
    kept: list[Products] = []
    done = execute(
        prepared,
        request,
        terminal,
        lambda stored, record: kept.append(Products(prepared, stored, record, request.output)),
    )
    return Run(
        done.output, done.report, done.channels, done.simulated, done.warnings, *kept, headline=done.headline
    )
