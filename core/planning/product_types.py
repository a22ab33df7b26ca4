"""Checks that each product is of the kind, and has the members, that the steps which take it need."""

import inspect
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from typing import Generic, Protocol

from chainrun.core.config.registry import installed
from chainrun.core.model.errors import ChainError
from chainrun.core.model.processor import Kind
from chainrun.core.model.result import Result
from chainrun.core.model.stream import Stream
from chainrun.core.model.table import Table
from chainrun.core.planning.annotations import annotated_classes
from chainrun.core.planning.graph import Node
from chainrun.core.planning.members_read import is_built_in, members_read
from chainrun.core.planning.wiring import where_written

_CLASSES: dict[Kind, type] = {Kind.TABLE: Table, Kind.STREAM: Stream}


def check_types(nodes: Iterable[Node]) -> None:
    """Refuse a chain whose annotations show that a product does not suit a step that takes it."""
    for taker, argument in _needs(nodes):
        product = taker.needs[argument]
        classes = [cls for kind, cls in _CLASSES.items() if kind is product.kind]
        if product.kind is Kind.RESULT and (maker := product.node):
            classes = _possible(
                annotated_classes(getattr(type(maker.step.processor), maker.stage.method), "return")
            )
        if classes and all(_problem(taker, argument, cls) for cls in classes):
            raise ChainError(_problem(taker, argument, classes[0]))


def check_made(nodes: Iterable[Node], maker: Node, value: object) -> None:
    """Refuse a result that has just been made, if it does not suit a step that takes it."""
    for taker, argument in _needs(nodes) if value is not None else ():
        is_taken = taker.needs[argument].node is maker and not _are_built_in(taker, maker)
        if is_taken and (problem := _problem(taker, argument, type(value), dir(value))):
            raise ChainError(problem)


def _needs(nodes: Iterable[Node]) -> Iterator[tuple[Node, str]]:
    """Yield all but the needs of plots. A plot that fails costs no result, and the report says why."""
    return ((node, argument) for node in nodes if node.stage.kind is not Kind.PLOT for argument in node.needs)


def _possible(annotated: Collection[type]) -> list[type]:
    """Return the classes that a result may have, or none if only the result itself shows its members."""
    found = list(annotated)
    for cls in found:
        # A subclass of a type such as `float` cannot be stored, so only those of results count.
        found += cls.__subclasses__() if issubclass(cls, Result) else []
        if cls is Result or _is_protocol(cls) or hasattr(cls, "__post_init__"):
            return []
    return found


def _expected(taker: Node, argument: str) -> tuple[type, ...]:
    name, _, role = argument.partition(".")
    return annotated_classes(getattr(type(taker.step.processor), taker.stage.method), name, bool(role))


def _kind_of(cls: type) -> Kind | None:
    if issubclass(cls, Result) or cls in _well_known().values():
        return Kind.RESULT
    return next((kind for kind, base in _CLASSES.items() if issubclass(cls, base)), None)


def _wrong_kind(taker: Node, argument: str, cls: type) -> str:
    """Say so if the annotation asks for another kind. One such as `dict` says nothing of the kind."""
    kinds = [_kind_of(each) for each in _expected(taker, argument)]
    kind = _kind_of(cls) or (Kind.RESULT if cls in (bool, int, float, str) else None)
    if not kinds or kind is None or None in kinds or kind in kinds:
        return ""
    product = taker.needs[argument]
    source = f"{product.node.step.name} makes" if product.node else f"the input '{product.input}' has"
    return (
        f"{where_written(taker.step)} needs '{product.name}' as a {kinds[0]}, but {source} it as a {kind}. "
        "Name another product, or rename that one."
    )


def _problem(taker: Node, argument: str, cls: type, members: Collection[str] = ()) -> str:
    """Say why a result of this class does not suit an argument. It is empty if it does."""
    return _wrong_kind(taker, argument, cls) or _lacks(taker, argument, cls, {*members, *_members(cls)})


def _lacks(taker: Node, argument: str, cls: type, members: Collection[str]) -> str:
    product, expected = taker.needs[argument], _expected(taker, argument)
    if product.kind is not Kind.RESULT or product.node is None or hasattr(cls, "__getattr__"):
        return ""
    documented = _well_known().get(product.name)
    candidates = expected or ((documented,) if documented else ())
    missing = [
        sorted(_demanded(taker, argument, each, cls, expected).difference(members)) for each in candidates
    ]
    if not missing or not all(missing):
        return ""
    fewest, model = min(zip(missing, candidates, strict=True), key=lambda pair: len(pair[0]))
    model = documented if documented and _members(documented).issuperset(fewest) else model
    names = ", ".join(f"`{name}`" for name in fewest)
    return (
        f"{where_written(taker.step)} cannot use the '{product.name}' that {product.node.step.name} makes: a "
        f"{cls.__name__} has no {names}. Add that to the class, as in {model.__name__}, or take "
        f"'{product.name}' from another step."
    )


def _demanded(taker: Node, argument: str, model: type, cls: type, expected: Collection[type]) -> set[str]:
    """Return the members that a result must have to stand for `model`.

    A protocol in an annotation demands all of its members. Any other class demands those that the step reads.
    """
    if model in cls.__mro__:
        return set()
    if model in expected and _is_protocol(model):
        return set(_members(model))
    owner, maker = type(taker.step.processor), taker.needs[argument].node
    if maker and _are_built_in(taker, maker):
        return set()
    functions = tuple(filter(callable, [getattr(owner, taker.stage.method), taker.stage.reach]))
    return set(_members(model) & members_read(owner, functions, argument))


def _are_built_in(*nodes: Node) -> bool:
    """Built-in steps are tested together, so between them only kinds and protocols are compared."""
    return all(is_built_in(type(node.step.processor)) for node in nodes)


def _is_protocol(cls: type) -> bool:
    return Protocol in cls.__bases__


@cache
def _members(cls: type) -> frozenset[str]:
    bases = [base for base in cls.__mro__ if base not in (object, Protocol, Generic)]
    names = (name for base in bases for name in (*vars(base), *inspect.get_annotations(base)))
    return frozenset(name for name in names if not name.startswith("_"))


@cache
def _well_known() -> dict[str, type]:
    return {name: cls for each in installed().hook.chainrun_protocols() for name, cls in each.items()}
