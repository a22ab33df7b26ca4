"""The report's figure of a detector whose pulses change their shape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Array, Channel, Table
from chainrun.plugins.detector.family import Variations
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.spectral_peaks import find_peaks
from chainrun.plugins.report.traces import FILTERED_COLOUR, RAW_COLOUR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZES_DRAWN, _SIZES_BOUNDED, _PHASES = 6, 30, 5


def draw_variations(
    figure: Figure,
    template: Template,
    noises: Sequence[NoiseModel],
    length: int,
    events: Table,
    channel: Channel,
) -> None:
    """Draw the first sensor's pulses, and the widths of the lines. Draw nothing if pulses have one shape."""
    if (variations := template.variations) is None:
        return
    shapes, widths = figure.subplots(1, 2)
    family, largest = variations.families[0], variations.sizes[-1]
    lags = np.linspace(4 * template.onset, min(template.rise + 5 * template.decay, 0.7 * length), 500)
    sizes = (
        largest * np.linspace(0, 1, _SIZES_DRAWN + 1)[1:] ** 2 if variations.changes_with_size else np.ones(1)
    )
    pulses = family.pulses(np.tile(lags, (len(sizes), 1)), sizes)
    for amplitude, pulse in zip(variations.amplitude_of(sizes), pulses.values, strict=True):
        label = f"amplitude {amplitude:.4g}" if variations.changes_with_size else "mean shape"
        shapes.plot(lags / channel.rate_hz, pulse / amplitude, label=label)
    for term, spread in enumerate(variations.spreads[:2]):
        moved = pulses.values[0] + 2 * spread * sizes[0] * pulses.by_shape[0, term]
        label = f"with shape_{term + 1} = 2"
        shapes.plot(lags / channel.rate_hz, moved / variations.amplitude_of(sizes[:1]), "--", label=label)
    shapes.set(xlabel="Time from the middle of the rise [s]", ylabel="Pulse over its amplitude")
    shapes.locator_params(axis="x", nbins=5)
    shapes.legend()

    sizes = largest * np.linspace(0, 1, _SIZES_BOUNDED + 1)[1:]
    bounds = least_errors(variations, noises, length, sizes)
    widths.plot(variations.amplitude_of(sizes), bounds, color=FILTERED_COLOUR, label="Cramér-Rao bound")
    is_clean = ~np.asarray(events.columns.get("pile_up", np.zeros(len(events), bool)))
    lines = find_peaks(events["amplitude"][is_clean], float(bounds.min()))
    errors = lines["sigma"] / np.sqrt(2 * lines["counts"])
    widths.errorbar(lines["amplitude"], lines["sigma"], errors, fmt="o", color=RAW_COLOUR, label="lines")
    widths.set(xlabel="Amplitude [input units]", ylabel="RMS [input units]", ylim=(0, None))
    widths.legend()


def least_errors(variations: Variations, noises: Sequence[NoiseModel], length: int, sizes: Array) -> Array:
    """Return the Cramér-Rao bound on the amplitude at each size, with the time and the shape unknown too."""
    every = np.repeat(sizes, _PHASES)
    lags = np.arange(length) - length // 3 - np.resize(np.arange(_PHASES) / _PHASES, len(every))[:, None]
    pulses = [each.pulses(lags, every) for each in variations.families]
    slopes = np.stack([np.stack([p.by_size, p.by_time, *p.by_shape.swapaxes(0, 1)]) for p in pulses], axis=2)
    fit = Fit.of(np.zeros(slopes.shape[1:]), noises, **{str(k): each for k, each in enumerate(slopes)})
    mixture = np.concatenate([[1, 0], variations.mixture[: len(variations.spreads)]])
    errors = np.median(np.sqrt(fit.covariance @ mixture @ mixture).reshape(-1, _PHASES), axis=1)
    return np.asarray(errors * np.gradient(variations.amplitude_of(sizes), sizes))
