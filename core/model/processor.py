"""Processors, and the decorators with which their methods say what they need and make.

A method's arguments name the products it needs; `channel`, `span` and `figure` are supplied by the engine.
An argument with a default is optional. `needs` maps an argument to another product, or to a product of
another input (`stream@calibration`), or of a partner in a module (`light.stream`; `*.stream` for a dict of
all members by role). Any name may hold `{option}`, which stands for that option's value.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, ClassVar, TypeVar

from chainrun.core.model.options import Options
from chainrun.core.model.table import DeclaredColumns, columns_by_table

Method = TypeVar("Method", bound=Callable[..., Any])
Reach = int | tuple[int, int] | Callable[..., int | tuple[int, int]]
Neighbours = Callable[..., Collection[int]]
Adds = DeclaredColumns | Callable[..., DeclaredColumns]
_ColumnNames = Collection[str] | Mapping[str, Collection[str]]
Uses = _ColumnNames | Callable[..., _ColumnNames]

SUPPLIED = ("self", "channel", "span", "figure")


class Kind(StrEnum):
    STREAM = "stream"
    TABLE = "table"
    RESULT = "result"
    PLOT = "plot"
    RECORDING = "recording"


@dataclass(frozen=True)
class Need:
    argument: str
    product: str
    optional: bool
    probed: bool


@dataclass(frozen=True)
class Stage:
    """What one decorated method declares. For a plot, `provides` holds the title."""

    method: str
    kind: Kind
    provides: tuple[str, ...]
    needs: tuple[Need, ...]
    supplied: tuple[str, ...]
    reach: Reach = 0
    across_channels: bool = False
    neighbours: Neighbours | None = None
    reuse: bool | None = None
    rechecks: bool = False
    always: bool = False
    """Whether a method that rechecks also runs when nothing is reused."""
    by_record: bool | None = None
    """True if it runs only in a chain for records, and False if only in one for streams."""
    adds: Adds | None = None
    """None if the method does not say, so that its tables may have any columns."""
    uses: Uses = ()


def _declare(
    kind: Kind,
    provides: tuple[str, ...],
    needs: Mapping[str, str] | None,
    probes: Collection[str] = (),
    reach: Reach = 0,
    adds: Adds | None = None,
    uses: Uses = (),
    **traits: Any,
) -> Callable[[Method], Method]:
    def mark(method: Method) -> Method:
        parameters = inspect.signature(method).parameters
        named = {*(needs or {}), *probes, *(uses if isinstance(uses, Mapping) else ())}
        if unknown := named - parameters.keys():
            raise TypeError(f"{method.__qualname__} has no argument {', '.join(sorted(unknown))}")
        if isinstance(adds, Mapping) and (unknown := columns_by_table(adds, provides[0]).keys() - provides):
            raise TypeError(f"{method.__qualname__} makes no table {', '.join(sorted(unknown))}")
        declared = tuple(
            Need(
                name, (needs or {}).get(name, name), parameter.default is not parameter.empty, name in probes
            )
            for name, parameter in parameters.items()
            if name not in SUPPLIED
        )
        supplied = tuple(name for name in SUPPLIED[1:] if name in parameters)
        stage = Stage(
            method.__name__, kind, provides, declared, supplied, reach, adds=adds, uses=uses, **traits
        )
        method.__dict__["stage"] = stage
        return method

    return mark


def makes_stream(
    name: str, *, reach: Reach = 0, needs: Mapping[str, str] | None = None
) -> Callable[[Method], Method]:
    """The method maps a span to a `Stream`.

    `reach` is how many samples it must see before and after the span: a number, a pair, or a function
    whose arguments are picked by name from `self`, `channel` and the results that the method needs.
    """
    return _declare(Kind.STREAM, (name,), needs, reach=reach)


def makes_table(
    *names: str,
    reach: Reach = 0,
    needs: Mapping[str, str] | None = None,
    across_channels: bool = False,
    neighbours: Neighbours | None = None,
    adds: Adds | None = None,
    uses: Uses = (),
) -> Callable[[Method], Method]:
    """The method maps a span to a `Table`, or to a tuple of them. Rows outside the span are dropped.

    With `across_channels` it takes and returns the rows of all channels at once, with a `channel` column.
    It can need only tables, and results that are made across channels.

    Parameters
    ----------
    neighbours : function, optional
        For a method across channels, it returns the channels that can affect the rows of `channel`. Its
        arguments are picked as for `reach`. When a later step probes one channel, as an injection does, the
        method gets that channel's rows with the recorded rows of these. By default they are all the others.
    adds : mapping or function, optional
        The columns that the method adds, as `{name: Column(...)}`. They belong to its first table. For
        several tables, write `{table: {name: Column(...)}}`. A table keeps the columns that it had if the
        method also takes it, so `{}` says that none is added. Without `adds`, the tables may have any
        columns, and the `uses` of later steps cannot be checked.
    uses : sequence, mapping or function, optional
        The names of the columns that the method reads from its first required table. For several tables,
        write `{argument: names}`. A chain in which no earlier step makes one of them is refused at once.

    Notes
    -----
    Names and descriptions may hold `{option}`. Where the set of columns depends on options, give a function
    that returns it. Its arguments are picked by name: `self`; `roles`, those of the chain's modules; and any
    argument of the method, which stands for whether the chain has that product.
    """
    return _declare(
        Kind.TABLE,
        names,
        needs,
        (),
        reach,
        adds,
        uses,
        across_channels=across_channels,
        neighbours=neighbours,
    )


def makes_result(
    name: str,
    *,
    needs: Mapping[str, str] | None = None,
    probes: Collection[str] = (),
    reuse: bool | None = None,
    across_channels: bool = False,
    uses: Uses = (),
) -> Callable[[Method], Method]:
    """The method runs once per channel and returns a `Result`, a plain value or None.

    A table arrives whole, after a pass over its input. A stream, or a table whose argument is listed in
    `probes`, arrives as a `Probe`, from which the method reads only as much as it needs.

    `reuse` says whether a later run may take the result from this one's output. By default it may, unless the
    result rests on a whole table of the run. `uses` names the columns that it reads, as for `makes_table`.

    With `across_channels` the method runs once in all, and every channel gets its result. Each table then
    arrives as `AllChannels`. Such a result is never reused.
    """
    reuse = False if across_channels else reuse
    return _declare(
        Kind.RESULT, (name,), needs, probes, uses=uses, reuse=reuse, across_channels=across_channels
    )


def rechecks(
    name: str, *, needs: Mapping[str, str] | None = None, probes: Collection[str] = (), always: bool = False
) -> Callable[[Method], Method]:
    """As `makes_result`, but the method runs only when an earlier output is reused.

    It takes the result `name`, warns if the new data no longer fit it, and returns it, up to date. With
    `always` it runs in every run, which suits a result that is learned from another input.
    """
    return _declare(Kind.RESULT, (name,), needs, probes, rechecks=True, always=always)


def draws(
    title: str, *, needs: Mapping[str, str] | None = None, probes: Collection[str] = ()
) -> Callable[[Method], Method]:
    """The method draws on the matplotlib `figure`, for the report. A figure left empty is left out.

    It takes products as `makes_result` does, but as they stand at the end of the chain.
    """
    return _declare(Kind.PLOT, (title,), needs, probes)


def for_streams(method: Method) -> Method:
    """Leave this method out of a chain for triggered records. Write it above the method's other decorator."""
    method.__dict__["stage"] = replace(method.__dict__["stage"], by_record=False)
    return method


def for_records(method: Method) -> Method:
    """Leave this method out of a chain for streams. Write it above the method's other decorator."""
    method.__dict__["stage"] = replace(method.__dict__["stage"], by_record=True)
    return method


class Processor(Options):
    """A step of a chain: typed options, and methods that make products from products.

    A product comes from the nearest earlier step that makes it, or else from the input. So a step that
    needs `events` and makes `events` refines them for the steps after it.

    Attributes
    ----------
    step_version : int
        The version of the algorithm. Raise it with every change that makes the step learn or compute other
        numbers. It is recorded with each result that rests on the step, and in the provenance.
    reuses_versions : tuple of int
        The older versions whose stored results this version can still apply. For any other, `--reuse` learns
        the step's results anew, and all that rests on them.
    not_for_records : str
        Why the step cannot work on triggered records, if it cannot. A chain for records is refused with it.
    """

    step_version: ClassVar[int] = 1
    reuses_versions: ClassVar[tuple[int, ...]] = ()
    not_for_records: ClassVar[str] = ""

    @classmethod
    def stages(cls) -> tuple[Stage, ...]:
        """The decorated methods, base classes first, in the order written."""
        found: dict[str, Stage] = {}
        for base in reversed(cls.__mro__):
            for name, member in vars(base).items():
                if inspect.isfunction(member) and "stage" in member.__dict__:
                    found[name] = member.__dict__["stage"]
        return tuple(found.values())

    def auxiliary_channels(self) -> Collection[int]:
        """Channels that this step uses as sensors, and on which the chain must not run."""
        return ()
