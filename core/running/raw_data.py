"""Which raw data an output was made from, so that none is counted twice."""

import hashlib
import json
from collections.abc import Mapping, Sequence, Set
from pathlib import Path, PurePath
from typing import Any

from chainrun.core.config.remote import RemoteFile

Record = Mapping[str, Any]

# Of the start, the middle and the end. Noise makes any two recordings differ there.
_PIECE_BYTES = 2**16
# The options that pick one of several recordings in a file.
_PICKS = ("tree", "branch", "table", "dataset", "group", "signals", "columns")
# The options of a simulation that leave a channel's samples as they are.
_NOT_OF_SAMPLES = {"channels", "mass_kg"}


def digest_of(path: Path | RemoteFile) -> str:
    """It is the same for a copy of the file, and quick for a large one."""
    size = path.stat().st_size
    count = min(size, _PIECE_BYTES)
    offsets = (0, (size - count) // 2, size - count)
    if isinstance(path, RemoteFile):
        pieces = path.read_many([(offset, count) for offset in offsets])
    else:
        with path.open("rb") as handle:
            pieces = [handle.read(count) for _ in map(handle.seek, offsets)]
    return hashlib.sha256(b"".join([str(size).encode(), *pieces])).hexdigest()[:32]


def raw_data_of(provenance: Record) -> list[Record]:
    """The files, arrays or simulations behind the main input of an output, through any earlier outputs."""
    if "inputs" not in provenance:
        return []
    name, input = next(iter(provenance["inputs"].items()))
    if "raw_data" in input:
        return list(input["raw_data"])
    options = provenance["chain"]["inputs"][name]
    picks = {key: options[key] for key in _PICKS if options.get(key) is not None}
    if input["files"]:
        return [{**file, "picks": picks} for file in input["files"]]
    made_by = options.get("samples") or {key: options[key] for key in options.keys() - _NOT_OF_SAMPLES}
    digest = hashlib.sha256(json.dumps(made_by, sort_keys=True).encode()).hexdigest()[:32]
    return [{"path": f"the same samples of the reader '{options['reader']}'", "digest": digest, "picks": {}}]


def first_repeat(outputs: Sequence[tuple[Sequence[Record], Set[int]]]) -> tuple[int, int, str] | None:
    """Of outputs, each as its raw data and its channels, two that share both; and what they share."""
    seen: dict[object, list[tuple[int, Record]]] = {}
    for later, (files, channels) in enumerate(outputs):
        for file in files:
            # Outputs of chainrun 0.1 have no digests.
            stamp = (PurePath(file["path"]).name, file.get("bytes"), file.get("modified_ns"))
            for key in filter(None, (file.get("digest"), stamp)):
                for earlier, other in seen.setdefault(key, []):
                    if earlier != later and channels & outputs[earlier][1] and _are_same(file, other):
                        return earlier, later, file["path"]
                seen[key].append((later, file))
    return None


def _are_same(one: Record, other: Record) -> bool:
    """Unless both state a digest, or a part of the file, and differ in it."""
    ours, theirs = ({"digest": file.get("digest"), **file["picks"]} for file in (one, other))
    return all(None in (value, theirs.get(key)) or value == theirs[key] for key, value in ours.items())
