"""What an output keeps of its learning: for each channel, its results by lineage, as one text object."""

import base64
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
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
from chainrun.core.planning.graph import Node
from chainrun.core.planning.lineage import hashed, kept_results, lineages
from chainrun.core.planning.plan import Plan
from chainrun.core.running.provenance import Record, jsonable
from chainrun.core.running.raw_data import digest_of

# Of the layout below. It rises if an older release would misread it.
LEARNED_VERSION = 1


@dataclass(frozen=True)
class Learned:
    """Of one channel."""

    rate_hz: float
    results: Mapping[str, tuple[bytes, bytes] | None]
    """By lineage: the encoded result and its warnings, or None if the channel failed before it was made."""
    makers: Mapping[str, str]
    """The lineage of each result of the main input, by `maker`. It serves to repeat this very run's steps."""

    @staticmethod
    def maker(node: Node, role: str) -> str:
        return f"{role}.{node.step.name}.{node.stage.method}"

    @staticmethod
    def place(channel: int) -> str:
        return f"learned/ch{channel}"

    def as_text(self) -> str:
        held = {
            key: each and [np.frombuffer(blob, np.uint8) for blob in each]
            for key, each in self.results.items()
        }
        return base64.b64encode(encode([self.rate_hz, held, dict(self.makers)])).decode()

    @classmethod
    def from_text(cls, text: str) -> "Learned":
        rate_hz, held, makers = decode(base64.b64decode(text, validate=True))
        results = {key: each and (each[0].tobytes(), each[1].tobytes()) for key, each in held.items()}
        return cls(rate_hz, results, makers)


class Lineages:
    """Of the results that one plan keeps. `record` is its provenance."""

    def __init__(self, file: ChainFile, plan: Plan, record: Record) -> None:
        self._file, self._plan = file, plan
        self._marks = {name: _input_mark(record, name) for name in record["inputs"]}
        self.kept = kept_results(plan)

    def of(self, channel: int) -> dict[Node, str]:
        every = lineages(self._plan, channel, lambda each: self._descriptions[id(each)], self._marks)
        return {node: every[node] for node in self.kept}

    def write(self, store: Store, writer: Writer) -> None:
        for channel in self._plan.channels if self.kept else ():
            results, makers = {}, {}
            for node, lineage in self.of(channel).items():
                key = node.products[0].key
                blob, warnings = store.result(key, channel), store.result(warnings_key(key), channel)
                if blob or node.input == self._plan.main:
                    results[lineage] = (blob, warnings or encode([])) if blob else None
                if blob and node.input == self._plan.main:
                    makers[Learned.maker(node, node.role)] = lineage
            rate_hz = self._plan.info(self._plan.main, channel).rate_hz
            writer.put(Learned.place(channel), Learned(rate_hz, results, makers).as_text())

    @cached_property
    def _descriptions(self) -> dict[int, str]:
        described = {}
        for step in self._plan.chain.steps:
            offer = self._file.offers.get(step.name)
            cls = type(step.processor)
            is_ours = offer is None or offer.package == "chainrun"
            code = "" if is_ours else [offer and offer.version, _code_of(cls)]
            for processor in (step.processor, *step.overrides.values()):
                described[id(processor)] = hashed(cls.__name__, code, _options_of(processor))
        return described


def _options_of(processor: Processor) -> Record:
    """Only those that are not the default, so that a new option of a later release changes nothing."""
    chosen = processor.model_dump(exclude_defaults=True, warnings=False).keys()
    options = {name: jsonable(getattr(processor, name)) for name in chosen}
    for location, path in paths_in(processor):
        options[str(location)] = digest_of(path)
        if isinstance(getattr(processor, str(location[0]), None), Path):
            options.pop(str(location[0]), None)
    return options


def _code_of(cls: type) -> list[object]:
    """A class that was edited must learn again. A local file's module is named after all of its text."""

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
