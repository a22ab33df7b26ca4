"""Calls a processor's methods, and says where it was when one fails."""

import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from chainrun.core.compiled.loops import CompilerDisabledError
from chainrun.core.model.errors import ChainError, ChainrunError, ChannelError, ProcessorError
from chainrun.core.model.processor import Kind, Processor
from chainrun.core.model.stream import Stream
from chainrun.core.model.table import MissingColumnError, Table
from chainrun.core.planning.graph import Node


def by_argument(values: Mapping[str, Any]) -> dict[str, Any]:
    """From the keys of `Node.needs` to arguments: those of a whole module become one dict, by role."""
    arguments: dict[str, Any] = {}
    for key, value in values.items():
        name, _, role = key.partition(".")
        arguments[name] = {**arguments.get(name, {}), role: value} if role else value
    return arguments


@contextmanager
def naming_the_step(node: Node, place: str, processor: Processor | None = None) -> Iterator[None]:
    """Turns any exception into one message that names the step and `place`."""
    try:
        yield
    except ChannelError as error:
        if node.role:
            raise ChannelError(f"{node.label}: {error}", error.status) from error
        raise
    except ChainrunError:
        raise
    except CompilerDisabledError as error:
        raise ChainrunError(str(error)) from error
    except MissingColumnError as error:
        raise ChainError(f"{node.step.place or 'the chain'}: {node.step.name}: {error}") from error
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        method = getattr(processor or node.step.processor, node.stage.method)
        own = [frame for frame in frames if frame.filename == method.__code__.co_filename]
        line = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
        raise ProcessorError(
            f"{node.label} failed on {place} of '{node.input}': {type(error).__name__}: {error}{line}"
        ) from error


@cache
def _arguments(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def called_with(function: Callable[..., Any], offered: Mapping[str, Any]) -> Any:
    """Call a function with those of the offered values that its arguments name."""
    known = by_argument(offered)
    return function(**{name: known.get(name) for name in _arguments(function)})


def reach_of(node: Node, offered: Mapping[str, Any]) -> tuple[int, int]:
    """Samples before and after. `offered` holds all that a reach function may ask for."""
    reach: Any = node.stage.reach
    if callable(reach):
        reach = called_with(reach, offered)
    before, after = reach if isinstance(reach, tuple) else (reach, reach)
    if min(before, after) < 0:
        raise ValueError(f"its reach, {reach}, is negative")
    return int(before), int(after)


def checked_products(node: Node, returned: object) -> tuple[Any, ...]:
    """What a method that maps spans returned, one value for each product that it declared."""
    values = returned if isinstance(returned, tuple) else (returned,)
    expected = Stream if node.stage.kind is Kind.STREAM else Table
    if len(values) != len(node.provides) or not all(isinstance(value, expected) for value in values):
        got = ", ".join(type(value).__name__ for value in values)
        raise TypeError(f"it declares a {expected.__name__} for each of {node.provides} but returned {got}")
    for name, value in zip(node.provides, values, strict=True):
        if isinstance(value, Table):
            places = ("start", "stop") if value.holds_intervals else ("sample",)
            if not all(place in value and value[place].dtype.kind == "i" for place in places):
                raise TypeError(f"its table '{name}' needs an integer column `sample`, or `start` and `stop`")
    return values
