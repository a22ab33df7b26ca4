"""From the nodes of a chain file to checked options, or to a message that names the line."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NoReturn, TypeVar, get_args, get_origin

from pydantic import BaseModel, PydanticUserError, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from chainrun.core.config.chain import WINDOW_LIMITS
from chainrun.core.config.yaml_tree import Origin, YamlNode
from chainrun.core.model.errors import ChainError, did_you_mean
from chainrun.core.model.options import beyond_limits, help_of

Model = TypeVar("Model", bound=BaseModel)
Location = tuple[int | str, ...]

_WANTS_TEXT = ("string_type", "path_type", "is_instance_of", "literal_error", "enum")
# A longer value would bury the message that quotes it.
_LONGEST_SHOWN = 60


def fields_of(cls: type[BaseModel]) -> dict[str, FieldInfo]:
    """The options of a class, by the names that a chain file uses."""
    return {field.alias or name: field for name, field in cls.model_fields.items()}


def values_of(model: BaseModel, only_set: bool = False) -> dict[str, Any]:
    return {
        field.alias or name: getattr(model, name)
        for name, field in type(model).model_fields.items()
        if not only_set or name in model.model_fields_set
    }


def paths_in(value: object, location: Location = ()) -> Iterator[tuple[Location, Path]]:
    """Every option of type `Path`, however deep it lies."""
    if isinstance(value, BaseModel):
        value = values_of(value)
    if isinstance(value, Path):
        yield location, value
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from paths_in(item, (*location, key))


def locate(text: str | Path, origin: Origin) -> Path:
    """The absolute path that `text` means where it was written."""
    if "\0" in str(text):
        raise ChainError(f"{origin.place}: a file name cannot hold a null character.")
    path = origin.folder / os.path.expanduser(text)
    # Dropping `..` by text alone would lead elsewhere after a link to a folder.
    return Path(os.path.realpath(path.parent), path.name) if ".." in path.parts else path


def why_unreadable(path: Path) -> str | None:
    """What keeps a file from being read, with the nearest name if it is missing."""
    if os.path.isdir(path):
        return f"{path} is a folder. Name a file, or several with a pattern such as '{path / '*'}'."
    if os.path.isfile(path):
        return None if os.access(path, os.R_OK) else f"you have no permission to read {path}."
    if os.path.exists(path):
        return f"{path} is not a regular file; inputs are read more than once, so a pipe will not do."
    try:
        hint = did_you_mean(path.name, os.listdir(path.parent))
    except (OSError, ValueError):
        hint = ""
    return f"there is no file {path}." + (f" {hint}" if hint.startswith("Did") else "")


def build(cls: type[Model], node: YamlNode, what: str, also: Sequence[str] = ()) -> Model:
    """Check the options in `node`. `what` names their owner, and `also` the other keys that it takes."""
    fields = fields_of(cls)
    entries = node.entries(f"the options of {what}")
    for key, entry in entries.items():
        if key not in fields:
            hint = did_you_mean(key, [*fields, *also])
            entry.fail(f"{what} has no option '{key}'. {_COLON if ':' in key else hint}")
    node = YamlNode(entries, node.origin)
    # Values that stand in for a node's own, by the node's id.
    instead: dict[int, object] = {}
    for key, entry in entries.items():
        if not {bool, Any, object} & _types_in(fields[key].annotation):
            # Or `threshold: true` would pass as 1.
            instead |= {id(leaf): leaf.typed for leaf in _leaves(entry) if isinstance(leaf.value, bool)}
    model = _validate(cls, node, instead, what)
    paths = list(paths_in(model))
    for location, path in paths:
        written, name = _follow(node, location)
        if written.typed is not None:
            path = instead[id(written)] = locate(path, written.origin)
        if problem := why_unreadable(path):
            written.fail(f"{what}, option '{name or location[0]}': {problem}")
    return _validate(cls, node, instead, what) if paths else model


def places_in(node: YamlNode) -> dict[str, str]:
    """Return where each option was written, by its name. The place of their owner has an empty name."""
    return {"": node.origin.place} | {key: entry.origin.place for key, entry in (node.value or {}).items()}


def check_limits(
    options: BaseModel, what: str, places: Mapping[str, str], rate_hz: float, window: int | None = None
) -> None:
    """Refuse a length or a time that passes its limit. `places` is as `places_in` gives it."""
    for name, fault in beyond_limits(options, rate_hz, window or WINDOW_LIMITS[1]):
        place = places.get(re.split(r"[.\[]", name)[0]) or places.get("") or "the chain"
        raise ChainError(f"{place}: {what}, option '{name}' {fault}.")


_COLON = "Put a space after the colon."


def _validate(cls: type[Model], node: YamlNode, instead: dict[int, object], what: str) -> Model:
    def plain(node: YamlNode) -> Any:
        if isinstance(node.value, dict):
            return {key: plain(entry) for key, entry in node.value.items()}
        if isinstance(node.value, list):
            return [plain(item) for item in node.value]
        return instead.get(id(node), node.value)

    while True:
        try:
            return cls.model_validate(plain(node))
        except PydanticUserError as error:
            node.fail(f"the options of {what} are declared wrongly in its code: {error.message}")
        except ValidationError as error:
            problems = error.errors(include_url=False)
        # Where text is wanted and YAML saw a number, as in `tree: 010`, try again with what was typed.
        wanted = [_follow(node, problem["loc"])[0] for problem in problems if problem["type"] in _WANTS_TEXT]
        retyped = {
            id(leaf): leaf.typed
            for leaf in wanted
            if isinstance(leaf.value, int | float) and id(leaf) not in instead
        }
        if not retyped:
            _refuse(cls, node, problems, what)
        instead |= retyped


def _refuse(cls: type[BaseModel], node: YamlNode, problems: Sequence[ErrorDetails], what: str) -> NoReturn:
    # A union fails once for each of its members; the member that got furthest says most.
    of_one_option = [problem for problem in problems if problem["loc"][:1] == problems[0]["loc"][:1]]
    first = max(of_one_option, key=lambda problem: len(_follow(node, problem["loc"])[1]))
    written, name = _follow(node, first["loc"])
    if first["type"] == "missing" and isinstance(first["loc"][-1], str):
        help_text = "" if name else f" {help_of(cls, first['loc'][-1])}".rstrip()
        written.fail(
            f"{what} needs the option '{'.'.join(filter(None, [name, first['loc'][-1]]))}'.{help_text}"
        )
    if first["type"] == "extra_forbidden":
        models = [kind for kind in _types_in(cls) - {cls} if _is_model(kind)]
        known = [key for model in models for key in fields_of(model)]
        written.fail(f"{what} has no option '{name}'. {did_you_mean(str(first['loc'][-1]), known)}")
    alike = [problem for problem in of_one_option if _follow(node, problem["loc"])[0] is written]
    reasons = ", or ".join(dict.fromkeys(_reason(problem) for problem in alike))
    if not name:
        written.fail(f"{what}: {reasons}.")
    shown = " is empty" if written.value is None else ""
    if written.typed and len(written.typed) <= _LONGEST_SHOWN:
        shown = f" is '{written.typed}'"
    written.fail(f"{what}, option '{name}'{shown}: {reasons}.")


def _reason(problem: ErrorDetails) -> str:
    text = problem["msg"].removeprefix("Value error, ").removeprefix("Assertion failed, ")
    text = text.replace("Input should", "it should").replace("valid tuple", "list").replace("a valid ", "a ")
    return text.split(", unable to parse")[0].replace("a integer", "a whole number").rstrip(".")


def _follow(node: YamlNode, location: Location) -> tuple[YamlNode, str]:
    """The deepest node on the way to `location`, and its dotted name. Pydantic's own labels are skipped."""
    names = []
    for key in location:
        if isinstance(node.value, dict) and str(key) in node.value:
            node = node.value[str(key)]
            names.append(f".{key}")
        elif isinstance(node.value, list) and isinstance(key, int) and key < len(node.value):
            node = node.value[key]
            names.append(f"[{key}]")
    return node, "".join(names)[1:]


def _leaves(node: YamlNode) -> Iterator[YamlNode]:
    if not isinstance(node.value, dict | list):
        yield node
        return
    for child in node.value.values() if isinstance(node.value, dict) else node.value:
        yield from _leaves(child)


def _is_model(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def _types_in(annotation: Any) -> set[Any]:
    """The classes that an annotation mentions, those of nested options included."""
    found: set[Any] = set()
    pending = [annotation]
    while pending:
        kind = pending.pop()
        if get_origin(kind) is Literal:
            found |= {type(choice) for choice in get_args(kind)}
        elif get_args(kind):
            pending += get_args(kind)
        elif isinstance(kind, type) and kind not in found:
            found.add(kind)
            if issubclass(kind, BaseModel):
                pending += [field.annotation for field in kind.model_fields.values()]
    return found
