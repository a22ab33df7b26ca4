"""Finds what can hold samples in an HDF5 file, and which of that is likely to."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from chainrun.core.config.paths import natural_order
from chainrun.io.runs.axes import TIME_NAME

# As in ch3, adcCh3 and rawchannel_3, but not in batch3 or chunk3.
CHANNEL_NUMBER = re.compile(
    r"((?:(?:(?<![a-z])|(?<=adc)|(?-i:(?<=[a-z])(?=C)))ch[nl]*|chan(?:nel)?)(?:s|id|no|num|number)?[\W_]*)"
    r"(\d{1,9})",
    re.IGNORECASE,
)
EVENT_NUMBER = re.compile(r"((?:event|evt|record|trigger|shot|pulse|segment)s?[\W_]*)(\d+)", re.IGNORECASE)
_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
# A shorter array beside a longer one holds settings.
_SHORTEST_WAVEFORM = 64
# More names than this that differ only by a number are listed as one pattern.
_MOST_LISTED_ALONE = 4


@dataclass(frozen=True)
class Holder:
    """A dataset of numbers, a field of a compound dataset, or the `values` of an LH5 waveform."""

    name: str
    node: Any
    field: str | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self.node.dtype[self.field].base if self.field else self.node.dtype
        return dtype

    @property
    def shape(self) -> tuple[int, ...]:
        """Empty for LH5's waveforms of several lengths and for encoded ones, which are groups."""
        return (*getattr(self.node, "shape", ()), *(self.node.dtype[self.field].shape if self.field else ()))

    @property
    def is_lh5(self) -> bool:
        return _is_lh5_values(self.node)

    @property
    def has_rows(self) -> bool:
        """Whether the file itself says that each row is a record."""
        return self.is_lh5 or bool(self.field and self.node.dtype[self.field].shape)

    def columns(self) -> dict[str, Any]:
        """What lies beside it and has one number for each of its rows, by name."""
        if self.field:
            plain = [name for name in self.node.dtype.names if self.node.dtype[name].kind in "iuf"]
            return {name: self.node.fields(name) for name in plain}
        rows = len(self.node.parent["dt"]) if self.is_lh5 else self.shape[0]
        table = self.node.parent.parent if self.is_lh5 else self.node.parent
        return {name: each for name, each in table.items() if _has_numbers(each) and each.shape == (rows,)}


def holders_at(handle: Any, name: str) -> list[Holder]:
    """What one name stands for. For a compound dataset that is its arrays, or else all its fields."""
    name = name.strip("/")
    if (node := handle.get(name or "/")) is None:
        table, _, field = name.rpartition("/")
        return [each for each in _fields(table, handle.get(table or "/")) if each.field == field]
    if _has_numbers(node) or _is_lh5_values(node):
        return [Holder(name, node)]
    if hasattr(node, "keys") and "values" in node and _is_lh5_values(node["values"]):
        return [Holder(f"{name}/values", node["values"])]
    fields = _fields(name, node)
    return [each for each in fields if each.has_rows] or fields


def all_holders(handle: Any) -> dict[str, Holder]:
    """By every name that stands for just one, in natural order."""
    names: list[str] = []
    handle.visit(names.append)
    found: dict[str, Holder] = {}
    for name in sorted(names, key=natural_order):
        holders = holders_at(handle, name)
        found |= {each.name: each for each in holders} | ({name: holders[0]} if len(holders) == 1 else {})
    return found


def matching(holders: Mapping[str, Holder], pattern: str) -> list[Holder]:
    """A wildcard stands for part of one level of the path."""
    levels = pattern.strip("/").split("/")
    found = {
        each.name: each
        for name, each in holders.items()
        if name.count("/") + 1 == len(levels) and all(map(fnmatchcase, name.split("/"), levels))
    }
    return list(found.values())


def likely_waveforms(holders: Sequence[Holder]) -> list[str]:
    """Names or patterns, the likeliest first. Columns of tables and short lists of settings are left out."""
    likely = [each for each in holders if each.has_rows]
    if not likely:
        tables = {(_parent(each), each.shape[0]) for each in holders if len(each.shape) > 1}
        likely = [
            each
            for each in holders
            if not _is_lh5_column(each)
            and (len(each.shape) > 1 or (_parent(each), each.shape[0]) not in tables)
        ]
        likely = [each for each in likely if max(each.shape) >= _SHORTEST_WAVEFORM] or likely
    families: dict[str, list[Holder]] = {}
    for each in likely:
        pattern = EVENT_NUMBER.sub(r"\1*", CHANNEL_NUMBER.sub(r"\1*", each.name))
        families.setdefault(pattern if pattern != each.name else _LAST_NUMBER.sub("*", pattern), []).append(
            each
        )
    sizes = {}
    for pattern, members in families.items():
        is_known = CHANNEL_NUMBER.search(members[0].name) or EVENT_NUMBER.search(members[0].name)
        if len(members) > (1 if is_known else _MOST_LISTED_ALONE):
            sizes[pattern] = sum(math.prod(each.shape) for each in members)
        else:
            sizes |= {each.name: math.prod(each.shape) for each in members}
    return sorted(sizes, key=lambda name: (bool(TIME_NAME.fullmatch(name.rpartition("/")[2])), -sizes[name]))


def text_of(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _parent(holder: Holder) -> str:
    return holder.name.rpartition("/")[0]


def _fields(name: str, node: Any) -> list[Holder]:
    fields = (node.dtype.names or ()) if getattr(node, "shape", None) else ()
    return [Holder(f"{name}/{each}", node, each) for each in fields if node.dtype[each].base.kind in "iuf"]


def _has_numbers(node: Any) -> bool:
    return bool(getattr(node, "shape", None)) and node.dtype.kind in "iuf"


def _is_lh5_values(node: Any) -> bool:
    return node.name.endswith("/values") and "dt" in node.parent and "datatype" in node.parent.attrs


def _is_lh5_column(holder: Holder) -> bool:
    in_table = text_of(holder.node.parent.attrs.get("datatype", "")).startswith(("table", "array"))
    return in_table and len(holder.shape) == 1
