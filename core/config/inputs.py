"""From `inputs:`, `--input` and `--set inputs...` to readers, their files, and opened sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path

from chainrun.core.config.paths import find_files
from chainrun.core.config.registry import Offer, Registry
from chainrun.core.config.remote import RemoteFile
from chainrun.core.config.validation import build, check_limits, fields_of, places_in
from chainrun.core.config.yaml_tree import YamlNode
from chainrun.core.model.errors import ChainError, ChainrunError, InputError, did_you_mean
from chainrun.core.model.source import Reader, Source

DATA = "data"
# The branch `channel` is int32.
CHANNEL_LIMITS = (-(2**31), 2**31 - 1)
_OWN_KEYS = ("path", "reader", "channels")
# What `Reader.recognises` is promised.
_HEAD_BYTES = 4096


class OpenChoiceError(InputError):
    """An option must pick one of several things in a file. `--inspect` shows the first."""

    def __init__(self, text: str, option: str = "", choices: Sequence[str] = ()) -> None:
        super().__init__(text)
        self.option, self.choices = option, choices


@dataclass(frozen=True, eq=False)
class Input:
    """One input, checked but not yet opened."""

    name: str
    place: str
    offer: Offer[Reader]
    reader: Reader
    paths: tuple[Path, ...]
    """A `RemoteFile` stands in for the path of a URL."""
    channels: tuple[int, ...] | None
    """The channels to run on, if not all."""
    is_default: bool
    """Whether it is what the chain file says, rather than something given in its place."""
    option_places: Mapping[str, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        if not self.paths:
            return self.offer.name
        more = len(self.paths) - 1
        return self.paths[0].name + (f" and {more} more file{'s' * (more > 1)}" if more else "")

    def open(self) -> Source:
        """Index the files. The reader's limits are checked first, and again once the rates are known."""
        what = f"the input '{self.name}' (reader {self.offer.name})"
        check_limits(self.reader, what, self.option_places, math.nan)
        try:
            source = self.reader.open(self.paths)
        except ChainrunError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.label}: the reader '{self.offer.name}' of {self.offer.package} could not open it as "
                f"the input '{self.name}' ({type(error).__name__}: {error})."
            ) from error
        fastest_hz = max((info.rate_hz for info in source.channels.values()), default=math.nan)
        check_limits(self.reader, what, self.option_places, fastest_hz)
        return source


def resolve_inputs(
    written: YamlNode,
    given: Sequence[tuple[str, YamlNode]],
    settings: Sequence[tuple[str, YamlNode]],
    registry: Registry,
    earlier: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, Input]:
    """The main input comes first. The keys of `settings` are `NAME.option`.

    `earlier` has the inputs of an output that is reused, each with the names of its files. Another input is
    left out if that can stand for it: if it was not given, or names those files and they are gone.
    """
    nodes = written.entries("`inputs:`") or {DATA: YamlNode(None, written.origin)}
    main = DATA if DATA in nodes else next(iter(nodes))
    nodes = {name: _as_options(node) for name, node in nodes.items()}
    for key, node in [*given, *settings]:
        if (name := key.partition(".")[0]) not in nodes:
            node.fail(f"the chain has no input '{name}'. {did_you_mean(name, nodes)}")
    stand_ins = {name for name, node in nodes.items() if not _reads_files(node, registry)}
    default_reader = _reader_name(nodes[main])

    replaced = set()
    paths = [
        (key.removesuffix(".path"), node) for key, node in settings if key.partition(".")[2] in ("", "path")
    ]
    for name, node in [*given, *paths]:
        options = _as_options(node).value
        if "reader" in options or (name in stand_ins and "path" in options):
            kept = {} if _reader_name(nodes[name]) else nodes[name].value
            nodes[name] = YamlNode(kept | options, node.origin)
        else:
            nodes[name] = YamlNode(nodes[name].value | options, node.origin)
        if options.keys() & {"reader", "path"}:
            replaced.add(name)

    def settled(name: str, node: YamlNode) -> YamlNode:
        for key, value in settings:
            owner, *inner = key.split(".")
            if owner == name and inner not in ([], ["path"]):
                node = node.with_entry(inner, value)
        return node

    data = settled(main, nodes[main])
    inputs = {main: _check(main, data, registry, main not in replaced)}
    # Another run of the same simulator still goes with the simulated defaults.
    displaces_defaults = inputs[main].paths or inputs[main].offer.name != default_reader
    for name, node in nodes.items():
        if name == main:
            continue
        follows = main in replaced and name in stand_ins - replaced
        if follows and not _reader_name(node):
            node = YamlNode(data.value | node.value, data.origin)
        elif follows and displaces_defaults:
            node = data
        else:
            follows = False
        node = settled(name, node)
        if earlier and name in earlier and name not in replaced:
            is_set = _reader_name(node) and any(key.startswith(f"{name}.") for key, _ in settings)
            if follows or (name in stand_ins and not is_set) or _is_gone(node, earlier[name]):
                continue
        inputs[name] = _check(name, node, registry, not follows and name not in replaced)
    return inputs


def _is_gone(node: YamlNode, names: Sequence[str]) -> bool:
    if "path" not in node.value or not names:
        return False
    try:
        find_files(node.value["path"])
    except ChainrunError:
        patterns = [Path(item.typed or "").name.partition(":")[0] for item in node.value["path"].items()]
        return all(any(fnmatch(name, pattern) for pattern in patterns) for name in names)
    return False


def _as_options(node: YamlNode) -> YamlNode:
    if node.value is None or isinstance(node.value, dict):
        entries = node.entries("an input")
        return YamlNode({key: item for key, item in entries.items() if _counts(key, item)}, node.origin)
    return YamlNode({"path": node}, node.origin)


def _counts(key: str, item: YamlNode) -> bool:
    return key not in _OWN_KEYS or item.value is not None


def _reader_name(node: YamlNode) -> str | None:
    return node.value["reader"].typed if "reader" in node.value else None


def _reads_files(node: YamlNode, registry: Registry) -> bool:
    """False for a default that only stands in for the user's files: an empty one, or a simulation."""
    if "path" in node.value:
        return True
    name = _reader_name(node)
    return any(offer.cls.reads_files for offer in registry.readers if name in (offer.name, offer.qualified))


def _check(name: str, node: YamlNode, registry: Registry, is_default: bool) -> Input:
    options = _as_options(node).value
    path, reader, channels = (options.pop(key, None) for key in _OWN_KEYS)
    offer = None
    if reader is not None:
        text = reader.text("the name of a reader")
        try:
            offer = registry.reader(text)
        except ChainError as error:
            reader.fail(str(error))
    if offer is not None and not offer.cls.reads_files:
        if path is not None:
            path.fail(f"the reader '{offer.name}' reads no files. Remove `reader` or `path`.")
        paths: tuple[Path, ...] = ()
    elif path is None or not path.items():
        for key, entry in options.items():
            if (hint := did_you_mean(key, _OWN_KEYS)).startswith("Did"):
                entry.fail(f"the input '{name}' has no option '{key}'. {hint}")
        node.fail(f"the input '{name}' has no file. Give it with --input {name}=PATH, or under `path:`.")
    else:
        paths, tree = find_files(path)
        if tree is not None and options.setdefault("tree", tree).typed != tree.typed:
            tree.fail(f"the path names the tree '{tree.typed}', but `tree` is '{options['tree'].typed}'.")
    for url in (each for each in paths if isinstance(each, RemoteFile)):
        offer = offer or next(filter(_reads_urls, registry.readers), None)
        if offer is None or not _reads_urls(offer):
            raise InputError(f"{url}: only ROOT files are read from a URL. Copy this file here.")
    offer = offer or _recognise(name, paths[0], registry, options)
    if channels is not None and not isinstance(channels.value, list) and "channels" in fields_of(offer.cls):
        options["channels"], channels = channels, None  # A count, to a reader that takes one; a list picks.
    what = f"the input '{name}' (reader {offer.name})"
    return Input(
        name=name,
        place=(channels or node).origin.place,
        offer=offer,
        reader=build(offer.cls, YamlNode(options, node.origin), what, also=_OWN_KEYS),
        paths=paths,
        channels=None if channels is None else channel_numbers(channels),
        is_default=is_default,
        option_places=places_in(node),
    )


def _reads_urls(offer: Offer[Reader]) -> bool:
    return bool(getattr(offer.cls, "reads_urls", False))


def channel_numbers(node: YamlNode) -> tuple[int, ...]:
    numbers = (
        item.integer("each channel in a list such as [1, 2]", *CHANNEL_LIMITS) for item in node.items()
    )
    return tuple(dict.fromkeys(numbers))


def _recognise(name: str, path: Path, registry: Registry, options: Mapping[str, YamlNode]) -> Offer[Reader]:
    try:
        with path.open("rb") as handle:
            head = handle.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    readers = [offer for offer in registry.readers if offer.cls.reads_files]
    willing, problems = [], [*registry.broken]
    for offer in readers:
        try:
            willing += [offer] if offer.cls.recognises(path, head) else []
        except Exception as error:
            problems.append(f"The reader {offer.qualified} failed on it ({type(error).__name__}: {error}).")
    # A plugin knows its own format better than a general reader does, and options can settle a tie.
    willing = [offer for offer in willing if offer.package != "chainrun"] or willing
    fitting = [offer for offer in readers if options.keys() <= fields_of(offer.cls).keys()]
    if willing and not any(offer in fitting for offer in willing):
        # Options can also ask for the general reader, which would take the file were its header not known.
        general = [each for each in fitting if each.package == "chainrun"]
        willing = [each for each in general if each.cls.recognises(path, head[1:])] or willing
    willing = [offer for offer in willing if offer in fitting] or willing
    willing = [offer for offer in willing if offer.cls._is_specific] or willing
    if len(willing) == 1:
        return willing[0]
    cause = "more than one reader takes this file" if willing else "no reader recognises this file"
    choices = ", ".join(offer.qualified if willing else offer.name for offer in willing or readers)
    fix = f"Name its reader with --set inputs.{name}.reader=NAME, one of: {choices}."
    raise InputError(" ".join([f"{path}: {cause}.", fix, *problems]))
