"""The matched filter for several sensors. Each row of `traces` and of `kernels` is one sensor.

With s the sensors' pulses and C their cross-spectrum, the best estimate of a height weighs the spectra X as
s* C^-1 X, and its variance is 1 / sum(s* C^-1 s).
"""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.dsp.spectrum import floored, tapered_spectra

# Of each sensor's power. No noise cancels better than this, and a channel given twice stays solvable.
_RIDGE = 1e-6


def cross_spectrum(windows: Array) -> Array:
    """C[k, i, j], from windows[i, window, sample] of noise. Its diagonal is each sensor's spectrum."""
    spectra = tapered_spectra(windows)
    cross = np.einsum("iwk,jwk->kij", spectra, spectra.conj()) / windows.shape[1]
    for sensor in range(len(windows)):
        cross[:, sensor, sensor] = (1 + _RIDGE) * floored(cross[:, sensor, sensor].real)
    return np.asarray(cross)


def joint_kernels(traces: Array, cross: Array, window: int, period: int) -> Array:
    signals = np.array([design.pulse_spectrum(trace, window) for trace in traces]).T
    units = np.sqrt(np.einsum("kii->ki", cross).real)  # Sensors may differ by many decades.
    coherence = cross / (units[:, :, None] * units[:, None, :])
    transfers = (np.linalg.solve(coherence, (signals / units)[:, :, None])[:, :, 0] / units).conj().T
    return with_unit_gain(
        np.array([design.smoothed_kernel(each, window, period) for each in transfers]), traces
    )


def responses(kernels: Array, traces: Array) -> Array:
    """Each sensor's part of the filtered pulse."""
    return np.array([design.filtered_shape(*each) for each in zip(kernels, traces, strict=True)])


def with_unit_gain(kernels: Array, traces: Array) -> Array:
    return np.asarray(kernels / responses(kernels, traces).sum(axis=0).max())


def filtered_noise(kernels: Array, cross: Array) -> Array:
    transfers = np.fft.rfft(kernels)
    return np.asarray(np.einsum("ik,kij,jk->k", transfers, cross, transfers.conj()).real)
