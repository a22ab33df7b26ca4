"""YAML as a tree that remembers where each value was written, and how it was typed."""

from __future__ import annotations

import codecs
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError
from ruamel.yaml.reader import ReaderError

from chainrun.core.config.remote import without_secrets
from chainrun.core.model.errors import ChainError, did_you_mean

# Room for overrides of thousands of channels. A larger file is data given in a chain's place.
MAX_BYTES = 2**20
MAX_VALUES = 100_000
"""With every alias expanded."""
# Far deeper than any chain, and far from Python's limit on recursion.
MAX_DEPTH = 32

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INTEGER = re.compile(r"[-+]?[0-9](?:_?[0-9]){0,99}")
_REAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?\.(?:inf|Inf|INF)")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_NEEDS_QUOTES = re.compile(r"(?:^|[:,\[-])\s*([*>|%@`!][^\s,\]}]+)")


@dataclass(frozen=True)
class Origin:
    """Where a value was written."""

    place: str
    """`chain.yaml, line 12`, or `--set window`."""
    folder: Path
    """What a relative path in it is relative to."""


@dataclass(frozen=True)
class YamlNode:
    """A scalar, a list of nodes, or a dict of nodes. An entry of a dict has the place of its key."""

    value: Any
    origin: Origin
    typed: str | None = None
    """A scalar as it was typed: `010` and `20240105_1200` may be file names."""

    def fail(self, text: str) -> NoReturn:
        raise ChainError(without_secrets(f"{self.origin.place}: {text}"))

    def entries(self, what: str, allowed: Sequence[str] | None = None) -> dict[str, YamlNode]:
        """A copy of the dict. An empty value counts as an empty dict."""
        if self.value is None:
            return {}
        if not isinstance(self.value, dict):
            self.fail(f"{what} must hold `key: value` entries, with a space after each colon.")
        for key, entry in self.value.items():
            if allowed is not None and key not in allowed:
                entry.fail(f"{what} has no key '{key}'. {did_you_mean(key, allowed)}")
        return dict(self.value)

    def items(self) -> list[YamlNode]:
        """The list. A lone value counts as a list of one."""
        return list(self.value) if isinstance(self.value, list) else [] if self.value is None else [self]

    def text(self, what: str) -> str:
        if not self.typed:
            self.fail(f"expected {what}.")
        return self.typed

    def integer(self, what: str, least: int, most: int) -> int:
        value = scalar(self.typed or "", self.origin).value
        if type(value) not in (int, float) or not least <= value <= most or value != int(value):
            self.fail(f"{what} must be a whole number from {least:,} to {most:,}.")
        return int(value)

    def with_entry(self, keys: Sequence[str], entry: YamlNode) -> YamlNode:
        """A copy in which the nested `keys` lead to `entry`."""
        if not keys:
            return entry
        entries = self.entries(f"what holds '{keys[0]}'")
        inner = entries.get(keys[0], YamlNode(None, entry.origin))
        if len(keys) > 1 and not isinstance(inner.value, dict):
            inner = YamlNode(None, entry.origin)
        return YamlNode({**entries, keys[0]: inner.with_entry(keys[1:], entry)}, self.origin)


def scalar(text: str, origin: Origin) -> YamlNode:
    """What unquoted text means. There are no dates and no octal numbers."""
    if _INTEGER.fullmatch(text):
        return YamlNode(int(text), origin, text)
    if _REAL.fullmatch(text):
        return YamlNode(float(text.lower().replace(".inf", "inf")), origin, text)
    return YamlNode(_WORDS.get(text.lower(), text), origin, text)


def from_python(value: object, origin: Origin, depth: int = 0) -> YamlNode:
    if depth > MAX_DEPTH:
        YamlNode(None, origin).fail(f"values are nested more than {MAX_DEPTH} deep.")
    if isinstance(value, YamlNode):
        return value
    if isinstance(value, Mapping):
        return YamlNode(
            {str(key): from_python(item, origin, depth + 1) for key, item in value.items()}, origin
        )
    if isinstance(value, list | tuple | range):
        return YamlNode([from_python(item, origin, depth + 1) for item in value], origin)
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    return YamlNode(value, origin, str(value) if isinstance(value, str | int | float) else None)


def from_flag(text: str, origin: Origin) -> YamlNode:
    """The VALUE of `--set`. It is YAML only if it opens with a bracket or a quote."""
    if text.lstrip().startswith(("[", "{", '"', "'")):
        return _Builder(text, origin, numbered=False).build()
    return scalar(text.strip(), origin)


def from_file(path: Path, origin: Origin) -> YamlNode:
    try:
        with path.open("rb") as handle:
            raw = handle.read(MAX_BYTES + 1)
    except OSError as error:
        raise ChainError(f"{origin.place}: cannot read the chain file: {error.strerror}.") from error
    if len(raw) > MAX_BYTES:
        raise ChainError(f"{origin.place} is over {MAX_BYTES:,} bytes, too long for a chain file. {_IF_DATA}")
    return _Builder(_decode(raw, origin), origin, numbered=True).build()


_IF_DATA = "If it holds data, give it with --input data=FILE."


def _decode(raw: bytes, origin: Origin) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding, errors="surrogateescape")
    except UnicodeDecodeError as error:
        raise ChainError(f"{origin.place} is cut, or is not the {encoding} text that it seems.") from error
    # Each byte that is not UTF-8 is taken as Latin-1, the way Windows writes it.
    text = re.sub(
        "[\udc80-\udcff]", lambda odd: bytes([ord(odd[0]) & 0xFF]).decode("cp1252", "replace"), text
    )
    if "\0" in text:
        raise ChainError(f"{origin.place} is not a text file, so it is not a chain. {_IF_DATA}")
    # No-break spaces come with text pasted from a web page.
    return re.sub("\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")


class _Builder:
    """Builds nodes from the parser's events, so that a limit stops the parser as soon as it is passed."""

    def __init__(self, text: str, origin: Origin, numbered: bool) -> None:
        self._text = text
        self._origin = origin
        self._numbered = numbered
        self._events: Iterator[Any] = YAML(typ="safe", pure=True).parse(text)
        self._anchors: dict[str, tuple[YamlNode, int, int]] = {}
        self._values = 0
        self._deepest = 0

    def build(self) -> YamlNode:
        documents = []
        try:
            with warnings.catch_warnings(action="ignore"):
                for event in self._events:
                    if isinstance(event, events.DocumentStartEvent):
                        documents.append(self._node(next(self._events), 0))
        except (YAMLError, ValueError, OverflowError, AssertionError) as error:
            self._explain(error)
        documents = [document for document in documents if document.value is not None]
        if len(documents) > 1:
            documents[1].fail("a second YAML document starts here; a chain file holds one.")
        return documents[0] if documents else YamlNode(None, self._origin)

    def _at(self, line: int) -> YamlNode:
        place = f"{self._origin.place}, line {line + 1}"
        return YamlNode(None, replace(self._origin, place=place) if self._numbered else self._origin)

    def _node(self, event: Any, depth: int) -> YamlNode:
        here = self._at(event.start_mark.line)
        values_before, deepest_before = self._values, self._deepest
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                here.fail(f"YAML reads *{event.anchor} as an alias. Put it in quotes: '*{event.anchor}'.")
            node, values, height = self._anchors[event.anchor]
            self._count(here, values, depth + height)
            return node
        self._deepest = depth
        self._count(here, 1, depth)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            here.fail("a chain file takes no YAML tags. Put text that starts with ! in quotes.")
        if isinstance(event, events.ScalarEvent):
            is_text = event.style or event.tag
            node = (
                YamlNode(event.value, here.origin, event.value)
                if is_text
                else scalar(event.value, here.origin)
            )
        else:
            children = []
            while not isinstance(inner := next(self._events), events.CollectionEndEvent):
                children.append(self._node(inner, depth + 1))
            is_list = isinstance(event, events.SequenceStartEvent)
            node = YamlNode(children if is_list else _paired(children), here.origin)
        if event.anchor:
            self._anchors[event.anchor] = (node, self._values - values_before, self._deepest - depth)
        self._deepest = max(self._deepest, deepest_before)
        return node

    def _count(self, here: YamlNode, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if self._values > MAX_VALUES:
            here.fail(f"the chain holds more than {MAX_VALUES:,} values, with its aliases expanded.")
        if depth > MAX_DEPTH:
            here.fail(f"values are nested more than {MAX_DEPTH} deep.")

    def _explain(self, error: Exception) -> NoReturn:
        if isinstance(error, ReaderError):
            line = self._text.count("\n", 0, error.position)
            self._at(line).fail(f"remove the control character U+{error.character:04X}.")
        mark, opened = getattr(error, "problem_mark", None), getattr(error, "context_mark", None)
        if mark is None:
            YamlNode(None, self._origin).fail(f"this is not valid YAML: {error}.")
        text = "".join(self._text.split("\n")[mark.line : mark.line + 1])
        problem = str(getattr(error, "problem", ""))
        if "\t" in text:
            fix = "Replace the tabs with spaces."
        elif text.startswith("```"):
            fix = "Remove the lines of backticks."
        elif "escape" in problem or "hexadecimal" in problem:
            fix = "Put a path with backslashes in single quotes."
        elif special := _NEEDS_QUOTES.search(text):
            fix = f"Put the value in quotes: '{special[1]}'."
        else:
            since = f" from line {opened.line + 1} on" if opened and opened.line < mark.line else ""
            fix = f"Check the indentation, colons, quotes and brackets{since}."
        self._at(mark.line).fail(f"this is not valid YAML: {problem}. {fix}")


def _paired(children: Sequence[YamlNode]) -> dict[str, YamlNode]:
    entries: dict[str, YamlNode] = {}
    for key, value in zip(children[::2], children[1::2], strict=True):
        name = key.text("a name before the colon")
        if name in entries:
            key.fail(f"the key '{name}' is written twice; the first is at {entries[name].origin.place}.")
        entries[name] = replace(value, origin=key.origin)
    if "<<" in entries:
        for merged in entries.pop("<<").items():
            entries = merged.entries("what follows <<") | entries
    return entries
