"""Describes processors and readers from their own declarations, for the terminal and for the manual.

`python -m chainrun.core.cli.reference > docs/processors.md` writes the manual's page.
"""

import inspect
import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from chainrun.core.config.registry import Offer, Registry, installed
from chainrun.core.config.validation import fields_of
from chainrun.core.model.errors import ChainError
from chainrun.core.model.options import TIME, Dimension, Length, Limit, help_of, limit_in
from chainrun.core.model.processor import Kind, Need, Processor
from chainrun.core.planning.recorded_columns import step_columns
from chainrun.core.running.printing import say
from chainrun.core.running.provenance import jsonable

# Fits any terminal.
_WIDTH = 80
_TYPE_NAMES = {"bool": "true or false", "int": "whole number", "float": "number", "str": "text"}
_TYPE_NAMES |= {"Path": "file", "Length": "samples or time", "ndarray": "numpy array", "Any": "anything"}
_BOUNDS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}

_PAGE_HEAD = """# Processors and readers

Generated from the code by `python -m chainrun.core.cli.reference > docs/processors.md`.
`chainrun --describe NAME` prints the same for anything that is installed.

A type ends with the option's [limits](chain-files.md#lengths-and-times).
In the name of a product, `{option}` stands for the value of that option, and `@calibration` for the input
that the product is taken from. [Chain files](chain-files.md) explains units and how options are set."""


@dataclass(frozen=True)
class _Option:
    name: str
    type: str
    default: str
    help: str


def listing(registry: Registry) -> str:
    lines = [*_listed("Processors", registry.processors), *_listed("Readers", registry.readers)]
    lines += [*registry.broken, "`chainrun --describe NAME` shows options, needs and products."]
    return "\n".join(lines)


def _listed(heading: str, offers: Sequence[Offer[Any]]) -> Iterator[str]:
    indent = 4 + max((len(offer.name) for offer in offers), default=0)
    for package, version in dict.fromkeys((offer.package, offer.version) for offer in offers):
        yield f"{heading} of {package} {version}"
        for offer in _of_package(package, offers):
            summary = " ".join(_doc(offer.cls).split("\n\n")[0].split())
            yield _wrap(summary, f"  {offer.name}".ljust(indent), indent) or f"  {offer.name}"
        yield ""


def _of_package(package: str, offers: Sequence[Offer[Any]]) -> list[Offer[Any]]:
    return sorted((offer for offer in offers if offer.package == package), key=lambda offer: offer.name)


def describe(name: str, registry: Registry) -> str:
    is_reader = any(name in (offer.name, offer.qualified) for offer in registry.readers)
    try:
        offer: Offer[Any] = registry.reader(name) if is_reader else registry.processor(name)
    except ChainError as error:
        raise ChainError(f"--describe: {error}") from error
    parts = [f"{offer.name}, a {'reader' if is_reader else 'processor'} of {offer.package} {offer.version}"]
    for paragraph in _doc(offer.cls).split("\n\n"):
        is_laid_out = re.search(r"^(\s|- )", paragraph, re.MULTILINE)
        parts.append(paragraph if is_laid_out else _wrap(paragraph, "", 0))
    facts = {} if is_reader else _products(offer.cls)
    parts.append("\n".join(_wrap(text.replace("`", ""), f"{label}: ", 7) for label, text in facts.items()))
    for tree, columns in ({} if is_reader else step_columns(offer.cls)).items():
        entries = (_wrap(each.description, f"  {each.labelled(n)}: ", 6) for n, each in columns.items())
        parts.append("\n".join([f"Columns of {tree}:", *entries]))
    lines = []
    for option in _options(offer.cls):
        default = option.default if option.default in ("required", "not set") else f"default {option.default}"
        lines.append(_wrap(f"{option.type}; {default}".replace("`", ""), f"  {option.name}: ", 4))
        if option.help:
            lines.append(_wrap(option.help, " " * 6, 6))
    parts.append("\n".join(["Options:", *lines]) if lines else "It has no options.")
    return "\n\n".join(filter(None, parts))


def manual(registry: Registry) -> str:
    """The reference page, of the built-in plugins alone."""
    processors, readers = (_of_package("chainrun", each) for each in (registry.processors, registry.readers))
    parts = [_PAGE_HEAD, "## Processors", _links(processors)]
    for offer in processors:
        facts = "\n".join(f"- **{label}:** {text}" for label, text in _products(offer.cls).items())
        parts += [f"### {offer.name}", _doc(offer.cls), facts, _table(_options(offer.cls))]
        parts.append(_column_table(offer.cls))

    options = {offer.name: list(_options(offer.cls)) for offer in readers}
    counts = Counter(option for own in options.values() for option in own)
    shared = [option for option, count in counts.items() if count > len(readers) / 2]
    parts += ["## Readers", _links(readers), "### Shared options", _table(shared)]
    for offer in readers:
        names = {option.name for option in options[offer.name]}
        takes_all = names.issuperset(option.name for option in shared)
        own = [option for option in options[offer.name] if not (takes_all and option in shared)]
        pointer = "It takes the [shared options](#shared-options)." if takes_all else ""
        parts += [f"### {offer.name}", _doc(offer.cls), pointer, _table(own)]
    return "\n\n".join(filter(None, parts))


def _links(offers: Sequence[Offer[Any]]) -> str:
    return ", ".join(f"[{offer.name}](#{offer.name.lower()})" for offer in offers)


def _table(options: Iterable[_Option]) -> str:
    cells = [(f"`{option.name}`", option.type, option.default, option.help) for option in options]
    rows = [("Option", "Type", "Default", "Meaning"), ("---",) * 4, *cells] if cells else []
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)


def _column_table(cls: type[Processor]) -> str:
    rows = [
        f"| `{tree}.{name}` | {column.unit} | {column.description} |"
        for tree, columns in step_columns(cls).items()
        for name, column in columns.items()
    ]
    return "\n".join(["| Column | Unit | Meaning |", "| --- | --- | --- |", *rows]) if rows else ""


def _wrap(text: str, first: str, indent: int) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=" " * indent, break_on_hyphens=False
    )


def _doc(cls: type) -> str:
    return inspect.cleandoc(cls.__doc__ or "")


def _products(cls: type[Processor]) -> Mapping[str, str]:
    needs: dict[str, list[Need]] = {}
    makes: dict[str, str] = {}
    draws: list[str] = []
    for stage in cls.stages():
        for need in stage.needs:
            # What it made for itself is no need, unless that refines a product which it needed before.
            if need.product.partition("@")[0] not in makes:
                needs.setdefault(need.product, []).append(need)
        if stage.kind is Kind.PLOT:
            draws += stage.provides
        else:
            makes |= dict.fromkeys(
                stage.provides, stage.kind.value + ", across channels" * stage.across_channels
            )
    facts = {
        "Needs": ", ".join(
            f"`{name}`" + " (optional)" * all(n.optional for n in uses) for name, uses in needs.items()
        ),
        "Makes": ", ".join(f"`{name}` ({kind})" for name, kind in makes.items() if name[0] != "_"),
        "Draws": "; ".join(draws),
    }
    return {label: text for label, text in facts.items() if text}


def _options(cls: type[BaseModel], prefix: str = "", within: Sequence[type] = ()) -> Iterator[_Option]:
    for name, field in fields_of(cls).items():
        kind = _type_name(field.annotation, field.metadata)
        yield _Option(prefix + name, kind, _default(field), help_of(cls, name))
        for model, joint in _models_in(field.annotation):
            if model not in (cls, *within):
                yield from _options(model, f"{prefix}{name}{joint}.", (cls, *within))


def _models_in(annotation: Any, joint: str = "") -> Iterator[tuple[type[BaseModel], str]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, joint
    elif isinstance(origin := get_origin(annotation), type) and issubclass(origin, Mapping | Sequence):
        joint += ".NAME" if issubclass(origin, Mapping) else "[]"
    for argument in dict.fromkeys(a for a in get_args(annotation) if isinstance(a, type) or get_args(a)):
        yield from _models_in(argument, joint)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True, validated_data={})
    if value is None:
        return "not set"
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    plain = jsonable(value)
    text = (
        plain if isinstance(plain, str) and plain else json.dumps(plain, ensure_ascii=False).replace('"', "")
    )
    return f"`{text}`" if text else "empty"


def _type_name(annotation: Any, metadata: Sequence[Any] = ()) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type_name(arguments[0], [*metadata, *arguments[1:]])
    metadata = [
        inner for item in metadata for inner in (item.metadata if isinstance(item, FieldInfo) else [item])
    ]
    if origin is Union or origin is type(int | None):
        return " or ".join(dict.fromkeys(_type_name(a, metadata) for a in arguments if a is not type(None)))
    if origin is Literal or (isinstance(annotation, type) and issubclass(annotation, Enum)):
        return " or ".join(f"`{jsonable(choice)}`" for choice in arguments or annotation)
    # The limit of a list holds for each of its items.
    limits = [item for item in metadata if isinstance(item, Limit)]
    if origin is tuple and ... not in arguments:
        return f"[{', '.join(_type_name(each, limits) for each in arguments)}]"
    if isinstance(origin, type) and issubclass(origin, Mapping):
        return f"mapping of {_type_name(arguments[0])} to {_type_name(arguments[1], limits)}"
    if isinstance(origin, type) and issubclass(origin, Sequence | set | frozenset):
        return f"list of {_type_name(arguments[0], limits)}"
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return "options"
    name = str(getattr(origin or annotation, "__name__", annotation))
    measured = [f"{item.name} in {item.unit}" for item in metadata if isinstance(item, Dimension)]
    bounds = [
        f"{sign} {limit:g}" if isinstance(limit, float) else f"{sign} {limit}"
        for item in metadata
        for attribute, sign in _BOUNDS.items()
        if (limit := getattr(item, attribute, None)) is not None and annotation is not Length
    ]
    if annotation is Length or (TIME in metadata and (limits or not any("<" in each for each in bounds))):
        bounds.append(f"<= {limit_in(metadata).text(annotation is Length)}")
    return " ".join([measured[0] if measured else _TYPE_NAMES.get(name, name), " and ".join(bounds)]).strip()


if __name__ == "__main__":
    say(manual(installed()))
