"""The smaller pieces, each against a slow or closed form."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize, stats

from chainrun.plugins.dsp import intervals, peaks
from chainrun.plugins.dsp import spectrum as noise
from chainrun.plugins.efficiency import statistics as efficiency
from chainrun.plugins.pulse.averaging import average_pulse, crossing, trace_extent
from chainrun.plugins.quality import faults
from chainrun.plugins.shape.shape_fit import SplineFit
from chainrun.plugins.trigger import slope
from support import toy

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


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(1, 40)), min_size=1, max_size=20), st.integers(3, 30)
)
def test_the_survey_finds_every_long_flat_run(rows, natural_run):
    samples = np.repeat(*np.array(rows).T).astype(np.int16)
    seen = faults.survey(samples, (-9, 9), natural_run, step_sigma=10.0)
    edges = [0, *np.flatnonzero(np.diff(samples)) + 1, len(samples)]
    expected = [(a, b) for a, b in pairwise(edges) if b - a > natural_run]
    assert [
        (a, b) for a, b in zip(seen.flat_starts, seen.flat_stops, strict=True) if b - a > natural_run
    ] == expected


def test_the_shape_fit_finds_the_minimum_within_the_papers_bounds():
    lags = np.arange(-100, 101)
    response = np.exp(-np.hypot(lags, 5) / 8 + 5 / 8) * np.cos(lags / 15)
    spline, near = interpolate.CubicSpline(lags, response), np.arange(-25, 25)
    rng = np.random.default_rng(1)
    rows = np.array(
        [a * spline(near - rng.uniform(-0.5, 0.5)) + rng.normal(0, 1, 50) for a in np.geomspace(8, 2e4, 30)]
    )
    epsilon = 1 - response[101]
    for row, misfit in zip(rows, SplineFit(response, 50).fit(rows)[2], strict=True):

        def at(delay, row=row):
            model = spline(near - delay)
            return np.sum(
                (row - np.clip(row @ model / (model @ model), row[25], row[25] * (1 + epsilon)) * model) ** 2
            )

        best = optimize.minimize_scalar(at, bounds=(-1, 1), method="bounded", options={"xatol": 1e-9}).fun
        assert misfit == pytest.approx(min(best, at(-1), at(1)), rel=5e-3)


def test_a_peak_between_samples_has_its_true_height():
    delays = np.linspace(-0.5, 0.5, 11)
    offsets, heights = peaks.refine(np.exp(-0.5 * ((np.arange(-3, 4) - delays[:, None]) / 4) ** 2))
    np.testing.assert_allclose(offsets, delays, atol=1e-3)
    np.testing.assert_allclose(heights, 1, atol=1e-5)


def test_the_crossing_rate_tends_to_rices_formula():
    rms_frequency = 0.002
    chance = peaks.crossing_chance(4.5, math.cos(2 * math.pi * rms_frequency))
    assert chance == pytest.approx(rms_frequency * math.exp(-(4.5**2) / 2), rel=1e-3)
    assert peaks.crossing_chance(3, 0) == pytest.approx(stats.norm.sf(3) * stats.norm.cdf(3))
    assert peaks.level_for_chance(peaks.crossing_chance(5.2, 0.9), 0.9) == pytest.approx(5.2)


def test_clopper_pearson_agrees_with_scipy():
    passed, total = np.array([0, 3, 450, 20]), np.array([20, 20, 523, 20])
    expected = [
        stats.binomtest(k, n).proportion_ci(efficiency.ONE_SIGMA) for k, n in zip(passed, total, strict=True)
    ]
    np.testing.assert_allclose(np.transpose(efficiency.clopper_pearson(passed, total)), expected, atol=1e-9)


def test_the_plateau_is_where_the_curve_levels_off():
    sizes, total = np.array([1, 2, 3, 5, 10, 30, 3000.0]), np.full(7, 1000)
    found = efficiency.plateau(sizes, np.array([100, 700, 895, 900, 905, 895, 200]), total)
    assert (found.reached_at, found.efficiency) == (3, pytest.approx(0.9))
    assert math.isnan(efficiency.plateau(sizes[:3], np.array([0, 100, 700]), total[:3]).efficiency)


def test_the_standard_trigger_fires_as_a_loop_would_and_at_the_rate_asked():
    samples = np.rint(toy.noise(400_000)).astype(np.int32)
    over = samples[5:20_000] - samples[: 20_000 - 5] > 20.5
    expected = [i + 5 for i in range(1, len(over) - 2) if over[i : i + 3].all() and not over[i - 1]]
    assert slope.firings(samples[:20_000], 1, 5, 20.5, 3).tolist() == expected
    threshold = slope.threshold_for_chance(slope.differences(samples, 5).astype(float), 3, 1e-5)
    assert 20 <= len(slope.firings(toy.noise(2**22, seed=1), 1, 5, threshold, 3)) <= 84


def test_the_average_pulse_is_aligned_below_one_sample_and_drops_outliers():
    rng = np.random.default_rng(2)
    before, after = trace_extent(256)
    times = np.arange(-before, after) + 7.0
    traces = np.array([5000 * toy.shape(times + rng.uniform(-1.5, 1.5)) for _ in range(60)])
    traces[:10] += 1000 * toy.shape(times - 60)
    shape, count = average_pulse(traces + rng.normal(0, 10, traces.shape), 256)
    assert 45 <= count <= 50
    true = toy.shape(np.arange(len(shape)) - crossing(shape, 0.5) + toy.MIDDLE_OF_RISE)
    assert np.abs(shape - true)[before:].max() < 0.01


@pytest.mark.parametrize(
    ("cut", "added"),
    [
        ("pulse", 400 * toy.shape(np.arange(256) - 100.0)),
        ("pulse", 40 * toy.shape(np.arange(256) - 120.0)),
        ("glitch", 150.0 * (np.arange(256) == 50)),
        ("jump", 600.0 * (np.arange(256) > 130)),
        ("tail", 70 * np.exp(-np.arange(256) / 200)),
        ("bad samples", np.where(np.arange(256) == 9, np.nan, 0)),
    ],
)
def test_each_noise_cut_takes_its_own_kind_and_little_else(cut, added):
    windows = toy.noise(600 * 256).reshape(600, 256)
    windows[::30] += added
    template = toy.shape(np.arange(256) - 121.0)
    found = noise.classify(windows.astype(np.float32), np.arange(600) * 10_000, template, template[128:], 4.5)
    assert (found[::30] != noise.QUIET).all()
    assert np.mean(found[::30] == noise.CUTS.index(cut)) >= 0.7
    assert np.mean(np.delete(found, slice(None, None, 30)) != noise.QUIET) < 0.02
