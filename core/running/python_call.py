"""Runs a chain from Python."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from chainrun.core.config.chain_file import load_chain
from chainrun.core.config.yaml_tree import Origin, YamlNode, from_python
from chainrun.core.model.errors import ChainError
from chainrun.core.model.stream import Array
from chainrun.core.running.execute import execute
from chainrun.core.running.prepare import prepare
from chainrun.core.running.request import Request, Run
from chainrun.core.running.terminal import Terminal, failure_lines, warning_lines

PathLike = str | os.PathLike[str]


def run(
    chain: PathLike,
    inputs: Mapping[str, PathLike | Sequence[PathLike] | Array | Mapping[str, Any]] | None = None,
    *,
    output: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    jobs: int = 1,
    client: Any = None,
    force: bool = False,
    resume: bool = False,
    report: bool = True,
    quiet: bool = True,
) -> Run:
    """Run a chain file, as the command `chainrun` does.

    Each input is a path or pattern, a list of them, a numpy array of samples, or a dict of what
    `inputs.NAME` holds in a chain file. `settings` takes the keys of `--set`. `output` is NAME.root in the
    current folder by default. `client` is a `dask.distributed.Client`.

    Raises `ChainrunError` where the command would exit with 1 or 2. If only some channels fail, it returns,
    with a Python warning, and `Run.channels` says which.
    """
    if not isinstance(inputs, Mapping | None):
        raise ChainError("`inputs` gives each input by its name, as in {'data': 'run.root'}.")
    if not isinstance(jobs, int | np.integer) or jobs < 1 or (jobs > 1 and client is not None):
        raise ChainError("`jobs` must be a whole number from 1 up, and is not used together with `client`.")
    here = Path.cwd()
    given = [
        (name, input_node(value, Origin(f"inputs['{name}']", here))) for name, value in (inputs or {}).items()
    ]
    changed = [
        (key, from_python(value, Origin(f"settings['{key}']", here)))
        for key, value in (settings or {}).items()
    ]
    prepared = prepare(load_chain(os.path.expanduser(chain), given, changed))
    terminal = Terminal(silent=quiet)
    terminal.opening(prepared)
    path = Path(os.path.expanduser(output or f"{prepared.file.chain.name}.root")).absolute()
    finished = execute(prepared, Request(path, int(jobs), client, force, resume, report), terminal)
    terminal.closing(finished)
    if quiet:
        failures = [f"failed: {line}" for line in failure_lines(finished.channels)]
        for text in [*finished.warnings, *warning_lines(finished.channels), *failures]:
            warnings.warn(text, stacklevel=2)
    return finished


def input_node(value: object, origin: Origin) -> YamlNode:
    if hasattr(value, "__array__"):
        value = {"samples": value}
    if isinstance(value, Mapping) and "samples" in value and "path" not in value:
        # One value, not a tree of options: the keys of a dict of arrays must stay channel numbers.
        samples = value["samples"]
        if isinstance(samples, dict | list):
            samples = MappingProxyType(samples) if isinstance(samples, dict) else tuple(samples)
        value = {"reader": "array", **value, "samples": YamlNode(samples, origin)}
    return from_python(value, origin)
