"""Streams, tables and spans."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from chainrun.core import Stream, Table
from chainrun.core.model.spans import chunks, spans_between, spread_spans


@given(st.lists(st.integers(-4, 4), max_size=40), st.integers(1, 9), st.sampled_from([1, -1]))
def test_peaks_agree_with_a_loop(values, repeats, sign):
    values = values * repeats
    v = [sign * value for value in values]
    expected = [i + 100 for i in range(1, len(v) - 1) if v[i] > 1.5 and v[i - 1] < v[i] >= v[i + 1]]
    assert Stream(100, np.array(values)).peaks(1.5 * sign)[0].tolist() == expected


def test_a_window_outside_the_stream_points_to_the_reach():
    with pytest.raises(IndexError, match="reach"):
        Stream(10, np.arange(20)).windows(np.array([9]), 5)


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 9), st.integers(0, 2)), min_size=1, max_size=15))
def test_coalescing_keeps_the_samples_of_each_label_and_leaves_none_touching(rows):
    start, length, label = np.array(rows).T
    joined = Table(start=start, stop=start + length, label=label).coalesced()
    members = [(i, k) for a, b, k in zip(*joined.columns.values(), strict=True) for i in range(a, b)]
    assert sorted(members) == sorted({(i, k) for a, n, k in rows for i in range(a, a + n)})
    assert not set(zip(joined["stop"], joined["label"], strict=True)) & set(members)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 30)), min_size=1, max_size=8), st.integers(1, 50))
def test_chunks_and_spread_spans_each_cover_every_sample_once(pieces, size):
    segments = np.cumsum(pieces).reshape(-1, 2) + 2**33
    recorded = [sample for start, stop in segments for sample in range(start, stop)]
    by_chunk = [
        [i for s in spans_between(segments, *chunk) for i in range(s.start, s.stop)]
        for chunk in chunks(segments, size)
    ]
    assert [sample for chunk in by_chunk for sample in chunk] == recorded
    assert max(map(len, by_chunk)) <= size
    assert (
        sorted(i for span in spread_spans(segments, size) for i in range(span.start, span.stop)) == recorded
    )


def test_the_first_spans_are_spread_over_the_run():
    first = [
        span.start for span, _ in zip(spread_spans(np.array([[0, 64_000]]), 1000), range(4), strict=False)
    ]
    assert sorted(first) == [0, 16_000, 32_000, 48_000]


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
@pytest.mark.parametrize("threshold", [2.1, -2.1, float(np.float32(2.1)) - 1e-12, 2, 1e300])
def test_peaks_of_a_long_stream_are_those_of_a_loop(dtype, threshold):
    values = np.random.default_rng(3).choice([0, 2, 2.1, 3, -2.1, -3], 2000).astype(dtype)
    x = (np.sign(threshold) * values.astype(float)).tolist()
    expected = [at for at in range(1, 1999) if x[at] > abs(threshold) and x[at - 1] < x[at] >= x[at + 1]]
    assert Stream(0, values).peaks(threshold)[0].tolist() == expected
