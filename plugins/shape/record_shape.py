"""The shape indicator of triggered records."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array, Records, Result, Table
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.dsp.filter_design import full_width
from chainrun.plugins.records.noise_source import find_quiet, noise_rows
from chainrun.plugins.records.outline import as_positive
from chainrun.plugins.records.results import RecordFilter

# Two parameters, and three degrees of freedom.
SHORTEST_FIT = 5
# With fewer real rows of noise, the fraction of pulses that a cut keeps would be over 3% off.
FEWEST_NOISE_ROWS = 100
_SAMPLES_A_BATCH = 2**19


@dataclass(frozen=True)
class RecordShapeModel(Result):
    """The indicator is the power of the filtered residuals round the pulse, over that of the noise."""

    length: int
    """The number of filtered samples that count."""
    of_unit_pulse: float

    @classmethod
    def of(cls, filter: RecordFilter, fit_range: float) -> RecordShapeModel:
        scan, noise, usual = filter.search.scan, filter.noise, filter.model.times[[filter.model.usual]]
        response = scan.overlaps(noise.weighed(noise.levelled(filter.shape))[None])
        length = max(round(fit_range * full_width(scan.snr(filter.shape[None], noise)[0, 1:])), SHORTEST_FIT)
        variances = filter.search.filtered_residuals(filter.fit(filter.shape[None].astype("f4")))[1]
        return cls(length, float(_power_ratio(response, variances, usual + filter.template.onset, length)[0]))

    def of_whole_pulse(self, height: float) -> float:
        """Return the indicator that residuals as large as a whole pulse of this height would give."""
        return self.of_unit_pulse * height**2

    def measure(self, rows: Array, filter: RecordFilter) -> Table:
        with np.errstate(invalid="ignore", over="ignore"):
            fit = filter.fit(as_positive(rows, filter.polarity)[0])
            starts = fit.arrival + filter.template.onset
            indicator = _power_ratio(*filter.search.filtered_residuals(fit), starts, self.length)
        return Table(snr=fit.amplitude / filter.sigma, shape_indicator=indicator, empty=fit.empty)

    def injected(
        self, filter: RecordFilter, noise: Array, heights: Array, random: np.random.Generator
    ) -> Table:
        """Add pulses of these heights to the rows of `noise` in turn, and return those that are found."""
        found, usual = [], filter.model.times[filter.model.usual]
        for some in np.array_split(
            np.arange(len(heights)), len(heights) * filter.window // _SAMPLES_A_BATCH + 1
        ):
            lags = np.arange(filter.window) - usual - random.uniform(-0.5, 0.5, (len(some), 1))
            pulses = filter.polarity * heights[some, None] * filter.template(lags)
            found.append(self.measure(noise[some % len(noise)] + pulses, filter))
        pulses_found = Table.concat(found)
        return pulses_found.where(~pulses_found["empty"]).without("empty")


def _power_ratio(overlaps: Array, variances: Array, starts: Array, length: int) -> Array:
    """The pulses begin at the samples `starts`. The first column is for a tail, and is left out."""
    places = np.rint(np.nan_to_num(starts)).astype(np.int64)[:, None] + 1 + np.arange(length) - length // 2
    is_inside = (places >= 1) & (places < overlaps.shape[1])
    squares, expected = (
        (np.take_along_axis(each, places * is_inside, axis=1) * is_inside).sum(axis=1, dtype=float)
        for each in (overlaps**2, variances)
    )
    return np.asarray(squares / expected)


def real_noise(records: Records, filter: RecordFilter) -> Array:
    """Return the whole rows of an input that hold no pulse. There may be none."""
    rows = noise_rows(records, filter.window)
    if rows.shape[1] < filter.window:
        return np.empty((0, filter.window))
    quiet = find_quiet(rows, filter.outline, f"'{records.input}'")
    return np.asarray(rows[quiet.kept if quiet.rows.shape == (len(quiet.kept), filter.window) else slice(0)])


def drawn_noise(model: NoiseModel, count: int, length: int, random: np.random.Generator) -> Array:
    """Return rows of Gaussian noise with the model's spectrum."""
    size = count * length
    white = np.fft.rfft(random.standard_normal(size))
    return np.fft.irfft(white * np.sqrt(size * model.spectrum(size)), size).reshape(count, length)
