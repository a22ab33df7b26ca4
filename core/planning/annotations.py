"""Reads the classes that a method's annotations name. What cannot be resolved counts as no annotation."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from chainrun.core.model.probe import Probe


@cache
def annotated_classes(method: Callable[..., Any], name: str, by_role: bool = False) -> tuple[type, ...]:
    """Return the classes that an argument, or `return`, may be, apart from None. Empty means any.

    A `Probe` stands for the product that it reads. With `by_role`, so does a mapping for its values.
    """
    method = inspect.unwrap(method)
    try:
        # One at a time, since another annotation may name a class that is imported only for type checkers.
        alone: Any = SimpleNamespace(__annotations__={name: method.__annotations__[name]})
        classes = _alternatives(get_type_hints(alone, method.__globals__)[name], by_role)
    except Exception:
        return ()
    is_open = any(each in (Any, object) or not isinstance(each, type) for each in classes)
    return () if is_open else tuple(each for each in classes if each is not NoneType)


def _alternatives(annotation: Any, by_role: bool) -> list[Any]:
    origin, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (Union, UnionType):
        return [each for argument in arguments for each in _alternatives(argument, by_role)]
    if origin is Probe or (by_role and origin in (dict, Mapping)):
        return _alternatives(arguments[-1], False) if arguments else [Any]
    return [origin]
