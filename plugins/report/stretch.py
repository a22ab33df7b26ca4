"""A picture of one stretch of one channel."""

import io
from collections.abc import Mapping

from chainrun.core import Stream, Table
from chainrun.core.model.errors import OutputError, printable
from chainrun.plugins.report.canvas import styled_figure
from chainrun.plugins.report.traces import draw_traces

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def draw_stretch(title: str, rate_hz: float, products: Mapping[str, Stream | Table], suffix: str) -> bytes:
    """The raw trace above the filtered one, each on its own scale."""
    if suffix.lower() not in FORMATS:
        raise OutputError(f"cannot draw a '{suffix}' file. End its name with one of {', '.join(FORMATS)}.")
    streams = {name: product for name, product in products.items() if isinstance(product, Stream)}
    tables = {name: product for name, product in products.items() if isinstance(product, Table)}
    panels = [name for name in ("stream", "filtered") if name in streams] or ["stream"]
    with styled_figure() as figure:
        figure.set_size_inches(11, 1.2 + 2.4 * len(panels))
        figure.suptitle(printable(title), parse_math=False, wrap=False, x=0.01, ha="left")
        column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for name, axes in zip(panels, column, strict=True):
            trace = streams.get(name)
            raw, filtered = (trace, None) if name == "stream" else (None, trace)
            draw_traces(
                axes, rate_hz, raw, filtered, tables.get("events"), tables.get("vetoes"), legend=False
            )
            axes.set_ylabel(f"{'Raw' if name == 'stream' else 'Filtered'} [input units]")
            axes.label_outer()
        entries = {
            label: handle
            for axes in column
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=4)
        figure.savefig(file := io.BytesIO(), format=suffix[1:].lower())
    return file.getvalue()
