"""Finds the inputs of a finished run again, and names one that has moved or changed."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from chainrun.core.config.inputs import Input
from chainrun.core.config.registry import Registry, installed
from chainrun.core.config.remote import URL, RemoteFile
from chainrun.core.config.validation import values_of
from chainrun.core.config.yaml_tree import Origin
from chainrun.core.library.arguments import checked_input, input_options
from chainrun.core.model.errors import ChainError, InputError, did_you_mean
from chainrun.core.running.provenance import Record, jsonable
from chainrun.core.running.raw_data import digest_of


def found_again(
    inputs: Mapping[str, Input], record: Record, pointed: Mapping[str, object]
) -> dict[str, Input]:
    """The inputs of a run that this program made."""
    pointed, found = with_twins(record, pointed), dict(inputs)
    for name, input in inputs.items():
        if name in pointed:
            options = {"reader": input.offer.qualified, **values_of(input.reader)}
            registry = replace(installed(), readers=[*installed().readers, input.offer])
            moved = _pointed_to(name, options, pointed[name], record, registry)
            found[name] = replace(moved, channels=input.channels)
        elif not any(isinstance(path, RemoteFile) for path in input.paths):
            _paths(name, record, None)
    return found


def from_provenance(
    name: str, record: Record, pointed: Mapping[str, object], folder: Path, registry: Registry, heater: bool
) -> Input:
    """An input of the output in `folder`. Without `heater`, its file of flags is not needed."""
    options = dict(record["chain"]["inputs"][name])
    if not heater or isinstance(options.get("heater"), Mapping):
        options = {key: value for key, value in options.items() if not key.startswith("heater")}
    if name in pointed:
        return _pointed_to(name, options, pointed[name], record, registry)
    if "samples" in options:
        raise InputError(
            f"the input '{name}' was an array, which an output does not hold. Point to it with "
            f"inputs={{'{name}': samples}}."
        )
    options |= {"path": _paths(name, record, folder)} if "path" in options else {}
    try:
        return checked_input(name, options, Origin("the provenance", folder), registry)
    except ChainError as error:
        raise ChainError(f"{error} If the reader is a local plugin, name its file in `plugins`.") from error


def with_twins(record: Record, pointed: object) -> dict[str, object]:
    """What is pointed to also stands for the inputs that were the same."""
    inputs = record["chain"]["inputs"]
    if not isinstance(pointed, Mapping):
        raise ChainError("`inputs` gives each input by its name, as in {'data': 'run.root'}.")
    for name in pointed.keys() - inputs.keys():
        raise ChainError(f"the run has no input '{name}'. {did_you_mean(str(name), inputs)}")
    read = {name: (options, record["inputs"][name]["files"]) for name, options in inputs.items()}
    twins = {twin: pointed[name] for name in pointed for twin in inputs if read[twin] == read[name]}
    return twins | dict(pointed)


def _pointed_to(name: str, options: Record, given: object, record: Record, registry: Registry) -> Input:
    """With the run's own options, unless the user names another reader."""
    own = input_options(given)
    is_array = "samples" in own
    if "reader" not in own and is_array == ("samples" in options):
        own = {key: value for key, value in options.items() if key not in ("path", "samples")} | own
    input = checked_input(name, own, Origin(f"inputs['{name}']", Path.cwd()), registry)
    files = record["inputs"][name]["files"]
    is_same = len(files) == len(input.paths) and all(map(_has_content_of, input.paths, files))
    if not is_same or jsonable(own.get("samples")) != record["chain"]["inputs"][name].get("samples"):
        warnings.warn(
            f"{input.label} is not what the run read as '{name}', so the samples may not be those of its "
            "events.",
            stacklevel=2,
        )
    return input


def _paths(name: str, record: Record, folder: Path | None) -> Sequence[str]:
    """Find where each file still is, untouched: in its place, or else in `folder`."""
    paths = []
    for file in record["inputs"][name]["files"]:
        places = [Path(file["path"]), *([folder / Path(file["path"]).name] if folder else [])]
        places = [place for place in places if os.path.isfile(place)]
        untouched = [place for place in places if _is_untouched(place, file)]
        if untouched or _is_served(file):
            paths.append(str(untouched[0]) if untouched else file["path"])
            continue
        fault = f"{places[0]} has changed since the run" if places else f"{file['path']} is no longer there"
        if URL.match(file["path"]):
            fault = f"{file['path']} does not give the run's file, and an output keeps no query or password"
        raise InputError(
            f"{fault}. Point to the input '{name}' with inputs={{'{name}': PATH}}, or after --view with "
            f"--input {name}=PATH" + (". PATH may also be that file." if places else ".")
        )
    return paths


def _is_served(file: Mapping[str, Any]) -> bool:
    """Tell whether the file's URL gives it. Without its query, a URL may give another file."""
    try:
        return bool(URL.match(file["path"])) and _has_content_of(RemoteFile.at(file["path"]), file)
    except InputError:
        return False


def _is_untouched(path: Path, file: Mapping[str, Any]) -> bool:
    return path.stat().st_mtime_ns == file["modified_ns"] and _has_content_of(path, file)


def _has_content_of(path: Path | RemoteFile, file: Mapping[str, Any]) -> bool:
    """Outputs of chainrun 0.1 have no digest."""
    return path.stat().st_size == file["bytes"] and file.get("digest") in (None, digest_of(path))
