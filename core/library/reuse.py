"""Prepares a run that takes what an earlier output learned."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from chainrun.core.config.chain_file import ChainFile
from chainrun.core.config.registry import installed
from chainrun.core.execution.codec import decode
from chainrun.core.execution.tasks import SEEDING, Done, Job, warnings_key
from chainrun.core.library.recorded_inputs import from_provenance
from chainrun.core.model.context import Message
from chainrun.core.model.errors import ChainrunError, InputError, Status
from chainrun.core.planning.editions import Edition
from chainrun.core.planning.graph import Node
from chainrun.core.planning.lineage import inputs_read, with_reused
from chainrun.core.planning.plan import Plan
from chainrun.core.planning.wiring import WINDOW
from chainrun.core.running import provenance
from chainrun.core.running.destination import require_hook
from chainrun.core.running.learned import LEARNED_VERSION, Found, Learned, Origin
from chainrun.core.running.prepare import Prepared, prepare, some_numbers


class Earlier:
    """An output, as far as it says what it learned."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._output = require_hook("chainrun_open_output", "opens outputs")(path=path)
        self.record: provenance.Record = self._output.provenance
        if "learned" not in self.record:
            raise InputError(
                f"{path} was written before outputs kept what they learned, so it cannot be reused. Run its "
                "chain again, and reuse the new output."
            )
        if self.record["learned"]["version"] > LEARNED_VERSION:
            raise InputError(f"{path}: a later chainrun wrote what it learned. Upgrade chainrun.")

    @property
    def file_names(self) -> dict[str, list[str]]:
        """Of each input."""
        return {
            name: [Path(f["path"]).name for f in each["files"]]
            for name, each in self.record["inputs"].items()
        }

    def number(self, plan: Plan, channel: int) -> int | None:
        """Of the channel that goes with one of the plan's."""
        numbers, source = list(map(int, self.record["channels"])), plan.sources[plan.main]
        if len(numbers) == len(source.channels) == 1 and not (
            source.numbered and self.record["learned"]["numbered"]
        ):
            return numbers[0]
        return channel if channel in numbers else None

    def learned(self, number: int) -> Learned | None:
        found: Learned | None = self._output._learned(number)
        return found

    def reopened(self, file: ChainFile, name: str, wanted: Sequence[Node], why: str) -> ChainFile:
        """With the input that the earlier run had under that name."""
        folder, registry = self.path.absolute().parent, installed()
        for plugin in file.plugins:
            registry = registry.with_local(plugin)
        try:
            input = from_provenance(name, self.record, {}, folder, registry, heater=True)
        except ChainrunError as error:
            raise InputError(
                f"{wanted[0].step.name} must learn anew, since {why}. For that it needs "
                f"the input '{name}' of {self.path}: {str(error).partition('. Point to')[0]}. Give it with "
                f"--input {name}=PATH."
            ) from error
        return replace(file, inputs={**file.inputs, name: replace(input, channels=None, is_default=False)})

    def difference(self, file: ChainFile, objections: Iterable[str]) -> str:
        """Say why results must be learned anew, as a clause."""
        before, now = (
            provenance.options(each)
            for each in (self.record["chain"], provenance.describe_chain(file, file.chain))
        )
        clauses = filter(None, [*dict.fromkeys(objections), provenance.differences(before, now)])
        return "; ".join(clauses) or "an input, a file or a plugin behind it has changed"


@dataclass(frozen=True)
class _Match:
    """What the earlier output has for one channel, or why it has nothing."""

    held: Mapping[Node, Found] = field(default_factory=dict)
    status: Status = Status.GOOD
    reason: str = ""
    objections: Sequence[str] = ()
    """Why results with the right recipe are not among those held."""


def prepare_reusing(load: Callable[[Mapping[str, Sequence[str]]], ChainFile], path: Path) -> Prepared:
    """`load` takes the inputs that the earlier run can stand in for, each with the names of its files."""
    earlier = Earlier(path)
    file = load(earlier.file_names)
    while True:
        prepared = prepare(file, earlier.record, rechecks=True)
        whole = prepared.plan
        matches = [_match(earlier, prepared, channel) for channel in whole.channels]
        usable = [match.held for match in matches if not match.status]
        if not usable:
            raise InputError(
                f"{path} cannot be reused for any channel. Channel {whole.channels[0]}: {matches[0].reason}."
            )
        counts = Counter(node for held in usable for node in held)
        plan = with_reused(whole, {node for node, count in counts.items() if count == len(usable)})
        anew = [node for node in plan.nodes if node not in plan.reused]
        why = earlier.difference(file, (clause for match in matches for clause in match.objections))
        if not (missing := sorted(inputs_read(anew) - file.inputs.keys())):
            break
        file = earlier.reopened(
            file, missing[0], [node for node in anew if node in prepared.lineages.kept] or anew, why
        )

    kept = [node for node in prepared.lineages.kept if node.input == plan.main and node in plan.nodes]
    taken, left = _names(node for node in kept if counts[node]), _names(node for node in kept if node in anew)
    origins = [held[node].origin for held in usable for node in kept if node in held]
    releases = sorted({origin.chainrun for origin in origins})
    editions = sorted({edition for origin in origins for edition in origin.editions})
    notes, warnings = list[str](), list(prepared.warnings)
    if taken:
        notes.append(
            f"Reused from {path.name}: {', '.join(taken)}. Learned by chainrun {' and '.join(releases)}."
        )
        notes += _older_versions(editions, prepared.lineages.today)
    if left or not taken:
        where = some_numbers(
            [
                n
                for n, each in zip(whole.channels, matches, strict=True)
                if not each.status and not each.held.keys() >= set(kept)
            ]
        )
        said = (
            f"Learned anew on channel {where}: {', '.join(left)}, since {why}."
            if left
            else "This chain learns nothing."
        )
        (notes if taken else warnings).append(f"Nothing of {path.name} is reused. " * (not taken) + said)
    if earlier.record["simulated"] and not plan.sources[plan.main].simulated and taken:
        warnings.append(
            f"{path.name} was learned from SIMULATED data. The results do not describe a real detector."
        )
    reused = {**provenance.describe_file(path), "results": taken, "chainrun": releases}
    reused["step_versions"] = {
        name: sorted({each.version for each in editions if each.name == name}) for name, _, _ in editions
    }
    simulated = prepared.simulated or (bool(taken) and earlier.record["simulated"])
    return replace(
        prepared,
        plan=plan,
        provenance={**prepared.provenance, "reused": reused, "simulated": simulated},
        notes=[*notes, *prepared.notes],
        warnings=warnings,
        seeds=partial(_seeds, earlier, prepared),
    )


def _names(nodes: Iterable[Node]) -> list[str]:
    return list(dict.fromkeys(node.products[0].spelling(node.input) for node in nodes))


def _older_versions(stored: Iterable[Edition], today: Collection[Edition]) -> list[str]:
    notes = (
        f"Version {old.version} of {old.name} is behind what is reused. This run has version {new.version}, "
        "which can apply it. Run without --reuse to learn with the new version."
        for old in stored
        for new in today
        if old not in today and old.name == new.name
    )
    return list(dict.fromkeys(notes))


def _match(earlier: Earlier, prepared: Prepared, channel: int) -> _Match:
    plan, name = prepared.plan, earlier.path.name
    if (unready := plan.readiness(plan.main, channel))[0]:
        return _Match({}, *unready)
    if (number := earlier.number(plan, channel)) is None:
        known = some_numbers(list(map(int, earlier.record["channels"])))
        return _Match({}, Status.NO_CALIBRATION, f"{name} has no channel {channel} to reuse. It has: {known}")
    if (learned := earlier.learned(number)) is None:
        return _Match()
    found = prepared.lineages.find(channel, learned, earlier.record["versions"]["chainrun"])
    held = {node: each for node, each in found.items() if not each.objections}
    windows = (decode(e.stored[0]) for node, e in found.items() if e.stored and node.provides == (WINDOW,))
    if slip := plan.slip(channel, learned.rate_hz, next(windows, None)):
        rate_hz = plan.info(plan.main, channel).rate_hz
        reason = f"{name} was learned at {learned.rate_hz:.9g} Hz, but '{plan.main}' has {rate_hz:.9g} Hz"
        return _Match({}, Status.NO_CALIBRATION, f"{reason}, which is {slip}. Reuse an output of that rate")
    if any(each.stored is None for each in held.values()):
        reason = earlier.record["channels"][str(number)]["reason"]
        return _Match(
            {}, Status.NO_CALIBRATION, f"it failed in {name}, so there is nothing to reuse: {reason}"
        )
    return _Match(held, objections=[clause for each in found.values() for clause in each.objections])


def _seeds(earlier: Earlier, prepared: Prepared, channels: Iterable[int]) -> Iterator[Done]:
    for channel in channels:
        match = _match(earlier, prepared, channel)
        made, messages = dict[str, bytes](), []
        for node, found in match.held.items():
            key, (blob, warnings) = node.products[0].key, found.stored or (b"", b"")
            try:
                decode(blob)
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(
                    f"{earlier.path}: its result '{node.provides[0]}' does not fit this version of "
                    f"{node.step.name} ({error}). Run its chain again, and reuse the new output."
                ) from error
            made |= {key: blob, warnings_key(key): warnings, Origin.key(node): found.origin.encoded()}
            messages += [
                Message(node.label, f"When it was learned: {text}", True) for text in decode(warnings)
            ]
        yield Done(Job(SEEDING, channel), made, messages, match.status, match.reason)
