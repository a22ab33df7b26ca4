"""Figures in the common style, without pyplot and whatever the user's matplotlibrc says."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from matplotlib import style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from chainrun.plugins.report.layout import set_margins
from chainrun.plugins.report.ticks import quick_log_ticks
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR

_CYCLE = [RAW_COLOUR, FILTERED_COLOUR, MARK_COLOUR, "#2e8540", "#c77700", "#7b4fb5", "#00838f", "#8c959f"]
_STYLE = {
    "figure.figsize": (10, 3.6),
    "figure.dpi": 140,
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "text.hinting": "none",
    "axes.prop_cycle": f"cycler(color={_CYCLE})",
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    # A fixed place spares matplotlib a slow search for one.
    "axes.titley": 1.0,
    "axes.edgecolor": "#57606a",
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.offset_threshold": 6,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#e6e9ed",
    "grid.linewidth": 0.6,
    "xtick.color": "#57606a",
    "ytick.color": "#57606a",
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.85,
    "agg.path.chunksize": 10_000,
}


@contextmanager
def styled_figure() -> Iterator[Figure]:
    """A new figure. Draw and save it inside the block, where the style holds."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # Missing glyphs and empty logarithmic axes show in the picture; the terminal need not hear of them.
        warnings.simplefilter("ignore", UserWarning)
        yield Figure()


def picture(draw: Callable[[Figure], None]) -> bytes:
    """A PNG with a palette, which is a third of the size; or no bytes, if `draw` adds no axes."""
    with styled_figure() as figure:
        draw(figure)
        if not figure.axes:
            return b""
        for axes in figure.axes:
            quick_log_ticks(axes.xaxis)
            quick_log_ticks(axes.yaxis)
        set_margins(figure)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()  # type: ignore[no-untyped-call]
    image = Image.frombuffer("RGBA", size, pixels).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
    # Averaging leaves the background just short of the page's white.
    image.putpalette([255 if level >= 252 else level for level in image.getpalette() or []])
    image.save(png := io.BytesIO(), "png", compress_level=3)
    return png.getvalue()
