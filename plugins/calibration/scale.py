"""The results of a calibration: the spectrum with its peaks, and the scale."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Array, Curve, Result, Table, describes
from chainrun.plugins.calibration import columns
from chainrun.plugins.calibration.scale_curve import rising_part
from chainrun.plugins.pulse.energy_scale import EnergyScale

# The calibrated range ends this many FWHM, and this fraction of the energy, past its outermost lines.
_MARGIN_FWHM, _MARGIN = 3.0, 0.01


@dataclass(frozen=True)
class SourceSpectrum(Result):
    """The amplitudes of the calibration run, and the peaks among them."""

    former_names = ("chainrun.plugins.calibration.energy_calibrator.SourceSpectrum",)

    histogram: Curve
    peaks: Table
    drift: float
    """The RMS drift of the gain that was left in the run, and taken out to find the peaks."""
    ranks: Array = field(default_factory=lambda: np.empty(0))
    """Some places in the sorted amplitudes, close enough that the rest can be interpolated."""
    amplitudes: Array = field(default_factory=lambda: np.empty(0))
    """The amplitudes at those places."""

    def ordered(self) -> Array:
        """Return the sorted amplitudes. Version 1 stored only their histogram."""
        if len(self.ranks):
            return np.interp(np.arange(self.ranks[-1] + 1), self.ranks, self.amplitudes)
        totals = np.append(0, np.cumsum(self.histogram.values))
        return np.interp(np.arange(totals[-1]) + 0.5, totals, self.histogram.edges)

    def objects(self) -> dict[str, Curve]:
        return {"calibration_spectrum": self.histogram}


@dataclass(frozen=True)
class Calibration(EnergyScale):
    """A fitted scale, and the lines that it rests on.

    `linear` and `quadratic` describe the parabola that has the curve's slope at zero and meets its highest
    line.
    """

    former_names = ("chainrun.plugins.calibration.energy_calibrator.Calibration",)

    lines: Table = field(default_factory=Table)
    curve: Table = field(default_factory=Table)
    """The table of `fit_curve`. Beyond its end, the scale goes on in a straight line."""

    @classmethod
    def of(cls, curve: Table, lines: Table) -> Calibration:
        linear, top = float(curve["kev_per_unit"][0]), float(lines["amplitude"][-1])
        return cls(
            linear,
            float(np.interp(top, curve["amplitude"], curve["kev_per_unit"]) - linear) / top,
            lines,
            curve,
        )

    @classmethod
    def from_stored(cls, name: str, fields: dict[str, Any]) -> Calibration:
        """Tabulate the parabola that version 1 stored, so that it cannot turn back either."""
        if "curve" not in fields:
            top = fields["lines"]["amplitude"][-1]
            sizes, unknown = np.linspace(0, 10 * top, 201), np.full(201, np.nan)
            gains = fields["linear"] + fields["quadratic"] * sizes
            curve = rising_part(Table(amplitude=sizes, kev_per_unit=gains, relative_error=unknown), top)
            lines = fields["lines"].with_columns(fwhm_error_kev=np.nan * fields["lines"]["line_kev"])
            fields = fields | {"curve": curve, "lines": lines}
        return cls(**fields)

    def to_kev(self, amplitudes: ArrayLike) -> Array:
        sizes, knots, gains = (
            np.asarray(amplitudes, float),
            self.curve["amplitude"],
            self.curve["kev_per_unit"],
        )
        within = np.minimum(sizes, knots[-1])
        return np.asarray(within * np.interp(within, knots, gains) + (sizes - within) * self._last_slope)

    def to_amplitude(self, energies_kev: ArrayLike) -> Array:
        energies, knots = np.asarray(energies_kev, float), self.curve["amplitude"]
        knots_kev = self.to_kev(knots)
        within = np.minimum(energies, knots_kev[-1])
        sizes = within / np.interp(within, knots_kev, self.curve["kev_per_unit"])
        return np.asarray(sizes + (energies - within) / self._last_slope)

    @property
    def _last_slope(self) -> float:
        knots, gains = self.curve["amplitude"][-2:], self.curve["kev_per_unit"][-2:]
        return float(np.diff(knots * gains)[0] / np.diff(knots)[0])

    def slopes(self, amplitudes: Array) -> Array:
        """Return the keV that one more unit of amplitude adds."""
        return np.asarray(
            (self.to_kev(1.001 * amplitudes) - self.to_kev(0.999 * amplitudes)) / (0.002 * amplitudes)
        )

    def error_kev(self, amplitudes: ArrayLike) -> Array:
        """Return the standard error of the scale. It is NaN beyond the table, where nothing is known."""
        errors = np.interp(
            np.asarray(amplitudes, float), self.curve["amplitude"], self.curve["relative_error"], right=np.nan
        )
        return np.asarray(np.abs(self.to_kev(amplitudes)) * errors)

    def is_beyond(self, energies_kev: Array) -> Array:
        """Return which energies lie below the lowest line or above the highest."""
        lines = self.lines["line_kev"]
        margins = _MARGIN_FWHM * np.nan_to_num(self.lines["fwhm_kev"]) + _MARGIN * lines
        return np.asarray((energies_kev < lines[0] - margins[0]) | (energies_kev > lines[-1] + margins[-1]))

    @describes(columns.SCALE)
    def summary(self) -> dict[str, float]:
        return {
            "scale_linear": self.linear,
            "scale_quadratic": self.quadratic,
            "lines_fitted": len(self.lines),
        }

    def headline(self) -> dict[str, str]:
        return {"FWHM": f"{self.lines['fwhm_kev'][-1]:#.3g} at {self.lines['line_kev'][-1]:.4g} keV"}

    @describes({"calibration_lines": columns.LINES})
    def tables(self) -> dict[str, Table]:
        return {"calibration_lines": Table({name: self.lines[name] for name in columns.LINES})}
