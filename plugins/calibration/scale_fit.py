"""From the peaks that were matched to a scale: fits each line, and then the curve through them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.calibration.line_match import NoMatchError
from chainrun.plugins.calibration.scale import Calibration, SourceSpectrum
from chainrun.plugins.calibration.scale_curve import fit_curve
from chainrun.plugins.lines.known_lines import Line
from chainrun.plugins.lines.line_fit import FWHM_IN_SIGMAS, LineFit, fit_line

# An amplitude that is given by hand means the nearest peak within this fraction of it, or within three
# sigmas.
_GIVEN_WITHIN = 0.02
# Where there is no peak, the amplitude is taken to be known this well.
_GIVEN_ERROR = 1e-3
# Tails and hidden neighbours move a peak by about this fraction of its FWHM, however many counts it has.
_SHAPE_ERROR = 0.02


def with_given_peaks(peaks: Table, given: Mapping[int, float]) -> tuple[Table, dict[int, int]]:
    """Return the peaks, and the index of each given line's. A line with no peak gets one with no counts."""
    places = dict[int, float]()
    for line, amplitude in given.items():
        distances = np.abs(peaks["amplitude"] - amplitude)
        is_near = distances < np.maximum(_GIVEN_WITHIN * amplitude, 3 * peaks["sigma"])
        is_near &= ~np.isin(peaks["amplitude"], list(places.values()))
        places[line] = (
            peaks["amplitude"][is_near][distances[is_near].argmin()] if is_near.any() else amplitude
        )
    new = np.setdiff1d(list(places.values()), peaks["amplitude"])
    added = Table(
        amplitude=new, error=_GIVEN_ERROR * new, sigma=np.nan * new, counts=0 * new, significance=0 * new
    )
    peaks = Table.concat([peaks, added]).sorted_by("amplitude")
    return peaks, {line: int(np.searchsorted(peaks["amplitude"], place)) for line, place in places.items()}


def fit_scale(spectrum: SourceSpectrum, lines: Sequence[Line], may_bend: bool) -> Calibration:
    """Fit the scale. The peaks of `spectrum` are those of `lines`, one for each."""
    peaks, ordered, lines_kev = spectrum.peaks, spectrum.ordered(), np.array([line.kev for line in lines])
    # A natural shape is known in keV, so a first scale must say how wide it is in amplitude.
    sizes, slopes = peaks["amplitude"], lines_kev / peaks["amplitude"]
    if any(line.shape for line in lines):
        slopes = _through(sizes, peaks["error"], lines_kev, may_bend).slopes(sizes)
    fits = [_fitted(ordered, peaks.where(slice(n, n + 1)), line, slopes[n]) for n, line in enumerate(lines)]
    amplitudes, errors, widths, width_errors, counts = (
        np.array([getattr(fit, name) for fit in fits], float)
        for name in ("centre", "centre_error", "fwhm", "fwhm_error", "counts")
    )
    scale = _through(amplitudes, np.hypot(errors, _SHAPE_ERROR * np.nan_to_num(widths)), lines_kev, may_bend)
    slopes = scale.slopes(amplitudes)
    rows = Table(
        line_kev=lines_kev,
        amplitude=amplitudes,
        counts=counts,
        residual_kev=scale.to_kev(amplitudes) - lines_kev,
        error_kev=slopes * errors,
        fwhm_kev=slopes * np.hypot(widths, FWHM_IN_SIGMAS * spectrum.drift * amplitudes),
        fwhm_error_kev=slopes * width_errors,
    )
    return replace(scale, lines=rows)


def _through(amplitudes: Array, errors: Array, lines_kev: Array, may_bend: bool) -> Calibration:
    try:
        return Calibration.of(fit_curve(amplitudes, errors, lines_kev, may_bend), Table(amplitude=amplitudes))
    except ValueError as error:
        raise NoMatchError(str(error)) from None


def _fitted(ordered: Array, peak: Table, line: Line, kev_per_unit: float) -> LineFit:
    """Return the fit of one line, or what the search measured if the fit loses the peak."""
    centre, error, sigma, counts = (
        float(peak[name][0]) for name in ("amplitude", "error", "sigma", "counts")
    )
    shape = tuple(
        ((kev - line.kev) / kev_per_unit, fwhm / kev_per_unit, area) for kev, fwhm, area in line.shape
    )
    fit = fit_line(ordered, centre, sigma, shape) if counts else LineFit()
    if abs(fit.centre - centre) < 2 * sigma + max((abs(each[0]) for each in shape), default=0):
        return fit
    return LineFit(centre, error, FWHM_IN_SIGMAS * sigma, FWHM_IN_SIGMAS * error / np.sqrt(2), counts)
