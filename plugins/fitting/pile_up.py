"""The search for another pulse, at every sample of what the fit leaves of a record."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.scan import PulseScan
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.robust import MAD_TO_SIGMA, running_median
from chainrun.plugins.fitting.least_squares import RecordFits, RecordModel

# A pulse that differs from the fitted one by a smaller share of its power cannot be told from it.
_LEAST_DIFFERENCE = 1e-3
# The screen may miss this share of a second pulse's power: it still sees 99% of those of 12 sigma.
_MOST_MISSED = 0.5
# With more, the screen would let small pulses pass among its own noise.
_MOST_SCREEN_ROWS = 64
# Noise moves chi-square by fewer of its standard deviations.
_CHI2_SIGMAS = 3.0
# The share of the records that are taken to hold one pulse. Their median still holds if half of them do not.
_CLEAN_SHARE = 0.4
# The misfit of one record looks up to this many times more like a pulse than that of the median record.
_MISFIT_MARGIN = 6.0
# A pulse that explains this share of a record's misfit is always believed.
_CONVINCING_SHARE = 0.8
_NEIGHBOURS = 15


@dataclass(frozen=True)
class PileUpSearch(Result):
    """Fits a second pulse together with the first, whose amplitude and time stay free."""

    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.records.pile_up.PileUpSearch",)

    scan: PulseScan
    noise: NoiseModel
    coordinates: Array
    """Of the pulse at each place, one row for each of the model's."""
    screen: Array | None
    """The weights of a few more coordinates, which with the model's hold most of a second pulse anywhere."""

    @classmethod
    def of(cls, template: Template, model: RecordModel) -> PileUpSearch:
        scan = PulseScan.of(template, model.noise, model.basis.shape[1])
        coordinates = scan.overlaps(model.filters[:-1])
        return cls(scan, model.noise, coordinates, _screen(scan, coordinates, model))

    def suspects(self, fit: RecordFits) -> Array:
        """The indices of the records that are worth a search, which costs far more than the fit."""
        if self.screen is None:
            return np.arange(len(fit.chi2))
        parts = np.column_stack([fit.leftover, fit.residual @ self.screen.T])
        return np.flatnonzero(misfit(np.vecdot(parts, parts), parts.shape[1] - 2))

    def snr(self, fit: RecordFits, chosen: Array | slice = slice(None)) -> Array:
        """The height of the second pulse over its error, for the chosen records and each place."""
        overlaps, variances = self.filtered_residuals(fit, chosen)
        return np.asarray(overlaps / np.sqrt(np.abs(variances)))

    def filtered_residuals(self, fit: RecordFits, chosen: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return what the fit leaves after the matched filter, at each place, and its variance in noise."""
        overlaps = self.scan.overlaps(self.noise.weighed(fit.residual[chosen]))
        variances = (1 + _LEAST_DIFFERENCE) * self.scan.variances.astype("f4")
        for direction in fit.directions[chosen].swapaxes(0, 1):
            shared = direction.astype("f4") @ self.coordinates
            overlaps -= shared * np.vecdot(direction, fit.leftover[chosen]).astype("f4")[:, None]
            variances = variances - shared**2
        return overlaps, variances


def _screen(scan: PulseScan, coordinates: Array, model: RecordModel) -> Array | None:
    """Adds the pulse of which most is missed, until none is. None if that takes too many."""
    fitted = np.linalg.qr(model.coordinates[[model.usual - 1, model.usual + 1]].T)[0]
    distinct = scan.variances - np.sum((fitted.T @ coordinates) ** 2, axis=0)
    distinct += _LEAST_DIFFERENCE * scan.variances.max()
    missed = scan.variances - np.sum(coordinates**2, axis=0)
    rows = model.basis[:-1].astype(float)
    for _ in range(_MOST_SCREEN_ROWS):
        if (shares := missed / distinct).max() <= _MOST_MISSED:
            return model.noise.weighed(rows)[len(coordinates) :].astype("f4")
        row = model.noise.levelled(scan.pulse(int(shares.argmax())))
        row -= (rows @ model.noise.weighed(row)) @ rows
        row /= np.sqrt(row @ model.noise.weighed(row))
        missed = missed - scan.overlaps(model.noise.weighed(row)[None])[0] ** 2
        rows = np.vstack([rows, row])
    return None


@dataclass(frozen=True)
class PileUpLimit(Result):
    """How much a lone pulse can look like two, at each place.

    Real pulses change shape with their energy, and the noise may be slower than its model knows.
    """

    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.records.pile_up.PileUpLimit",)

    spread: Array
    """The RMS of the second pulse's `snr` in clean records: 1 if the model is right."""
    misfit_share: Array
    """How much of a record's `misfit` a second pulse can explain where there is none."""

    @classmethod
    def of(cls, snr: Array, misfit: Array, amplitudes: Array, rise: float, threshold: float) -> PileUpLimit:
        from scipy.ndimage import maximum_filter1d

        # A misfit belongs to lone pulses only if most pulses of that size have one. Otherwise it is pile-up.
        order, width = np.argsort(amplitudes), 2 * round(rise) + 1
        usual = order[(running_median(misfit[order], _NEIGHBOURS) > 0) & (misfit[order] > 0)]
        powers = snr[usual] ** 2
        shares = powers / np.maximum(misfit[usual], powers.max(axis=1))[:, None]
        share = _MISFIT_MARGIN * np.median(shares, axis=0) if len(shares) else np.zeros(snr.shape[1])
        share = np.minimum(maximum_filter1d(share, width), _CONVINCING_SHARE).astype("f4")

        def spread_of(clean: Array) -> Array:
            # Less two of its errors, so that a model that is right loses nothing.
            spread = MAD_TO_SIGMA * np.median(np.abs(clean), axis=0) / (1 + 2 / np.sqrt(len(clean)))
            return np.asarray(np.maximum(maximum_filter1d(spread, width), 1), "f4")

        # The cleanest records alone would understate slow noise, so all that pass their limit are taken too.
        cleanest = np.argsort(snr.max(axis=1), kind="stable")[: int(_CLEAN_SHARE * len(snr)) + 1]
        passing = np.flatnonzero((np.abs(snr) < threshold * spread_of(snr[cleanest])).all(axis=1))
        return cls(spread_of(snr[np.union1d(cleanest, passing)]), share)

    def excess(self, snr: Array, misfit: Array, threshold: float) -> Array:
        """Return the second pulse's power over its limit, at each place. Over 1 it is believed."""
        limits = (threshold * self.spread) ** 2 + misfit.astype("f4")[:, None] * self.misfit_share
        return np.asarray(snr * np.abs(snr) / limits)


def misfit(chi2: Array, degrees: int) -> Array:
    """The part of chi-square that noise cannot give."""
    return np.asarray(np.maximum(chi2 - degrees - _CHI2_SIGMAS * np.sqrt(2 * degrees), 0))
