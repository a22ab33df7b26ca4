"""What a run made, kept for the program that ran it. It opens the inputs again only when they are needed."""

from __future__ import annotations

import json
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any

from chainrun.core.config.chain_file import ChainFile
from chainrun.core.config.registry import installed
from chainrun.core.execution.codec import decode
from chainrun.core.execution.span_evaluator import SpanEvaluator
from chainrun.core.execution.tasks import draw
from chainrun.core.library.recorded_inputs import found_again
from chainrun.core.model.errors import ChainrunError, InputError, OutputError
from chainrun.core.model.outcome import Plot
from chainrun.core.model.processor import Kind
from chainrun.core.model.result import OutputObject
from chainrun.core.model.table import Columns, Table
from chainrun.core.planning.graph import results_behind
from chainrun.core.planning.plan import Plan
from chainrun.core.running.prepare import Prepared, prepare
from chainrun.core.running.provenance import Record
from chainrun.core.running.stored_products import StoredProducts

# A thousand channels with long windows learn gigabytes, and a written run's memory must stay flat.
_MOST_BYTES_HELD = 2**26


class _MemoryWriter:
    def __init__(self) -> None:
        self.trees: dict[str, list[Table]] = {}

    def describe(self, columns: Mapping[str, Columns]) -> None:
        """The provenance holds these."""

    def append(self, tree: str, rows: Table) -> None:
        self.trees.setdefault(tree, []).append(rows)

    def put(self, path: str, item: OutputObject | str) -> None:
        """The results hold these."""

    def close(self) -> None:
        pass


class _Results:
    """Encoded results by channel and key. Beyond `most_bytes`, if not 0, they go to a nameless file."""

    def __init__(self, by_channel: Iterable[tuple[int, Mapping[str, bytes]]], most_bytes: int) -> None:
        self._held = SpooledTemporaryFile(most_bytes)  # noqa: SIM115
        weakref.finalize(self, self._held.close)
        self._places = {
            channel: {key: (self._held.tell(), self._held.write(blob)) for key, blob in blobs.items()}
            for channel, blobs in by_channel
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _Results, ([(channel, self._blobs(channel)) for channel in self._places], 0)

    def of(self, channel: int) -> dict[str, Any]:
        return {key: decode(blob) for key, blob in self._blobs(channel).items()}

    def _blobs(self, channel: int) -> dict[str, bytes]:
        blobs = {}
        for key, (offset, size) in self._places[channel].items():
            self._held.seek(offset)
            blobs[key] = self._held.read(size)
        return blobs


class Products:
    """The results, and the tables unless they are in the file `output`."""

    def __init__(
        self, prepared: Prepared, stored: StoredProducts, record: Record, output: Path | None
    ) -> None:
        plan = prepared.plan
        self.provenance: Record = json.loads(json.dumps(record))
        self._output, self._tables = output, dict[str, Table]()
        self._file: ChainFile | None = prepared.file
        self._plan: Plan | None = None
        results = [node.products[0] for node in plan.nodes if node.stage.kind is Kind.RESULT]
        # A private result of the whole array would be held once for every channel.
        results = [p for p in results if not (p.is_across_channels and p.name.startswith("_"))]
        self._keys = {p.spelling(plan.main): p.key for p in results}
        by_channel = ((channel, stored.engine.given(channel, results)) for channel in plan.channels)
        self._results = _Results(by_channel, _MOST_BYTES_HELD if output else 0)
        if output is None:
            stored.write(writer := _MemoryWriter())
            self._tables = {name: Table.concat(parts) for name, parts in writer.trees.items()}

    def __getstate__(self) -> dict[str, Any]:
        """Without the chain, whose classes and arrays may not pickle."""
        return {**vars(self), "_file": None, "_plan": None}

    def results(self, channel: int) -> dict[str, Any]:
        by_key = self._results.of(channel)
        return {name: by_key[key] for name, key in self._keys.items() if key in by_key}

    def tree_names(self) -> list[str]:
        return list(self._opened().trees if self._output else self._tables)

    def tree(self, name: str) -> Any:
        if self._output:
            return self._opened()[name]
        return installed().hook.chainrun_array(rows=self._tables[name])

    def plan(self, pointed: Mapping[str, object] | None = None) -> Plan:
        """On the inputs as they were read, or on those that the user has `pointed` to."""
        if self._file is None:
            raise ChainrunError("a Run that was pickled or copied has no inputs. Use the Run itself.")
        if self._plan is None or pointed:
            inputs = found_again(self._file.inputs, self.provenance, pointed or {})
            is_reusing = "reused" in self.provenance
            self._plan = prepare(replace(self._file, inputs=inputs), self.provenance, is_reusing).plan
        return self._plan

    def evaluator(self, channel: int) -> SpanEvaluator:
        return SpanEvaluator(self.plan(), channel, self._results.of(channel))

    def plots(self, channel: int) -> list[Plot]:
        """Those whose results were learned, and whose tables were written."""
        evaluator, trees = self.evaluator(channel), self.tree_names()
        plots, known = [], dict(evaluator.results)
        for node in evaluator.plan.nodes:
            is_learned = all(result.key in known for result in results_behind(node.reads))
            is_written = all(t in evaluator.plan.written and t.name in trees for t in node.gathers)
            if node.stage.kind is Kind.PLOT and is_learned and is_written:
                known |= {t.key: self._rows(t.name, channel) for t in node.gathers if t.key not in known}
                given = replace(evaluator, results=known)
                plots.append(Plot(node.step.name, node.provides[0], partial(draw, node, given)))
        return plots

    def _rows(self, name: str, channel: int) -> Table:
        tree = self.tree(name)
        rows = Table({column: tree[column].to_numpy() for column in tree.fields})
        return rows.where(rows["channel"] == channel).without("channel")

    def _opened(self) -> Any:
        try:
            output = installed().hook.chainrun_open_output(path=self._output)
        except InputError as error:
            raise OutputError(f"the tables of this run were written to a file. {error}") from error
        if json.dumps(output.provenance) != json.dumps(self.provenance):
            raise OutputError(
                f"{self._output} has been replaced by another run, and the tables of this one with it. "
                "Give each run its own `output`, or `output=False`."
            )
        return output
