"""The members of a module as one input has them. A module is recorded only while all of them are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from chainrun.core.model.errors import Status
from chainrun.core.model.source import ChannelInfo, Source
from chainrun.core.model.stream import Array

# Two clocks are one if they drift apart by fewer samples than this over the whole run, or over a record.
_MOST_SLIP = 0.5


@dataclass(frozen=True)
class Module:
    members: Mapping[str, ChannelInfo]
    """By role, each with the segments that all share. There are none if it cannot be run.

    Triggered records keep their own segments, since the steps pair them."""
    status: Status = Status.GOOD
    remark: str = ""
    """Why it cannot be run, or else what the gaps in its members cost."""

    @classmethod
    def of(cls, channels: Mapping[str, int], input: str, source: Source, by_record: bool) -> "Module":
        nothing = np.empty((0, 2), np.int64)
        own = {
            role: source.channels.get(n, ChannelInfo(n, math.nan, nothing)) for role, n in channels.items()
        }
        status, remark = _refusal(own, input, by_record)
        if not status and by_record and (source.holds_records or next(iter(own.values())).looks_like_records):
            return cls(own)
        shared = reduce(shared_segments, (info.segments for info in own.values()))
        if not status and len(shared) == 0:
            names = " and ".join(_named(*each) for each in own.items())
            status, remark = (
                Status.NO_DATA,
                f"in the input '{input}', {names} are never recorded at the same time",
            )
        members = {role: replace(info, segments=nothing if status else shared) for role, info in own.items()}
        return cls(members, status, remark or _loss(own, input, int(np.diff(shared).sum())))


def shared_segments(one: Array, other: Array) -> Array:
    """The samples that lie in a segment of both. A break in either is a break in the result."""
    starts = np.union1d(one[:, 0], other[:, 0])
    stops = np.minimum(
        *(
            np.append(each[:, 1], -(2**62))[np.searchsorted(each[:, 0], starts, "right") - 1]
            for each in (one, other)
        )
    )
    return np.asarray(np.column_stack([starts, stops])[starts < stops])


def _named(role: str, info: ChannelInfo) -> str:
    return f"'{role}' (channel {info.number})"


def _refusal(own: Mapping[str, ChannelInfo], input: str, by_record: bool) -> tuple[Status, str]:
    first = next(iter(own.items()))
    for role, info in own.items():
        if not info.recorded_samples:
            return (
                Status.NO_DATA,
                f"the input '{input}' has no samples of {_named(role, info)}. Check `modules`",
            )
        in_step = np.diff(info.segments).max() if by_record else np.ptp(info.segments)
        if abs(info.rate_hz / first[1].rate_hz - 1) * in_step > _MOST_SLIP:
            return Status.FAILED, (
                f"in the input '{input}', {_named(*first)} is sampled at {first[1].rate_hz:.12g} Hz but "
                f"{_named(role, info)} at {info.rate_hz:.12g} Hz. A module needs one rate: resample one"
            )
    return Status.GOOD, ""


def _loss(own: Mapping[str, ChannelInfo], input: str, shared_samples: int) -> str:
    longest = max(own.items(), key=lambda each: each[1].recorded_samples)
    if (lost := longest[1].recorded_samples - shared_samples) == 0:
        return ""
    return (
        f"In '{input}', {lost / longest[1].rate_hz:.6g} s ({lost / longest[1].recorded_samples:.1%}) of "
        f"{_named(*longest)} are left out, because another member of its module has no samples then."
    )
