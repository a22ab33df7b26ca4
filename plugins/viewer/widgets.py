"""Plots and text in the page's style. Whatever comes from a user's file is shown as plain text."""

from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import numpy as np
from bokeh.events import DoubleTap, Tap
from bokeh.models import (
    BasicTickFormatter,
    Button,
    CheckboxGroup,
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


def new_plot(frame_px: int, x_label: str, y_label: str, **options: Any) -> figure:
    """The wheel zooms and dragging pans. Its ranges are set by `show_on`."""
    wheel = WheelZoomTool(dimensions=options.pop("dimensions", "both"), maintain_focus=False)
    pan = PanTool(dimensions=wheel.dimensions)
    settings = {"x_range": Range1d(1, 2), "y_range": Range1d(1, 2), "toolbar_location": None} | options
    plot = figure(
        frame_height=frame_px,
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
    if y_label:
        plot.yaxis[0].ticker.desired_num_ticks = 3 + frame_px // 150
    return plot


def share_x_axis(plots: Sequence[figure], label: str) -> None:
    """Only the lowest of them shows it."""
    for plot in plots:
        plot.xaxis.update(visible=plot is plots[-1], axis_label=label)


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


def legend(entries: Sequence[tuple[str, str, str]], remarks: Sequence[str]) -> str:
    """Of (sign, colour, meaning). It stands outside the plots, where it hides nothing."""
    keys = [f'<b style="color: {colour}">{sign}</b>&nbsp;{aside([text])}' for sign, colour, text in entries]
    return " &ensp;".join([*keys, aside(remarks)])


def switch(label: str, is_on: bool, changed: Callable[[], None], **options: Any) -> CheckboxGroup:
    """A group of one, since a click on the label of Bokeh's lone checkbox does nothing."""
    made = CheckboxGroup(labels=[label], active=[0] * is_on, **options)
    made.on_change("active", lambda attr, old, new: changed())
    return made


def button(label: str, pressed: Callable[[], None]) -> Button:
    made = Button(label=label, name=label, align="center")
    made.on_click(pressed)
    return made
