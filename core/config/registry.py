"""Finds processors and readers: in installed packages, and in the local files that a chain names."""

from __future__ import annotations

import hashlib
import inspect
import linecache
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.abc import SourceLoader
from importlib.metadata import EntryPoint, entry_points
from importlib.util import decode_source, module_from_spec, spec_from_loader
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

import pluggy

from chainrun.core.model import hooks
from chainrun.core.model.errors import ChainError, did_you_mean
from chainrun.core.model.processor import Processor
from chainrun.core.model.source import Reader

GROUP = "chainrun"

Offered = TypeVar("Offered", Processor, Reader)


@dataclass(frozen=True)
class Offer(Generic[Offered]):
    """A processor or a reader, and the package or local file that it comes from."""

    name: str
    cls: type[Offered]
    package: str
    version: str

    @property
    def qualified(self) -> str:
        return f"{self.package}:{self.name}"


@dataclass(frozen=True)
class LocalPlugin:
    """A `.py` file that a chain names. It carries its text, so a worker needs no copy of the file."""

    path: Path
    text: bytes = field(repr=False)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text).hexdigest()[:16]

    def load(self) -> ModuleType:
        # Named after its text, so that an edited file is never taken for the one loaded before.
        name = f"chainrun_local_{self.digest}"
        if name in sys.modules:
            return sys.modules[name]
        loader = _TextLoader(self)
        spec = spec_from_loader(name, loader)
        assert spec is not None
        module = sys.modules[name] = module_from_spec(spec)
        try:
            lines = decode_source(self.text).splitlines(keepends=True)
            linecache.cache[str(self.path)] = (len(self.text), None, lines, str(self.path))
            loader.exec_module(module)
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise ChainError(f"{self._place_of(error)}: {type(error).__name__}: {error}") from error
        return module

    def _place_of(self, error: BaseException) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
        return f"{self.path}, line {lines[-1]}" if lines else str(self.path)


class _TextLoader(SourceLoader):
    def __init__(self, plugin: LocalPlugin) -> None:
        self._plugin = plugin

    def get_filename(self, fullname: str) -> str:
        return str(self._plugin.path)

    def get_data(self, path: str) -> bytes:
        return self._plugin.text


@dataclass(frozen=True)
class Registry:
    """What the plugins offer."""

    hook: pluggy.HookRelay
    processors: Sequence[Offer[Processor]]
    readers: Sequence[Offer[Reader]]
    versions: dict[str, str]
    """The version of each package that has a working plugin."""
    broken: Sequence[str]
    """One sentence for each plugin that could not be loaded."""

    def processor(self, name: str) -> Offer[Processor]:
        return self._choose("processor", name, self.processors)

    def reader(self, name: str) -> Offer[Reader]:
        return self._choose("reader", name, self.readers)

    def with_local(self, plugin: LocalPlugin) -> Registry:
        """A registry that also offers the public classes which this file defines."""
        module = plugin.load()
        defined = [
            member
            for member in dict.fromkeys(filter(inspect.isclass, vars(module).values()))
            if member.__module__ == module.__name__ and not member.__name__.startswith("_")
        ]
        processors = [cls for cls in defined if issubclass(cls, Processor)]
        readers = [cls for cls in defined if issubclass(cls, Reader) and not inspect.isabstract(cls)]
        if not processors and not readers:
            raise ChainError(f"{plugin.path} defines no subclass of Processor or Reader.")
        origin = plugin.path.name, plugin.digest
        try:
            return replace(
                self,
                processors=[*self.processors, *_offers(Processor, processors, *origin)],
                readers=[*self.readers, *_offers(Reader, readers, *origin)],
            )
        except TypeError as error:
            raise ChainError(f"{plugin.path}: {error}.") from error

    def _choose(self, kind: str, name: str, offers: Sequence[Offer[Offered]]) -> Offer[Offered]:
        found = list({offer.cls: offer for offer in offers if name in (offer.name, offer.qualified)}.values())
        if len(found) == 1:
            return found[0]
        if found:
            packages = " and ".join(offer.package for offer in found)
            choices = " or ".join(f"'{offer.qualified}'" for offer in found)
            raise ChainError(f"{packages} each have a {kind} '{name}'. Choose one by writing {choices}.")
        known = [offer.qualified if ":" in name else offer.name for offer in offers]
        raise ChainError(" ".join([f"there is no {kind} '{name}'.", did_you_mean(name, known), *self.broken]))


def _offers(base: type, classes: Iterable[Any], package: str, version: str) -> Iterator[Offer[Any]]:
    for cls in classes:
        if not (isinstance(cls, type) and issubclass(cls, base)):
            raise TypeError(f"{cls!r} is not a subclass of {base.__name__}")
        name = getattr(cls, "name", None) if issubclass(cls, Reader) else cls.__name__
        if not isinstance(name, str):
            raise TypeError(f"the reader {cls.__name__} needs a `name`")
        yield Offer(name, cls, package, version)


def discover(points: Iterable[EntryPoint]) -> Registry:
    """Load the entry points one by one: pluggy's own loader stops at a broken one without naming it."""
    manager = pluggy.PluginManager(GROUP)
    manager.add_hookspecs(hooks)
    processors: list[Offer[Processor]] = []
    readers: list[Offer[Reader]] = []
    versions: dict[str, str] = {}
    broken: list[str] = []
    for point in points:
        package, version = (point.dist.name, point.dist.version) if point.dist else (point.name, "unknown")
        label = f"{package}:{point.name}"
        try:
            plugin = point.load()
            if manager.is_registered(plugin):
                continue
            manager.register(plugin, label)
            manager.check_pending()
            new_processors = [*_offers(Processor, _ask(manager, "processors", plugin), package, version)]
            readers += [*_offers(Reader, _ask(manager, "readers", plugin), package, version)]
        except (Exception, SystemExit) as error:
            if manager.has_plugin(label):
                manager.unregister(name=label)
            cause = f"{type(error).__name__}: {error}".rstrip(".")
            broken.append(f"The plugin {point.value} of the package {package} is broken ({cause}).")
        else:
            processors += new_processors
            versions[package] = version
    return Registry(manager.hook, processors, readers, versions, broken)


def _ask(manager: pluggy.PluginManager, what: str, plugin: object) -> list[Any]:
    """What this one plugin offers."""
    others = manager.get_plugins() - {plugin}
    return [cls for answer in manager.subset_hook_caller(f"chainrun_{what}", others)() for cls in answer]


@cache
def installed() -> Registry:
    """The plugins of this Python environment."""
    return discover(sorted(entry_points(group=GROUP), key=lambda point: point.value))
