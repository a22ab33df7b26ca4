"""What a processor learns about one channel, and the objects that it leaves in the output."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np

from chainrun.core.model.errors import ChainrunError
from chainrun.core.model.stream import Array
from chainrun.core.model.table import Columns, DeclaredColumns, Table, columns_by_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An axis that spans more than this factor is drawn logarithmic.
_WIDE_RANGE = 300
# The characters that fit beside the axis of a plot.
_LONGEST_TITLE = 24

# The confidence level of every efficiency's interval: that of one sigma of a Gaussian.
ONE_SIGMA = 0.682689492137086


@dataclass(frozen=True)
class Curve:
    """Values in bins, written as a TH1D. Put the unit in each axis title: `Frequency [Hz]`.

    Without `variances`, whole numbers from 0 up are taken for counts, and other values have no errors.
    """

    title: str
    x_title: str
    y_title: str
    edges: Array
    values: Array
    variances: Array | None = None
    underflow: float = 0.0
    overflow: float = 0.0

    def plot(self, axes: Axes) -> None:
        positive = self.values[self.values > 0]
        is_wide = (
            len(positive) > 0 and self.values.min() >= 0 and positive.max() > _WIDE_RANGE * positive.min()
        )
        # A spectrum's bin at zero frequency holds nothing, and has no place on a logarithmic axis.
        is_spectrum = bool(is_wide) and self.x_title.endswith("Hz]")
        axes.stairs(self.values[is_spectrum:], self.edges[is_spectrum:], baseline=None)
        # Titles are written for ROOT.
        y_title = textwrap.fill(self.y_title.replace("^{2}", "²"), _LONGEST_TITLE)
        axes.set(title=self.title, xlabel=self.x_title, ylabel=y_title)
        if is_spectrum or (is_wide and np.all(self.values % 1 == 0)):
            axes.set(xscale="log" if is_spectrum else "linear", yscale="log")


@dataclass(frozen=True)
class PassFraction:
    """How many trials passed in each bin, written as a TEfficiency."""

    title: str
    x_title: str
    edges: Array
    passed: Array
    total: Array

    def plot(self, axes: Axes) -> None:
        tried = self.total > 0
        lows, highs = self.edges[:-1][tried], self.edges[1:][tried]
        axes.hlines(self.passed[tried] / self.total[tried], lows, highs, linewidth=2)
        axes.set(title=self.title, xlabel=self.x_title, ylabel="Share that passed", ylim=(-0.03, 1.03))
        if len(lows) and highs[-1] > _WIDE_RANGE / 10 * lows[0] > 0:
            axes.set_xscale("log")


@dataclass(frozen=True)
class Matrix:
    """Values in the bins of two axes, `values[x, y]`, written as a TH2D."""

    title: str
    x_title: str
    y_title: str
    x_edges: Array
    y_edges: Array
    values: Array

    def plot(self, axes: Axes) -> None:
        axes.pcolormesh(self.x_edges, self.y_edges, self.values.T, cmap="Blues", rasterized=True)
        axes.set(title=self.title, xlabel=self.x_title, ylabel=self.y_title)


OutputObject = Curve | PassFraction | Matrix
_Method = TypeVar("_Method", bound=Callable[..., Any])


def describes(columns: DeclaredColumns | Callable[[Any], DeclaredColumns]) -> Callable[[_Method], _Method]:
    """Declare the columns that a result's `summary` or `tables` returns.

    Parameters
    ----------
    columns : mapping or function
        For `summary`, `{name: Column(...)}`. For `tables`, `{tree: {name: Column(...)}}`. Names, descriptions
        and units may hold `{field}`, which stands for that field of the result. Where the set of columns
        depends on the result, give a function of it. A subclass keeps the declarations of its bases.
    """

    def mark(method: _Method) -> _Method:
        method.__dict__["columns"] = columns
        return method

    if not callable(columns):
        columns_by_table(columns, "summary")  # A wrong declaration fails where it is written.
    return mark


def described_columns(cls: type[Result], result: Result | None = None) -> dict[str, Columns]:
    """Return the declared columns by tree. With no result, those that a function declares are left out."""
    found: dict[str, Columns] = {}
    for method in (vars(base).get(name) for base in cls.__mro__[::-1] for name in ("summary", "tables")):
        declared, fields = getattr(method, "columns", {}), getattr(result, "__dict__", None)
        if callable(declared):
            declared, fields = {} if result is None else declared(result), None
        for tree, columns in columns_by_table(declared, "summary", fields).items():
            found[tree] = {**found.get(tree, {}), **columns}
    return found


class Result:
    """The base of results. Subclass it as a frozen dataclass.

    Fields may hold numbers, text, None, numpy arrays, tables, other results, and tuples, lists and dicts
    of these. Where two results give the same name below, the later one in the chain stands.

    Attributes
    ----------
    stored_as : str
        The name under which outputs store this class. By default it is `chainrun.` and the class's name for a
        built-in class, and the module and the class's name for a plugin's. A subclass does not inherit it.
    former_names : tuple of str
        The names under which earlier outputs stored this class, before it was moved or renamed.
    """

    stored_as: ClassVar[str] = ""
    former_names: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def from_stored(cls, name: str, fields: dict[str, Any]) -> Result:
        """Build a result from what was stored. Override this to upgrade the fields of an older layout.

        Parameters
        ----------
        name : str
            The name under which it was stored: today's, or one of `former_names`.
        fields : dict
            The stored fields by name. Results among them are already built.
        """
        return cls(**fields)

    def summary(self) -> Mapping[str, float]:
        """This channel's columns of the `summary` tree."""
        return {}

    def headline(self) -> Mapping[str, str]:
        """This channel's cells of the closing table, by column title, each with its unit."""
        return {}

    def objects(self) -> Mapping[str, OutputObject]:
        """What to write in this channel's folder, by name."""
        return {}

    def tables(self) -> Mapping[str, Table]:
        """This channel's rows of trees that all channels share. A `channel` column is added."""
        return {}

    def combined(self, other: Self) -> Self:
        """The result of this channel, or of those so far, together with another channel's.

        If a class defines it, the `tables` of all channels together are written as channel -1, and their
        `objects` in the folder `all`. Raise `ChannelError` if the two do not go together.
        """
        raise NotImplementedError

    def plot(self) -> Figure:
        """`objects` side by side, on a new figure. A notebook shows this by itself."""
        from matplotlib.figure import Figure

        if not (objects := self.objects()):
            raise ChainrunError(f"a {type(self).__name__} has no curve to draw. Look at `Run.figures`.")
        figure = Figure(figsize=(max(4 * len(objects), 6), 3.2), layout="constrained")
        titles_differ = len({item.title for item in objects.values()}) == len(objects)
        for name, axes in zip(objects, figure.subplots(1, len(objects), squeeze=False)[0], strict=True):
            objects[name].plot(axes)
            axes.set_title(objects[name].title if titles_differ else name, fontsize="medium")
        return shown_in_notebooks(figure)

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """In IPython, the figures stand for the arrays, which would fill pages."""
        figures = ", ".join(f"{name}={value:.6g}" for name, value in self.summary().items())
        printer.text(f"{type(self).__name__}({figures})" if figures else repr(self))

    def _repr_png_(self) -> bytes | None:
        return _png(self.plot()) if self.objects() else None


def shown_in_notebooks(figure: Figure) -> Figure:
    """Jupyter shows a figure by itself only once pyplot has been used."""
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    return picture.getvalue()
