"""The trials behind `chainrun.core.testing`. Each raises an `AssertionError` that says what to fix."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from itertools import islice, pairwise
from typing import Any, NoReturn

import numpy as np

from chainrun.core.execution.codec import decode
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.method_calls import by_argument, checked_products, naming_the_step, reach_of
from chainrun.core.execution.span_evaluator import SpanEvaluator
from chainrun.core.model.context import Span
from chainrun.core.model.outcome import ENGINE_COLUMNS
from chainrun.core.model.processor import Kind
from chainrun.core.model.spans import spans_between
from chainrun.core.model.stream import Array, Stream
from chainrun.core.model.table import Table, with_channel
from chainrun.core.planning.columns import added_columns, facts_of
from chainrun.core.planning.graph import Node, results_behind

Products = Mapping[str, Stream | Table]

# Holds a hundred simulated pulses, and is quick to work out many times.
_STRETCH_SAMPLES = 2**18
# The segment with the middle row, and one to each side.
_MOST_SEGMENTS = 3
# Each cut costs a call of the method; this many keep a check to seconds.
_CUTS_A_KIND = 12
# Shorter than any window.
_SHORT_RECORD = 8


def check_spans(node: Node, engine: Engine) -> None:
    """Calls a method that maps spans on one stretch whole, then in pieces, and then on nothing."""
    method = _Method(node, engine)
    rows = 0
    for span in method.stretches():
        wide = span.widened(*(max(4 * side, _STRETCH_SAMPLES // 4) for side in method.reach))
        inputs = method.inputs(wide)
        before = _contents(inputs, copy=True)
        whole = method.call(inputs, span)
        if changed := difference(before, _contents(inputs)):
            method.fail(f"changes what it is given ({changed}). Other steps share it: work on a copy.")
        for piece in _pieces(span, [whole, inputs]):
            made = method.call(inputs, piece)
            method.check_columns(whole, made, "in a short span")
            if problem := difference(_contents(_cut(whole, piece)), _contents(made)):
                _diagnose(method, inputs, whole, span, piece, problem)
        method.check_stateless(inputs, whole, span)
        nothing = {name: _emptied(value) for name, value in inputs.items()}
        method.check_columns(whole, method.call(nothing, span), "in a span with nothing in it")
        stop = min(span.start + _SHORT_RECORD, span.stop)
        record = Span(span.start, stop, span.start, stop)
        method.check_columns(
            whole, method.call(inputs, record), f"in a record of {stop - span.start} samples"
        )
        rows += sum(map(len, whole.values()))
    if not rows and method.compared:
        warnings.warn(f"{method.name} makes no rows on this data, so its reach is not checked.", stacklevel=4)


def check_tables(node: Node, first: Engine, second: Engine) -> None:
    """Compares the tables of two whole runs that were cut differently."""
    for product in node.products:
        if product.kind is Kind.TABLE and not product.name.startswith("_"):
            for channel in first.plan.channels:
                one, other = (
                    _contents({product.name: engine.store.table(product.key, channel)})
                    for engine in (first, second)
                )
                if problem := difference(one, other):
                    raise AssertionError(
                        f"{_name(node)} makes other rows when `chunk_samples` changes ({problem}). Check its "
                        "reach, and that it neither keeps state nor depends on where its span starts."
                    )


def check_columns(node: Node, engine: Engine) -> None:
    """Compares the columns that a method adds with those that it declares, if it declares any."""
    channel, given = engine.plan.channels[0], facts_of(node, engine.plan.chain)
    added = added_columns(engine.plan.processor(node, channel), node.stage, given)
    for product in node.products if added is not None else ():
        earlier = [p for p in node.needs.values() if p._replace(node=node) == product]
        made, *taken = (set(engine.store.table(p.key, channel).columns) for p in (product, *earlier))
        declared, before = set((added or {}).get(product.name, ())), set[str]().union(*taken)
        problems = {
            "adds, but does not declare,": made - before - declared - ENGINE_COLUMNS.keys(),
            "declares, but does not make,": declared - made,
        }
        for problem, names in problems.items():
            if made and names:
                raise AssertionError(
                    f"{_name(node)} {problem} the column '{min(names)}' of '{product.name}'. Correct `adds`."
                )


def check_results(node: Node, first: Engine, second: Engine) -> None:
    product = node.products[0]
    for channel in first.plan.channels:
        one, other = (decode(engine.given(channel, [product])[product.key]) for engine in (first, second))
        if problem := difference(one, other, product.name):
            raise AssertionError(
                f"{_name(node)} gives another result in a second run, with other chunks ({problem}). Seed "
                "its random numbers, keep no state, and do not count on how its tables were cut."
            )


def difference(one: Any, other: Any, place: str = "") -> str:
    """Where two values first differ by more than rounding, or nothing."""
    if isinstance(one, Table) and isinstance(other, Table):
        one, other = one.columns, other.columns
    elif is_dataclass(one) and type(one) is type(other):
        one, other = ({part.name: getattr(each, part.name) for part in fields(one)} for each in (one, other))
    elif isinstance(one, tuple | list) and isinstance(other, tuple | list):
        one, other = dict(enumerate(one)), dict(enumerate(other))
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        if one.keys() != other.keys():
            return f"`{place}` holds {list(one)}, against {list(other)}"
        problems = (difference(one[key], other[key], f"{place}.{key}".lstrip(".")) for key in one)
        return next(filter(None, problems), "")
    one, other = np.atleast_1d(one, other)
    if one.shape != other.shape:
        return f"`{place}` has {len(one)} values, against {len(other)}"
    same = one == other
    if one.dtype.kind in "fc" and other.dtype.kind in "fc" and not same.all():
        rounding = np.finfo(one.dtype).eps ** 0.6
        sizes = np.abs(one[np.isfinite(one)])
        same = np.isclose(one, other, rounding, rounding * np.median(sizes) if sizes.size else 0, True)
    return "" if same.all() else f"`{place}` is {one[~same][0]}, against {other[~same][0]}"


class _Method:
    """One method that maps spans, called directly, on inputs that the earlier steps made once."""

    def __init__(self, node: Node, engine: Engine) -> None:
        self.node, self.name, self._engine = node, _name(node), engine
        # A table with a leading underscore may tally its span, as long as the results come out the same.
        self.compared = [name for name in node.provides if not name.startswith("_")]
        number = engine.plan.channels[0]
        given = engine.given(number, results_behind(node.reads))
        self._evaluator = SpanEvaluator(
            engine.plan, number, {key: decode(blob) for key, blob in given.items()}
        )
        self._channel = self._evaluator.context_of(node)
        self._processor = engine.plan.processor(node, number)
        self._constants = {
            name: self._evaluator.constant(need)
            for name, need in node.needs.items()
            if need.kind in (Kind.RESULT, Kind.RECORDING)
        }
        self.reach = reach_of(node, {"self": self._processor, "channel": self._channel} | self._constants)

    def fail(self, problem: str) -> NoReturn:
        raise AssertionError(f"{self.name} {problem}")

    def stretches(self) -> Iterator[Span]:
        """Some of the run, round the middle row that the method makes."""
        segments = self._channel.segments
        tables = [self._stored(p.key) for p in self.node.products if p.kind is Kind.TABLE]
        places = next((_places(table) for table in tables if len(table)), segments[:, 0])
        middle = int(places[len(places) // 2])
        spans = spans_between(segments, middle - _STRETCH_SAMPLES // 2, middle + _STRETCH_SAMPLES // 2)
        return islice(
            sorted(spans, key=lambda span: max(span.start - middle, middle - span.stop)), _MOST_SEGMENTS
        )

    def inputs(self, span: Span) -> Products:
        return {
            name: self._evaluator.evaluate([need], span)[0]
            if need.kind is Kind.STREAM
            else self._stored(need.key).between(span.start, span.stop)
            for name, need in self.node.needs.items()
            if name not in self._constants
        }

    def call(self, inputs: Products, span: Span, reach: tuple[int, int] | None = None) -> Products:
        arguments = self._constants | dict(_cut(inputs, span.widened(*(reach or self.reach))))
        supplied = {"span": span, "channel": self._channel}
        arguments |= {name: supplied[name] for name in self.node.stage.supplied}
        size = f"{span.stop - span.start} samples from {span.start}"
        empty = [name for name in inputs if isinstance(arguments[name], Table) and not len(arguments[name])]
        with naming_the_step(
            self.node, size + (f", with no rows in `{empty[0]}`," if empty else ""), self._processor
        ):
            values = checked_products(
                self.node, getattr(self._processor, self.node.stage.method)(**by_argument(arguments))
            )
        made = _cut(dict(zip(self.node.provides, values, strict=True)), span)
        for name, value in made.items():
            if isinstance(value, Stream) and len(value) < span.stop - span.start:
                self.fail(
                    f"leaves out part of `{name}`: asked for {size}, it gave {len(value)} of them. Return "
                    "the whole span, also at the ends of a segment, where its reach is cut short."
                )
        return {name: made[name] for name in self.compared}

    def check_stateless(self, inputs: Products, whole: Products, span: Span) -> None:
        if problem := difference(_contents(whole), _contents(self.call(inputs, span))):
            self.fail(
                f"keeps state: the same span gives something else a second time ({problem}). Spans are "
                "done in any order, so look back with `reach`, and seed random numbers by sample number."
            )

    def check_columns(self, whole: Products, made: Products, where: str) -> None:
        for name in whole:
            usual, here = _types(whole[name]), _types(made[name])
            if odd := sorted({column for column, _ in usual.items() ^ here.items()}):
                said = [f"`{c}` is {here.get(c, 'missing')} and not {usual.get(c, 'missing')}" for c in odd]
                self.fail(
                    f"makes `{name}` with other columns {where}: {'; '.join(said)}. Return the same columns, "
                    "of the same types, with or without rows."
                )

    def _stored(self, key: str) -> Table:
        channels, store = self._engine.plan.channels, self._engine.store
        if not self.node.stage.across_channels:
            return store.table(key, channels[0])
        return Table.concat(with_channel(store.table(key, number), number) for number in channels)


def _diagnose(
    method: _Method, inputs: Products, whole: Products, span: Span, piece: Span, problem: str
) -> NoReturn:
    method.check_stateless(inputs, whole, span)
    where = f"for samples {piece.start} to {piece.stop}, {problem} when they are a span of their own"
    reach, longest = max(*method.reach, 1), max(4 * max(method.reach), _STRETCH_SAMPLES // 4)
    best = _contents(_cut(method.call(inputs, span, (longest, longest)), piece))
    while reach < longest:
        if not difference(best, _contents(method.call(inputs, piece, (reach, reach)))):
            method.fail(
                f"has too short a reach, {method.reach}: {where}. Here {reach} samples to either side are "
                "enough. Set `reach` to the furthest that it can ever look before and after a sample."
            )
        reach *= 2
    method.fail(
        f"depends on how the run is cut: {where}, and no longer reach helps. Anchor any blocks to sample "
        "numbers, and take averages over the run from a result (`makes_result`), not from the span."
    )


def _pieces(span: Span, products: list[Products]) -> Iterator[Span]:
    """Cuts at random, and to either side of some rows, which are then as short of context as they can be."""
    random = np.random.default_rng(0)
    cuts = [np.array([span.start, span.stop]), random.integers(span.start, span.stop, _CUTS_A_KIND)]
    for table in (value for each in products for value in each.values() if isinstance(value, Table)):
        places = _places(table.between(span.start, span.stop))
        # Rows with a close neighbour are the likeliest to affect each other.
        closest = np.argsort(np.diff(places), kind="stable")[: _CUTS_A_KIND // 2]
        chosen = np.concatenate([random.permutation(places)[:_CUTS_A_KIND], places[closest]])
        cuts += [chosen, chosen + 1]
    for start, stop in pairwise(np.unique(np.concatenate(cuts)).tolist()):
        yield Span(start, stop, span.segment_start, span.segment_stop)


def _name(node: Node) -> str:
    return f"{node.step.name}.{node.stage.method}"


def _places(table: Table) -> Array:
    return np.sort(table["start" if table.holds_intervals else "sample"])


def _cut(products: Products, span: Span) -> Products:
    return {name: value.between(span.start, span.stop) for name, value in products.items()}


def _emptied(value: Stream | Table) -> Stream | Table:
    if isinstance(value, Table):
        return value.where(slice(0))
    return Stream(value.start, np.zeros_like(value.samples))


def _types(value: Stream | Table) -> dict[str, str]:
    return {name: str(each.dtype) for name, each in value.columns.items()} if isinstance(value, Table) else {}


def _contents(products: Products, copy: bool = False) -> dict[str, Any]:
    """Plain arrays to compare, with rows in an order that does not depend on how they were made."""
    contents: dict[str, Any] = {}
    for name, value in products.items():
        if isinstance(value, Stream):
            contents[name] = value.samples.copy() if copy else value.samples
            continue
        rows = value.coalesced() if value.holds_intervals else value
        keys = [each for each in rows.columns.values() if each.dtype.kind in "iu" and each.ndim == 1]
        contents[name] = rows.where(np.lexsort(keys[::-1])).columns
    return contents
