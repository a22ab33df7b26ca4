"""The two plots of columns of `events`: the scatter plot and the spectrum."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bokeh.events import RangesUpdate, SelectionGeometry
from bokeh.layouts import column, row
from bokeh.models import BoxAnnotation, BoxSelectTool, ResetTool, Select
from bokeh.palettes import interp_palette
from bokeh.plotting import figure
from bokeh.transform import linear_cmap

from chainrun.core import Array, Table
from chainrun.core.model.table import Columns
from chainrun.plugins.report.traces import MARK_COLOUR
from chainrun.plugins.viewer import widgets
from chainrun.plugins.viewer.points import Axis, can_be_drawn, histogram, suits_log, thinned
from chainrun.plugins.viewer.selection import Cuts, cut_between, passing
from chainrun.plugins.viewer.widgets import PICK_COLOUR, aside, axis_of, fill, html, new_source, show_on

_HEIGHTS = ("energy_kev", "amplitude")
_SHAPES = ("light_amplitude", "shape_indicator", "chi2", "baseline")
# From a lone event to the largest crowd: of those outside the selection, and of those in it.
_SHADES = ["#b9c0c8", "#3d444d"], ["#3585dc", "#041c45"]
# Some pixels to a bin.
_BINS = 200
# How near to a point a click must be.
_CLICK_PX = 25
_BESIDE_MENU: dict[str, Any] = {"align": "end", "margin": (5, 12, 11, 2)}


class _Choice:
    """A column, and the scale of its axis. A new column takes the scale that suits it."""

    def __init__(
        self,
        title: str,
        events: Table,
        described: Columns,
        liked: Sequence[str],
        on_change: Callable[[], None],
    ) -> None:
        names = list(events.columns)
        usable = (name for name in (*liked, *names) if name in events and np.isfinite(events[name]).any())
        first = next(usable, next((name for name in liked if name in events), names[0]))
        self.events, self._described, self._on_change = events, described, on_change
        self._menu = Select(title=title, name=title, options=names, value=first, sizing_mode="stretch_width")
        self._log = widgets.switch(
            "log", suits_log(events[first]), on_change, name=f"{title} log", **_BESIDE_MENU
        )
        self._menu.on_change("value", self._chosen)
        self.controls = [self._menu, self._log]

    @property
    def name(self) -> str:
        return str(self._menu.value)

    @property
    def label(self) -> str:
        return self._described[self.name].labelled(self.name) if self.name in self._described else self.name

    @property
    def meaning(self) -> str:
        return (
            f"{self.name}: {self._described[self.name].description}." if self.name in self._described else ""
        )

    @property
    def values(self) -> Array:
        return self.events[self.name]

    @property
    def is_log(self) -> bool:
        return bool(self._log.active)

    def _chosen(self, attr: str, old: str, new: str) -> None:
        if suits_log(self.values) == self.is_log:
            self._on_change()
        else:
            self._log.active = [] if self.is_log else [0]


class _Panel(ABC):
    """Its plot is made anew for each choice of axes, since Bokeh cannot change a scale."""

    _plot: figure

    def __init__(self, events: Table, choices: Sequence[_Choice], *more: Any) -> None:
        self._choices, self._events = choices, events
        self._cuts: Cuts = {}
        self._passes = passing(events, {})
        self._frame, self._note = column(sizing_mode="stretch_width"), html()
        controls = row(*(each for c in choices for each in c.controls), *more, sizing_mode="stretch_width")
        self.layout = column(controls, self._frame, self._note, sizing_mode="stretch_width")

    def show(self, events: Table, cuts: Cuts, passes: Array) -> None:
        """The zoom stays, unless these are another channel's events."""
        is_new = events is not self._events or not self._frame.children
        self._events, self._cuts, self._passes = events, cuts, passes
        for choice in self._choices:
            choice.events = events
        self._rebuild() if is_new else self._draw()

    def _rebuild(self) -> None:
        self._plot = self._new_plot()
        self._plot.add_tools(ResetTool())
        self._plot.on_event(RangesUpdate, lambda event: self._draw())
        self._draw()
        self._frame.children = [self._plot]

    def _left_out(self) -> str:
        drawable = np.all([can_be_drawn(choice.values, choice.is_log) for choice in self._choices], axis=0)
        why = "not finite" + ", or not above 0 on a log axis" * any(c.is_log for c in self._choices)
        return "" if drawable.all() else f"{np.count_nonzero(~drawable):,} events are left out: {why}."

    @abstractmethod
    def _new_plot(self) -> figure: ...

    @abstractmethod
    def _draw(self) -> None:
        """Fills the plot, for the ranges that it has."""


class ScatterPanel(_Panel):
    def __init__(
        self, events: Table, described: Columns, pick: Callable[[int], None], add_cuts: Callable[[Cuts], None]
    ) -> None:
        self._x = _Choice("x", events, described, _HEIGHTS, self._rebuild)
        self._y = _Choice("y", events, described, _SHAPES, self._rebuild)
        super().__init__(events, [self._x, self._y])
        self._pick, self._add_cuts = pick, add_cuts
        self._picked: list[int] = []

    def mark(self, rows: list[int]) -> None:
        self._picked = rows
        fill(self._ring, x=self._x.values[rows], y=self._y.values[rows])

    def _new_plot(self) -> figure:
        scales = {"x_axis_type": _scale(self._x.is_log), "y_axis_type": _scale(self._y.is_log)}
        plot = widgets.new_plot(
            340, self._x.label, self._y.label, name="scatter", toolbar_location="right", **scales
        )
        show_on(plot.x_range, Axis.around(self._x.values, self._x.is_log))
        show_on(plot.y_range, Axis.around(self._y.values, self._y.is_log))
        self._layers = new_source("others", "crowd"), new_source("selected", "crowd")
        for source, shades in zip(self._layers, _SHADES, strict=True):
            colour = linear_cmap("crowd", interp_palette(shades, 32), 0, 1)
            plot.scatter("x", "y", source=source, size=4.5, fill_color=colour, alpha=0.7, line_color=None)
        self._ring = new_source("picked")
        ring = {"size": 13, "fill_color": None, "line_color": PICK_COLOUR, "line_width": 2}
        # On the overlay it moves without all points being painted again.
        plot.scatter("x", "y", source=self._ring, level="overlay", **ring)
        self._box = BoxAnnotation(
            fill_color=MARK_COLOUR, fill_alpha=0.06, line_color=MARK_COLOUR, line_alpha=0.6
        )
        plot.add_layout(self._box)
        # The tool only draws the box. It is applied here, to all events and not only to the drawn ones.
        plot.add_tools(boxing := BoxSelectTool(renderers=[]))
        plot.toolbar.active_drag = boxing
        widgets.on_click(plot, self._tapped)
        plot.on_event(SelectionGeometry, self._boxed)
        return plot

    def _axes(self) -> tuple[Axis, Axis]:
        return axis_of(self._plot.x_range, self._x.is_log), axis_of(self._plot.y_range, self._y.is_log)

    def _draw(self) -> None:
        x, y = (axis.places(choice.values) for axis, choice in zip(self._axes(), self._choices, strict=True))
        self._drawn, most = np.empty(0, int), 1
        for source, own in zip(self._layers, map(np.flatnonzero, (~self._passes, self._passes)), strict=True):
            some, counts = thinned(x[own], y[own])
            rows, most = own[some], max(most, counts.max(initial=1))
            crowd = np.log(counts) / np.log(max(counts.max(initial=1), 2))
            fill(source, x=self._x.values[rows], y=self._y.values[rows], crowd=crowd)
            self._drawn = np.append(self._drawn, rows)
        across, up = self._cuts.get(self._x.name), self._cuts.get(self._y.name)
        self._box.visible = bool(across and up)
        if across and up:
            self._box.update(left=across.min, right=across.max, bottom=up.min, top=up.max)
        thinning = f"Where events crowd, a darker point stands for up to {most:,}." * bool(most > 1)
        meanings = dict.fromkeys([self._x.meaning, self._y.meaning])
        self._note.text = aside([*meanings, "Click an event, or drag a box.", thinning, self._left_out()])
        self.mark([row for row in self._picked if row < len(self._events)])

    def _tapped(self, event: Any) -> None:
        sizes_px = self._plot.inner_width, self._plot.inner_height
        offsets_px = [
            size * (axis.places(choice.values[self._drawn]) - axis.places(np.array(at)))
            for axis, choice, at, size in zip(
                self._axes(), self._choices, (event.x, event.y), sizes_px, strict=True
            )
        ]
        if (distances_px := np.hypot(*offsets_px)).min(initial=np.inf) < _CLICK_PX:
            self._pick(int(self._drawn[distances_px.argmin()]))

    def _boxed(self, event: Any) -> None:
        if not event.final:
            return
        across, up = (sorted([event.geometry[f"{axis}0"], event.geometry[f"{axis}1"]]) for axis in "xy")
        if self._x.name == self._y.name:
            across = up = [max(across[0], up[0]), min(across[1], up[1])]
        if across[0] < across[1] and up[0] < up[1]:
            sides = (self._x, across), (self._y, up)
            self._add_cuts({axis.name: cut_between(low, high, axis.is_log) for axis, (low, high) in sides})


class SpectrumPanel(_Panel):
    def __init__(self, events: Table, described: Columns) -> None:
        self._x = _Choice("spectrum of", events, described, _HEIGHTS, self._rebuild)
        self._log_counts = widgets.switch("log counts", True, self._rebuild, **_BESIDE_MENU)
        super().__init__(events, [self._x], self._log_counts)

    def _new_plot(self) -> figure:
        scales = {"x_axis_type": _scale(self._x.is_log), "y_axis_type": _scale(self._log_counts.active)}
        plot = widgets.new_plot(
            140,
            self._x.label,
            "events a bin",
            name="spectrum",
            dimensions="width",
            toolbar_location="right",
            **scales,
        )
        show_on(plot.x_range, Axis.around(self._x.values, self._x.is_log))
        self._layers = new_source("all counts", "floor"), new_source("selected counts", "floor")
        for source, colour in zip(self._layers, ("#c5cbd2", MARK_COLOUR), strict=True):
            plot.varea("x", "floor", "y", source=source, fill_color=colour)
        return plot

    def _draw(self) -> None:
        axis, is_log = axis_of(self._plot.x_range, self._x.is_log), bool(self._log_counts.active)
        places, edges = axis.places(self._x.values), axis.values(np.linspace(0, 1, _BINS + 1))
        counts = histogram(places, _BINS), histogram(places[self._passes], _BINS)
        # On a log axis, a bin with one event must stand above the floor.
        floor, top = 0.5 * is_log, max(int(counts[0].max()), 1) * (2 if is_log else 1.05)
        for source, each in zip(self._layers, counts, strict=True):
            heights = np.repeat(np.maximum(each, floor), 2)
            fill(source, x=np.repeat(edges, 2)[1:-1], y=heights, floor=np.full(len(heights), floor))
        show_on(self._plot.y_range, Axis(floor, top, is_log))
        self._note.text = aside([self._left_out()])


def _scale(is_log: bool) -> str:
    return "log" if is_log else "linear"
