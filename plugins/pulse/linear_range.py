"""Finds whether a stream's sensor saturates, and then the shape of the pulses that are too small for that."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chainrun.core import Array, Traces
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.noise_estimate import fit_noise, lags_of, power_spectrum
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.averaging import crossing, mean_shape
from chainrun.plugins.pulse.candidates import Candidate
from chainrun.plugins.variations.finding import FEWEST_PULSES, Finding, SensorStart, find_variations
from chainrun.plugins.variations.starts import smallest_count

# The smallest and the largest pulses, whose widths are compared, are each this fraction of all.
_COMPARED = 0.2
# The largest must be this many times as wide, or no family is fitted. A bolometer's stay under it.
_WIDER = 1.08
# Pulses that differ from the large ones' width by more than this factor are taken to be of another kind.
_WIDEST = 4.0
# In the RMS of the raw noise. A smaller pulse has no reliable width.
_CLEAR_SIGMAS = 15.0
# A family must describe every size to this fraction. Disturbances among the small pulses leave more.
_MOST_LEFT = 0.01
# The fit ends this many decay times after the longest top.
_DECAYS_FITTED = 8


def find_saturation(pulses: Sequence[tuple[Candidate, Array]], width: float, window: int) -> Finding | None:
    """Return None unless the pulses flatten as they grow, in a way that a family describes.

    The pulses come with their traces from `cut_trace`, and have one sign. `width` is that of the large ones.
    """
    pulses = [
        (candidate, trace)
        for candidate, trace in pulses
        if 1 / _WIDEST < candidate.width / width < _WIDEST
        and not candidate.is_narrow
        and candidate.height > _CLEAR_SIGMAS * candidate.noise
        and np.isfinite(trace[:window]).all()
    ]
    if len(pulses) < FEWEST_PULSES:
        return None
    pulses.sort(key=lambda pulse: pulse[0].weight)
    weights = np.array([candidate.weight for candidate, _ in pulses])
    count = max(round(_COMPARED * len(pulses)), FEWEST_PULSES // 3)
    small, large = (
        mean_shape(np.array([trace * each.height for each, trace in some]), window)[0]
        for some in (pulses[: smallest_count(weights, count)], pulses[-count:])
    )
    if _width(large) < _WIDER * _width(small):
        return None

    template = Template(small)
    rows = np.array([trace[:window] * each.height for each, trace in pulses], float)
    middles = np.array([window // 2 - each.rise + 0.5 for each, _ in pulses])
    baselines = rows[:, : max(int(np.quantile(middles, 0.05) + 4 * template.onset), window // 8)]
    baselines = baselines - baselines.mean(axis=1, keepdims=True)
    # Tails of earlier pulses would pass for noise.
    spreads = baselines.std(axis=1)
    baselines = baselines[spreads <= 1.5 * np.median(spreads)]
    shape = template(np.arange(baselines.shape[1]) - baselines.shape[1] / 4)
    noise = fit_noise(lags_of(power_spectrum(baselines)), len(baselines), shape)

    tail = round(_width(large) + _DECAYS_FITTED * template.decay)
    first, last = max(int(middles.min()) - tail // 2, 0), min(int(middles.max()) + tail, window)
    traces = Traces(rows[:, None, first:last], np.zeros(len(rows), np.int64), middles - first)
    noise = noise.shortened((last - first) // 2)
    amplitudes = Fit.of(traces.samples, [noise], size=template(traces.lags)[:, None]).values[:, 0]
    found = find_variations(traces, amplitudes, [SensorStart(template, noise)], with_shapes=False)
    return found if found and found.left < _MOST_LEFT and found.template.saturates_from < np.inf else None


def _width(shape: Array) -> float:
    return len(shape) - 1 - crossing(shape[::-1], 0.5) - crossing(shape, 0.5)
