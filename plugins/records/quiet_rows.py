"""Picks the rows that hold only noise, from noise records, empty records or the samples before a trigger."""

from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.noise_estimate import fit_noise, lags_of, likeliest_lags, power_spectrum, taper
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.scan import PulseScan
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.robust import mad_sigma, quiet_limit

# Noise passes this in few rows, even with a pulse tried at every sample.
_CUT_SIGMAS = 5.0
# In errors of the mean: noise leans this far to one side in one run of a thousand.
_LEANING_SIGMAS = 3.0
# Fewer have no spread to judge by.
FEWEST_ROWS = 3
# With fewer whole rows, the starts of all the others say more.
FEWEST_WHOLE_ROWS = 20
# If a prediction filter this many times shorter than a row is enough, the spectrum has nothing narrow.
_SMOOTH_ORDERS = 16


@dataclass(frozen=True)
class Quiet:
    rows: Array
    kept: Array
    """The indices of `rows` among those that were given."""
    power: Array
    lags: Array
    model: NoiseModel
    removed: Array
    """The shapes that were taken out of each row."""

    def resolved(self, shape: Array) -> "Quiet":
        """Return the same noise with its lines as narrow as the rows show them, if it has any."""
        length = self.rows.shape[1]
        if self.model.order <= length // _SMOOTH_ORDERS or len(self.rows) < FEWEST_WHOLE_ROWS:
            return self
        lags = likeliest_lags(self.rows, self.lags, self.removed)
        return replace(self, lags=lags, model=fit_noise(lags, len(self.rows), shape, longest=length))


def quiet_rows(rows: Array, template: Template, shape: Array) -> Quiet | None:
    """`rows` are in the sign of positive pulses, and `shape` is the pulse in a record. None if too few."""
    level, tail = np.ones(rows.shape[1]), template.tail(rows.shape[1])
    quiet = _cut(rows, [level], template, shape)
    if quiet is None or not leans(quiet.rows @ quiet.model.amplitude_filter(tail)):
        return quiet
    # The last shape allows for a decay time that is somewhat off.
    return _cut(rows, [level, tail, tail * np.linspace(0, 1, len(tail))], template, shape)


def leans(amplitudes: Array) -> bool:
    """Whether they are positive on average. Noise has both signs; pulses and tails have one."""
    return bool(amplitudes.mean() > _LEANING_SIGMAS * amplitudes.std() / np.sqrt(len(amplitudes)))


def _cut(rows: Array, removed: list[Array], template: Template, shape: Array) -> Quiet | None:
    """Takes the shapes `removed` out of each row, and keeps the rows in which nothing stands out."""
    with np.errstate(invalid="ignore"):
        kept = np.flatnonzero(np.isfinite(spans := np.ptp(rows, axis=1)) & (spans > 0))
    if len(rows := rows[kept]) < FEWEST_ROWS:
        return None
    count, angles = len(removed), np.linspace(0, np.pi, rows.shape[1])
    modes = np.array([*removed, *(np.cos((count + k) * angles) for k in range(count))])
    # Orthonormal under the spectrum's taper, so that no line leaks into them.
    weights = taper(rows.shape[1])
    modes = np.linalg.qr((modes * weights).T)[0].T / weights
    taken, (measure_taken, measure_next) = modes[:count], np.split(modes * weights**2, 2)
    measure_next *= (np.linalg.norm(measure_taken, axis=1) / np.linalg.norm(measure_next, axis=1))[:, None]
    rows = rows - rows @ measure_taken.T @ taken

    def spectrum(rows: Array) -> Array:
        # The filter would trust a hole in the noise, so it is filled with the slowest noise of the next row.
        return power_spectrum(rows + np.roll(rows @ measure_next.T, 1, axis=0) @ taken)

    sizes = np.log(rows.std(axis=1))
    is_quiet = sizes <= quiet_limit(sizes, _CUT_SIGMAS, least_sigma=1 / np.sqrt(2 * rows.shape[1]))
    rows, kept = rows[is_quiet], kept[is_quiet]
    # The first model still holds some of what it is to find.
    for _ in range(2):
        model = fit_noise(lags_of(spectrum(rows)), len(rows), shape)
        snr = PulseScan.of(template, model, rows.shape[1]).snr(rows, model)
        roughness = np.log(np.vecdot(rows, model.weighed(model.levelled(rows))))
        is_quiet = snr.max(axis=1) < _CUT_SIGMAS * max(float(mad_sigma(snr[:, ::8])), 1)
        for values in (roughness, snr[:, 0]):
            is_quiet &= values <= np.median(values) + _CUT_SIGMAS * mad_sigma(values)
        rows, kept = rows[is_quiet], kept[is_quiet]
        if len(rows) < FEWEST_ROWS:
            return None
    lags = lags_of(power := spectrum(rows))
    return Quiet(rows, kept, power, lags, fit_noise(lags, len(rows), shape), np.array(removed))
