"""Labels for logarithmic axes."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axis import Axis

# An axis that spans less than this factor may hold under two of the ticks at 1, 2 and 5.
_NARROW = 6
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plain_log_ticks(axis: Axis) -> None:
    """Labels a short axis at 1, 2 and 5, where matplotlib's own labels run into each other."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    if high < 500 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def quick_log_ticks(axis: Axis) -> None:
    """Powers of ten as plain text, and no minor ticks. matplotlib's take longer than the rest of a plot."""
    from matplotlib.ticker import LogFormatterSciNotation, NullLocator

    low, high = sorted(axis.get_view_interval())
    if not isinstance(axis.get_major_formatter(), LogFormatterSciNotation) or 0 < high < _NARROW * low:
        return
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, place: _power_of_ten(value))
    if low > 0:
        plain_log_ticks(axis)


def _power_of_ten(value: float) -> str:
    exponent = round(math.log10(abs(value))) if value else 0
    text = f"{abs(value):g}" if -2 <= exponent <= 3 else f"10{str(exponent).translate(_SUPERSCRIPTS)}"
    return "\N{MINUS SIGN}" * bool(value < 0) + text
