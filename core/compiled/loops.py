"""`compiled`, which makes a plain loop fast. numba is slow to import, so that waits for the first call.

A loop allocates nothing: its caller passes the arrays to fill. Sums are made in the order written, so a value
never depends on how many others are worked out with it.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}

_listeners: list[Callable[[bool], object]] = []


class CompilerDisabledError(RuntimeError):
    """numba is set to run loops as plain Python, which ours cannot do."""


@contextmanager
def telling(listener: Callable[[bool], object]) -> Iterator[None]:
    """The innermost `listener` hears that a loop is being compiled, and whether it can be kept."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def tell_of_compiling(is_kept: bool) -> None:
    if _listeners:
        _listeners[-1](is_kept)


class compiled(Generic[Arguments, Returned]):
    """Machine code is kept beside the source, or else in the user's cache, or else not at all."""

    def __init__(self, function: Callable[Arguments, Returned]) -> None:
        self.function, self._held = function, list[Any]()
        update_wrapper(self, function)

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        returned: Returned = self._dispatcher(*args, **kwargs)
        return returned

    @cached_property
    def _dispatcher(self) -> Any:
        dispatcher = self._jitted()
        from chainrun.core.compiled.cache import LoopCache

        with suppress(RuntimeError):  # No folder can be written.
            dispatcher._cache = LoopCache(self.function, _OPTIONS)
        return dispatcher

    @cached_property
    def _numba_type_(self) -> Any:
        """Lets one loop call another. The caller's machine code then holds both."""
        return _numba().typeof(self._jitted(no_cpython_wrapper=True))

    def _jitted(self, **options: bool) -> Any:
        jit = _numba().njit(**_OPTIONS, **options)
        self._held.append(jit(self.function))  # Its type holds it only weakly.
        return self._held[-1]


@cache
def _numba() -> Any:
    import numba
    from numba.core import config, event

    if vars(config)["DISABLE_JIT"]:
        raise CompilerDisabledError(
            "NUMBA_DISABLE_JIT is set, but chainrun's inner loops work only as machine code. Unset it, in "
            "the environment or in .numba_config.yaml."
        )

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            dispatcher = started.data["dispatcher"]
            if dispatcher.py_func.__module__.startswith("chainrun."):
                tell_of_compiling(dispatcher.stats.cache_path is not None)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())
    return numba


def processor_name() -> str:
    """Return the model of processor that loops are compiled for, such as `znver3`."""
    from llvmlite import binding

    return str(os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name())


def readable(values: NDArray[Any], dtype: DTypeLike | None = None) -> NDArray[Any]:
    """An argument that a loop only reads. numba compiles anew for each type, layout and `writeable` flag."""
    is_known = values.dtype.kind in "iub" or values.dtype.char in "fd"
    view = np.ascontiguousarray(
        values, dtype or (values.dtype.newbyteorder("=") if is_known else float)
    ).view()
    view.flags.writeable = False
    return view
