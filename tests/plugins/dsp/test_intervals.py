"""Sets of samples, against Python's own sets and loops."""

import numpy as np
from hypothesis import given, strategies as st

from chainrun.plugins.dsp import intervals

pairs = st.lists(st.tuples(st.integers(0, 60), st.integers(1, 12)), max_size=12)


@given(pairs)
def test_intervals_agree_with_sets(rows):
    starts, stops = np.array([r[0] for r in rows], int), np.array([sum(r) for r in rows], int)
    members = {sample for start, length in rows for sample in range(start, start + length)}
    assert intervals.total_length(starts, stops) == len(members)
    assert set(np.flatnonzero(intervals.covered(np.arange(80), starts, stops))) == members


@given(pairs, st.integers(0, 20))
def test_largest_within_agrees_with_a_loop(rows, distance):
    samples, sizes = np.array(sorted(rows), int).reshape(-1, 2).T
    expected = [
        size >= sizes[np.abs(samples - at) <= distance].max() for at, size in zip(samples, sizes, strict=True)
    ]
    assert intervals.is_largest_within(samples, sizes, distance).tolist() == expected
