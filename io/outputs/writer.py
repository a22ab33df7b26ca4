"""Writes trees, histograms and text to a ROOT file."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import uproot
from uproot.writing import identify

from chainrun.core import Array, Curve, Matrix, PassFraction, Table
from chainrun.core.model.errors import OutputError, printable
from chainrun.core.model.result import ONE_SIGMA, OutputObject
from chainrun.core.model.table import Columns

# Small baskets make a file tens of times slower to write and to read.
_BASKET_ROWS = 2**15
# Of all branches together. It bounds the memory that rows of waveforms take.
_BASKET_BYTES = 2**23
# RDataFrame takes one-byte integers for characters, and ROOT has no half-precision float.
WIDENED = {"int8": "int16", "uint8": "int16", "float16": "float32"}
# ROOT reads these characters in a branch's title as a list of leaves, with their types and lengths.
_LEAF_LIST_MARKS = str.maketrans({"[": "(", "]": ")", ":": ",", "/": " per "})


class _KeptOpen:
    """The caller's handle, which uproot may not close."""

    def __init__(self, handle: BinaryIO) -> None:
        self._handle = handle

    def __getattr__(self, name: str) -> Any:
        return getattr(self._handle, name)

    def close(self) -> None:
        pass


class _BufferedTree:
    def __init__(self, directory: Any, name: str, rows: Table, described: Columns) -> None:
        if not rows.columns:
            raise OutputError(f"the tree '{name}' cannot be written: it has no columns.")
        self._name = name
        self._types = {column: self._stored_type(column, values) for column, values in rows.columns.items()}
        self._tree = directory.mktree(name, self._types)
        _set_titles(self._tree, described)
        row_bytes = sum(dtype.itemsize for dtype in self._types.values())
        self._basket_rows = min(_BASKET_ROWS, max(_BASKET_BYTES // row_bytes, 1))
        self._waiting: list[Table] = []
        self._count = 0

    def append(self, rows: Table) -> None:
        if len(rows) == 0:
            return
        if rows.columns.keys() != self._types.keys():
            raise OutputError(
                f"the tree '{self._name}' has the columns {', '.join(self._types)}, "
                f"but was given {', '.join(rows.columns)}."
            )
        self._waiting.append(Table({name: self._exactly(name, rows[name]) for name in self._types}))
        self._count += len(rows)
        if self._count >= self._basket_rows:
            self.flush()

    def flush(self) -> None:
        rows, self._waiting, self._count = Table.concat(self._waiting), [], 0
        for start in range(0, len(rows), 4 * self._basket_rows):
            self._tree.extend(dict(rows.where(slice(start, start + 4 * self._basket_rows)).columns))

    def _stored_type(self, column: str, values: Array) -> np.dtype[Any]:
        if values.dtype.kind not in "biuf" or values.dtype.itemsize > 8:
            raise OutputError(
                f"the column '{column}' of '{self._name}' holds {values.dtype}; "
                "a tree takes integers, floats and booleans."
            )
        return np.dtype((WIDENED.get(values.dtype.name, values.dtype.name), values.shape[1:]))

    def _exactly(self, column: str, values: Array) -> Array:
        """A copy in the branch's type. uproot itself would wrap or round what does not fit."""
        dtype = self._types[column]
        with np.errstate(invalid="ignore", over="ignore"):
            stored = values.astype(dtype.base)
            is_exact = values.dtype == dtype.base or (
                np.array_equal(stored, values, equal_nan=True)
                and np.array_equal(stored.astype(values.dtype), values, equal_nan=True)
            )
        if not is_exact or values.shape[1:] != dtype.shape:
            raise OutputError(
                f"the column '{column}' of '{self._name}' began as {dtype}, which cannot hold the "
                f"{values.dtype} values that came later. Give it one type throughout."
            )
        return stored


def _set_titles(tree: Any, described: Columns) -> None:
    """Title the branches. uproot has no public way, so if its internals change, only the titles are lost."""
    with suppress(AttributeError, KeyError):
        branches = [each for each in tree._cascading._branch_data if each["fName"] in described]
        for branch in branches:
            column = described[branch["fName"]]
            title = column.labelled(column.description).translate(_LEAF_LIST_MARKS)
            branch["fTitle"] = printable(" ".join(title.split()))
        if branches:
            tree._cascading._relocate(tree._file, tree._file.sink)


class RootWriter:
    """One output file."""

    def __init__(self, handle: BinaryIO, compression: Any = None) -> None:
        self.directory = uproot.recreate(_KeptOpen(handle), compression=compression or uproot.ZLIB(1))
        self._trees: dict[str, _BufferedTree] = {}
        self._folders = {"": self.directory}
        self._written: set[str] = set()
        self._described: Mapping[str, Columns] = {}

    def describe(self, columns: Mapping[str, Columns]) -> None:
        self._described = columns

    def append(self, tree: str, rows: Table) -> None:
        if tree not in self._trees:
            self._trees[tree] = _BufferedTree(*self._claim(tree), rows, self._described.get(tree, {}))
        self._trees[tree].append(rows)

    def put(self, path: str, item: OutputObject | str) -> None:
        folder, name = self._claim(path)
        if isinstance(item, Curve):
            folder[name] = _histogram(name, item)
        elif isinstance(item, PassFraction):
            folder[name] = _efficiency(name, item)
        elif isinstance(item, Matrix):
            folder[name] = _matrix(name, item)
        else:
            folder[name] = item

    def close(self) -> None:
        for tree in self._trees.values():
            tree.flush()
        self.directory.file.sink.flush()
        self.directory.close()

    def _claim(self, path: str) -> tuple[Any, str]:
        """The folder and name of a new object. Of two with one name, ROOT and uproot read different ones."""
        folder, _, name = path.rpartition("/")
        if path in self._written or path in self._folders or folder in self._written:
            raise OutputError(f"two objects of the output are both called '{path}'.")
        self._written.add(path)
        if folder not in self._folders:
            self._folders[folder] = self.directory.mkdir(folder, initial_directory_bytes=1024)
        return self._folders[folder], name


def _axis(name: str, axis: str, title: str, given: Array, bins: int) -> tuple[Any, Array]:
    """An axis of the histogram `name`, and the centres of its bins."""
    edges = np.asarray(given, np.float64)
    if bins == 0 or edges.shape != (bins + 1,) or not np.all(np.diff(edges) > 0):
        raise OutputError(f"the histogram '{name}' needs rising edges, one more than its {bins} values.")
    even = np.linspace(edges[0], edges[-1], len(edges))
    is_even = np.allclose(edges, even, rtol=0, atol=1e-9 * (even[1] - even[0]))
    made = identify.to_TAxis(axis, title, bins, edges[0], edges[-1], None if is_even else edges)
    return made, (edges[1:] + edges[:-1]) / 2


def _are_counts(values: Array) -> bool:
    """Return whether each value's error is its square root, which ROOT assumes unless errors are written."""
    return bool(np.all(np.isfinite(values) & (values >= 0) & (values == np.rint(values))))


def _histogram(name: str, curve: Curve) -> Any:
    values = np.asarray(curve.values, np.float64)
    axis, centres = _axis(name, "xaxis", curve.x_title, curve.edges, len(values))
    flow = np.array([curve.underflow, curve.overflow], np.float64)
    weights = np.where(np.isfinite(values), values, 0)
    is_exact = curve.variances is None and not _are_counts(values)
    squares = weights * (not is_exact) if curve.variances is None else np.asarray(curve.variances, np.float64)
    with_flow = np.concatenate([flow[:1], squares, flow[1:]]) * (not is_exact)
    return identify.to_TH1x(
        fName=name,
        fTitle=curve.title,
        data=np.concatenate([flow[:1], values, flow[1:]]),
        # ROOT takes a histogram with no entries for empty, whatever its bins hold.
        fEntries=float(np.abs(weights).sum() + flow.sum()),
        fTsumw=weights.sum(),
        fTsumw2=np.abs(squares).sum(),
        fTsumwx=(weights * centres).sum(),
        fTsumwx2=(weights * centres**2).sum(),
        fSumw2=with_flow if is_exact or curve.variances is not None else None,
        # With errors, even of 0, ROOT would draw markers in place of a line.
        fOption="HIST" * is_exact,
        fXaxis=axis,
        fYaxis=identify.to_TAxis("yaxis", curve.y_title, 1, 0.0, 1.0),
    )


def _matrix(name: str, matrix: Matrix) -> Any:
    values = np.asarray(matrix.values, np.float64)
    x_axis, x = _axis(name, "xaxis", matrix.x_title, matrix.x_edges, values.shape[0])
    y_axis, y = _axis(name, "yaxis", matrix.y_title, matrix.y_edges, values.shape[1])
    weights = np.where(np.isfinite(values), values, 0)
    along_x, along_y = weights.sum(axis=1), weights.sum(axis=0)
    return identify.to_TH2x(
        fName=name,
        fTitle=matrix.title,
        data=np.pad(values, 1).T.ravel(),
        fEntries=np.abs(weights).sum(),
        fTsumw=weights.sum(),
        fTsumw2=np.abs(weights).sum(),
        fTsumwx=along_x @ x,
        fTsumwx2=along_x @ x**2,
        fTsumwy=along_y @ y,
        fTsumwy2=along_y @ y**2,
        fTsumwxy=x @ weights @ y,
        fSumw2=None if _are_counts(values) else np.zeros(np.pad(values, 1).size),
        fXaxis=x_axis,
        fYaxis=y_axis,
    )


def _efficiency(name: str, fraction: PassFraction) -> Any:
    if np.any(fraction.passed > fraction.total) or np.any(fraction.passed < 0):
        raise OutputError(f"the efficiency '{name}' has a bin in which `passed` is not within 0 to `total`.")
    passed, total = (
        _histogram(
            f"{name}_{part}", Curve(fraction.title, fraction.x_title, "Efficiency", fraction.edges, counts)
        )
        for part, counts in (("passed", fraction.passed), ("total", fraction.total))
    )
    return identify.to_TEfficiency(
        name, fraction.title, passed, total, fStatisticOption="kFCP", fConfLevel=ONE_SIGMA, use_weights=False
    )
