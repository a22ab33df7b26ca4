"""The standard trigger, against a loop."""

import numpy as np

from chainrun.plugins.trigger import slope
from chainrun.plugins.trigger.differences import differences
from support import toy


def test_the_standard_trigger_fires_as_a_loop_would_and_at_the_rate_asked():
    samples = np.rint(toy.noise(400_000)).astype(np.int32)
    over = samples[5:20_000] - samples[: 20_000 - 5] > 20.5
    expected = [i + 5 for i in range(1, len(over) - 2) if over[i : i + 3].all() and not over[i - 1]]
    assert slope.firings(samples[:20_000], 1, 5, 20.5, 3).tolist() == expected
    threshold = slope.threshold_for_chance(differences(samples, 5).astype(float), 3, 1e-5)
    assert 20 <= len(slope.firings(toy.noise(2**22, seed=1), 1, 5, threshold, 3)) <= 84
