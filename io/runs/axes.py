"""Which axis of an array counts samples, which channels and which records."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator

from chainrun.core import InputError
from chainrun.io.runs.content import FileContent, Samples, Track

Axis = Literal["record", "channel", "sample"]

TIME_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 1e-12)
"""The units that are tried for times whose unit is not stated."""
TIME_NAME = re.compile(r"t|t0|(start|trigger|event)?_?time_?(stamp|tag)?(_[mun]?s)?", re.IGNORECASE)
# More than any array of detectors has: the axes are the wrong way round.
MOST_CHANNELS = 100_000
_NUMBERED = re.compile(r"(.*?)(\d{1,9})(\D*)")
# Up to this many long rows are taken for channels. More could as well be records.
_FEW_CHANNELS = 16
# A row is long if it has this many samples for each row that there is.
_LONG_ROW = 64
# More rows than this, each no longer than a long record, are as likely records as channels.
_FEW_ROWS = 4
_LONGEST_RECORD = 2**16


def _distinct(axes: list[Axis]) -> list[Axis]:
    if len(set(axes)) < len(axes):
        raise ValueError("each of record, channel and sample can be named only once")
    return axes


Axes = Annotated[list[Axis], AfterValidator(_distinct)]


def choose_axes(
    name: Path | str, shape: Sequence[int], given: Sequence[Axis] | None, records: bool | None
) -> list[Axis]:
    """The axes of a whole array: those given, or else the only reading."""
    holds = f"{name}: it holds an array of shape {tuple(shape)}"
    if not 1 <= len(shape) <= 3:
        raise InputError(f"{holds}, but samples need one to three axes.")
    if given is not None:
        if len(given) != len(shape) or "sample" not in given:
            raise InputError(f"{holds}, so `axes` needs {len(shape)} names, with `sample` among them.")
        return list(given)
    if len(shape) == 1:
        return ["sample"]
    if len(shape) == 3:
        raise InputError(f"{holds}. Name its axes, such as `axes: [record, channel, sample]`.")
    if records:
        return ["record", "sample"]
    like_records = _FEW_ROWS < shape[0] < shape[1] <= _LONGEST_RECORD
    like_channels = min(shape) <= _FEW_CHANNELS and max(shape) >= _LONG_ROW * min(shape)
    if min(shape) <= 1 or (like_channels and not like_records):
        return ["channel", "sample"] if shape[0] <= shape[1] else ["sample", "channel"]
    raise InputError(
        f"{holds}, which can be read in several ways. Set `axes` to [channel, sample], [sample, channel] "
        "or [record, sample]."
    )


def guess_notes(shape: Sequence[int], axes: Sequence[Axis], given: Sequence[Axis] | None) -> list[str]:
    """Tells the user if rows were taken for channels."""
    if given is not None or list(axes) != ["channel", "sample"] or shape[0] < 2:
        return []
    return [
        f"The {shape[0]} rows were taken for channels. If they are records, set `axes: [record, sample]`."
    ]


def array_content(
    name: Path | str,
    shape: Sequence[int],
    axes: Sequence[Axis],
    samples_of: Callable[[int], Samples],
    rate_hz: float | None = None,
) -> FileContent:
    """A track for each index along the channel axis."""
    size = dict(zip(axes, shape, strict=True))
    if size.get("channel", 1) > MOST_CHANNELS:
        raise InputError(f"{name}: `axes` gives it {size['channel']} channels; the limit is {MOST_CHANNELS}.")
    lengths = np.full(size.get("record", 1) if all(shape) else 0, size["sample"])
    tracks = {
        channel: Track(samples=samples_of(channel), lengths=lengths, rate_hz=rate_hz)
        for channel in range(size.get("channel", 1))
    }
    found = {"axes": list(axes)} if len(axes) > 1 else {}
    return FileContent(tracks, records="record" in axes, found_options=found)


def numbers_in(names: Sequence[str]) -> list[int] | None:
    """The numbers in names such as ch0, ch1, ch7."""
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    numbers = [int(match[2]) for match in matches]
    return numbers if len(set(numbers)) == len(names) and len({m.group(1, 3) for m in matches}) == 1 else None
