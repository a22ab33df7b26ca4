"""A digest of all that decides what a plugin's processor computes. It is the same in every process."""

import dis
import hashlib
import inspect
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MappingProxyType, ModuleType

import numpy as np
from pydantic import BaseModel

from chainrun.core.model.processor import Stage

# A collection on which the code only calls these is a log, and has no effect on a result.
_ONLY_WRITES = ("append", "extend", "add")
# Python, abc and pydantic keep these in a class for their own use.
_BOOKKEEPING = ("_abc_impl", "model_config", "model_fields", "model_computed_fields")


def code_digest(cls: type) -> str:
    """Hash a class with the defaults, functions, classes and values that its code reaches.

    Installed libraries count by name only. Names of files and numbers of lines have no part in it.
    """
    walk = _Walk(cls.__module__.partition(".")[0])
    try:
        walk.add(cls)
    except Exception:  # What cannot be compared must not be taken as unchanged.
        return uuid.uuid4().hex
    return walk.digest.hexdigest()[:32]


def _is_library(file: str | None) -> bool:
    if file is None or file.startswith("<frozen"):
        return True
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(PurePath(file).parts)
    return is_installed or file.startswith(sysconfig.get_path("stdlib"))


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


class _Walk:
    def __init__(self, package: str) -> None:
        self.digest = hashlib.sha256()
        self._package = package
        # The objects that are being walked, by identity. Meeting one again closes a cycle.
        self._open: set[int] = set()
        # Functions and classes are walked once, since many paths lead to each.
        self._done: dict[int, tuple[int, object]] = {}

    def add(self, *values: object) -> None:
        for value in values:
            if value is None or type(value) in (bool, int, float, complex, str, bytes):
                self._write(repr(value))
            elif id(value) in self._done:
                self._write(f"as number {self._done[id(value)][0]}")
            elif id(value) not in self._open:
                if isinstance(value, type | FunctionType):
                    self._done[id(value)] = len(self._done), value
                self._open.add(id(value))
                self._write("(")
                self._add_parts(value)
                self._write(")")
                self._open.remove(id(value))

    def _write(self, text: str) -> None:
        self.digest.update(text.encode(errors="backslashreplace") + b"\0")

    def _is_own(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if package == "chainrun":
            return False
        loaded = sys.modules.get(module or "")
        is_typed_in = package in (self._package, "__main__") or loaded is None
        return is_typed_in or not _is_library(getattr(loaded, "__file__", None))

    def _add_parts(self, value: object) -> None:
        if isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, CodeType):
            self.add(value.co_code, value.co_names, value.co_varnames, value.co_consts)
        elif isinstance(value, ModuleType):
            self.add(value.__name__)
        elif type(value) in (np.ndarray, np.memmap) and not np.asarray(value).dtype.hasobject:
            array = np.asarray(value)
            self.add(str(array.dtype), array.shape)
            self.digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        elif isinstance(value, dict | MappingProxyType):
            self.add(*(part for pair in value.items() for part in pair))
        elif isinstance(value, list | tuple):
            self.add(type(value), *value)
        elif isinstance(value, set | frozenset):
            self.add(*sorted(value, key=repr))
        elif isinstance(value, Stage):
            self.add(value.reach, value.provides, [need.product for need in value.needs])
        elif isinstance(value, property):
            self.add(value.fget)
        elif isinstance(value, cached_property):
            self.add(value.func)
        elif callable(value) or isinstance(value, classmethod):
            # Caches and compilers wrap a function, and their own state changes as it is called.
            wrapped = getattr(value, "__wrapped__", None)
            self.add(wrapped) if wrapped else self._add_state(value)
        else:
            self._add_state(value)

    def _add_state(self, value: object) -> None:
        """Add what a copy of the object would be made from. An open file or a lock has only its type."""
        self.add(type(value))
        try:
            parts = value.__reduce_ex__(2)
        except Exception:
            parts = (getattr(value, "__name__", None), getattr(value, "__dict__", None))
        if isinstance(parts, str):
            self.add(parts)
        else:
            self.add(*(list(part) if isinstance(part, Iterator) else part for part in parts))

    def _add_class(self, cls: type) -> None:
        self.add(cls.__qualname__)
        if not self._is_own(cls.__module__):
            return
        self.add(*cls.__bases__)
        for name, member in vars(cls).items():
            is_method = isinstance(member, FunctionType)
            if name not in _BOOKKEEPING and (is_method or not name.startswith("__")):
                self.add(name, member)
        if issubclass(cls, BaseModel):
            for name, field in cls.model_fields.items():
                if name in inspect.get_annotations(cls):
                    self.add(name, field.default, field.default_factory)
            self.add(cls.__private_attributes__)

    def _add_function(self, function: FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        cells = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The variable has no value yet.
                cells[name] = cell.cell_contents
        if not self._is_own(scope.get("__name__")):
            # A library's decorator holds the user's function in its closure.
            self.add(function.__qualname__, *filter(inspect.isfunction, cells.values()))
            return
        self.add(code, function.__defaults__, function.__kwdefaults__, vars(function))
        attributes = sorted({name for each in nested_code(code) for name in each.co_names})
        for each in nested_code(code):
            for this, following in pairwise(dis.get_instructions(each)):
                if this.opname == "IMPORT_NAME":
                    self._add_import(this.argval)
                known = {"LOAD_GLOBAL": scope, "LOAD_NAME": scope, "LOAD_DEREF": cells}.get(this.opname, {})
                if known and this.argval in known:
                    value = known[this.argval]
                    if not (isinstance(value, list | set) and following.argval in _ONLY_WRITES):
                        self._add_used(value, attributes)

    def _add_used(self, value: object, attributes: list[str]) -> None:
        """Add a variable. Of one of the user's modules, add the members that the function names."""
        self.add(value)
        if isinstance(value, ModuleType) and self._is_own(value.__name__):
            for name in attributes:
                if name in vars(value):
                    self._add_used(vars(value)[name], [other for other in attributes if other != name])

    def _add_import(self, module: str) -> None:
        """Add the text of a module that a function imports, since it may not be loaded yet."""
        with suppress(ImportError, ValueError, OSError):
            top = find_spec(module.partition(".")[0])
            if top and top.name != "chainrun" and not (top.origin and _is_library(top.origin)):
                spec = find_spec(module)
                self.add(Path(spec.origin).read_bytes() if spec and spec.origin else None)
