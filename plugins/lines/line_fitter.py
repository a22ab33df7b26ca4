"""Measures the centre, width and counts of lines, in each channel and in the sum of all."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Column,
    KeV,
    Processor,
    Result,
    Status,
    Table,
    describes,
    draws,
    makes_result,
)
from chainrun.plugins.lines.clean_events import flagged, is_measurable
from chainrun.plugins.lines.known_lines import Line, LineList, LineName, Lorentzians, lines_named
from chainrun.plugins.lines.line_fit import POOR_FIT, LineFit, find_line, fit_line
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES, _PLOTS_A_ROW = 50, 3
# The bins in which channels are added, as fractions of a line's energy. They are 4e-6 wide at the line, and
# grow to 0.4% of their distance from it.
_SUM_EDGES = 1 + 1e-3 * np.sinh(np.arange(-7.3, 7.3, 0.004))
# A peak with this fraction of a line's counts, within this many FWHM of it, makes the line double.
_TWIN_COUNTS, _TWIN_FWHM = 0.2, 3.0
_COLUMNS = {
    "line_kev": Column("Nominal energy of the line", "keV"),
    "counts": Column("Fitted number of events in the line, or 0 if it was not found"),
    "counts_error": Column("Statistical error of that"),
    "centre_kev": Column("Fitted energy of the line", "keV"),
    "centre_error_kev": Column("Statistical error of that", "keV"),
    "fwhm_kev": Column("FWHM of the Gaussian, without the natural shape and the tail", "keV"),
    "fwhm_error_kev": Column("Statistical error of that", "keV"),
    "tail_fraction": Column("Fraction of the line's events in its low tail"),
    "p_value": Column("Chance that a right model would fit as badly"),
    "is_double": Column("Whether two close peaks fit much better than one"),
}


@dataclass(frozen=True)
class LineFits(Result):
    """The fitted lines of one channel, or of several together."""

    lines: list[tuple[float, str, Lorentzians]]
    """The fields of each `Line`."""
    tail: bool
    histograms: Array
    """For each line, the counts between `_SUM_EDGES`."""
    own_fits: list[LineFit] | None = None
    """It is None for a sum of channels, which is fitted only when it is complete."""

    @cached_property
    def fits(self) -> list[LineFit]:
        if self.own_fits is not None:
            return self.own_fits
        lines = [Line(*fields) for fields in self.lines]
        return [
            _fitted(_spread(each.kev, n), each, self.tail)
            for each, n in zip(lines, self.histograms, strict=True)
        ]

    def combined(self, other: Self) -> Self:
        if repr((self.lines, self.tail)) != repr((other.lines, other.tail)):
            raise ChannelError("its options of LineFitter differ from those of the other channels.")
        return replace(self, histograms=self.histograms + other.histograms, own_fits=None)

    def headline(self) -> dict[str, str]:
        fit, line = max(zip(self.fits, self.lines, strict=True), key=lambda pair: pair[0].counts)
        return {"Fitted FWHM": f"{fit.fwhm:#.3g} at {line[0]:.4g} keV"} if fit.is_found else {}

    @describes({"line_fits": _COLUMNS})
    def tables(self) -> dict[str, Table]:
        fitted = {
            name: [float(getattr(fit, name.removesuffix("_kev"))) for fit in self.fits]
            for name in list(_COLUMNS)[1:-1]
        }
        rows = Table(
            line_kev=[line[0] for line in self.lines], **fitted, is_double=list(map(_is_double, self.fits))
        )
        return {"line_fits": rows}


class LineFitter(Processor):
    """Fits each line by its likelihood, and writes its centre, width and counts with their errors.

    The model is a Gaussian on a sloping background. A line that is given by name also has its natural shape.
    Heater pulses, pile-up and events in vetoes are left out. The sum of all channels is fitted as channel -1.
    """

    lines: LineList = Field(min_length=1, max_length=_MOST_LINES)
    """Energies, fluorescence lines such as `Mn Ka`, or sources such as `Fe-55`."""
    tail: bool = False
    """Whether to fit an exponential tail below each line."""
    shapes: dict[LineName, Annotated[list[tuple[KeV, KeV, float]], Field(min_length=1)]] = Field(
        default_factory=dict
    )
    """Natural shapes of your own, by line: a list of `[centre, FWHM, area]`, one for each Lorentzian."""

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        for name, shape in self.shapes.items():
            if len(named := lines_named([name])) > 1 or named[0] not in lines_named(self.lines):
                raise ValueError(f"`shapes` has '{name}', which is not one of `lines`")
            if any(
                abs(kev / named[0].kev - 1) > 0.2 or not 0 <= fwhm < kev / 5 or area <= 0
                for kev, fwhm, area in shape
            ):
                raise ValueError(
                    f"each Lorentzian of '{name}' needs a centre near the line, a FWHM well under "
                    "that, and an "
                    "area over 0. A bare number is in keV"
                )
        return self

    @makes_result("line_fits", uses=("energy_kev",))
    def fit(self, channel: Channel, events: Table) -> LineFits:
        if len(events) and not np.isfinite(events["energy_kev"]).any():
            raise ChannelError(
                "its events have no energies, so no line can be fitted. Set `adc_per_kev` on the "
                "input, or put "
                "EnergyCalibrator before LineFitter",
                Status.NO_CALIBRATION,
            )
        is_used = is_measurable(events, "energy_kev") & ~flagged(events, "heater")
        energies = np.sort(events["energy_kev"][is_used].astype(float))
        shapes = {lines_named([name])[0]: tuple(shape) for name, shape in self.shapes.items()}
        lines = [replace(line, shape=shapes.get(line, line.shape)) for line in lines_named(self.lines)]
        fits = [_fitted(energies, line, self.tail) for line in lines]
        for line, fit in zip(lines, fits, strict=True):
            if doubt := self._doubt(line, fit):
                channel.warn(doubt)
        histograms = np.array([np.diff(np.searchsorted(energies, line.kev * _SUM_EDGES)) for line in lines])
        return LineFits([(line.kev, line.name, line.shape) for line in lines], self.tail, histograms, fits)

    def _doubt(self, line: Line, fit: LineFit) -> str:
        if not fit.is_found:
            return f"There is no clear line at {line}, so its row of line_fits is NaN."
        if fit.ignores_shape:
            return f"The line at {line} does not have its natural shape, so it is fitted as a bare Gaussian."
        tail = "" if self.tail else " If it has a low tail, set LineFitter.tail."
        if fit.blend:
            return (
                f"The line at {line} is double, or not Gaussian: two peaks {fit.blend:.3g} keV apart "
                "fit much "
                f"better. Its centre and width are those of both together.{tail}"
            )
        if _is_double(fit):
            others = " and ".join(f"{centre:.6g}" for centre, _ in fit.neighbours)
            return (
                f"The line at {line} is double. Its row is for the peak at {fit.centre:.6g} keV, without "
                f"that at {others}."
            )
        if below := [
            centre for centre, _ in fit.neighbours if 0 < fit.centre - centre < _TWIN_FWHM * fit.fwhm
        ]:
            return (
                f"The line at {line} has a shoulder at {below[0]:.6g} keV, which is fitted as another "
                f"peak.{tail}"
            )
        if abs(fit.centre - line.kev) > fit.fwhm + 5 * fit.centre_error:
            return (
                f"The peak nearest to {line} is at {fit.centre:.6g} keV. It may be another line, or the "
                "scale is off."
            )
        if fit.p_value < POOR_FIT:
            return (
                f"The fit of the line at {line} is poor (p = {fit.p_value:.0e}), so its errors are too "
                f"small.{tail}"
            )
        return ""

    @draws("Fits of the lines")
    def draw(self, figure: Figure, line_fits: LineFits) -> None:
        found = [
            (Line(*line), fit)
            for line, fit in zip(line_fits.lines, line_fits.fits, strict=True)
            if fit.is_found
        ]
        if not found:
            return
        columns, rows = min(len(found), _PLOTS_A_ROW), math.ceil(len(found) / _PLOTS_A_ROW)
        figure.set_figheight(3.4 * rows)
        figure.set_layout_engine("constrained")
        grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
        for place, (line, fit) in enumerate(found):
            row, column = divmod(place, columns)
            top, bottom = (figure.add_subplot(grid[2 * row + n, column]) for n in (0, 1))
            middles = (fit.edges[1:] + fit.edges[:-1]) / 2
            top.stairs(fit.observed, fit.edges, color=RAW_COLOUR)
            top.plot(middles, fit.expected, color=FILTERED_COLOUR)
            top.set_title(f"{line}\nFWHM {fit.fwhm:.4g} ± {fit.fwhm_error:.2g} keV", parse_math=False)
            top.set(xlim=fit.edges[[0, -1]], xticks=[], ylabel="" if column else "Events per bin")
            bottom.axhline(0, color=FILTERED_COLOUR)
            bottom.plot(
                middles,
                2 * (np.sqrt(fit.observed + 3 / 8) - np.sqrt(fit.expected + 3 / 8)),
                ".",
                color=RAW_COLOUR,
            )
            bottom.set(
                xlim=fit.edges[[0, -1]], xlabel="Energy [keV]", ylabel="" if column else "Residual [sigma]"
            )
            bottom.locator_params(axis="x", nbins=3)


def _fitted(ordered: Array, line: Line, tail: bool) -> LineFit:
    if (start := find_line(ordered, line.kev)) is None:
        return LineFit()
    shape = tuple((kev - line.kev, fwhm, area) for kev, fwhm, area in line.shape)
    fit = fit_line(ordered, *start, shape, tail)
    return fit if abs(fit.centre - line.kev) < 0.05 * line.kev + fit.fwhm else LineFit()


def _spread(kev: float, counts: Array) -> Array:
    """Return sorted energies that are spread evenly over each bin of the sum."""
    bins = np.repeat(np.arange(len(counts)), counts)
    within = (np.arange(len(bins)) - (np.cumsum(counts) - counts)[bins] + 0.5) / counts[bins]
    return np.asarray(kev * (_SUM_EDGES[bins] + within * np.diff(_SUM_EDGES)[bins]))


def _is_double(fit: LineFit) -> bool:
    return bool(fit.blend) or any(
        abs(centre - fit.centre) < _TWIN_FWHM * fit.fwhm and counts > _TWIN_COUNTS * fit.counts
        for centre, counts in fit.neighbours
    )
