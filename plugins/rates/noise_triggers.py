"""How many triggers noise alone is expected to leave in each bin, and which bins they spoil."""

import numpy as np

from chainrun.core import Array
from chainrun.plugins.trigger.optimum_trigger import Trigger

# A smaller share of a bin's counts is lost among its other errors, even over many runs.
_TOLERATED_SHARE = 0.01


def expected(edges: Array, sigma: float, trigger: Trigger, times_s: Array, ratios: Array) -> Array:
    """The noise triggers between the amplitudes `edges`, if noise of `ratios` x `sigma` lasts for `times_s`.

    By Rice's formula, the rate over a level falls as exp(-level**2 / 2). In loud noise the threshold rises
    in step, so the rate stays the same and the heights grow.
    """
    ratios, which = np.unique(ratios, return_inverse=True)
    levels = np.maximum(edges / ratios[:, None], trigger.threshold)
    over = np.exp((trigger.threshold**2 - levels**2) / (2 * sigma**2))
    return np.asarray(trigger.noise_rate_hz * np.bincount(which, times_s) @ (over[:, :-1] - over[:, 1:]))


def is_noisy(noise_counts: Array, counts: Array, efficiency: Array) -> Array:
    """Which bins expect much noise beside what the spectrum's mean level would leave in them.

    A bin's own count must not decide. The bins that were kept would then be those that fluctuated up.
    """
    clear = noise_counts < 1
    level = (counts[clear].sum() + 1) / max(efficiency[clear].sum(), 1)
    return np.asarray(noise_counts > _TOLERATED_SHARE * level * efficiency)
