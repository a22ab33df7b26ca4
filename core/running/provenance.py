"""What a run was made from, as JSON, and what differs between two such records."""

import hashlib
import math
import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from chainrun.core.compiled.loops import processor_name
from chainrun.core.config.chain import Chain, Step
from chainrun.core.config.chain_file import ChainFile
from chainrun.core.config.inputs import Input
from chainrun.core.config.registry import installed
from chainrun.core.config.remote import URL
from chainrun.core.config.validation import paths_in, values_of
from chainrun.core.model.options import Length
from chainrun.core.model.outcome import FORMAT_VERSION, ChannelOutcome
from chainrun.core.model.source import Source
from chainrun.core.model.stream import Array
from chainrun.core.planning.editions import editions_of
from chainrun.core.planning.graph import upstream
from chainrun.core.planning.plan import Plan
from chainrun.core.running.raw_data import digest_of, files_behind, sample_digests

_LIBRARIES = ("awkward", "numba", "numpy", "scipy", "uproot")
# These two keep the message to a few lines.
_DIFFERENCES_SHOWN = 3
_LONGEST_VALUE_SHOWN = 80

Record = Mapping[str, Any]


def jsonable(value: object) -> Any:
    """Options as a chain file would give them. An array is stood for by its hash."""
    if isinstance(value, BaseModel):
        value = values_of(value)
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if hasattr(value, "__array__"):
        return _hashed(np.asanyarray(value))
    if isinstance(value, Length):
        return str(value) if value.in_seconds else int(value.value)
    if isinstance(value, Path) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return to_jsonable_python(value, fallback=str)


def _hashed(array: Array) -> Record:
    digest = hashlib.sha256(np.ascontiguousarray(array).data if array.dtype.kind in "biufc" else b"")
    if np.ma.is_masked(array):
        digest.update(np.ma.getmaskarray(array).tobytes())
    return {"sha256": digest.hexdigest(), "dtype": array.dtype.str, "shape": list(array.shape)}


def spelling(input: Input) -> Record:
    """Return an input as a chain file would give it, but without the secrets of its URLs."""
    paths = {"path": [str(path.resolve()) for path in input.paths]} if input.paths else {}
    return {"reader": input.offer.name, **paths, **jsonable(input.reader)}


def option_files(file: ChainFile) -> list[Path]:
    """The files that options of type `Path` name."""
    processors = [each for step in file.chain.steps for each in (step.processor, *step.overrides.values())]
    owners = [*processors, *(input.reader for input in file.inputs.values())]
    return list(dict.fromkeys(path for _, path in paths_in(owners)))


def describe_run(
    file: ChainFile, plan: Plan, spelt: Record, earlier: Mapping[str, Sequence[Record]]
) -> dict[str, Any]:
    """Describe a run without reading a sample. `with_outcomes` completes the record.

    Under the key "chain" stands a chain file that repeats the run. `earlier` holds `outputs_in` of each
    input.
    """
    chain, sources = plan.chain, plan.sources
    packages = {offer.package for offer in file.offers.values()}
    packages |= {input.offer.package for input in file.inputs.values()}
    subsets = {name: {"channels": list(i.channels)} for name, i in file.inputs.items() if i.channels}
    return {
        "format_version": FORMAT_VERSION,
        "simulated": any(source.simulated for source in sources.values()),
        "chain_file": str(file.path or ""),
        "chain": describe_chain(file, chain)
        | {"inputs": {name: spelt[name] | subsets.get(name, {}) for name in file.inputs}},
        "inputs": {name: _input(input, sources[name], earlier[name]) for name, input in file.inputs.items()},
        "stream_steps": _stream_steps(plan),
        "step_versions": {e.name: e.version for s in chain.steps for e in editions_of(type(s.processor))},
        "option_files": [describe_file(path) for path in option_files(file)],
        "processor": f"{platform.machine()} {processor_name()}",
        "versions": {
            "chainrun": version("chainrun"),
            "python": platform.python_version(),
            **{library: version(library) for library in _LIBRARIES},
            **{package: number for package, number in installed().versions.items() if package in packages},
            **{plugin.path.name: f"sha256:{plugin.digest}" for plugin in file.plugins},
        },
    }


def describe_chain(file: ChainFile, chain: Chain) -> dict[str, Any]:
    """Without its inputs."""
    return {
        "description": file.description,
        "window": jsonable(chain.window),
        "chunk_samples": chain.chunk_samples,
        "plugins": [str(plugin.path) for plugin in file.plugins],
        "inputs": {},
        "modules": [dict(module) for module in chain.modules.values()],
        "processors": [_step(step, file) for step in chain.steps],
        "channels": _overrides(chain),
        "write": jsonable(chain.write),
    }


def with_outcomes(record: Record, notes: Sequence[str], outcomes: Sequence[ChannelOutcome]) -> Record:
    channels = {
        str(outcome.number): {
            "status": int(outcome.status),
            "reason": outcome.reason,
            "warnings": [f"{said.step}: {said.text}" for said in outcome.messages if said.is_warning],
            "notes": [f"{said.step}: {said.text}" for said in outcome.messages if not said.is_warning],
        }
        for outcome in outcomes
    }
    return {**record, "notes": list(notes), "channels": channels}


def _stream_steps(plan: Plan) -> list[str]:
    """The steps that change the stream on its way to the filter."""
    behind = upstream([plan.final["filtered"]] if "filtered" in plan.final else [])
    return sorted({p.node.step.name for p in behind if p.node and p.name == "stream"})


def outputs_in(input: Input, source: Source) -> list[Record]:
    """Return the raw data of each earlier output among an input's files. Opening refuses a merged one."""
    hook = installed().hook
    paths = [path for path in input.paths if not source.has_stream and hook.chainrun_provenance(path=path)]
    # The rest of each record is dropped, since a campaign has thousands of them.
    records = (hook.chainrun_open_output(path=path).provenance for path in paths)
    return [{"files": files_behind(each), "digests": each.get("sample_digests", {})} for each in records]


def digests_behind(source: Source, earlier: Sequence[Record], options: Record, channel: int) -> list[str]:
    """Return the digest of a channel's samples, or those that the earlier outputs have for it."""
    if source.has_stream:
        return sample_digests(source, channel)
    if options.get("channel") is not None:  # A lone channel was given a new number.
        return [digest for each in earlier for own in each["digests"].values() for digest in own]
    return [digest for each in earlier for digest in each["digests"].get(str(channel), ())]


def _input(input: Input, source: Source, earlier: Sequence[Record]) -> Record:
    files = [{**describe_file(path), "digest": digest_of(path)} for path in input.paths]
    record = {"reader": input.offer.qualified, "simulated": source.simulated, "files": files}
    raw_data = [file for each in earlier for file in each["files"]]
    return record | ({"raw_data": raw_data} if raw_data else {})


def describe_file(path: Path) -> Record:
    status = path.stat()
    return {"path": str(path.resolve()), "bytes": status.st_size, "modified_ns": status.st_mtime_ns}


def _step(step: Step, file: ChainFile) -> Record:
    offer = file.offers.get(step.name)
    written = offer.qualified if offer and offer.package != "chainrun" else type(step.processor).__name__
    return {written: {"name": step.name, **jsonable(step.processor)}}


def _overrides(chain: Chain) -> Record:
    channels = {
        str(number): {"window": jsonable(window)} for number, window in chain.window_overrides.items()
    }
    for step in chain.steps:
        shared = jsonable(step.processor)
        for number, processor in step.overrides.items():
            own = {key: value for key, value in jsonable(processor).items() if value != shared[key]}
            channels.setdefault(str(number), {})[step.name] = own
    return channels


def options(chain: Record) -> Record:
    """What a chain computes, under the names that the user knows."""
    steps = [(written, own) for step in chain["processors"] for written, own in step.items()]
    return {
        "the list of processors": [written for written, _ in steps],
        "modules": chain.get("modules") or None,
        **_flat({key: chain[key] for key in ("window", "channels")}),
        **_flat({own["name"]: own for _, own in steps}),
    }


def identity(record: Record) -> Record:
    """What makes the same chain on the same inputs."""
    chain = record["chain"]
    files = [file for input in record["inputs"].values() for file in input["files"]] + record["option_files"]
    return {
        **options(chain),
        **_flat({key: chain[key] for key in ("write", "inputs")}),
        "the output that is reused": record.get("reused", {}).get("path"),
        "the modification time of the output that is reused": record.get("reused", {}).get("modified_ns"),
        **{f"the size of {file['path']}": file["bytes"] for file in files},
        **{f"the modification time of {file['path']}": file["modified_ns"] for file in files},
        # Only its content tells a remote file from one whose URL has another query.
        **{
            f"the digest of {file['path']} in '{name}'": file.get("digest")
            for name, input in record["inputs"].items()
            for file in input["files"]
            if URL.match(file["path"])
        },
    }


def fingerprint(record: Record) -> Record:
    """All that must be unchanged for finished tasks to be used again."""
    used = {**record["versions"], **record["step_versions"]}
    versions = {f"the version of {name}": number for name, number in used.items()}
    return {**identity(record), "chunk_samples": record["chain"]["chunk_samples"], **versions}


def _flat(nested: Record, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def differences(before: Record, now: Record) -> str:
    """What changed, as a clause; empty if nothing did."""
    changed = [key for key in {**now, **before} if before.get(key) != now.get(key)]
    # What only one side has follows from another change, such as a different reader.
    changed = [key for key in changed if key in before and key in now] or changed
    clauses = []
    for key in changed[:_DIFFERENCES_SHOWN]:
        old, new = ("not set" if record.get(key) is None else str(record[key]) for record in (before, now))
        is_short = max(len(old), len(new)) <= _LONGEST_VALUE_SHOWN and "modification time" not in key
        clauses.append(f"{key} was {old} and is now {new}" if is_short else f"{key} has changed")
    more = len(changed) - len(clauses)
    return "; ".join(clauses + [f"and {more} more"] * bool(more))
