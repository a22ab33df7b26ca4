"""The names under which classes are stored. A name is only looked up: nothing is imported because of it."""

import re
import sys
from collections.abc import Iterator
from typing import get_args

from chainrun.core.config.registry import installed
from chainrun.core.model.result import OutputObject, Result

# The module of a plugin file is named after the file's text, so every edit renames it.
_PLUGIN_FILE = re.compile(r"^chainrun_local_[0-9a-f]+")


def stored_name(cls: type) -> str:
    is_built_in = cls.__module__.startswith("chainrun.")
    return vars(cls).get("stored_as") or (f"chainrun.{cls.__qualname__}" if is_built_in else _path(cls))


def class_stored_as(name: str) -> type:
    """Return the class that a stored name stands for. Raise `LookupError` unless there is exactly one."""
    if not (found := _classes_called(name)):
        installed()  # Classes are imported lazily, and this imports those of all plugins.
        found = _classes_called(name)
    if not found:
        raise LookupError(f"no class of result is stored as '{name}'")
    # A class that was defined again, in a notebook or an edited file, replaces its earlier self.
    if len({_home(cls) for cls in found}) > 1:
        classes = " and ".join(map(_path, found))
        raise LookupError(f"{classes} are both stored as '{name}'. Give one another `stored_as`")
    return found[-1]


def _classes_called(name: str) -> list[type]:
    known = [*get_args(OutputObject), *_descendants(Result)]
    unedited = _PLUGIN_FILE.sub("", name)
    return (
        [cls for cls in known if name == stored_name(cls) or name in vars(cls).get("former_names", ())]
        # Release 0.2.0 stored every class under its module's path.
        or [cls for cls in known if name == _path(cls)]
        or [cls for cls in known if unedited == _PLUGIN_FILE.sub("", _path(cls))]
    )


def _path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _home(cls: type) -> tuple[str, str]:
    return getattr(sys.modules.get(cls.__module__), "__file__", None) or cls.__module__, cls.__qualname__


def _descendants(cls: type) -> Iterator[type]:
    children: list[type] = cls.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)
