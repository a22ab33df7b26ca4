"""Keeps the machine code of a loop on disk, in such a way that no other code can be loaded in its place.

numba's own cache numbers its files and lists them in an index. Two processes, or one on a full disk, can
leave an index that names the code of another sample type. Here there is no index. Each file is named by a
hash of all that its code depends on, holds a checksum, and appears whole or not at all.

Importing this module imports numba.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config, serialize
from numba.core.caching import FunctionCache

# The settings of numba that change the code which it makes, apart from the choice of the processor.
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "USING_SVML")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class LoopCache(FunctionCache):
    """Uses the folder that numba would use. It raises `RuntimeError` if none can be written."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, object]) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call]
        libraries = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(config, name, None) for name in _SETTINGS]
        behind = [libraries, settings, options, *_parts(function, set())]
        self._cache_file: Any = _HashedFiles(Path(self.cache_path), function.__name__, repr(behind))


class _HashedFiles:
    """Takes the place of numba's index. numba's `key` holds the argument types and the processor."""

    def __init__(self, folder: Path, name: str, behind: str) -> None:
        self._folder, self._name, self._behind = folder, name, behind

    def load(self, key: Any) -> Any:
        """Return None if the file is missing or damaged, so that the loop is compiled."""
        path = self._path(key)
        with suppress(OSError):
            content = path.read_bytes()
            if content[:_CHECKSUM_BYTES] == _checksum(path, code := content[_CHECKSUM_BYTES:]):
                return pickle.loads(code)  # numba offers its machine code in no other form.
        return None

    def save(self, key: Any, compiled: Any) -> None:
        """On a full disk nothing is kept, and the run goes on."""
        path, code = self._path(key), serialize.dumps(compiled)
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            try:
                partial.write_bytes(_checksum(path, code) + code)
                os.replace(partial, path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(f"{self._behind}{key!r}".encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:40]}.loop"


def _checksum(path: Path, code: bytes) -> bytes:
    """It covers the name too, so a file that was renamed is not loaded."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _parts(value: object, seen: set[int]) -> Iterator[object]:
    """Describe a loop, and every loop and constant that it uses, in whichever file.

    The description is of what this process has imported. The files alone would not do, since an upgrade may
    replace them while the process runs.
    """
    # A `compiled` loop and an intrinsic of numba both wrap a plain function.
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, FunctionType):
        if id(value) not in seen:
            seen.add(id(value))
            yield value.__qualname__, _file_digest(value.__code__.co_filename)
            yield from _parts((value.__defaults__, [c.cell_contents for c in value.__closure__ or ()]), seen)
            yield from _code_parts(value.__code__, value.__globals__, seen)
    elif isinstance(value, tuple | list):
        yield len(value)
        for each in value:
            yield from _parts(each, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    else:
        is_constant = value is None or isinstance(value, int | float | complex | str | bytes | np.generic)
        yield value if is_constant else getattr(value, "__name__", type(value).__name__)


def _code_parts(code: CodeType, names: Mapping[str, object], seen: set[int]) -> Iterator[object]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        is_code = isinstance(constant, CodeType)
        yield from _code_parts(constant, names, seen) if is_code else _parts(constant, seen)
    for used in (names[name] for name in code.co_names if name in names):
        is_ours = isinstance(used, ModuleType) and used.__name__.startswith("chainrun.")
        yield from _parts([vars(used).get(name) for name in code.co_names] if is_ours else used, seen)


@cache
def _file_digest(path: str) -> str:
    """A file also holds what no loop names, such as the operators that `lanes` teaches numba."""
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return ""
