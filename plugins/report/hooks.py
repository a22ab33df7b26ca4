"""The hooks through which the core asks for pages and pictures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from chainrun.core import Stream, Table, hookimpl
from chainrun.core.model.result import shown_in_notebooks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chainrun.core.model.outcome import Plot, ReportContent


@hookimpl
def chainrun_report(content: ReportContent) -> str:
    from chainrun.plugins.report.page import render

    return render(content)


@hookimpl
def chainrun_picture(plot: Plot) -> bytes:
    from chainrun.plugins.report.canvas import picture

    return picture(plot.draw)


@hookimpl
def chainrun_figure(plot: Plot) -> Figure:
    from chainrun.plugins.report.canvas import styled_figure

    with styled_figure() as figure:
        plot.draw(figure)
        figure.draw_without_rendering()  # ticks take their style when they are first drawn
    return shown_in_notebooks(figure)


@hookimpl
def chainrun_draw(title: str, rate_hz: float, products: Mapping[str, Stream | Table], suffix: str) -> bytes:
    from chainrun.plugins.report.stretch import draw_stretch

    return draw_stretch(title, rate_hz, products, suffix)
