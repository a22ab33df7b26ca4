"""Which raw data an output was made from, so that none is counted twice."""

import hashlib
import json
from collections.abc import Mapping, Sequence, Set
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chainrun.core.config.remote import RemoteFile
from chainrun.core.model.source import Source
from chainrun.core.model.spans import spans_between
from chainrun.core.model.stream import Array

Record = Mapping[str, Any]
Outputs = Sequence[tuple[Sequence[Record], Set[int]]]
"""Each output as its raw data and its channels."""
Repeat = tuple[int, int, str]

# Of the start, the middle and the end. Noise makes any two recordings differ there.
_PIECE_BYTES = 2**16
# The options that pick one of several recordings in a file.
_PICKS = ("tree", "branch", "table", "dataset", "group", "signals", "columns")
# The options of a simulation that leave a channel's samples as they are.
_NOT_OF_SAMPLES = {"channels", "mass_kg"}
# The pieces that identify a channel, as (first, count) in recorded samples. Their places do not depend on the
# run's length, so a copy that lost its end has the same first ones. Outputs hold their hashes: change none.
_SAMPLE_PIECES = ((0, 2**9), (2**12, 2**12), (2**16, 2**14), (2**20, 2**14), (2**24, 2**14))
_DIGITS_A_PIECE = 12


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


def sample_digests(source: Source, channel: int) -> list[str]:
    """Return the digest of a channel's samples in a list, or an empty list if they have no noise.

    It joins one hash for each piece. Only whether each sample is above the last is hashed, so the sample
    type, the unit and the offset do not matter.
    """
    segments = source.channels[channel].segments
    lengths = segments[:, 1] - segments[:, 0]
    ends, pieces = np.cumsum(lengths), []
    for first, count in _SAMPLE_PIECES:
        if first + count > lengths.sum():
            break
        places = np.array([first, first + count - 1])
        holders = np.searchsorted(ends, places, side="right")
        start, last = (segments[holders, 1] - ends[holders] + places).tolist()
        spans = spans_between(segments, start, last + 1)
        with np.errstate(over="ignore"):  # Rounded to float32, a copy in that type has the same ties.
            samples = np.concatenate([source.read(channel, s.start, s.stop) for s in spans], dtype=np.float32)
        pieces.append(samples)
    hashes = (hashlib.sha256(np.packbits(each[1:] > each[:-1]).tobytes()).hexdigest() for each in pieces)
    return ["".join(each[:_DIGITS_A_PIECE] for each in hashes)] if any(map(_has_noise, pieces)) else []


def _has_noise(samples: Array) -> bool:
    """Tell noise from a constant, a ramp or a sine, any of which can be the same in two runs.

    In those, 64 successive changes rise and fall in about 128 patterns at most. Noise has far more.
    """
    rises = (samples[1:] > samples[:-1])[samples[1:] != samples[:-1]]
    if len(rises) < 64:
        return False
    return len(np.unique(np.packbits(sliding_window_view(rises, 64), axis=1).view(np.uint64))) > 256


def raw_data_of(provenance: Record) -> list[Record]:
    """Return all that `first_repeat` knows an output's raw data by."""
    return [*files_behind(provenance), {"sample_digests": provenance.get("sample_digests", {})}]


def files_behind(provenance: Record) -> list[Record]:
    """Return the files, arrays or simulations behind an output's main input, through any earlier outputs."""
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


def first_repeat(outputs: Outputs) -> Repeat | None:
    """Find two outputs that share raw data. Return their places in the list, and what they share."""
    return _shared_file(outputs) or _shared_samples(outputs)


def _shared_samples(outputs: Outputs) -> Repeat | None:
    """Two channels are the same if they agree in every piece that both have, whatever their numbers."""
    digests = [
        (digest, output, channel)
        for output, (records, _) in enumerate(outputs)
        for record in records
        for channel, own in record.get("sample_digests", {}).items()
        for digest in own
    ]
    owners = {digest: (output, channel) for digest, output, channel in digests}
    for digest, output, channel in digests:
        for length in range(_DIGITS_A_PIECE, len(digest) + 1, _DIGITS_A_PIECE):
            if (other := owners.get(digest[:length])) and other[0] != output:
                (earlier, theirs), (later, ours) = sorted([other, (output, channel)])
                return earlier, later, f"its channel {ours} has the samples of channel {theirs} there"
    return None


def _shared_file(outputs: Outputs) -> Repeat | None:
    """A file counts as shared only by outputs that also have a channel in common."""
    seen: dict[object, list[tuple[int, Record]]] = {}
    for later, (records, channels) in enumerate(outputs):
        for file in (record for record in records if "path" in record):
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
