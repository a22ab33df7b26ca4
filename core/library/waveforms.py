"""Cuts the samples round chosen events out of an input."""

from collections.abc import Callable
from typing import Any

import numpy as np

from chainrun.core.model.context import Span
from chainrun.core.model.errors import ChainrunError, InputError
from chainrun.core.model.options import Length
from chainrun.core.model.source import Source
from chainrun.core.model.spans import cut_windows
from chainrun.core.model.stream import Array
from chainrun.core.running.prepare import some_numbers

Reading = Callable[[Span], Array]

# 8 GB of float64. More is a slip, such as a time given as a number of samples.
MOST_VALUES = 2**30


def raw_reading(source: Source) -> Callable[[int], Reading]:
    return lambda channel: lambda span: source.read(channel, span.start, span.stop)


def waveforms(
    source: Source, events: Any, before: object, after: object, reading: Callable[[int], Reading]
) -> Array:
    """One row for each event, in their order; for a lone event, that row. `reading` takes a channel."""
    if not source.has_stream:
        raise InputError(
            "this run read an earlier output, which has no samples. Take the waveforms from that output."
        )
    samples, channels = _places(events, source)
    numbers = np.unique(channels).tolist()
    if unknown := set(numbers) - source.channels.keys():
        raise InputError(f"the input has no channel {min(unknown)}. It has: {some_numbers(source.channels)}.")
    rates_hz = {source.channels[number].rate_hz for number in numbers or source.channels}
    lead, tail = _count("before", before, rates_hz), _count("after", after, rates_hz)
    if not 0 < (lead + tail) * max(samples.size, 1) <= MOST_VALUES:
        raise ChainrunError(
            f"{samples.size:,} waveforms of {lead + tail:,} samples were asked for. Each needs at least one "
            f"sample, and all together at most {MOST_VALUES:,}."
        )
    rows = np.empty((*samples.shape, lead + tail))
    for number in numbers:
        own = channels == number
        rows[own] = cut_windows(
            reading(number), source.channels[number].segments, samples[own] - lead, lead + tail
        )
    return rows


def _places(events: Any, source: Source) -> tuple[Array, Array]:
    def column(name: str) -> Array | None:
        try:
            return np.asarray(events[name])
        except (LookupError, TypeError, ValueError):
            return None

    samples, channels = column("sample"), column("channel")
    if channels is None and len(source.channels) == 1:
        channels = np.array(next(iter(source.channels)))
    if samples is not None and channels is not None and channels.shape in ((), samples.shape):
        is_whole = all(each.dtype.kind in "iu" or each.size == 0 for each in (samples, channels))
        if is_whole and samples.ndim <= 1:
            return samples.astype(np.int64), np.broadcast_to(channels, samples.shape)
    raise ChainrunError(
        "`events` must have the whole numbers `channel` and `sample`, as `events[:5]` has, or "
        "{'channel': 1, 'sample': [1000, 2000]}."
    )


def _count(name: str, given: object, rates_hz: set[float]) -> int:
    try:
        length = Length.parse(given.item() if isinstance(given, np.generic) else given)
    except ValueError as error:
        raise ChainrunError(f"`{name}` is {given!r}: {error}.") from None
    if len(counts := {length.samples(rate_hz) for rate_hz in rates_hz}) > 1:
        raise ChainrunError(f"`{name}` is a time, but the channels differ in rate. Give it in samples.")
    return counts.pop()
