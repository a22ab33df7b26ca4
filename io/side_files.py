"""The small files that an option names: heater flags, positions, an average pulse or a noise spectrum."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chainrun.core import Array, Curve, InputError
from chainrun.core.model.errors import did_you_mean
from chainrun.io.binary.npy import StoredArray
from chainrun.io.runs.files import DataFile, listed, naming_the_file
from chainrun.io.runs.formats import format_of
from chainrun.io.runs.heater import CHANNEL_NAME, check_channel_is_read, whole_numbers
from chainrun.io.text.table import TextTable, unit_in

# A curve is read whole. A larger file is a stream, given by mistake.
LARGEST_TABLE_BYTES = 2**28

_CURVE_CLASS = re.compile(r"TH1.|TGraph(Errors|AsymmErrors)?")
# A coordinate and its unit. A title that only looks like one is refused, or its axis would be left out.
_AXIS = re.compile(
    r"(?:pos(?:ition)?[_ ]?)?([xyz])(?:[_ ]?pos(?:ition)?)?[_/ (\[]*([mcuµ]?m|in)?[)\]]?", re.IGNORECASE
)
_AXIS_WORD = re.compile(r"(?<![a-z])[xyz](?![a-z])", re.IGNORECASE)
_QUANTITIES = dict.fromkeys(["s", "ms", "us", "µs", "μs", "ns"], "Time")
_QUANTITIES |= dict.fromkeys(["Hz", "mHz", "kHz", "MHz"], "Frequency")
_SPELLINGS = {"hz": "Hz", "khz": "kHz", "sec": "s", "second": "s", "seconds": "s", "µs": "us", "μs": "us"}


def load_heater_columns(path: Path, tree: str | None) -> dict[str, Array]:
    """Every column of a ROOT tree or a text table."""
    file = DataFile.at(path)
    with naming_the_file(path):
        if format_of(path, file.head(4096)) == "root":
            from chainrun.io.root.file import RootFile

            root = RootFile(file)
            return root.heater_columns(tree or (root.trees[0] if len(root.trees) == 1 else "heater"))
        table = TextTable(file)
        check_channel_is_read(path, table.unread)
        return table.columns()


def load_positions(path: Path) -> dict[int, Array]:
    """The coordinates of each channel, from a text table with the columns `channel`, `x`, `y` and `z`."""
    with naming_the_file(path):
        table = TextTable(DataFile.at(path))
        columns = table.columns()
    titles = [*columns, *table.unread]
    named = [title for title in titles if CHANNEL_NAME.fullmatch(title)]
    axes = {title: match for title in titles if (match := _AXIS.fullmatch(title))}
    unknown = [title for title in titles if title not in axes and _AXIS_WORD.search(title)]
    if (
        len(named) != 1
        or not axes
        or unknown
        or len({match[1].lower() for match in axes.values()}) < len(axes)
    ):
        raise InputError(
            f"{path}: its columns are {listed(titles)}. Begin it with a line that names one `channel`, "
            "one `x`, and optionally one `y` and one `z`."
        )
    if unread := [title for title in (*named, *axes) if title not in columns]:
        raise InputError(
            f"{path}: the column '{unread[0]}' must hold plain numbers. Put any unit in its name."
        )
    if len({match[2] for match in axes.values()}) > 1:
        raise InputError(
            f"{path}: the columns {listed(list(axes))} have different units. Give all in one unit."
        )
    numbers, points = (
        whole_numbers(path, named[0], columns[named[0]]),
        np.column_stack([columns[t] for t in axes]),
    )
    if len(bad := numbers[~np.isfinite(points).all(axis=1)]):
        raise InputError(f"{path}: a coordinate of channel {bad[0]} is missing. Fill it in.")
    if repeated := [number for number, count in Counter(numbers.tolist()).items() if count > 1]:
        raise InputError(f"{path}: channel {repeated[0]} has several rows. Keep one.")
    return dict(zip(numbers.tolist(), points, strict=True))


def load_curve(path: Path, name: str | None, default_name: str, channel: int) -> Curve:
    """From an earlier output, a TH1, a TGraph, a `.npy` file or text. `name` picks an object or a column."""
    file = DataFile.at(path)
    kind = format_of(path, file.head(4096))
    if kind != "root" and file.size > LARGEST_TABLE_BYTES:
        raise InputError(f"{path}: it is too large for a curve; the limit is {LARGEST_TABLE_BYTES} bytes.")
    with naming_the_file(path):
        if kind == "root":
            curve = _from_root(file, name, default_name, channel)
        else:
            curve = _from_columns(
                path, _npy_columns(file) if kind == "npy" else TextTable(file).columns(), name
            )
    if len(bad := np.flatnonzero(~np.isfinite(curve.values))):
        raise InputError(f"{path}: value {bad[0] + 1} of the curve is {curve.values[bad[0]]}.")
    return curve


def _from_root(file: DataFile, name: str | None, default_name: str, channel: int) -> Curve:
    from chainrun.io.root.file import reopened

    root = reopened(file)
    histograms = [key for key, kind in root.classes.items() if _CURVE_CLASS.fullmatch(kind)]
    if provenance := root.provenance():
        root.check_output(provenance)
    wanted = [f"ch{channel}/{name or default_name}", name or default_name]
    found = next((key for key in wanted if key in histograms), None)
    if found is None and name is None and provenance is None and len(histograms) == 1:
        found = histograms[0]
    if found is None:
        hint = (
            did_you_mean(name, histograms) if name else f"Name one of these: {listed(histograms) or 'none'}."
        )
        raise InputError(f"{file.path}: it has no TH1 '{name or wanted[0]}', nor such a TGraph. {hint}")
    histogram = root.directory[found]
    if histogram.classname.startswith("TGraph"):
        return _from_graph(file.path, histogram)
    return Curve(
        title=str(histogram.member("fTitle")),
        x_title=str(histogram.member("fXaxis").member("fTitle")),
        y_title=str(histogram.member("fYaxis").member("fTitle")),
        edges=np.asarray(histogram.axis().edges(), np.float64),
        values=np.asarray(histogram.values(), np.float64),
    )


def _from_graph(path: Path, graph: Any) -> Curve:
    """The titles of its axes are in its frame once it has one, and else in its own, as `title;x;y`."""
    _, x_title, y_title, *_ = f"{graph.member('fTitle')};;".split(";")
    if (frame := graph.member("fHistogram", none_if_missing=True)) is not None:
        x_title, y_title = (str(frame.member(axis).member("fTitle")) for axis in ("fXaxis", "fYaxis"))
    x, y = (np.asarray(graph.member(name), np.float64) for name in ("fX", "fY"))
    curve = _from_columns(path, {x_title.replace("#mu", "u") or "1": x, "2": y}, None)
    return replace(curve, y_title=y_title)


def _npy_columns(file: DataFile) -> dict[str, Array]:
    array = np.squeeze(StoredArray.from_npy(file).whole()).astype(np.float64)
    if array.ndim == 1:
        return {"1": array}
    if array.ndim != 2 or min(array.shape) != 2 or max(array.shape) == 2:
        raise InputError(f"{file.path}: its shape is {array.shape}; a curve is one row, or two for x and y.")
    return dict(zip("12", array if len(array) == 2 else array.T, strict=True))


def _from_columns(path: Path, columns: dict[str, Array], name: str | None) -> Curve:
    titles = list(columns)
    if name is not None and name not in columns:
        raise InputError(f"{path}: it has no column '{name}'. {did_you_mean(name, titles)}")
    if name is None and len(titles) > 2:
        raise InputError(f"{path}: it has the columns {listed(titles)}. Name one, or keep only x and y.")
    y_title = name or titles[-1]
    values = np.ascontiguousarray(columns[y_title])
    if len(values) < 2:
        raise InputError(f"{path}: a curve needs at least two values.")
    if y_title == titles[0]:
        return Curve(path.name, "", "", np.empty(0), values)
    x = columns[titles[0]]
    if not (np.all(np.isfinite(x)) and np.all(np.diff(x) > 0)):
        raise InputError(f"{path}: its first column must be the time or the frequency, in rising order.")
    middles = (x[1:] + x[:-1]) / 2
    edges = np.concatenate([[2 * x[0] - middles[0]], middles, [2 * x[-1] - middles[-1]]])
    unit = unit_in(titles[0])[1] or titles[0]
    unit = _SPELLINGS.get(unit.lower(), unit)
    x_title = f"{_QUANTITIES[unit]} [{unit}]" if unit in _QUANTITIES else titles[0].strip("0123456789")
    return Curve(path.name, x_title, y_title.strip("0123456789"), edges, values)
