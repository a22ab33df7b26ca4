"""Margins from the length of the labels. matplotlib's own layout measures each of them four times, which is
two thirds of the cost of a figure.
"""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chainrun.plugins.report.axis import draw_quickly, tick_labels

# In inches, for the report's font: a digit's width, a line's height, and a tick with the space round it.
_CHARACTER, _LINE, _TICK = 0.08, 0.16, 0.11
# Half of the last label of the x axis may pass the end of that.
_RIGHT = 0.25


def set_margins(figure: Figure) -> None:
    """For a plain grid of plots. Any other figure is left to matplotlib."""
    grids = {axes.get_gridspec() for axes in figure.axes}
    grid = grids.pop()
    if grids or grid is None or figure.legends or figure.texts or not all(map(_is_plain, figure.axes)):
        return
    (rows, columns), (width, height) = grid.get_geometry(), figure.get_size_inches()
    places = {axes: place for axes in figure.axes if (place := axes.get_subplotspec())}
    first = [axes for axes, place in places.items() if place.is_first_col()]
    lowest = [axes for axes, place in places.items() if place.is_last_row()]
    lefts = {axes: _left(axes) for axes in figure.axes}
    left, bottom = max((lefts[axes] for axes in first), default=0), max(map(_below, lowest), default=0)
    top = max(map(_above, figure.axes))
    across = max((lefts[axes] + _RIGHT for axes in figure.axes if axes not in first), default=0)
    down = max((_below(axes) + _LINE / 2 for axes in figure.axes if axes not in lowest), default=0)
    down += max(
        (_above(axes) - _TICK for axes in figure.axes if axes not in figure.axes[:columns]), default=0
    )
    each_width = (width - left - _RIGHT - (columns - 1) * across) / columns
    each_height = (height - top - bottom - (rows - 1) * down) / rows
    if min(each_width, each_height) > 2 * _LINE:
        figure.set_layout_engine("none")
        figure.subplotpars.update(
            left / width,
            bottom / height,
            1 - _RIGHT / width,
            1 - top / height,
            across / each_width,
            down / each_height,
        )
        for axes, place in places.items():
            axes.set_position(place.get_position(figure))
            # Or each would be placed by measuring the tick labels again.
            box = axes.get_position()
            beside = lefts[axes] - _LINE * _lines(axes.get_ylabel()) - _CHARACTER / 2
            axes.yaxis.set_label_coords(-beside / box.width / width, 0.5)
            axes.xaxis.set_label_coords(0.5, -(_LINE + _TICK) * 0.85 / box.height / height)
        for axes in places:
            draw_quickly(axes.xaxis)
            draw_quickly(axes.yaxis)


def _is_plain(axes: Axes) -> bool:
    return (
        axes.name == "rectilinear"
        and not axes.child_axes
        and (axes.xaxis.get_label_position(), axes.yaxis.get_label_position()) == ("bottom", "left")
        and not any(tick.label1.get_rotation() for tick in axes.xaxis.majorTicks[:1])
    )


def _lines(text: str) -> int:
    return len(text.splitlines())


def _left(axes: Axes) -> float:
    labels = tick_labels(axes.yaxis).values()
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    return _TICK + _CHARACTER * longest + _LINE * _lines(axes.get_ylabel()) + _CHARACTER


def _below(axes: Axes) -> float:
    shows_ticks = bool(axes.xaxis.get_tick_params().get("labelbottom", True))
    return (_TICK + _LINE) * shows_ticks + _LINE * _lines(axes.get_xlabel())


def _above(axes: Axes) -> float:
    """A line is kept for a factor over the y axis, or a legend over the plot."""
    return _TICK + _LINE * max(1, *(_lines(axes.get_title(side)) for side in ("left", "center", "right")))
