"""Reads a chain file, lays the settings of the command line over it, and checks every name and option."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path

from chainrun.core.config import yaml_tree
from chainrun.core.config.chain import DEFAULT_CHUNK_SAMPLES, KEYS, WINDOW_LIMITS, Chain, Step, Window
from chainrun.core.config.inputs import CHANNEL_LIMITS, DATA, Input, channel_numbers, resolve_inputs
from chainrun.core.config.modules import modules_of
from chainrun.core.config.registry import LocalPlugin, Offer, Registry, installed
from chainrun.core.config.steps import (
    Entry,
    checked_step,
    entries_of,
    inputs_named,
    needs_of,
    overrides_of,
)
from chainrun.core.config.validation import locate, why_unreadable
from chainrun.core.config.yaml_tree import Origin, YamlNode
from chainrun.core.model.errors import ChainError, did_you_mean
from chainrun.core.model.options import Length
from chainrun.core.model.processor import Processor

# From the shortest window to 4 GB of float32.
CHUNK_LIMITS = (16, 2**30)
# Each takes a second or two to draw.
DETAILED_CHANNELS = 6

Settings = Sequence[tuple[str, YamlNode]]
"""Dotted keys and their values, in the order given."""


@dataclass(frozen=True)
class ChainFile:
    """All that a chain file and the command line ask for."""

    path: Path | None
    """None for a chain that a program gave."""
    description: str
    chain: Chain
    inputs: Mapping[str, Input]
    offers: Mapping[str, Offer[Processor]]
    """Where each step's processor comes from, by the step's name."""
    plugins: tuple[LocalPlugin, ...]
    channels: Mapping[int, str]
    """The channels that have overrides, and where these were written."""
    detail: int | tuple[int, ...]
    """How many channels the report shows in detail, or which."""


def load_chain(
    chain_file: str | os.PathLike[str] | YamlNode,
    given: Settings = (),
    settings: Settings = (),
    earlier: Mapping[str, Sequence[str]] | None = None,
) -> ChainFile:
    """`given` holds the values of `--input`, and `settings` those of `--set`.

    A chain that a program gives as a node need not name its inputs or its window. `earlier` is as for
    `resolve_inputs`.
    """
    found, top = (None, chain_file) if isinstance(chain_file, YamlNode) else _read(Path(chain_file))
    top, others = _set_top_level(top, settings)
    keys = top.entries("a chain", KEYS)

    def key(name: str) -> YamlNode:
        return keys.get(name, YamlNode(None, top.origin))

    plugins, registry = load_plugins(key("plugins"))
    entries = entries_of(key("processors"), registry)
    for dotted, value in others:
        name, *inner = dotted.split(".")
        if name == "inputs":
            continue
        if name not in entries:
            value.fail(_unknown_setting(name, entries))
        if not inner:
            value.fail(f"name the option too, as in {name}.OPTION=VALUE.")
        entries[name] = replace(entries[name], options=entries[name].options.with_entry(inner, value))
    overrides = overrides_of(key("channels"), entries)
    steps = tuple(checked_step(name, entry, overrides) for name, entry in entries.items())
    if found is None:
        # As if given, so that the other inputs follow `data`.
        given = [*key("inputs").entries("`inputs:`").items(), *given]
        keys |= _implied(steps, keys, given, top.origin)
    chain = Chain(
        steps=steps,
        name=found.stem if found else "chain",
        window=_window(key("window")),
        window_overrides={
            number: window
            for number, own in overrides.items()
            if "window" in own and (window := _window(own["window"])) is not None
        },
        chunk_samples=_chunk_samples(key("chunk_samples")),
        write=_tables(key("write")),
        modules=modules_of(key("modules")),
        window_places={None: key("window").origin.place}
        | {number: own["window"].origin.place for number, own in overrides.items() if "window" in own},
    )
    of_inputs = [(dotted.partition(".")[2], value) for dotted, value in others if _is_of_inputs(dotted)]
    return ChainFile(
        path=found and found.absolute(),
        description=(key("description").text("text") if key("description").value else "").strip(),
        chain=chain,
        inputs=resolve_inputs(key("inputs"), given, of_inputs, registry, earlier),
        offers={name: entry.offer for name, entry in entries.items()},
        plugins=plugins,
        channels={number: next(iter(own.values())).origin.place for number, own in overrides.items() if own},
        detail=_detail(key("report")),
    )


def _implied(
    steps: Sequence[Step], keys: Mapping[str, YamlNode], given: Settings, origin: Origin
) -> dict[str, YamlNode]:
    """What a list of steps leaves unsaid. Each other input is `data`, unless it is given."""
    window = keys.get(
        "window", yaml_tree.from_python("auto" if "window" in needs_of(steps) else None, origin)
    )
    written = keys.get("inputs", YamlNode(None, origin)).entries("`inputs:`")
    names = [*([] if written else [DATA]), *inputs_named(steps)]
    if window.typed == "auto" or "calibration" in dict(given):
        names.append("calibration")  # where `window: auto` finds its pulses
    inputs = written | {name: YamlNode(None, origin) for name in names if name not in written}
    return {"window": window, "inputs": YamlNode(inputs, origin)}


def registry_of(path: str) -> Registry:
    """The installed plugins, and the local ones that a chain names."""
    _, top = _read(Path(path))
    return load_plugins(top.value.get("plugins", YamlNode(None, top.origin)))[1]


def _read(path: Path) -> tuple[Path, YamlNode]:
    found, folder = path, path.absolute().parent
    if not os.path.exists(path):
        shipped = {
            f"chains/{file.name}": Path(str(file))
            for file in files("chainrun.chains").iterdir()
            if file.name.endswith(".yaml")
        }
        if path.as_posix() not in shipped:
            names = f" The installed chains are: {', '.join(sorted(shipped))}." if shipped else ""
            raise ChainError(f"{why_unreadable(path)}{names}")
        found, folder = shipped[path.as_posix()], Path.cwd()
    top = yaml_tree.from_file(found, Origin(str(path), folder))
    if not isinstance(top.value, dict):
        top.fail(
            "a chain file holds `key: value` entries such as `inputs:` and `processors:`; this has none."
        )
    return found, top


def _is_of_inputs(dotted: str) -> bool:
    return dotted.partition(".")[0] == "inputs"


def _set_top_level(top: YamlNode, settings: Settings) -> tuple[YamlNode, Settings]:
    """Apply the settings that need no knowledge of steps or inputs, and return the others."""
    others = []
    for dotted, value in settings:
        parts = dotted.split(".")
        if not all(parts) or len(parts) > yaml_tree.MAX_DEPTH:
            value.fail("expected a key such as window, Processor.option or inputs.NAME.option.")
        if parts[0] in KEYS and not _is_of_inputs(dotted):
            if parts[0] == "processors" and len(parts) > 1:
                value.fail(f"leave out 'processors.' and write {'.'.join(parts[1:])}.")
            top = top.with_entry(parts, value)
        else:
            others.append((dotted, value))
    return top, others


def _unknown_setting(name: str, entries: Mapping[str, Entry]) -> str:
    owners = [step for step, entry in entries.items() if name in entry.offer.cls.model_fields]
    if owners:
        return f"'{name}' is an option of a step. Write {' or '.join(f'{step}.{name}' for step in owners)}."
    hint = did_you_mean(name, [*entries, *KEYS])
    return f"the chain has no key or step '{name}'. {hint} An input's option is set as inputs.NAME.option."


def load_plugins(node: YamlNode) -> tuple[tuple[LocalPlugin, ...], Registry]:
    plugins, registry = [], installed()
    for item in node.items():
        path = locate(item.text("the name of a .py file"), item.origin)
        if problem := why_unreadable(path):
            item.fail(problem)
        if path.suffix != ".py":
            item.fail(f"{path} is not a .py file. Installed packages need no entry under `plugins:`.")
        plugins.append(LocalPlugin(path, path.read_bytes()))
        try:
            registry = registry.with_local(plugins[-1])
        except ChainError as error:
            raise ChainError(f"{item.origin.place}: {error}") from error
    return tuple(plugins), registry


def _window(node: YamlNode) -> Window | None:
    if node.value is None:
        return None
    if (node.typed or "").strip().lower() == "auto":
        return "auto"
    try:
        length = Length.parse(node.typed or node.value)
    except ValueError as error:
        node.fail(f"window: {error}. It can also be 'auto'.")
    least, most = WINDOW_LIMITS
    if not length.value or not (length.in_seconds or least <= length.value <= most):
        node.fail(
            f"window must be from {least} to {most:,} samples, not {node.typed}. A time needs its unit."
        )
    return length


def _chunk_samples(node: YamlNode) -> int:
    return DEFAULT_CHUNK_SAMPLES if node.value is None else node.integer("chunk_samples", *CHUNK_LIMITS)


def _tables(node: YamlNode) -> tuple[str, ...] | None:
    names = (item.text("the name of a table") for item in node.items())
    return None if node.value is None else tuple(dict.fromkeys(names))


def _detail(node: YamlNode) -> int | tuple[int, ...]:
    channels = node.entries("`report:`", ["channels"]).get("channels")
    if channels is None:
        return DETAILED_CHANNELS
    if isinstance(channels.value, list):
        return channel_numbers(channels)
    return channels.integer("report.channels, unless it is a list of channels,", 0, CHANNEL_LIMITS[1])
