import numpy as np
import pytest

from chainrun.core import Table
from chainrun.plugins.viewer.extremes import Trace, column_width, zigzag
from chainrun.plugins.viewer.marks import Intervals, Threshold, mean_raised_levels, triggers_shown
from chainrun.plugins.viewer.points import Axis, histogram, thinned
from chainrun.plugins.viewer.selection import cut_between

SEGMENTS = np.array([[-700, 700_001], [700_300, 900_000], [1_000_000, 1_600_000]])


@pytest.mark.parametrize(
    "view", [(-700, 1_600_000), (3, 1_234_567), (520_001, 1_100_000), (699_000, 701_000)]
)
def test_each_column_has_the_extremes_of_its_samples(view):
    first, samples = -(2**12), np.full(2**21, np.nan)
    for start, stop in SEGMENTS - first:
        samples[start:stop] = np.random.default_rng(start).normal(size=stop - start)
    trace = Trace(lambda span: samples[span.start - first : span.stop - first], SEGMENTS)
    width = column_width(view[1] - view[0])
    list(trace.columns(-700, 1_600_000, 2**11))  # What it keeps of another view must not matter.
    positions, values = zigzag(list(trace.columns(*view, width)), width)

    own = slice((view[0] - first) // width, -((first - view[1]) // width))
    columns = samples.reshape(-1, width)[own]
    has_any = np.isfinite(columns).any(axis=1)
    expected = np.column_stack([np.nanmin(columns[has_any], axis=1), np.nanmax(columns[has_any], axis=1)])
    middles = np.arange(first, first + len(samples)).reshape(-1, width)[own][has_any].mean(axis=1)
    turns, is_drawn = min(width, 2), np.isfinite(values)
    np.testing.assert_array_equal(values[is_drawn], expected[:, :turns].ravel())
    np.testing.assert_array_equal(positions[is_drawn], middles.repeat(turns))
    assert np.count_nonzero(~is_drawn) == np.count_nonzero(np.diff(middles) > width) > 0
    assert 1200 <= len(columns) <= 2401


def test_thinning_keeps_every_lone_point_and_counts_all():
    x, y = np.random.default_rng(0).normal(0.3, 0.02, (2, 200_000))
    x[[5, 77]], y[[5, 77]], x[9], y[10] = [0.9, 0.7], [0.1, 0.95], np.nan, 1.5
    rows, counts = thinned(x, y)
    assert {5, 77} <= set(rows)
    assert len(rows) < 1000
    assert counts.sum() == len(x) - 2


def test_a_log_axis_leaves_out_what_it_cannot_show():
    values = np.array([np.nan, -1, 0, 1, 20, 100, np.inf])
    axis = Axis.around(values, is_log=True)
    assert 0.8 < axis.low < 1 < 100 < axis.high < 125
    assert histogram(axis.places(values), 2).tolist() == [1, 2]
    assert (empty := Axis.around(values[:3], is_log=True)).low < empty.high


@pytest.mark.parametrize(
    ("low", "high", "is_log", "expected"),
    [
        (1.234567e-5, 9876.54321, True, (1.235e-5, 9877)),
        (-64000.123456, -63999.654321, False, (-64000.1235, -63999.6543)),
    ],
)
def test_limits_are_rounded_finer_than_a_pixel(low, high, is_log, expected):
    cut = cut_between(low, high, is_log)
    assert (cut.min, cut.max) == expected


def test_many_vetoes_become_the_share_of_the_time_that_they_cover():
    starts = np.sort(np.random.default_rng(0).integers(0, 300_000, 5000))
    vetoes, is_dead = Intervals(starts, starts + 30), np.zeros(301_000, bool)
    is_dead[starts[:, None] + np.arange(30)] = True
    bands = vetoes.bands(0, 300_000)
    np.testing.assert_allclose(bands["share"], is_dead[:300_000].reshape(300, -1).mean(axis=1))
    exact = vetoes.bands(1000, 2000).between(1000, 2000)
    assert (exact["stop"] - exact["start"]).sum() == is_dead[1000:2000].sum()


def test_of_many_triggers_the_highest_are_marked():
    samples, heights = np.arange(0, 10**6, 10), np.ones(10**5)
    heights[[123, 99_999]] = 2
    assert {123, 99_999} <= set(rows := triggers_shown(samples, heights, 0, 10**6))
    assert len(rows) <= 600
    assert triggers_shown(samples, heights, 10, 40).tolist() == [1, 2, 3]


def test_the_threshold_is_raised_only_in_loud_stretches():
    # At 30 for a tenth of the first part, and at 20 for half of the second.
    history = Table(start=[0, 100], stop=[100, 200], recorded_time_s=[50.0, 50.0], threshold=[12.0, 15.0])
    loud = mean_raised_levels(10, Intervals(np.array([90]), np.array([150])), history, rate_hz=2)
    corners, levels = Threshold(10.0, loud).steps(50, 170)
    assert corners.tolist() == [50, 90, 90, 100, 100, 150, 150, 170]
    np.testing.assert_allclose(levels, [10, 10, 30, 30, 20, 20, 10, 10])
