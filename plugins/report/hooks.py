"""The hooks through which the core asks for pages and pictures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from chainrun.core import Stream, Table, hookimpl

if TYPE_CHECKING:
    from chainrun.core.model.outcome import ReportContent


@hookimpl
def chainrun_report(content: ReportContent) -> str:
    from chainrun.plugins.report.page import render

    return render(content)


@hookimpl
def chainrun_draw(title: str, rate_hz: float, products: Mapping[str, Stream | Table], suffix: str) -> bytes:
    from chainrun.plugins.report.stretch import draw_stretch

    return draw_stretch(title, rate_hz, products, suffix)
