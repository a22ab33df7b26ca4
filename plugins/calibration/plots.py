"""The plots of the gain and of the energy scale."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from chainrun.plugins.calibration.scale import Calibration, SourceSpectrum
from chainrun.plugins.gain.gain import Gain
from chainrun.plugins.gain.gain_terms import TIME
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS_DRAWN = 1000


def draw_gain(figure: Figure, gain: Gain, rate_hz: float) -> None:
    """Draw the pulses of the narrowest lines before and after the correction. The rate may be NaN."""
    if len(pulses := gain.pulses) == 0:
        return
    along = (
        {"Time [s]": pulses[TIME] / rate_hz}
        if math.isfinite(rate_hz)
        else {"Order of the events": pulses[TIME]}
    )
    if "baseline" in pulses and np.isfinite(pulses["baseline"]).any():
        along["Baseline [input units]"] = pulses["baseline"]
    panels = figure.subplots(1, len(along), sharey=True, squeeze=False)[0]
    for axes, (title, x) in zip(panels, along.items(), strict=True):
        axes.plot(x, 100 * pulses["before"], ".", markersize=2, color=RAW_COLOUR, label="as filtered")
        axes.plot(x, 100 * pulses["after"], ".", markersize=2, color=MARK_COLOUR, label="stabilised")
        axes.set(xlabel=title)
        axes.locator_params(axis="x", nbins=5)
    panels[0].set(ylabel="Distance from the line [%]")
    panels[0].legend(markerscale=3)


def draw_peaks(figure: Figure, spectrum: SourceSpectrum) -> None:
    histogram, peaks = spectrum.histogram, spectrum.peaks["amplitude"]
    counts = histogram.values.reshape(_BINS_DRAWN, -1).sum(axis=1)
    edges = histogram.edges[:: len(histogram.values) // _BINS_DRAWN]
    axes = figure.subplots()
    axes.stairs(counts, edges, color=RAW_COLOUR, linewidth=0.8)
    heights = counts[np.searchsorted(edges, peaks) - 1]
    axes.plot(peaks, 1.5 * heights + 1, "v", color=FILTERED_COLOUR, label=f"{len(peaks)} peaks found")
    axes.set(xlabel=histogram.x_title, ylabel=histogram.y_title, ylim=(0.5, 3 * counts.max() + 3))
    axes.set_yscale("log")
    axes.legend()


def draw_scale(figure: Figure, scale: Calibration) -> None:
    lines = scale.lines
    sizes = np.linspace(0, 1.15 * lines["amplitude"][-1], 200)[1:]
    energies, errors = scale.to_kev(sizes), scale.error_kev(sizes)
    gains, residuals, widths = figure.subplots(1, 3, sharex=True)
    gains.plot(energies, sizes / energies, color=FILTERED_COLOUR)
    gains.plot(lines["line_kev"], lines["amplitude"] / lines["line_kev"], "o")
    gains.set(xlabel="Energy [keV]", ylabel="Gain [input units / keV]", xlim=(0, None))
    residuals.fill_between(
        energies, -errors, errors, color=FILTERED_COLOUR, alpha=0.2, label="error of the scale"
    )
    residuals.errorbar(lines["line_kev"], lines["residual_kev"], lines["error_kev"], fmt="o")
    residuals.set(xlabel="Line [keV]", ylabel="Fitted minus true energy [keV]")
    residuals.legend()
    widths.errorbar(lines["line_kev"], lines["fwhm_kev"], np.nan_to_num(lines["fwhm_error_kev"]), fmt="o")
    widths.set(xlabel="Line [keV]", ylabel="FWHM [keV]", ylim=(0, None))
