"""The report's figures of a spectrum, and of a campaign run by run."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Table
from chainrun.plugins.rates.response import true_edges
from chainrun.plugins.rates.spectrum import Spectrum, Spoiled
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR, VETO_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The close view goes up to this many thresholds, and has at least this many bins.
_CLOSE_THRESHOLDS, _CLOSE_BINS = 4, 10
# A spectrum that spans more than this factor is drawn logarithmic.
_WIDE_RANGE = 30


def draw_spectrum(figure: Figure, spectrum: Spectrum) -> None:
    """The rate over the efficiency: on the left in the whole range, on the right near the threshold."""
    figure.set_figheight(5)
    (whole, close), (shares, turn_on) = figure.subplots(
        2, 2, sharex="col", sharey="row", width_ratios=[2, 1], height_ratios=[3, 2]
    )
    edges, (rates, errors) = spectrum.edges, spectrum.rates
    middles, good = (edges[1:] + edges[:-1]) / 2, spectrum.spoiled == Spoiled.NO
    for axes in (whole, close):
        for rows, colour, label in ((good, RAW_COLOUR, "unspoiled"), (~good, FILTERED_COLOUR, "spoiled")):
            axes.errorbar(
                middles[rows], rates[rows], errors[rows], fmt=".", color=colour, linewidth=0.6, label=label
            )
    sensitivity = (
        spectrum.exposure * np.diff(edges) * np.where(spectrum.efficiency > 0, spectrum.efficiency, np.nan)
    )
    filled = rates[good & (rates > 0)]
    if len(filled) and filled.max() > _WIDE_RANGE * filled.min():
        whole.set_yscale("log")
    else:
        whole.set_ylim(bottom=0)
    whole.set(ylim=whole.get_ylim(), ylabel=f"Rate [{spectrum.unit}]")
    close.stairs(
        spectrum.noise_counts / sensitivity, edges, baseline=None, color=MARK_COLOUR, label="expected noise"
    )
    close.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, columnspacing=0.8, handlelength=1
    )

    spread = np.sqrt(np.diag(spectrum.covariance))
    for axes in (shares, turn_on):
        axes.stairs(
            spectrum.efficiency + spread,
            edges,
            baseline=spectrum.efficiency - spread,
            fill=True,
            color=VETO_COLOUR,
            alpha=0.4,
        )
        axes.stairs(spectrum.efficiency, edges, baseline=None, color=RAW_COLOUR, label="by measured energy")
    turn_on.stairs(
        spectrum.response.sum(axis=1),
        true_edges(edges),
        baseline=None,
        color=MARK_COLOUR,
        label="by true energy",
    )
    turn_on.legend(loc="lower right")
    shares.set(xlim=edges[[0, -1]], ylim=(0, None), xlabel="Measured energy [keV]", ylabel="Efficiency")
    stop_kev = np.clip(_CLOSE_THRESHOLDS * spectrum.threshold_kev, edges[: _CLOSE_BINS + 1][-1], edges[-1])
    turn_on.set(xlim=(edges[0], stop_kev), xlabel="Energy [keV]")


def draw_runs(figure: Figure, runs: Table, title: str) -> None:
    figure.set_figheight(4.5)
    rates, sigmas, thresholds = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
    rates.errorbar(runs["run"], runs["rate"], runs["rate_error"], fmt=".", color=RAW_COLOUR, linewidth=0.6)
    rates.set(title=title, ylabel="Rate")
    for axes, column, label in ((sigmas, "sigma_kev", "Sigma"), (thresholds, "threshold_kev", "Threshold")):
        axes.plot(runs["run"], runs[column], ".", color=MARK_COLOUR)
        axes.set(ylabel=f"{label} [keV]", ylim=(0, 1.15 * runs[column].max()))
    thresholds.set_xlabel("Run, by its place among the input's files")
    thresholds.locator_params(axis="x", integer=True, min_n_ticks=1)
