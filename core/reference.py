"""Describes processors and readers from their own declarations, for the terminal and for the manual.

`python -m chainrun.core.reference > docs/processors.md` writes the manual's page.
"""

from __future__ import annotations

import inspect
import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from chainrun.core.errors import ChainError
from chainrun.core.printing import say
from chainrun.core.processor import Kind, Need, Processor
from chainrun.core.provenance import jsonable
from chainrun.core.registry import Offer, Registry, installed
from chainrun.core.units import Dimension, Length
from chainrun.core.validation import fields_of

_WIDTH = 80
_TYPE_NAMES = {"bool": "true or false", "int": "whole number", "float": "number", "str": "text"}
_TYPE_NAMES |= {"Path": "file", "Length": "samples or time", "ndarray": "numpy array"}
_BOUNDS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}

_PAGE_HEAD = """# Processors and readers

Generated from the code by `python -m chainrun.core.reference > docs/processors.md`.
`chainrun --describe NAME` prints the same for anything that is installed.

In the name of a product, `{option}` stands for the value of that option, and `@calibration` for the input
that the product is taken from. [Chain files](chain-files.md) explains units and how options are set."""


@dataclass(frozen=True)
class _Option:
    name: str
    type: str
    default: str
    help: str


def listing(registry: Registry) -> str:
    groups: dict[str, Sequence[Offer[Any]]] = {"Processors": registry.processors, "Readers": registry.readers}
    lines = []
    for heading, offers in groups.items():
        packages = dict.fromkeys((offer.package, offer.version) for offer in offers)
        indent = 4 + max((len(offer.name) for offer in offers), default=0)
        for package, version in packages:
            lines.append(f"{heading} of {package} {version}")
            for offer in sorted(
                (offer for offer in offers if offer.package == package), key=lambda o: o.name
            ):
                summary = " ".join(_doc(offer.cls).split("\n\n")[0].split())
                lines.append(_wrap(summary, f"  {offer.name}".ljust(indent), indent) or f"  {offer.name}")
            lines.append("")
    return "\n".join(
        [*lines, *registry.broken, "`chainrun --describe NAME` shows options, needs and products."]
    )


def describe(name: str, registry: Registry) -> str:
    if any(name in (offer.name, offer.qualified) for offer in registry.readers):
        return _page(registry.reader(name), markdown=False)
    try:
        return _page(registry.processor(name), markdown=False)
    except ChainError as error:
        raise ChainError(f"--describe: {error}") from error


def manual(registry: Registry) -> str:
    """The reference page, of the built-in plugins alone."""
    pages = [_PAGE_HEAD]
    groups: dict[str, Sequence[Offer[Any]]] = {"Processors": registry.processors, "Readers": registry.readers}
    for heading, offers in groups.items():
        ours = sorted(
            (offer for offer in offers if offer.package == "chainrun"), key=lambda offer: offer.name
        )
        index = ", ".join(f"[{offer.name}](#{offer.name.lower()})" for offer in ours)
        pages += [f"## {heading}", index, *(_page(offer, markdown=True) for offer in ours)]
    return "\n\n".join(filter(None, pages))


def _page(offer: Offer[Any], markdown: bool) -> str:
    options = list(_options(offer.cls))
    facts = _products(offer.cls) if issubclass(offer.cls, Processor) else {}
    if markdown:
        bullets = "\n".join(f"- **{label}:** {text}" for label, text in facts.items())
        cells = [(f"`{o.name}`", o.type, o.default, o.help) for o in options]
        rows = [("Option", "Type", "Default", "Meaning"), ("---",) * 4, *cells] if options else []
        table = "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)
        return "\n\n".join(filter(None, [f"### {offer.name}", _doc(offer.cls), bullets, table]))
    kind = "processor" if issubclass(offer.cls, Processor) else "reader"
    lines = [f"{offer.name}, a {kind} of {offer.package} {offer.version}", ""]
    for paragraph in filter(None, _doc(offer.cls).split("\n\n")):
        lines += [
            paragraph if re.search(r"^(\s|- )", paragraph, re.MULTILINE) else _wrap(paragraph, "", 0),
            "",
        ]
    lines += [_wrap(text.replace("`", ""), f"{label}: ", 7) for label, text in facts.items()] + [""] * bool(
        facts
    )
    lines.append("Options:" if options else "It has no options.")
    for option in options:
        default = option.default if option.default in ("required", "not set") else f"default {option.default}"
        lines.append(_wrap(f"{option.type}; {default}".replace("`", ""), f"  {option.name}: ", 4))
        lines += [_wrap(option.help, " " * 6, 6)] * bool(option.help)
    return "\n".join(lines)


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
        "Makes": ", ".join(f"`{name}` ({kind})" for name, kind in makes.items()),
        "Draws": "; ".join(draws),
    }
    return {label: text for label, text in facts.items() if text}


def _options(cls: type[BaseModel], prefix: str = "", within: Sequence[type] = ()) -> Iterator[_Option]:
    for name, field in fields_of(cls).items():
        kind = _type_name(field.annotation, field.metadata)
        yield _Option(prefix + name, kind, _default(field), " ".join((field.description or "").split()))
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
        return _type_name(arguments[0], [*arguments[1:], *metadata])
    metadata = [
        inner for item in metadata for inner in (item.metadata if isinstance(item, FieldInfo) else [item])
    ]
    if origin is Union or origin is type(int | None):
        return " or ".join(dict.fromkeys(_type_name(a, metadata) for a in arguments if a is not type(None)))
    if origin is Literal or (isinstance(annotation, type) and issubclass(annotation, Enum)):
        return " or ".join(f"`{jsonable(choice)}`" for choice in arguments or annotation)
    if origin is tuple and ... not in arguments:
        return f"[{', '.join(map(_type_name, arguments))}]"
    if isinstance(origin, type) and issubclass(origin, Mapping):
        return f"mapping of {_type_name(arguments[0])} to {_type_name(arguments[1])}"
    if isinstance(origin, type) and issubclass(origin, Sequence | set | frozenset):
        return f"list of {_type_name(arguments[0])}"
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
    return " ".join([measured[0] if measured else _TYPE_NAMES.get(name, name), " and ".join(bounds)]).strip()


if __name__ == "__main__":
    say(manual(installed()))
