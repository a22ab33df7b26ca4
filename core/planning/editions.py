"""Which versions of which steps are behind a result, and whether today's steps can still apply it."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from chainrun.core.model.processor import Processor
from chainrun.core.planning.graph import Node

# Stands for code of which an output has no record. It equals no digest.
UNRECORDED = "unrecorded"


class Edition(NamedTuple):
    """One version of one processor class."""

    name: str
    version: int
    code: str = ""
    """A digest of a plugin's code. It is empty for built-in steps, whose versions are kept up."""


Editions = frozenset[Edition]


def editions_of(cls: type[Processor], code: str = "") -> dict[Edition, tuple[int, ...]]:
    """Return the editions of a class and of its versioned bases, each with the older versions that it reuses.

    A base counts by itself, so that a subclass with a version of its own cannot hide a change in the base.
    """
    found = {}
    for base in cls.__mro__:
        own = vars(base)
        edition = Edition(base.__name__, own.get("step_version", 1), code if base is cls else "")
        if base is cls or edition.version != 1:
            found[edition] = tuple(own.get("reuses_versions", ()))
    return found


def editions_behind(
    nodes: Iterable[Node], own: Mapping[str, Collection[Edition]], taken: Mapping[Node, Editions]
) -> dict[Node, Editions]:
    """Return the editions that made each node's products, and all that these were made from.

    `own` holds today's editions by the name of the step. `taken` holds those of the results that were reused.
    """
    found: dict[Node, Editions] = {}
    for node in nodes:
        needs = [p for p in node.needs.values() if not node.stage.rechecks or p.name in node.provides]
        today = frozenset(own[node.step.name]).union(*(found[p.node] for p in needs if p.node))
        found[node] = taken.get(node, today)
    return found


def completed(stored: Editions, today: Collection[Edition]) -> Editions:
    """Add version 1 for each base class that had no version yet when a result was stored."""
    named = {edition.name for edition in stored}
    return stored | {Edition(edition.name, 1) for edition in today if edition.name not in named}


def objections(stored: Editions, today: Mapping[Edition, Collection[int]]) -> list[str]:
    """Return one clause for each reason why today's steps cannot apply a stored result."""
    clauses = []
    for old in sorted(stored.difference(today)):
        new = next((edition for edition in today if edition.name == old.name), Edition(old.name, 1))
        if old.version != new.version:
            if old.version not in today.get(new, ()):
                clauses.append(f"{old.name} was version {old.version} and is now version {new.version}")
        elif old.code == UNRECORDED:
            clauses.append(f"that output does not record all the code of {old.name}")
        else:
            clauses.append(f"the code of {old.name}, or a value that it uses, has changed")
    return clauses
