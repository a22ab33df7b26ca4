"""Heater flags: from the columns of a table to their samples in the run."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from chainrun.core import Array, ChannelInfo, InputError, Table
from chainrun.core.model.errors import did_you_mean
from chainrun.io.runs.content import Remarks
from chainrun.io.runs.files import listed
from chainrun.io.runs.timing import Placed

HeaterColumn = Literal["channel", "sample", "time_s", "energy_kev"]
HeaterClock = Literal["auto", "start", "data"]

# A heater may fire this often, or for this fraction of its time, before the DAQ starts or after it stops.
_FEW_FLAGS, _SMALL_FRACTION = 2, 0.1

CHANNEL_NAME = re.compile(r"(ch|chan|channel)[_ ]?(id|no|num|number|name)?", re.IGNORECASE)


def check_channel_is_read(path: Path, unread: Sequence[str]) -> None:
    """Or else the flags of each channel would be given to all."""
    for title in filter(CHANNEL_NAME.fullmatch, unread):
        raise InputError(f"{path}: the column '{title}' of the heater flags must hold channel numbers.")


def flags_by_channel(
    name: str,
    columns: Mapping[str, Array],
    called: Mapping[HeaterColumn, str],
    rates_hz: Mapping[int, float | None],
) -> dict[int, Table]:
    """Make tables of `sample` and `energy_kev`. Flags with no `channel` column are for every channel.

    Flags that are given by time keep their `time_s`, and their `sample` counts that from the run's start.
    """
    found = _named_columns(name, columns, called)
    if "energy_kev" not in found or not found.keys() & {"sample", "time_s"}:
        raise InputError(
            f"{name}: heater flags need the columns `sample` (or `time_s`) and `energy_kev`, but it has "
            f"{listed(columns) or 'none'}. Say which is which in `heater_columns`, such as "
            "`{sample: flag, energy_kev: energy}`."
        )
    for key, values in found.items():
        if len(bad := np.flatnonzero(~(np.abs(values.astype(np.float64)) < 2**62))):
            raise InputError(f"{name}: heater flag {bad[0] + 1} has {values[bad[0]]} for its `{key}`.")
    groups: dict[int, Array | slice] = dict.fromkeys(rates_hz, slice(None))
    if "channel" in found:
        groups = dict(rows_by_channel(whole_numbers(name, "channel", found["channel"])))
    flags = {}
    for channel, rows in groups.items():
        energies = found["energy_kev"][rows].astype(np.float64)
        if "sample" in found:
            flags[channel] = Table(
                sample=whole_numbers(name, "sample", found["sample"][rows]), energy_kev=energies
            )
        else:
            times_s = found["time_s"][rows].astype(np.float64)
            samples = _nearest_samples(times_s * float(rates_hz.get(channel) or 0))
            flags[channel] = Table(sample=samples, energy_kev=energies, time_s=times_s)
    return flags


def _named_columns(
    name: str, columns: Mapping[str, Array], called: Mapping[HeaterColumn, str]
) -> dict[str, Array]:
    found = {}
    for title, values in columns.items():
        # So that `Energy (keV)` is `energy_kev`.
        key = "channel" if CHANNEL_NAME.fullmatch(title) else "_".join(re.findall(r"[^\W_]+", title.lower()))
        if key in get_args(HeaterColumn):
            found[key] = values
    if "time_s" in called:
        found.pop("sample", None)
    for key, title in called.items():
        if title not in columns:
            raise InputError(f"{name}: it has no column '{title}'. {did_you_mean(title, columns)}")
        found[key] = columns[title]
    return found


def _nearest_samples(positions: Array) -> Array:
    """Round to sample numbers. Positions too large for those stay outside every run."""
    samples: Array = np.rint(positions.clip(-(2**62), 2**62)).astype(np.int64)
    return samples


def whole_numbers(name: str | Path, column: str, values: Array) -> Array:
    """A column of sample or channel numbers, as int64."""
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    if len(bad := np.flatnonzero(whole != values)):
        raise InputError(f"{name}: `{column}` must hold whole numbers, but it has {values[bad[0]]}.")
    return whole


def rows_by_channel(channels: Array) -> Iterator[tuple[int, Array]]:
    """Each channel number, and the rows that have it, in their order."""
    order = np.argsort(channels, kind="stable")
    numbers, firsts = np.unique(channels[order], return_index=True)
    return zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False)


def own_flags(parts: Sequence[Placed]) -> Table:
    """Join the flags that the files of one channel bring, each moved along with its file."""
    tables = [
        flags.with_columns(sample=flags["sample"].astype(np.int64) + part.shift)
        for part in parts
        if (flags := part.track.heater) is not None
    ]
    all_timed = all("time_s" in flags for flags in tables)
    return Table.concat(flags if all_timed else flags.without("time_s") for flags in tables)


def place_flags(
    name: str,
    flags: Mapping[int, Table],
    channels: Mapping[int, ChannelInfo],
    placed: Mapping[int, Sequence[Placed]],
    clock: HeaterClock,
    remarks: Remarks,
) -> dict[int, Table]:
    """Return each channel's flags with their final `sample`, and say what is doubtful about them."""
    timed = [number for number, rows in flags.items() if "time_s" in rows and len(rows) and number in placed]
    if untimed := [number for number in timed if not channels[number].has_clock]:
        remarks.warnings.append(
            f"{name}: its heater flags are given by time, but the records of channel {listed(untimed)} have "
            "no times, so the flags mark the wrong records. Give the records their times, or the flags a "
            "`sample`."
        )
    on_data = {}
    for number in timed if clock != "start" else ():
        if (samples := _on_data_clock(flags[number]["time_s"], placed[number], channels[number])) is not None:
            on_data[number] = flags[number].with_columns(sample=samples)
        elif clock == "data":
            raise InputError(
                f"{name}: `heater_clock` is `data`, but channel {number} has no times that rise through the "
                "whole run. Count the flags' `time_s` from the run's start, or give their `sample`."
            )
    if clock == "data" or _prefers_data_clock(name, flags, on_data, channels, remarks):
        flags = {**flags, **on_data}
    _check_in_run(name, {n: rows["sample"] for n, rows in flags.items() if len(rows)}, channels, remarks)
    return {number: rows.without("time_s") for number, rows in flags.items()}


def _on_data_clock(times_s: Array, parts: Sequence[Placed], info: ChannelInfo) -> Array | None:
    """Count each time from the block before it, so that a clock that drifts misplaces no flag."""
    stamps_s = [part.track.times_s for part in parts if part.track.times_s is not None]
    if len(stamps_s) < len(parts) or not info.has_clock:
        return None
    starts, marks_s = np.concatenate([part.starts for part in parts]), np.concatenate(stamps_s)
    order = np.lexsort([marks_s, starts])
    starts, marks_s = starts[order], marks_s[order]
    if np.any(np.diff(marks_s) < 0):
        return None
    block = np.maximum(np.searchsorted(marks_s, times_s, "right") - 1, 0)
    samples = starts[block] + _nearest_samples((times_s - marks_s[block]) * info.rate_hz)
    # Where `join` has closed a gap, its flags must not land in the next file.
    limited: Array = np.minimum(samples, np.append(starts[1:] - 1, 2**62)[block])
    return limited


def _prefers_data_clock(
    name: str,
    from_start: Mapping[int, Table],
    on_data: Mapping[int, Table],
    channels: Mapping[int, ChannelInfo],
    remarks: Remarks,
) -> bool:
    """Choose the reading of the times that puts flags in the run, and warn if both do."""
    # If the data's clock starts at zero, the two readings are one.
    numbers = [n for n, rows in on_data.items() if np.abs(rows["sample"] - from_start[n]["sample"]).min() > 1]
    start_inside, data_inside = (
        sum(np.count_nonzero(_in_extent(flags[n]["sample"], channels[n])) for n in numbers)
        for flags in (from_start, on_data)
    )
    if data_inside == 0:
        return False
    if start_inside == 0:
        remarks.notes.append("The times of the heater flags were read on the clock of the data's own times.")
        return True
    is_on_data = bool(start_inside < data_inside == sum(len(on_data[n]) for n in numbers))
    remarks.warnings.append(
        f"{name}: the times of its heater flags may count from the run's start, or be on the clock of the "
        f"data's own times. The {'second' if is_on_data else 'first'} was assumed. Set `heater_clock` to "
        "`start` or `data`."
    )
    return is_on_data


def _check_in_run(
    name: str, samples: Mapping[int, Array], channels: Mapping[int, ChannelInfo], remarks: Remarks
) -> None:
    recorded = {
        n: np.searchsorted(channels[n].segments.ravel(), each, "right") % 2 == 1
        for n, each in samples.items()
    }
    total, inside = sum(map(len, samples.values())), sum(map(np.count_nonzero, recorded.values()))
    outside = total - inside
    astray = [
        n for n, each in samples.items() if len(channels[n].segments) and _are_shifted(each, channels[n])
    ]
    if astray or (total and not inside):
        remarks.warnings.append(
            f"{name}: {outside} of its {total} heater flags lie where no samples were recorded, and those of "
            f"channel {listed(astray or samples)} seem to be shifted or of another run. Heater pulses would "
            "then count as particles. Check the flags' clock."
        )
    elif outside:
        remarks.notes.append(f"{outside} heater flags lie where no samples were recorded.")


def _are_shifted(samples: Array, info: ChannelInfo) -> bool:
    """Shifted flags overhang one end of the run, and leave about as much bare at the other.

    The flags of a longer campaign overhang too, but by far more than they leave bare.
    """
    if np.count_nonzero(~_in_extent(samples, info)) <= max(_FEW_FLAGS, _SMALL_FRACTION * len(samples)):
        return False
    leads = np.array([samples.min() - info.segments[0, 0], info.segments[-1, 1] - samples.max()], float)
    return bool(leads.max() > -leads.min() / 2)


def _in_extent(samples: Array, info: ChannelInfo) -> Array:
    inside: Array = (samples >= info.segments[0, 0]) & (samples < info.segments[-1, 1])
    return inside
