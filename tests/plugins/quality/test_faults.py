"""The pass over all samples, against a loop."""

from itertools import pairwise

import numpy as np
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
