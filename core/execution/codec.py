"""Results and tables as bytes: a JSON outline, then the arrays' raw contents. Loading runs no code."""

import dataclasses
import json
from collections.abc import Mapping
from enum import Enum
from functools import partial
from typing import Any

import numpy as np

from chainrun.core.execution.stored_names import class_stored_as, stored_name
from chainrun.core.model.result import OutputObject, Result
from chainrun.core.model.table import Table

# The widest item, complex128, so that arrays are used in place.
_ALIGNMENT = 16


def encode(value: object) -> bytes:
    body = bytearray()
    head = json.dumps(_outline(value, body)).encode()
    head += b" " * (-(len(head) + 8) % _ALIGNMENT)
    return b"".join([len(head).to_bytes(8, "little"), head, body])


def decode(blob: bytes) -> Any:
    body_start = 8 + int.from_bytes(blob[:8], "little")
    return _built(json.loads(blob[8:body_start]), blob, body_start)


# These two are not nested in their callers. A nested function that calls itself is a reference cycle, which
# would keep every blob in memory until the next garbage collection.
def _outline(item: object, body: bytearray) -> object:
    """Return the JSON form of an item, and add the bytes of its arrays to `body`."""
    if isinstance(item, np.generic | Enum):
        item = item.value if isinstance(item, Enum) else item.item()
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if isinstance(item, np.ndarray) and item.dtype.kind in "biufc":
        body.extend(bytes(-len(body) % _ALIGNMENT))
        offset = len(body)
        body.extend(item.tobytes())
        return ["array", item.dtype.str, item.shape, offset]
    if isinstance(item, Table):
        return ["table", _outline(item.columns, body)]
    if isinstance(item, Mapping):
        return ["dict", *([_outline(key, body), _outline(entry, body)] for key, entry in item.items())]
    if isinstance(item, tuple | list):
        return ["tuple" if isinstance(item, tuple) else "list", *(_outline(each, body) for each in item)]
    if isinstance(item, Result | OutputObject) and dataclasses.is_dataclass(item):
        fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item) if field.init}
        return ["object", stored_name(type(item)), _outline(fields, body)]
    kind = f"array of {item.dtype}" if isinstance(item, np.ndarray) else type(item).__name__
    raise TypeError(
        f"a value of type {kind} cannot be kept; use numbers, text, numeric arrays, tables, "
        "and dataclasses that derive from Result"
    )


def _built(item: Any, blob: bytes, body_start: int) -> Any:
    if not isinstance(item, list):
        return item
    build = partial(_built, blob=blob, body_start=body_start)
    match item:
        case ["array", dtype, shape, offset]:
            count = int(np.prod(shape)) if len(shape) != 1 else shape[0]
            return np.frombuffer(blob, dtype, count, body_start + offset).reshape(shape)
        case ["table", columns]:
            return Table(build(columns))
        case ["dict", *pairs]:
            return {build(key): build(entry) for key, entry in pairs}
        case ["tuple", *entries]:
            return tuple(map(build, entries))
        case ["list", *entries]:
            return list(map(build, entries))
        case ["object", name, fields]:
            cls, values = class_stored_as(name), build(fields)
            return cls.from_stored(name, values) if issubclass(cls, Result) else cls(**values)
    return item
