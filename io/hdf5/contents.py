"""The channels in one dataset, in one LH5 waveform, or in a dataset for each event."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from chainrun.core import Array, InputError, Seconds
from chainrun.core.model.errors import did_you_mean
from chainrun.core.model.options import TIME
from chainrun.core.model.source import RATE_TOLERANCE
from chainrun.io.hdf5.datasets import DatasetRounds, DatasetSamples, check_stored
from chainrun.io.hdf5.finding import CHANNEL_NUMBER, EVENT_NUMBER, Holder, text_of
from chainrun.io.runs.axes import TIME_NAME, Axes, Axis, array_content, choose_axes, guess_notes
from chainrun.io.runs.clocks import keep_pace
from chainrun.io.runs.content import FileContent, Samples, Track
from chainrun.io.runs.files import DataFile, listed
from chainrun.io.runs.heater import CHANNEL_NAME
from chainrun.io.runs.pages import Interleaved
from chainrun.io.runs.reader import FileReader
from chainrun.io.runs.records import InPages, board_columns, record_content

_USUAL_NAMES = {
    "channel_column": re.compile(f"{CHANNEL_NAME.pattern}|channels", re.IGNORECASE),
    "time_column": TIME_NAME,
}
# The attribute of a pytesdaq group that has the channel of each row of its events.
_PYTESDAQ_CHANNELS = "adc_channel_indices"
# A stamp that comes a little late can be a whole second more.
_WHOLE_SECONDS_ERROR_S = 1.5


class Hdf5Options(FileReader):
    axes: Axes | None = None
    """What each axis counts, such as [channel, sample], [sample, channel] or [record, sample]."""
    channel_column: str | Literal[False] | None = None
    """The field, or the dataset beside the samples, with each record's channel number; or false for none."""
    time_column: str | Literal[False] | None = None
    """Likewise, with each record's time."""
    time_unit: Seconds | None = Field(default=None, gt=0)
    """The unit of that time, such as `8 ns`, if no attribute `units` states it."""


def holder_content(file: DataFile, holder: Holder, given: Hdf5Options) -> FileContent:
    where = f"{file.path}, dataset '{holder.name}'"
    if holder.is_lh5:
        return _lh5_content(file, where, holder, given)
    warnings = check_stored(where, holder.node)
    axes: list[Axis] = ["record", "sample"]
    if given.axes or not (holder.has_rows and len(holder.shape) == 2):
        axes = choose_axes(where, holder.shape, given.axes, given.records)
    size, rate_hz = dict(zip(axes, holder.shape, strict=True)), _rate_hz(holder.node)

    def stored(channel: int) -> DatasetSamples:
        return DatasetSamples(file, [holder.node.name], [size], holder.dtype, channel, holder.field)

    if axes[0] != "record":
        if given.channel_column or given.time_column or given.time_unit:
            raise InputError(
                f"{where}: `channel_column`, `time_column` and `time_unit` need a record in each row."
            )
        samples_of: Callable[[int], Samples] = stored
        if list(axes) == ["sample", "channel"] and holder.field is None and size["channel"]:
            rounds = DatasetRounds(file, holder.node.name, holder.shape, holder.dtype)
            samples_of = Interleaved(rounds, size["channel"]).channel
        content = array_content(where, holder.shape, axes, samples_of, rate_hz)
        notes = guess_notes(holder.shape, axes, given.axes)
        for name in filter(TIME_NAME.fullmatch, holder.columns() if axes[0] == "sample" else ()):
            notes.append(f"The times in '{name}' were not read, so the samples were taken to have no gaps.")
        return replace(content, notes=notes, warnings=warnings)
    columns, lengths = _record_columns(where, holder, given), np.full(size["record"], size["sample"])
    pages = [InPages(stored(n), shared="channels" in columns) for n in range(size.get("channel", 1))]
    content = record_content(
        where,
        lambda rows, channel: pages[channel].runs(rows * size["sample"], lengths[rows]),
        lengths,
        records=given.records,
        width=size.get("channel", 1),
        rate_hz=rate_hz,
        **columns,
    )
    return replace(content, warnings=[*warnings, *content.warnings], found_options={"axes": axes})


def events_content(file: DataFile, events: Sequence[Holder], given: Hdf5Options) -> FileContent:
    """Each dataset is one record, of one channel or of several."""
    first, group = events[0], events[0].node.parent.attrs
    where, is_pytesdaq = f"{file.path}, dataset '{first.name}'", _PYTESDAQ_CHANNELS in group
    stated: list[Axis] | None = ["channel", "sample"] if is_pytesdaq and len(first.shape) == 2 else None
    axes = choose_axes(where, first.shape, given.axes or stated, None)
    sizes = [dict(zip(axes, each.shape, strict=False)) for each in events]
    width = sizes[0].get("channel", 1)
    for each, size in zip(events, sizes, strict=True):
        if "record" in axes or (len(each.shape), size.get("channel", 1), each.dtype) != (
            len(axes),
            width,
            first.dtype,
        ):
            raise InputError(
                f"{file.path}: '{each.name}' must be one record, of the channels and type of '{first.name}'."
            )
    counted = [int(found[-1][1]) for each in events if (found := EVENT_NUMBER.findall(each.name))]
    if given.records is False and len(skips := np.flatnonzero(np.diff(counted) > 1)):
        raise InputError(
            f"{file.path}: events are missing after number {counted[skips[0]]}, so they are not one stream. "
            "Leave out `records: false`."
        )
    numbers = np.atleast_1d(group[_PYTESDAQ_CHANNELS]).tolist() if is_pytesdaq else range(width)
    if not len(numbers) == len(set(numbers)) == width:
        raise InputError(
            f"{where}: it has {width} channels, but its group names the channels {listed(numbers)}."
        )
    names, lengths = [each.node.name for each in events], np.array([size["sample"] for size in sizes])
    rate_hz = _rate_hz(first.node)
    clock = _pytesdaq_clock(events, lengths, rate_hz) if is_pytesdaq and given.records is False else {}
    tracks = {
        int(number): Track(
            samples=DatasetSamples(file, names, sizes, first.dtype, channel, first.field),
            lengths=lengths,
            rate_hz=rate_hz,
            **clock,
        )
        for channel, number in enumerate(numbers)
    }
    note = "Each event was read as a record. Set `records: false` if they follow each other without a gap."
    return FileContent(
        tracks,
        numbered=is_pytesdaq,
        records=True,
        notes=[note] * (given.records is None),
        warnings=[text for each in events for text in check_stored(f"{file.path}, '{each.name}'", each.node)],
    )


def _pytesdaq_clock(events: Sequence[Holder], lengths: Array, rate_hz: float | None) -> dict[str, Any]:
    """Return the host's time of each event, as `Track` takes it. It shows where a dump is missing."""
    times_s = np.array([each.node.attrs.get("event_time", np.nan) for each in events], np.float64).ravel()
    if not rate_hz or not np.all(times_s > 0):
        return {}
    rounding_s = _WHOLE_SECONDS_ERROR_S if np.all(times_s % 1 == 0) else 0
    jitter_s = max(lengths.min() / rate_hz / 2, rounding_s)
    if not keep_pace(times_s, lengths[:-1].sum() / rate_hz, jitter_s):
        return {}
    return {"times_s": times_s, "jitter_s": jitter_s, "loses_whole_blocks": True}


def _lh5_content(file: DataFile, where: str, holder: Holder, given: Hdf5Options) -> FileContent:
    values, waveform = holder.node, holder.node.parent
    if "encoded" in text_of(values.attrs.get("datatype", "")):
        raise InputError(
            f"{where}: it is encoded by '{text_of(values.attrs.get('codec', 'a codec'))}', "
            "which chainrun does not decode. Read it with LEGEND's own package, and write it again "
            "without that compression."
        )
    # Before anything is sized by what they claim.
    parts = [values] if holder.shape else list(values.values())
    parts += [waveform[name] for name in ("dt", "t0") if name in waveform]
    warnings = [
        text for each in parts for text in check_stored(f"{file.path}, dataset '{each.name[1:]}'", each)
    ]
    size: dict[Axis, int]
    if len(holder.shape) == 2:
        size = {"record": holder.shape[0], "sample": holder.shape[1]}
        lengths = np.full(*holder.shape)
    elif not holder.shape and "flattened_data" in values:
        lengths = np.diff(values["cumulative_length"][()].astype(np.int64), prepend=0)
        values = values["flattened_data"]
        size = {"sample": len(values)}
    else:
        raise InputError(
            f"{where}: it has the shape {holder.shape}, but an LH5 waveform has a row for each record."
        )
    periods_s = waveform["dt"][()].astype(np.float64) * (_unit_s(waveform["dt"]) or np.nan)
    if len(periods_s) != len(lengths) or np.any(lengths < 0) or lengths.sum() > values.size:
        raise InputError(f"{where}: its lengths do not fit its values and `dt`, so it is cut or corrupt.")
    rate_hz = None
    if len(periods_s) and np.all(periods_s > 0):
        if np.ptp(periods_s) > RATE_TOLERANCE * periods_s[0]:
            raise InputError(
                f"{where}: its records differ in `dt`. Write those of each rate to a table of their own."
            )
        rate_hz = float(f"{1 / periods_s[0]:.12g}")
    columns = _record_columns(where, holder, given)
    pages = InPages(DatasetSamples(file, [values.name], [size], values.dtype), shared="channels" in columns)
    offsets = np.cumsum(lengths) - lengths
    content = record_content(
        where,
        lambda rows, _: pages.runs(offsets[rows], lengths[rows]),
        lengths,
        records=given.records,
        rate_hz=rate_hz,
        delays_s=waveform["t0"][()] * np.float64(_unit_s(waveform["t0"]) or 0) if "t0" in waveform else None,
        **columns,
    )
    # LEGEND knows a detector by the number in its group's name. The column counts within one crate.
    if (
        len(content.tracks) == 1
        and not given.channel_column
        and (named := CHANNEL_NUMBER.search(holder.name))
    ):
        (track,) = content.tracks.values()
        content = replace(content, tracks={int(named[2]): replace(track, address=None)}, numbered=True)
    return replace(content, warnings=[*warnings, *content.warnings])


def _record_columns(where: str, holder: Holder, given: Hdf5Options) -> dict[str, Any]:
    """The channel and the time of each record, as far as there are any, as `record_content` takes them."""
    columns, found = holder.columns(), dict[str, Any]()
    if (channel := _column(where, columns, "channel_column", given.channel_column)) is not None:
        others = [name for name in columns if name != given.channel_column]
        found |= {"channels": channel[()], "boards": board_columns(others, lambda name: columns[name][()])}
    if (time := _column(where, columns, "time_column", given.time_column)) is not None:
        found |= {"times": time[()], "time_unit_s": given.time_unit or _unit_s(time)}
    return found


def _column(where: str, columns: Mapping[str, Any], option: str, given: str | bool | None) -> Any:
    if isinstance(given, str) and given not in columns:
        raise InputError(f"{where}: there is no column '{given}' beside it. {did_you_mean(given, columns)}")
    names = [given] if isinstance(given, str) else list(filter(_USUAL_NAMES[option].fullmatch, columns))
    if given is False or not names:
        return None
    if len(names) > 1:
        raise InputError(f"{where}: it has the columns {listed(names)}. Set `{option}` to one, or to false.")
    return columns[names[0]]


def _unit_s(column: Any) -> float | None:
    return TIME.factors.get(text_of(getattr(column, "attrs", {}).get("units", "")))


def _rate_hz(dataset: Any) -> float | None:
    group = dataset.parent.attrs
    stated: Array | None = next(
        (
            each["sample_rate_hz"]
            for each in (dataset.attrs, group, dataset.file.attrs)
            if "sample_rate_hz" in each
        ),
        group.get("sample_rate") if _PYTESDAQ_CHANNELS in group else None,
    )
    return None if stated is None else float(np.asarray(stated).item())
