"""Pulses and spectra as output curves, and back from users' files."""

import re
from pathlib import Path

import numpy as np

from chainrun.core import Array, Curve, Hertz, InputError, Seconds
from chainrun.plugins.dsp.spectrum import bin_weights

# Allows for an axis that was saved with few digits.
_STEP_TOLERANCE = 1e-3


def time_curve(title: str, y_title: str, values: Array, origin: int, rate_hz: float) -> Curve:
    """One bin for each sample, with time zero at the index `origin`."""
    return Curve(title, "Time [s]", y_title, (np.arange(len(values) + 1) - origin - 0.5) / rate_hz, values)


def density(noise: Array, window: int, rate_hz: float) -> Array:
    """The one-sided power density of a spectrum that is held as the variance in each DFT bin."""
    return np.asarray(noise * bin_weights(window) * window / rate_hz)


def spectrum_curve(title: str, noise: Array, window: int, rate_hz: float) -> Curve:
    edges = (np.arange(len(noise) + 1) - 0.5) * rate_hz / window
    y_title = "One-sided power density [(input units)^{2}/Hz]"
    return Curve(title, "Frequency [Hz]", y_title, edges, density(noise, window, rate_hz))


def check_step(curve: Curve, path: Path, expected: float, unit: str, fix: str) -> None:
    """Refuses a curve with values that are not finite, or an x axis that does not step by `expected`."""
    from pydantic import TypeAdapter, ValidationError

    if not np.isfinite(curve.values).all():
        raise InputError(f"{path}: value {np.argmin(np.isfinite(curve.values)) + 1} is not a finite number.")
    if len(curve.edges) == 0:
        return
    stated = re.search(r"\[(\w+)\]", curve.x_title)
    try:
        kind: TypeAdapter[float] = TypeAdapter(Seconds if unit == "s" else Hertz)
        steps = np.diff(curve.edges) * (kind.validate_python(f"1 {stated[1]}") if stated else 1)
    except ValidationError:
        raise InputError(f"{path}: its x axis is '{curve.x_title}', but must be in {unit}.") from None
    if abs(steps.mean() / expected - 1) > _STEP_TOLERANCE or np.ptp(steps) > expected / 4:
        raise InputError(
            f"{path}: its x axis steps by {steps.mean():.6g} {unit}, not {expected:.6g} {unit}. {fix}"
        )
