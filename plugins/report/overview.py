"""Figures of all channels at once, from their rows of `summary`."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from chainrun.core import Array, Column, Status
from chainrun.core.model.outcome import ChannelOutcome, Plot
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR

# Over this ratio of largest to smallest, a linear axis hides the good channels.
_LOGARITHMIC_FROM = 30


def overview_plots(channels: Sequence[ChannelOutcome], described: Mapping[str, Column]) -> list[Plot]:
    """Resolution, threshold and live time, as far as the chain measured them. `described` is of `summary`."""

    def column(name: str) -> Array:
        return np.array([channel.summary.get(name, np.nan) for channel in channels], float)

    def best_unit(name: str) -> tuple[str, Array]:
        in_kev, plain = column(f"{name}_kev"), column(name)
        # A channel without an energy scale must not drop out of the picture.
        if np.isfinite(in_kev).any() and np.all(np.isfinite(in_kev) >= np.isfinite(plain)):
            name = f"{name}_kev"
        declared = described.get(name, Column(name))
        return declared.labelled(declared.description), column(name)

    with np.errstate(divide="ignore", invalid="ignore"):
        live_percent = 100 * column("live_time_s") / column("recorded_time_s")
    quantities = {
        "Resolution after the filter": best_unit("sigma_filtered"),
        "Trigger threshold": best_unit("threshold"),
        "Live time": ("Live time [% of recorded]", live_percent),
    }
    return [
        Plot("", title, partial(_draw, channels, label, values))
        for title, (label, values) in quantities.items()
        if np.isfinite(values).any()
    ]


def _draw(channels: Sequence[ChannelOutcome], label: str, values: Array, figure: Figure) -> None:
    numbers = np.array([channel.number for channel in channels])
    failed = numbers[[channel.status is not Status.GOOD for channel in channels]]
    known = values[np.isfinite(values)]
    figure.set_figheight(2.6)
    by_channel, spread = figure.subplots(1, 2, sharey=True, width_ratios=[5, 1])
    by_channel.plot(numbers, values, "o", color=MARK_COLOUR, markersize=4 if len(numbers) < 200 else 2)
    by_channel.axhline(
        np.median(known), linewidth=0.8, linestyle="--", label=f"median {np.median(known):.3g}"
    )
    if len(failed):
        at_foot = by_channel.get_xaxis_transform()
        marks = np.full(len(failed), 0.02)
        by_channel.plot(failed, marks, "x", color=FILTERED_COLOUR, transform=at_foot, label="failed")
    by_channel.set_xlabel("Channel")
    by_channel.set_ylabel(label, parse_math=False)
    by_channel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)

    logarithmic = known.min() > 0 and known.max() > _LOGARITHMIC_FROM * known.min()
    if logarithmic:
        by_channel.set_yscale("log")
    low, high = by_channel.get_ylim()
    bins = np.geomspace(low, high, 31) if logarithmic else np.linspace(low, high, 31)
    spread.stairs(np.histogram(known, bins)[0], bins, orientation="horizontal", fill=True, color=MARK_COLOUR)
    spread.set(xlabel="Channels", ylim=(low, high))
    by_channel.xaxis.set_major_locator(MaxNLocator(integer=True))
    spread.xaxis.set_major_locator(MaxNLocator(3, integer=True))
