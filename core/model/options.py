"""What takes options from a chain file, and the options that take a unit, such as `5.008 s` or `1 MeV`."""

from __future__ import annotations

import ast
import inspect
import math
import re
import textwrap
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, repeat
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0}
_SECONDS |= {"min": 60.0, "h": 3600.0, "d": 86400.0}
_HERTZ = {"uHz": 1e-6, "µHz": 1e-6, "μHz": 1e-6, "mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_KEV = {"meV": 1e-6, "eV": 1e-3, "keV": 1.0, "MeV": 1e3, "GeV": 1e6}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)")
# Keeps the pattern quick on text that is no quantity at all.
_LONGEST_QUANTITY = 100


class Options(BaseModel):
    """Each annotated attribute is an option, and the docstring under it is its help.

    An option of type `pathlib.Path` names a file that the run reads: it is found beside the chain file,
    checked before the run starts, and recorded in the provenance.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_default=True,
        defer_build=True,
    )


def help_of(cls: type[BaseModel], option: str) -> str:
    """On one line. It is looked up only when wanted, since reading all sources would slow every start."""
    for name, field in cls.model_fields.items():
        if option == (field.alias or name):
            owner = next((base for base in cls.__mro__ if name in inspect.get_annotations(base)), cls)
            return " ".join((field.description or _docstrings(owner).get(name, "")).split())
    return ""


@cache
def _docstrings(cls: type) -> dict[str, str]:
    try:
        statements = ast.parse("if True:\n" + textwrap.indent(inspect.getsource(cls), " "))
    except (OSError, TypeError, SyntaxError):  # It was typed in, or made by a program.
        return {}
    found = {}
    for pair in pairwise(next(node for node in ast.walk(statements) if isinstance(node, ast.ClassDef)).body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = text
    return found


def _split(value: object, example: str) -> tuple[float, str]:
    text = "" if isinstance(value, bool) else str(value).strip()
    match = _QUANTITY.fullmatch(text) if len(text) <= _LONGEST_QUANTITY else None
    if match is None or not math.isfinite(float(match[1])):
        raise ValueError(f"expected a number and a unit, such as '{example}'")
    return float(match[1]), match[2]


@dataclass(frozen=True)
class Dimension:
    """What a quantity measures. A bare number is in `unit`."""

    name: str
    unit: str
    factors: Mapping[str, float]

    def __hash__(self) -> int:
        return hash(self.name)

    def parse(self, value: object) -> float:
        number, unit = _split(value, f"2.5 {self.unit}")
        if unit and unit not in self.factors:
            known = ", ".join(name for name in self.factors if name.isascii())
            raise ValueError(f"'{unit}' is not a unit of {self.name}; use one of {known}")
        converted = number * self.factors[unit or self.unit]
        if not math.isfinite(converted):
            raise ValueError(f"this {self.name} is too large")
        return converted


TIME = Dimension("time", "s", _SECONDS)
FREQUENCY = Dimension("frequency", "Hz", _HERTZ)
ENERGY = Dimension("energy", "keV", _KEV)

Seconds = Annotated[float, BeforeValidator(TIME.parse), TIME]
Hertz = Annotated[float, BeforeValidator(FREQUENCY.parse), FREQUENCY]
KeV = Annotated[float, BeforeValidator(ENERGY.parse), ENERGY]


@dataclass(frozen=True)
class Length:
    """A stretch of a stream: a bare number counts samples, and a time depends on the sample rate."""

    value: float
    in_seconds: bool = False

    def samples(self, rate_hz: float) -> int:
        return round(self.value * rate_hz if self.in_seconds else self.value)

    def __str__(self) -> str:
        return f"{self.value!r} s" if self.in_seconds else str(int(self.value))

    @classmethod
    def parse(cls, value: object) -> Length:
        number, unit = _split(value, "626' or '5.008 s")
        if number < 0:
            raise ValueError("a length cannot be negative")
        if unit not in ("", "sample", "samples"):
            return cls(TIME.parse(value), in_seconds=True)
        if not number.is_integer():
            raise ValueError(f"a number of samples must be whole; for a time, write '{number:g} s'")
        return cls(number)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_plain_validator_function(
            cls.parse, serialization=core_schema.to_string_ser_schema()
        )


@dataclass(frozen=True)
class Limit:
    """The most that an option of type `Length` or `Seconds` may be, as in `Annotated[Length, Limit(2**16)]`.

    A length may be `samples` plus `windows` times the channel's window. A time may be `seconds`, of
    either sign.
    """

    samples: float = 0
    windows: float = 0
    seconds: float = 0

    def text(self, is_length: bool) -> str:
        if not is_length:
            return f"{self.seconds:g} s"
        terms = [f"{self.windows:g} x `window`"] * bool(self.windows)
        return " + ".join(terms + [f"{self.samples:,.10g} samples"] * bool(self.samples or not terms))


# It is longer than any run, and a thousand times as many samples still fit in an int64.
DEFAULT_LIMIT = Limit(samples=1e15, seconds=1e15)


def limit_in(metadata: Collection[Any]) -> Limit:
    """Return the limit that the annotations of an option state, or else the default."""
    return next((item for item in metadata if isinstance(item, Limit)), DEFAULT_LIMIT)


def beyond_limits(options: BaseModel, rate_hz: float, window: int) -> Iterator[tuple[str, str]]:
    """Yield each option that passes its limit, with a clause that says so.

    If the rate is NaN, a length that is given as a time is not checked.
    """
    for name, value, limit in _lengths_and_times("", options, None, ()):
        if isinstance(value, Length):
            count = value.value * rate_hz if value.in_seconds else value.value
            most = math.floor(limit.samples + limit.windows * window)
            if count > most + 0.5:
                at_rate = f" at {rate_hz:g} Hz" * value.in_seconds
                size = f"{value}, or {count:,.10g} samples{at_rate}" if at_rate else f"{count:,.10g} samples"
                in_all = f", which is {most:,} samples" * bool(limit.windows)
                yield name, f"is {size}. Set it to at most {limit.text(True)}{in_all}"
        elif abs(value) > limit.seconds:
            yield name, f"is {value:g} s. Set it to at most {limit.text(False)}"


def _lengths_and_times(
    name: str, value: Any, annotation: Any, metadata: tuple[Any, ...]
) -> Iterator[tuple[str, Length | float, Limit]]:
    """Walk a value together with its annotation, since only that tells a time from another number."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if isinstance(value, BaseModel):
        for key, field in type(value).model_fields.items():
            inner = f"{name}.{field.alias or key}".lstrip(".")
            yield from _lengths_and_times(inner, getattr(value, key), field.annotation, (*field.metadata,))
    elif origin is Annotated:
        yield from _lengths_and_times(name, value, arguments[0], (*metadata, *arguments[1:]))
    elif origin in (Union, UnionType):
        for member in arguments:
            yield from _lengths_and_times(name, value, member, metadata)
    elif (annotation is Length and isinstance(value, Length)) or (TIME in metadata and type(value) is float):
        yield name, value, limit_in(metadata)
    elif arguments and isinstance(value, Mapping):
        for key, item in value.items():
            yield from _lengths_and_times(f"{name}.{key}", item, arguments[-1], metadata)
    elif arguments and isinstance(value, list | tuple | set | frozenset):
        kinds = arguments if origin is tuple and ... not in arguments else repeat(arguments[0])
        for index, (item, kind) in enumerate(zip(value, kinds, strict=False)):
            yield from _lengths_and_times(f"{name}[{index}]", item, kind, metadata)
