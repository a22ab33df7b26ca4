"""Plots and text in the page's style. Whatever comes from a user's file is shown as plain text."""

from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import numpy as np
from bokeh.events import DoubleTap, Tap
from bokeh.models import (
    BasicTickFormatter,
    Button,
    ColumnDataSource,
    Div,
    PanTool,
    PlainText,
    Range1d,
    WheelZoomTool,
)
from bokeh.plotting import figure

from chainrun.core import Array
from chainrun.core.model.errors import printable
from chainrun.plugins.viewer.points import Axis

FIT_COLOUR, PICK_COLOUR, FAINT_COLOUR = "#e08a00", "#d1382e", "#59636e"
_FONT = "system-ui"
# Room for labels of seven digits, so that plots above each other line up.
_LEFT_BORDER_PX = 72


def new_plot(height: int, x_label: str, y_label: str, **options: Any) -> figure:
    """The wheel zooms and dragging pans. Its ranges are set by `show_on`."""
    wheel = WheelZoomTool(dimensions=options.pop("dimensions", "both"), maintain_focus=False)
    pan = PanTool(dimensions=wheel.dimensions)
    settings = {"x_range": Range1d(1, 2), "y_range": Range1d(1, 2), "toolbar_location": None} | options
    plot = figure(
        height=height,
        sizing_mode="stretch_width",
        tools=[pan, wheel],
        active_scroll=wheel,
        min_border_left=_LEFT_BORDER_PX,
        outline_line_color="#d9dee3",
        styles={"outline": "none"},
        **settings,
    )
    plot.toolbar.logo = None  # It is a link to another site.
    plot.grid.grid_line_color = "#edf0f3"
    for axis, label in ((plot.xaxis[0], x_label), (plot.yaxis[0], y_label)):
        axis.update(
            axis_label=PlainText(printable(label)) if label else None,
            axis_label_text_font_style="normal",
            axis_label_text_font=_FONT,
            axis_label_text_font_size="12px",
            major_label_text_font=_FONT,
            major_label_text_color=FAINT_COLOUR,
            axis_line_color=None,
            major_tick_line_color="#aab2bb",
            minor_tick_line_color="#d9dee3",
        )
        if isinstance(axis.formatter, BasicTickFormatter):
            axis.formatter.update(power_limit_high=7, power_limit_low=-5)
    return plot


def on_click(plot: figure, clicked: Callable[[Any], None]) -> None:
    """Bokeh takes a quick second click for a double one, however far from the first it is."""
    for event in (Tap, DoubleTap):
        plot.on_event(event, clicked)


def show_on(plot_range: Any, axis: Axis) -> None:
    plot_range.update(start=axis.low, end=axis.high, reset_start=axis.low, reset_end=axis.high)


def axis_of(plot_range: Any, is_log: bool = False) -> Axis:
    """As the user has left it."""
    return Axis(plot_range.start, plot_range.end, is_log)


def new_source(name: str, *more: str) -> ColumnDataSource:
    """With the columns `x` and `y`, and no rows yet."""
    return ColumnDataSource({column: np.empty(0) for column in ("x", "y", *more)}, name=name)


def fill(source: ColumnDataSource, **columns: Array) -> None:
    """As floats, which Bokeh sends in binary."""
    source.data = {name: np.asarray(values, float) for name, values in columns.items()}


def plain(text: object) -> str:
    return escape(printable(text))


def html(markup: str = "", **options: Any) -> Div:
    """All text in `markup` must have been through `plain`."""
    sheet = ".bk-clearfix { display: block !important; overflow-wrap: anywhere; }"
    return Div(text=markup, disable_math=True, sizing_mode="stretch_width", stylesheets=[sheet], **options)


def aside(texts: Sequence[str]) -> str:
    return f'<span style="color: {FAINT_COLOUR}">{plain(" ".join(filter(None, texts)))}</span>'


def key(*entries: tuple[str, str, str]) -> str:
    """A legend of (sign, colour, meaning), to stand outside the plot where it hides nothing."""
    return " &ensp;".join(
        f'<b style="color: {c}">{sign}</b>&nbsp;{aside([text])}' for sign, c, text in entries
    )


def button(label: str, pressed: Callable[[], None]) -> Button:
    made = Button(label=label, name=label, align="center")
    made.on_click(pressed)
    return made
