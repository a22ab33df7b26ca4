"""Opens the inputs of a chain and plans it. No sample is read."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import MappingProxyType

from chainrun.core.config.chain_file import ChainFile
from chainrun.core.config.inputs import Input
from chainrun.core.config.registry import installed
from chainrun.core.execution.tasks import Done
from chainrun.core.model.errors import ChainError, InputError
from chainrun.core.model.processor import Kind, Processor
from chainrun.core.model.source import Source
from chainrun.core.planning.plan import Plan, Unopened, make_plan
from chainrun.core.planning.recorded_columns import with_input_columns
from chainrun.core.running import provenance
from chainrun.core.running.learned import LEARNED_VERSION, Lineages
from chainrun.core.running.raw_data import digest_of

# Keeps a message about a whole array on one line.
_NUMBERS_SHOWN = 8


@dataclass(frozen=True)
class Prepared:
    """A chain that is ready to run."""

    file: ChainFile
    plan: Plan
    provenance: provenance.Record
    notes: Sequence[str]
    warnings: Sequence[str]
    lineages: Lineages
    sample_digests: Callable[[int], list[str]]
    """Reads a few samples of a channel, and returns what identifies its raw data."""
    seeds: Callable[[Iterable[int]], Iterable[Done]] = lambda channels: ()
    """What an earlier output gives for these channels, to begin the store with."""

    @property
    def simulated(self) -> bool:
        return bool(self.provenance["simulated"])

    @property
    def title(self) -> str:
        return self.file.chain.name + (" (simulated data)" if self.simulated else "")


def prepare(
    file: ChainFile, earlier: provenance.Record = MappingProxyType({}), rechecks: bool = False
) -> Prepared:
    """The inputs that only the provenance `earlier` has are recorded as it has them, and not opened."""
    spelt = {name: provenance.spelling(input) for name, input in file.inputs.items()}
    sources: dict[str, Source] = {}
    notes: list[str] = []
    warnings = [*installed().broken]
    for name, input in file.inputs.items():
        alike = (other for other in sources if spelt[other] == spelt[name])
        if twin := next((other for other in alike if _read_the_same(file.inputs[other], input)), None):
            sources[name] = sources[twin]
        else:
            sources[name] = input.open()
            notes += [f"{name}: {note}" for note in sources[name].notes]
            warnings += [f"{name}: {text}" for text in sources[name].warnings]
    warnings += _check_mixing(file, sources)
    unopened = {
        name: Unopened(next(iter(sources.values())))
        for name in earlier.get("inputs", ())
        if name not in sources
    }
    plan = make_plan(file.chain, {**sources, **unopened}, installed_makers, _subset(file, sources), rechecks)
    plan = with_input_columns(plan, file.inputs[plan.main].paths)
    warnings += _check_channels_named(file, plan)
    notes += _modules_run(plan)
    outputs = {name: provenance.outputs_in(input, sources[name]) for name, input in file.inputs.items()}
    record = provenance.describe_run(file, plan, spelt, outputs)
    record["learned"] = {"version": LEARNED_VERSION, "numbered": sources[plan.main].numbered}
    warnings += _check_copies(record)
    for name in unopened:
        record["inputs"][name], record["chain"]["inputs"][name] = (
            earlier["inputs"][name],
            earlier["chain"]["inputs"][name],
        )
    digests = partial(provenance.digests_behind, sources[plan.main], outputs[plan.main], spelt[plan.main])
    return Prepared(file, plan, record, notes, warnings, Lineages(file, plan, record), digests)


def data_files(file: ChainFile) -> list[Path]:
    """The local files that workers read."""
    paths = [path for input in file.inputs.values() for path in input.paths if isinstance(path, Path)]
    return [*paths, *provenance.option_files(file)]


def files_read(file: ChainFile) -> list[Path]:
    return [*filter(None, [file.path]), *(plugin.path for plugin in file.plugins), *data_files(file)]


def some_numbers(numbers: Collection[int]) -> str:
    """`1, 2, 3`, cut short if there are many."""
    more = len(numbers) - _NUMBERS_SHOWN
    return ", ".join(map(str, sorted(numbers)[:_NUMBERS_SHOWN])) + (f" and {more} more" if more > 0 else "")


def check_subset(file: ChainFile, name: str, source: Source) -> None:
    input = file.inputs[name]
    if missing := set(input.channels or ()) - source.channels.keys():
        known = some_numbers(source.channels)
        raise InputError(f"{input.place}: the input '{name}' has no channel {min(missing)}. It has: {known}.")


def installed_makers(product: str) -> list[type[Processor]]:
    return [
        offer.cls
        for offer in installed().processors
        if any(product in stage.provides for stage in offer.cls.stages() if stage.kind is not Kind.PLOT)
    ]


def _read_the_same(one: Input, other: Input) -> bool:
    """Compare inputs that are spelt alike. The spelling lacks a URL's query, which may pick the file."""
    return one.offer == other.offer and all(
        ours == theirs or digest_of(ours) == digest_of(theirs)
        for ours, theirs in zip(one.paths, other.paths, strict=True)
    )


def _subset(file: ChainFile, sources: Mapping[str, Source]) -> set[int] | None:
    for name, source in sources.items():
        check_subset(file, name, source)
    subsets = [set(input.channels) for input in file.inputs.values() if input.channels is not None]
    return set.intersection(*subsets) if subsets else None


def _check_mixing(file: ChainFile, sources: Mapping[str, Source]) -> list[str]:
    simulated = [name for name, source in sources.items() if source.simulated]
    recorded = [name for name in sources if name not in simulated]
    if not simulated or not recorded:
        return []
    for name in simulated:
        if file.inputs[name].is_default and not all(file.inputs[other].is_default for other in recorded):
            raise InputError(
                f"the input '{recorded[0]}' is {file.inputs[recorded[0]].label}, but '{name}' is still the "
                f"chain's simulated default. Give it too, with --input {name}=PATH."
            )
    return [
        f"SIMULATED AND RECORDED INPUTS ARE MIXED: '{simulated[0]}' is simulated and '{recorded[0]}' is not. "
        "The results do not describe a real detector."
    ]


def _check_copies(record: provenance.Record) -> list[str]:
    warnings = []
    for name, input in record["inputs"].items():
        seen: dict[str, str] = {}
        for file in input["files"]:
            if (first := seen.setdefault(file["digest"], file["path"])) != file["path"]:
                warnings.append(
                    f"{name}: {file['path']} seems a copy of {first}, so its data may count twice."
                )
    return warnings


def _modules_run(plan: Plan) -> list[str]:
    if not (modules := plan.chain.modules):
        return []
    first = ", ".join(f"{role} on channel {n}" for role, n in modules[plan.channels[0]].items())
    notes = [f"modules: {first}" + f"; and {len(plan.channels) - 1} more" * (len(plan.channels) > 1) + "."]
    used = {number for module in modules.values() for number in module.values()}
    left = [n for n, info in plan.sources[plan.main].channels.items() if n not in used and not info.auxiliary]
    return notes + [f"modules: channel {some_numbers(left)} is in none, and is not run."] * bool(left)


def _check_channels_named(file: ChainFile, plan: Plan) -> list[str]:
    known = plan.sources[plan.main].channels
    lacks = f"the input '{plan.main}' has only channel{'s' * (len(known) > 1)} {some_numbers(known)}"
    unused = [number for number in file.channels if number not in known]
    for number in unused:
        # A chain file may serve many runs, but a flag was typed for this one.
        if not file.channels[number].rpartition(", line ")[2].isdigit():
            raise ChainError(f"{file.channels[number]}: {lacks}.")
    warnings = [f"The overrides for channel {some_numbers(unused)} are not used: {lacks}."] * bool(unused)
    if isinstance(file.detail, tuple) and (absent := set(file.detail) - set(plan.channels)):
        warnings.append(
            f"The report cannot show channel {some_numbers(absent)}: the chain does not run on it."
        )
    return warnings
