"""How many triggers noise alone is expected to leave in each bin, and which bins they spoil."""

import math

import numpy as np

from chainrun.core import Array, Probe, Stream, Table
from chainrun.plugins.dsp.peaks import crossing_chance, neighbour_correlation
from chainrun.plugins.dsp.robust import clipped_rms
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.trigger.quiet_spans import quiet_spans

# Fewer windows do not give the RMS to within a few percent.
_FEWEST_WINDOWS = 20
# A smaller share of a bin's counts is lost among its other errors, even over many runs.
_TOLERATED_SHARE = 0.01


def own_sigma(
    filtered: Probe[Stream], filter: Filter, faults: Probe[Table] | None, heater: Probe[Table] | None
) -> float:
    """The usual filtered noise of this very run. The filter and the threshold may come from another."""
    noise = np.concatenate(
        [values[quiet] for _, values, quiet in quiet_spans(filtered, filter, faults, heater)]
    )
    sigma = clipped_rms(noise, sigmas=4.5) if len(noise) >= _FEWEST_WINDOWS * filter.window else math.nan
    return sigma if sigma > 0 else filter.sigma


def expected(
    edges: Array, threshold: float, filter: Filter, live_samples: float, loud_noise: Table | None
) -> Array:
    """The noise triggers in each bin. `edges` and `threshold` are in sigmas of the usual noise.

    By Rice's formula, the rate over a level falls as exp(-level**2 / 2). In loud noise the threshold rises
    in step, so the rate stays the same and the heights grow.
    """
    ratios, samples = np.ones(1), np.array([live_samples])
    if loud_noise is not None:
        louder, which = np.unique(loud_noise["sigma"] / filter.sigma, return_inverse=True)
        ratios = np.append(ratios, louder)
        samples = np.append(samples, np.bincount(which, loud_noise["stop"] - loud_noise["start"]))
    levels = np.maximum(edges / ratios[:, None], threshold)
    over = np.exp((threshold**2 - levels**2) / 2)
    chance = crossing_chance(threshold, neighbour_correlation(filter.noise_power, filter.window))
    return np.asarray(chance * samples @ (over[:, :-1] - over[:, 1:]))


def is_noisy(noise_counts: Array, counts: Array, efficiency: Array) -> Array:
    """Which bins expect much noise beside what the spectrum's mean level would leave in them.

    A bin's own count must not decide. The bins that were kept would then be those that fluctuated up.
    """
    clear = noise_counts < 1
    level = (counts[clear].sum() + 1) / max(efficiency[clear].sum(), 1)
    return np.asarray(noise_counts > _TOLERATED_SHARE * level * efficiency)
