"""Draws an axis with one tick, moved from place to place. Making one for each is a third of a plot's cost."""

from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase


class QuickAxis(Artist):
    """Stands in for an axis whose label has a fixed place."""

    def __init__(self, axis: Axis, labels: dict[float, str]) -> None:
        super().__init__()
        self._axis, self._labels, self.zorder = axis, labels, axis.zorder

    def draw(self, renderer: RendererBase) -> None:
        (tick,) = self._axis.majorTicks
        for place, label in self._labels.items():
            tick.update_position(place)
            tick.label1.set_text(label)
            tick.label2.set_text(label)
            tick.draw(renderer)
        self._axis.label.draw(renderer)


def tick_labels(axis: Axis) -> dict[float, str]:
    """By place, those in view."""
    places, (low, high) = list(axis.get_majorticklocs()), sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low) * (axis.get_scale() == "linear")
    labels = zip(places, axis.get_major_formatter().format_ticks(places), strict=True)
    return {place: label for place, label in labels if low - slack <= place <= high + slack}


def draw_quickly(axis: Axis) -> None:
    """An axis with a common factor, minor ticks, or ticks that were styled one by one stays as it is."""
    labels = tick_labels(axis)
    is_plain = len(axis.majorTicks) == 1 and not len(axis.get_minorticklocs())
    if is_plain and axis.get_visible() and axis.axes.axison and not axis.get_major_formatter().get_offset():
        axis.set_visible(False)
        axis.axes.add_artist(QuickAxis(axis, labels))
