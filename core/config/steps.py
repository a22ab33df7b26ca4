"""From the items of `processors:`, or a program's processors, to checked steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from chainrun.core.config import yaml_tree
from chainrun.core.config.chain import KEYS, Step
from chainrun.core.config.inputs import CHANNEL_LIMITS
from chainrun.core.config.registry import Offer, Registry
from chainrun.core.config.validation import build, places_in, values_of
from chainrun.core.config.yaml_tree import YamlNode
from chainrun.core.model.errors import ChainError
from chainrun.core.model.processor import Processor, Stage


@dataclass(frozen=True)
class Entry:
    """One item of `processors:`, with its options not yet checked."""

    offer: Offer[Processor]
    options: YamlNode


def steps_of(processors: YamlNode, channels: YamlNode, registry: Registry) -> tuple[Step, ...]:
    entries = entries_of(processors, registry)
    overrides = overrides_of(channels, entries)
    return tuple(checked_step(name, entry, overrides) for name, entry in entries.items())


def inputs_named(steps: Sequence[Step]) -> list[str]:
    """The inputs that the steps need by name."""
    return list(dict.fromkeys(filter(None, (need.partition("@")[2] for need in needs_of(steps)))))


def needs_of(steps: Sequence[Step]) -> list[str]:
    stages = stages_of(steps)
    return [need.product.format_map(dict(step.processor)) for step, stage in stages for need in stage.needs]


def works_by_record(steps: Sequence[Step]) -> bool:
    """Return whether some step cannot do without triggered records, which makes this a chain for them."""
    stages = (stage for step in steps for stage in step.processor.stages() if stage.by_record is None)
    needs = (need.product for stage in stages for need in stage.needs if not need.optional)
    return any(need.partition("@")[0].rpartition(".")[2] == "records" for need in needs)


def stages_of(steps: Sequence[Step]) -> list[tuple[Step, Stage]]:
    """Return the methods that serve this kind of chain, in order."""
    kinds = (None, works_by_record(steps))
    return [(step, stage) for step in steps for stage in step.processor.stages() if stage.by_record in kinds]


def entries_of(node: YamlNode, registry: Registry) -> dict[str, Entry]:
    if not node.items():
        node.fail("the chain needs a list of `processors:`. `chainrun --list` shows those installed.")
    if isinstance(node.value, dict):
        node.fail("`processors:` is a list; start each step with a dash, as in `- NoiseAverager`.")
    entries: dict[str, Entry] = {}
    for item in node.items():
        if isinstance(item.value, Processor | type):
            entry = _from_object(item, registry)
            count = sum(other.offer.name == entry.offer.name for other in entries.values())
            entries[entry.offer.name + f"_{count + 1}" * bool(count)] = entry
            continue
        if isinstance(item.value, dict) and item.value:
            (written, options), *more = item.value.items()
            if more:
                more[0][1].fail(f"indent '{more[0][0]}' deeper than '{written}', or start it with a dash.")
        else:
            written, options = item.text("the name of a processor"), YamlNode(None, item.origin)
        try:
            offer = registry.processor(written)
        except ChainError as error:
            item.fail(str(error))
        own = options.entries(f"the options of {offer.name}")
        name = own.pop("name").text("a name for the step") if "name" in own else offer.name
        if name in entries:
            first = entries[name].options.origin.place
            item.fail(f"there is a step '{name}' already ({first}). Give this one its own `name:`.")
        if "." in name or name in KEYS:
            item.fail(f"a step's name cannot hold a dot or be a key of the chain, as '{name}' does.")
        entries[name] = Entry(offer, YamlNode(own, options.origin))
    return entries


def _from_object(item: YamlNode, registry: Registry) -> Entry:
    """A processor that a program gave, or its class. It need not be installed."""
    cls = item.value if isinstance(item.value, type) else type(item.value)
    if not issubclass(cls, Processor):
        item.fail(f"{cls.__name__} is not a processor.")
    offers = (offer for offer in registry.processors if offer.cls is cls)
    offer = next(offers, Offer(cls.__name__, cls, cls.__module__, "unknown"))
    options = {} if item.value is cls else values_of(item.value, only_set=True)
    return Entry(offer, yaml_tree.from_python(options, item.origin))


def overrides_of(node: YamlNode, entries: Mapping[str, Entry]) -> dict[int, dict[str, YamlNode]]:
    overrides: dict[int, dict[str, YamlNode]] = {}
    for key, entry in node.entries("`channels:`, which overrides options by channel number,").items():
        number = YamlNode(key, entry.origin, key).integer(f"the channel '{key}'", *CHANNEL_LIMITS)
        if number in overrides:
            entry.fail(f"channel {number} is written twice.")
        overrides[number] = entry.entries(f"channel {number}", ["window", *entries])
    return overrides


def checked_step(name: str, entry: Entry, overrides: Mapping[int, Mapping[str, YamlNode]]) -> Step:
    cls, shared = entry.offer.cls, entry.options
    processor = build(cls, shared, name, also=["name"])
    nodes = {
        number: YamlNode(shared.value | own[name].entries(f"the options of {name}"), own[name].origin)
        for number, own in overrides.items()
        if name in own
    }
    by_channel = {number: build(cls, node, f"{name} of channel {number}") for number, node in nodes.items()}
    places = {None: places_in(shared)} | {number: places_in(node) for number, node in nodes.items()}
    return Step(name, processor, shared.origin.place, by_channel, places)
