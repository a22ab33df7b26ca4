"""Finds the members of a product that a step's code reads, so that a look-alike needs no others."""

import dis
import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import pairwise, takewhile
from types import CodeType, FunctionType
from typing import Any

from chainrun.core.planning.code_digest import nested_code

_JUMPS = frozenset(dis.hasjrel)


def is_built_in(item: object) -> bool:
    name = item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", None)
    return isinstance(name, str) and name.startswith("chainrun.")


@cache
def members_read(owner: type, functions: tuple[Callable[..., Any], ...], name: str) -> frozenset[str]:
    """Return each `member` for which these methods of a processor read `name.member`.

    Built-in code is followed into its helpers, which call a product by the same name. Of other code, only the
    part before the first branch counts, since a plugin may test for a member before it reads it.
    """
    members, seen = set[str](), set[FunctionType]()
    pending = [each for each in functions if isinstance(each, FunctionType)]
    while pending:
        if (function := pending.pop()) in seen:
            continue
        seen.add(function)
        codes = list(nested_code(function.__code__))
        names = {each for code in codes for each in code.co_names}
        if is_built_in(function) and "isinstance" not in names:
            members.update(*(_read(dis.get_instructions(code), name) for code in codes))
            pending += _helpers(function, owner, names)
        elif not function.__code__.co_exceptiontable:
            members.update(_read(_straight_start(function.__code__, name), name))
    return frozenset(members)


def _straight_start(code: CodeType, name: str) -> Iterator[dis.Instruction]:
    """Yield the instructions that always run, as far as the variable still holds the product."""

    def goes_on(instruction: dis.Instruction) -> bool:
        is_store = instruction.opname.startswith("STORE") and name in _operands(instruction)
        return instruction.opcode not in _JUMPS and not is_store

    return takewhile(goes_on, dis.get_instructions(code))


def _operands(instruction: dis.Instruction) -> tuple[object, ...]:
    """Return the names that an instruction works on. From Python 3.13 on, one may have two."""
    if "CONST" in instruction.opname:
        return (None,)
    return instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)


def _read(instructions: Iterable[dis.Instruction], name: str) -> Iterator[str]:
    for this, following in pairwise(instructions):
        if following.opname in ("LOAD_ATTR", "LOAD_METHOD") and _operands(this)[-1:] == (name,):
            yield following.argval


def _helpers(function: FunctionType, owner: type, names: set[str]) -> Iterator[FunctionType]:
    """Yield the built-in functions that a function names, and the methods of the classes that it names."""
    found = [function.__globals__.get(each) for each in names]
    scopes = [owner, *(each for each in found if inspect.ismodule(each) and is_built_in(each))]
    found += [inspect.getattr_static(scope, each, None) for scope in scopes for each in names]
    found += [member for each in found if inspect.isclass(each) for member in vars(each).values()]
    return (each for each in found if isinstance(each, FunctionType) and is_built_in(each))
