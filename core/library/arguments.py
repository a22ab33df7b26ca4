"""From the arguments of a Python call to what a chain file would hold."""

import os
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Protocol, runtime_checkable

from chainrun.core.config.inputs import Input, resolve_inputs
from chainrun.core.config.registry import Registry
from chainrun.core.config.yaml_tree import Origin, YamlNode, from_python
from chainrun.core.model.source import masked_as_nan
from chainrun.core.model.stream import Array

PathLike = str | os.PathLike[str]


@runtime_checkable
class Described(Protocol):
    """An input that is open already."""

    def as_input(self) -> Mapping[str, Any]: ...


GivenInput = PathLike | Sequence[PathLike] | Array | Sequence[Array] | Mapping[str, Any] | Described


def input_options(value: object) -> dict[str, Any]:
    """Any way of giving an input, as the keys of `inputs.NAME`."""
    if isinstance(value, Described):
        value = value.as_input()
    if isinstance(value, Mapping):
        return dict(value)
    first = value[0] if isinstance(value, list | tuple) and value else value
    is_array = hasattr(value, "__array__") or getattr(first, "ndim", 0) > 0
    return {"samples" if is_array else "path": value}


def input_node(value: object, origin: Origin) -> YamlNode:
    options = input_options(value)
    if "samples" in options and "path" not in options:
        # One value, not a tree of options: the keys of a dict of arrays must stay channel numbers.
        samples = options["samples"]
        if isinstance(samples, dict | list):
            samples = MappingProxyType(samples) if isinstance(samples, dict) else tuple(samples)
        options = {"reader": "array", **options, "samples": YamlNode(samples, origin)}
    if isinstance(heater := options.get("heater"), Mapping):
        # As an option, a lone masked number would become 0.
        options["heater"] = {key: masked_as_nan(column) for key, column in heater.items()}
    return from_python(options, origin)


def checked_input(name: str, value: object, origin: Origin, registry: Registry) -> Input:
    return resolve_inputs(YamlNode({name: input_node(value, origin)}, origin), (), (), registry)[name]
