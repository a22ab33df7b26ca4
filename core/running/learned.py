"""What an output keeps of its learning: for each channel, its results by lineage, as one text object."""

import base64
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import CodeType

import numpy as np

from chainrun.core.config.chain_file import ChainFile
from chainrun.core.config.validation import paths_in
from chainrun.core.execution.codec import decode, encode
from chainrun.core.execution.store import Store
from chainrun.core.execution.tasks import warnings_key
from chainrun.core.model.outcome import Writer
from chainrun.core.model.processor import Processor
from chainrun.core.planning.code_digest import code_digest
from chainrun.core.planning.editions import (
    UNRECORDED,
    Edition,
    Editions,
    completed,
    editions_behind,
    editions_of,
    objections,
)
from chainrun.core.planning.graph import Node
from chainrun.core.planning.lineage import hashed, kept_results, recipes
from chainrun.core.planning.plan import Plan
from chainrun.core.running.provenance import Record, jsonable
from chainrun.core.running.raw_data import digest_of

# Of the layout below. It rises if an older release would misread it.
LEARNED_VERSION = 1


@dataclass(frozen=True)
class Origin:
    """How a stored result was made. It stays with the result through every reuse."""

    recipe: str
    editions: Editions
    chainrun: str
    """The version of chainrun that learned it."""

    @property
    def lineage(self) -> str:
        """The name of the result in an output. With built-in steps of version 1, it is the recipe."""
        later = sorted(edition for edition in self.editions if edition.version != 1 or edition.code)
        return hashed(self.recipe, later) if later else self.recipe

    @staticmethod
    def key(node: Node) -> str:
        """Return where the store keeps the origin of a result that was reused."""
        return f"{node.products[0].key}<"

    def encoded(self) -> bytes:
        return encode([self.recipe, sorted(self.editions), self.chainrun])

    @classmethod
    def decoded(cls, blob: bytes) -> "Origin":
        recipe, editions, chainrun = decode(blob)
        return cls(recipe, frozenset(Edition(*each) for each in editions), chainrun)


@dataclass(frozen=True)
class Learned:
    """Of one channel."""

    rate_hz: float
    results: Mapping[str, tuple[bytes, bytes] | None]
    """By lineage: the encoded result and its warnings, or None if the channel failed before it was made."""
    makers: Mapping[str, str]
    """The lineage of each result of the main input, by `maker`. It serves to repeat this very run's steps."""
    origins: Mapping[str, Origin] = field(default_factory=dict)
    """By lineage. Release 0.2.0 wrote none."""

    @staticmethod
    def maker(node: Node, role: str) -> str:
        return f"{role}.{node.step.name}.{node.stage.method}"

    @staticmethod
    def place(channel: int) -> str:
        return f"learned/ch{channel}"

    def made_by(self, node: Node, role: str) -> bytes | None:
        """Return the result that this method made in the run itself, if today's step can still apply it."""
        lineage, today = self.makers.get(self.maker(node, role), ""), editions_of(type(node.step.processor))
        stored = self.origins[lineage].editions if lineage in self.origins else ()
        names = {edition.name for edition in today}
        own = frozenset(Edition(each.name, each.version) for each in stored if each.name in names)
        result = self.results.get(lineage)
        return result[0] if result and not objections(completed(own, today), today) else None

    def as_text(self) -> str:
        held = {
            key: each and [np.frombuffer(blob, np.uint8) for blob in each]
            for key, each in self.results.items()
        }
        # The origins stand among the makers, where release 0.2.0 passes over them.
        origins = [np.frombuffer(origin.encoded(), np.uint8) for origin in self.origins.values()]
        return base64.b64encode(encode([self.rate_hz, held, {**self.makers, "origins": origins}])).decode()

    @classmethod
    def from_text(cls, text: str) -> "Learned":
        rate_hz, held, makers = decode(base64.b64decode(text, validate=True))
        results = {key: each and (each[0].tobytes(), each[1].tobytes()) for key, each in held.items()}
        origins = [Origin.decoded(blob.tobytes()) for blob in makers.pop("origins", ())]
        return cls(rate_hz, results, makers, {origin.lineage: origin for origin in origins})


@dataclass(frozen=True)
class Found:
    """A result of an earlier output that has the recipe of one of the plan's."""

    stored: tuple[bytes, bytes] | None
    origin: Origin
    objections: list[str]
    """Why today's steps cannot apply it. There are none if they can."""


class Lineages:
    """Of the results that one plan keeps. `record` is its provenance."""

    def __init__(self, file: ChainFile, plan: Plan, record: Record) -> None:
        self._plan, self._chainrun = plan, record["versions"]["chainrun"]
        self._marks = {name: _input_mark(record, name) for name in record["inputs"]}
        self.kept = kept_results(plan)
        self._plugins = {name: offer for name, offer in file.offers.items() if offer.package != "chainrun"}
        self._descriptions: dict[bool, dict[int, str]] = {}
        # This is done before the run, which may change the variables that a plugin uses.
        codes = {name: hashed(offer.version, code_digest(offer.cls)) for name, offer in self._plugins.items()}
        self._editions = {
            step.name: editions_of(type(step.processor), codes.get(step.name, ""))
            for step in plan.chain.steps
        }
        self.today = {edition: older for own in self._editions.values() for edition, older in own.items()}

    def find(self, channel: int, learned: Learned, chainrun: str) -> dict[Node, Found]:
        """Look up the plan's results in what an output learned. `chainrun` is the version that wrote it."""
        behind = editions_behind(self._plan.nodes, self._editions, {})
        own = self._recipes(channel)
        if learned.origins:
            stored = {origin.recipe: (lineage, origin) for lineage, origin in learned.origins.items()}
        else:
            stored = {
                own[node]: (lineage, Origin(own[node], self._as_released(behind[node]), chainrun))
                for node, lineage in self._recipes(channel, as_released=True).items()
                if lineage in learned.results
            }
        found = {}
        for node in (node for node in self.kept if own[node] in stored):
            lineage, origin = stored[own[node]]
            origin = replace(origin, editions=completed(origin.editions, behind[node]))
            today = {edition: self.today[edition] for edition in behind[node]}
            found[node] = Found(learned.results[lineage], origin, objections(origin.editions, today))
        return found

    def write(self, store: Store, writer: Writer) -> None:
        for channel in self._plan.channels if self.kept else ():
            results, makers, origins = {}, {}, {}
            for node, origin in self._origins(store, channel).items():
                key = node.products[0].key
                blob, warnings = store.result(key, channel), store.result(warnings_key(key), channel)
                if blob or node.input == self._plan.main:
                    results[origin.lineage] = (blob, warnings or encode([])) if blob else None
                    origins[origin.lineage] = origin
                if blob and node.input == self._plan.main:
                    makers[Learned.maker(node, node.role)] = origin.lineage
            rate_hz = self._plan.info(self._plan.main, channel).rate_hz
            writer.put(Learned.place(channel), Learned(rate_hz, results, makers, origins).as_text())

    def _origins(self, store: Store, channel: int) -> dict[Node, Origin]:
        blobs = {node: store.result(Origin.key(node), channel) for node in self.kept}
        taken = {node: Origin.decoded(blob) for node, blob in blobs.items() if blob}
        behind = editions_behind(self._plan.nodes, self._editions, {n: o.editions for n, o in taken.items()})
        return {
            node: taken.get(node) or Origin(recipe, behind[node], self._chainrun)
            for node, recipe in self._recipes(channel).items()
        }

    def _recipes(self, channel: int, as_released: bool = False) -> dict[Node, str]:
        """Return the recipes, or the lineages of release 0.2.0, which also hold a part of a plugin's code."""
        described = self._descriptions.setdefault(as_released, {})
        for step in () if described else self._plan.chain.steps:
            cls, offer = type(step.processor), self._plugins.get(step.name)
            code = "" if offer is None else [offer.version, _methods_of(cls)] if as_released else "plugin"
            for processor in (step.processor, *step.overrides.values()):
                described[id(processor)] = hashed(cls.__name__, code, _options_of(processor))
        every = recipes(self._plan, channel, lambda each: described[id(each)], self._marks)
        return {node: every[node] for node in self.kept}

    def _as_released(self, today: Editions) -> Editions:
        """Return the editions behind a result of 0.2.0, which knew only files and packages in full."""
        loose = {offer.cls.__name__ for offer in self._plugins.values() if offer.version == "unknown"}
        return frozenset(Edition(name, 1, UNRECORDED if name in loose else code) for name, _, code in today)


def _options_of(processor: Processor) -> Record:
    """Only those that are not the default, so that a new option of a later release changes nothing."""
    chosen = processor.model_dump(exclude_defaults=True, warnings=False).keys()
    options = {name: jsonable(getattr(processor, name)) for name in chosen}
    for location, path in paths_in(processor):
        options[str(location)] = digest_of(path)
        if isinstance(getattr(processor, str(location[0]), None), Path):
            options.pop(str(location[0]), None)
    return options


def _methods_of(cls: type) -> list[object]:
    """Outline a class exactly as release 0.2.0 did, so that its outputs' results are found."""

    def outline(code: CodeType) -> list[object]:
        constants = [
            outline(c) if isinstance(c, CodeType) else jsonable(repr(c) if isinstance(c, bytes) else c)
            for c in code.co_consts
        ]
        return [code.co_code.hex(), code.co_names, constants]

    own = [
        base
        for base in cls.__mro__
        if issubclass(base, Processor) and not base.__module__.startswith("chainrun.")
    ]
    functions = [each for base in own for each in vars(base).values() if inspect.isfunction(each)]
    return [cls.__module__, *(outline(each.__code__) for each in functions)]


def _input_mark(record: Record, name: str) -> str:
    """The same for the same samples read in the same way, wherever their files are."""
    options = {k: v for k, v in record["chain"]["inputs"][name].items() if k != "path" and v is not None}
    if isinstance(options.get("channels"), list):
        del options["channels"]
    return hashed(options, [file["digest"] for file in record["inputs"][name]["files"]])
