"""Heater flags, from the columns of a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from chainrun.core import Array, InputError, Table
from chainrun.core.model.errors import did_you_mean
from chainrun.io.runs.files import listed

HeaterColumn = Literal["channel", "sample", "time_s", "energy_kev"]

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
    """Tables of `sample` and `energy_kev`. Flags with no `channel` column are for every channel."""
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
        if "sample" in found:
            samples = whole_numbers(name, "sample", found["sample"][rows])
        else:
            samples = np.rint(found["time_s"][rows] * float(rates_hz.get(channel) or 0)).astype(np.int64)
        flags[channel] = Table(sample=samples, energy_kev=found["energy_kev"][rows].astype(np.float64))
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
