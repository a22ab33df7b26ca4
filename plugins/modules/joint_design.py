"""The matched filter for several sensors. Each row of `traces` and of `kernels` is one sensor.

With s the sensors' pulses and C their cross-spectrum, the best estimate of a height weighs the spectra X as
s* C^-1 X, and its variance is 1 / sum(s* C^-1 s).
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.dsp.robust import median_and_error
from chainrun.plugins.dsp.spectrum import floored, tapered_spectra

Design = TypeVar("Design")

# Noise of these fractions of each sensor's power is added in turn. The first only keeps the weights solvable.
_RIDGES = (1e-6, 1e-4, 1e-2, 1.0)
# Real pulses read right if they are within this fraction of the first channel's amplitudes, besides the
# noise.
_GAIN_TOLERANCE = 0.005
# A bolder design must be better by this factor. Amplitudes that are off by the second number are warned of.
_WORTH_THE_RISK, _NOTICEABLE_GAIN = 0.99, 0.02


def cross_spectrum(windows: Array) -> Array:
    """C[k, i, j], from windows[i, window, sample] of noise. Its diagonal is each sensor's spectrum."""
    spectra = tapered_spectra(windows)
    cross = np.einsum("iwk,jwk->kij", spectra, spectra.conj()) / windows.shape[1]
    for sensor in range(len(windows)):
        cross[:, sensor, sensor] = floored(cross[:, sensor, sensor].real)
    return np.asarray(cross)


def joint_kernels(traces: Array, cross: Array, window: int, period: int, ridge: float) -> Array:
    signals = np.array([design.pulse_spectrum(trace, window) for trace in traces]).T
    units = np.sqrt(np.einsum("kii->ki", cross).real)  # Sensors may differ by many decades.
    coherence = cross / (units[:, :, None] * units[:, None, :]) + ridge * np.eye(len(traces))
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


def most_precise(
    make: Callable[[float], tuple[Design, float, Array]], warn: Callable[[str], None]
) -> tuple[Design, float]:
    """Return the design that measures real pulses best, and the gain that it has on them.

    Where sensors share nearly all their noise, the weights rest on small differences between the templates,
    which may be only their errors. Real pulses then read too low, and sigma seems lower than it is. So more
    independent noise is assumed until they read right, and each design is judged by its sigma over its gain.

    `make` takes that noise, as a fraction of each sensor's power. It returns a design, its sigma, and the
    ratios of real pulses' amplitudes to those of the first channel alone.
    """
    tried = []
    for ridge in _RIDGES:
        made, sigma, ratios = make(ridge)
        gain, error = median_and_error(ratios)
        gain = max(gain, 1e-9) if abs(gain - 1) > 3 * error else 1.0
        tried.append((sigma / gain, made, gain))
        if abs(gain - 1) < _GAIN_TOLERANCE:
            break
    best = tried.pop()
    for bolder in reversed(tried):
        best = bolder if bolder[0] < _WORTH_THE_RISK * best[0] else best
    if abs(best[2] - 1) > _NOTICEABLE_GAIN:
        warn(
            f"In the joint filter, real pulses read {best[2]:.3f} times as high as the templates do, since "
            "the sensors' pulses do not keep one shape and ratio. The amplitudes are corrected for that on "
            "average, but the factor may depend on the energy, and injected pulses do not have it."
        )
    return best[1], best[2]
