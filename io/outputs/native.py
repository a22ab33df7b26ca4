"""Writes an input in the native layout."""

import os
from collections.abc import Iterator, Mapping
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any, BinaryIO

import awkward as ak
import numpy as np
import uproot
from numpy.typing import ArrayLike
from pydantic import ValidationError

from chainrun.core import Array, ChannelInfo, InputError, Source, Table
from chainrun.core.model.errors import OutputError
from chainrun.core.model.source import ALL_SAMPLES
from chainrun.core.running.safe_output import exclusive, replacing
from chainrun.io.outputs.writer import WIDENED, RootWriter
from chainrun.io.root.file import SIMULATED_MARKER
from chainrun.io.runs.arrays import ArrayReader

# 1 MB of int32: large enough to compress and read fast, small enough for a short read.
_BASKET_SAMPLES = 2**18


def export(source: Source, handle: BinaryIO) -> None:
    """Write every channel and table of `source`, holding one basket at a time."""
    if not source.has_stream:
        raise InputError("an input that has only tables cannot be written in the native layout.")
    writer = RootWriter(handle, uproot.LZ4(1))
    _write_stream(source, writer)
    writer.append("channels", _channel_rows(source))
    for name in sorted(source.tables):
        for number in source.channels:
            if (rows := source.read_table(name, number, *ALL_SAMPLES)).columns:
                writer.append(name, Table({"channel": np.full(len(rows), number, np.int32), **rows.columns}))
    if source.simulated:
        writer.put(SIMULATED_MARKER, "These samples are simulated.")
    writer.close()


def write_native(
    path: str | os.PathLike[str],
    samples: ArrayLike | Mapping[int, ArrayLike],
    sample_rate: float | str,
    *,
    simulated: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> None:
    """Write a 1-D array, an array of channels x samples, or a dict of channel number to array.

    `sample_rate` is in Hz, or text with a unit. `options` are those that every input takes, such as
    `adc_per_kev`, `channel`, `records` and `heater`. The file appears only once it is complete.
    """
    path = Path(path)
    try:
        source = ArrayReader.model_validate(
            {"samples": samples, "sample_rate": sample_rate, **options}
        ).open()
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{path}: the option `{fault['loc'][0]}` is wrong: {fault['msg']}.") from None
    source.simulated = simulated
    if path.exists() and not overwrite:
        raise OutputError(f"{path}: it exists. Pass `overwrite=True` to replace it.")
    with exclusive(path), replacing(path) as handle:
        export(source, handle)


def _write_stream(source: Source, writer: RootWriter) -> None:
    recorded = [info for info in source.channels.values() if len(info.segments)]
    firsts = [(info.number, int(info.segments[0, 0])) for info in recorded]
    types = {source.read(number, first, first + 1).dtype for number, first in firsts}
    dtype = np.result_type(*types) if types else np.dtype(np.int32)
    dtype = np.dtype(WIDENED.get(dtype.name, dtype))
    tree = writer.directory.mktree(
        "stream", {"channel": np.int32, "first_sample": np.int64, "samples": f"var * {dtype.name}"}
    )
    # Round by round, so that samples of the same time lie close together in the file.
    for baskets in zip_longest(*(_baskets(source, info) for info in recorded)):
        for info, basket in zip(recorded, baskets, strict=True):
            if basket is None:
                continue
            bounds, values = basket
            tree.extend(
                {
                    "channel": np.full(len(bounds), info.number, np.int32),
                    "first_sample": np.array(bounds[:, 0], np.int64),
                    "samples": ak.unflatten(values.astype(dtype, copy=False), np.diff(bounds).ravel()),
                }
            )


def _baskets(source: Source, info: ChannelInfo) -> Iterator[tuple[Array, Array]]:
    """Yield the blocks [start, stop) and the samples of each basket of one channel. No record is split."""
    if source.holds_records:
        bounds = source.record_bounds(info.number)
    else:
        bounds = np.array(
            [
                (first, min(first + _BASKET_SAMPLES, stop))
                for start, stop in info.segments.tolist()
                for first in range(start, stop, _BASKET_SAMPLES)
            ]
        )
    basket = (np.cumsum(np.diff(bounds)) - 1) // _BASKET_SAMPLES
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(basket)) + 1).tolist(), len(bounds)]):
        blocks = bounds[first:last]
        if source.holds_records:
            yield blocks, source.read_records(info.number, first, last)
        else:
            yield blocks, np.concatenate([source.read(info.number, *each) for each in blocks.tolist()])


def _channel_rows(source: Source) -> Table:
    channels = list(source.channels.values())
    keys = dict.fromkeys(key for info in channels for key in info.metadata)
    return Table(
        {
            "channel": np.array([info.number for info in channels], np.int32),
            "sample_rate_hz": np.array([info.rate_hz for info in channels], np.float64),
            **{key: np.array([info.metadata.get(key, np.nan) for info in channels], float) for key in keys},
            "auxiliary": np.array([info.auxiliary for info in channels], bool),
            "has_clock": np.array([info.has_clock for info in channels], bool),
            "records": np.full(len(channels), source.holds_records),
        }
    )
