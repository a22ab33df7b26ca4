"""The pass over all samples, against a loop."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, strategies as st

from chainrun.plugins.quality import faults


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(1, 40)), min_size=1, max_size=20), st.integers(3, 30)
)
def test_the_survey_finds_every_long_flat_run(rows, noise_run):
    samples = np.repeat(*np.array(rows).T).astype(np.int16)
    seen = faults.survey(samples, (-9, 9), noise_run, step_sigma=10.0)
    edges = [0, *np.flatnonzero(np.diff(samples)) + 1, len(samples)]
    expected = [(a, b) for a, b in pairwise(edges) if b - a > noise_run]
    assert [
        (a, b) for a, b in zip(seen.flat_starts, seen.flat_stops, strict=True) if b - a > noise_run
    ] == expected


@pytest.mark.parametrize(
    ("dtype", "baseline"),
    [("i2", 100), ("i4", -5000), ("i4", 2**24 - 900), ("i4", 2**30), ("i8", 2**40), ("f4", 0), ("f8", 1e12)],
)
def test_the_survey_misses_no_leap_clip_or_steep_flat_in_any_type(dtype, baseline):
    random = np.random.default_rng(2)
    samples = baseline + random.integers(-3, 4, 3000)
    for at in random.integers(0, 3000, 60):
        samples[at : at + random.integers(1, 5)] = baseline + random.choice([25, 997, 1001, 1003, -2000])
    seen = faults.survey(samples.astype(dtype), (baseline - 2000, baseline + 1003), 30, step_sigma=1.0)
    assert seen.leaps.tolist() == np.flatnonzero(np.abs(np.diff(samples)) > 1000).tolist()
    clipped = [at for start, stop in zip(*seen.at_limit, strict=True) for at in range(start, stop)]
    assert clipped == np.flatnonzero(np.isin(samples - baseline, [-2000, 1003])).tolist()
    steep = [
        at
        for at in range(2, 2997)
        if samples[at - 1] != samples[at] == samples[at + 1] == samples[at + 2]
        and abs(samples[at] - samples[at - 2]) > 20
    ]
    assert len(steep) > 10
    assert set(steep) <= set(seen.flat_starts.tolist())
