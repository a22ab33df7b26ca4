"""The report's figures for records."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Array, Records, Stream, Table
from chainrun.plugins.pulse.energy_scale import EnergyScale
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR, envelope, some_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FLAGS = ("pile_up", "saturated", "empty")

# Finds flags that one record in a hundred has, without a second pass over the run.
_SAMPLES_SEARCHED = 2**20
# More would hide each other.
_RECORDS_DRAWN = 6


def draw_filter(figure: Figure, filter: RecordFilter, noise: RecordNoise) -> None:
    curves = filter.objects() | noise.objects()
    curves.pop("pair_rejection", None)
    for axes, (name, curve) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        middles = (curve.edges[1:] + curve.edges[:-1]) / 2
        if name == "noise_psd":
            axes.loglog(middles[2:], curve.values[2:], color=RAW_COLOUR, linewidth=0.7)
            # Over less than a decade, the long labels of the minor ticks would cover the title.
            axes.set_ylim(curve.values[2:].min() / 4, curve.values[2:].max() * 4)
        else:
            axes.plot(middles, curve.values, color=FILTERED_COLOUR if name == "weights" else RAW_COLOUR)
            axes.locator_params(axis="x", nbins=5)
        axes.set(title=curve.title, xlabel=curve.x_title, ylabel=curve.y_title.replace("^{2}", "²"))


def draw_records(figure: Figure, records: Records, filter: RecordFilter) -> None:
    rows = records.sample(max(_SAMPLES_SEARCHED // filter.window, _RECORDS_DRAWN), filter.window)
    kinds = _kinds(filter.measure(rows, records.limits))
    for axes, (name, chosen) in zip(
        figure.subplots(1, len(kinds), squeeze=False)[0], kinds.items(), strict=True
    ):
        for row in rows[chosen][:_RECORDS_DRAWN]:
            axes.plot(*envelope(Stream(0, row)), linewidth=0.6)
        axes.set(title=name, xlabel="Sample of the record")
    figure.axes[0].set_ylabel("Signal [input units]")


def draw_events(figure: Figure, events: Table, scale: EnergyScale) -> None:
    if not np.isfinite(events["amplitude"]).any():
        return
    spectrum, shapes, times = figure.subplots(1, 3)
    sizes, title = scale.axis(events["amplitude"])
    edges = np.histogram_bin_edges(sizes[np.isfinite(sizes)], 200)
    for name, chosen in _kinds(events).items():
        colour = f"C{('clean', *FLAGS).index(name)}"
        spectrum.stairs(np.histogram(sizes[chosen], edges)[0], edges, color=colour, label=name)
        rows = some_rows(Table(size=sizes, chi2=events["chi2"], arrival=events["arrival"]).where(chosen))
        shapes.plot(rows["size"], rows["chi2"], ".", markersize=2, color=colour)
        times.plot(rows["size"], rows["arrival"], ".", markersize=2, color=colour)
    spectrum.set(xlabel=title, ylabel="Records per bin", yscale="log", ylim=(0.5, None))
    spectrum.legend()
    shapes.set(xlabel=title, ylabel="Chi-square per degree of freedom", yscale="log")
    times.set(xlabel=title, ylabel="Arrival [sample of the record]")


def _kinds(rows: Table) -> dict[str, Array]:
    """Which rows are clean, and which have each flag, for the kinds that occur."""
    kinds = {"clean": ~np.any([rows[flag] for flag in FLAGS], axis=0), **{flag: rows[flag] for flag in FLAGS}}
    return {name: chosen for name, chosen in kinds.items() if chosen.any()}
