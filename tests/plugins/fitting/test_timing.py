"""The dependence of the amplitude on the time between two samples."""

from types import SimpleNamespace

import numpy as np
import pytest

from chainrun.plugins.fitting.timing import timing_gain, timing_terms

NOISE = 0.3


def corrected(changes_with_size, swings, seed):
    """Learn on 900 pulses of three lines, and return the RMS error of 900 others, line by line."""
    random, lines = np.random.default_rng(seed), np.resize([0, 1, 2], 1800)
    heights, arrivals = np.array([500.0, 1500, 4000])[lines], random.uniform(100, 103, 1800)
    amplitudes = random.normal(
        heights + np.array(swings)[lines] * np.cos(2 * np.pi * arrivals + lines), NOISE
    )
    template = SimpleNamespace(changes_with_size=changes_with_size, variations=None)
    terms = timing_terms(template, amplitudes[:900], arrivals[:900])
    errors = (amplitudes / timing_gain(terms, template, amplitudes, arrivals) - heights)[900:]
    return terms, errors.reshape(-1, 3).std(axis=0)


def test_each_line_gets_its_own_correction_if_the_shape_changes_with_the_size():
    assert corrected(True, [0, 1, -3], 0)[1] == pytest.approx(NOISE, rel=0.12)


@pytest.mark.parametrize("changes_with_size", [False, True])
def test_noise_alone_gives_no_correction(changes_with_size):
    for seed in range(20):
        terms, _ = corrected(changes_with_size, [0, 0, 0], seed)
        assert not terms[..., -6:].any()
