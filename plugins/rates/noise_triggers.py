"""How many triggers noise alone is expected to leave in each bin, and which bins they spoil."""

import math

import numpy as np

from chainrun.core import Array, Probe, Stream, Table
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


def shares_in_bins(edges_in_sigmas: Array, threshold_in_sigmas: float) -> Array:
    """Where the noise triggers lie. By Rice's formula, the rate over a level falls as exp(-level**2 / 2)."""
    levels = np.maximum(edges_in_sigmas, threshold_in_sigmas)
    return np.asarray(-np.diff(np.exp((threshold_in_sigmas**2 - levels**2) / 2)))


def is_noisy(noise_counts: Array, counts: Array, efficiency: Array) -> Array:
    """Which bins expect much noise beside what the spectrum's mean level would leave in them.

    A bin's own count must not decide. The bins that were kept would then be those that fluctuated up.
    """
    signal = np.sum(counts[noise_counts < 1]) + 1
    return np.asarray(
        noise_counts * efficiency[noise_counts < 1].sum() > _TOLERATED_SHARE * signal * efficiency
    )
