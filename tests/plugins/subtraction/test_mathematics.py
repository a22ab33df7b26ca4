"""The parts of the subtraction, each against something that shares no code with it."""

import numpy as np
import pytest

from chainrun.core import Stream, Table
from chainrun.plugins.dsp.multirate import SplineStream, decimated
from chainrun.plugins.subtraction.coarse_grid import interpolated
from chainrun.plugins.subtraction.joint_fit import fit_singly, sweep
from chainrun.plugins.subtraction.pulse_model import PulseModel
from chainrun.plugins.subtraction.regression import relative_spread, robust_regression


def wavelet(lags):
    """A peak of height 1 with a trough to either side."""
    return (1 - (lags / 12) ** 2) * np.exp(-0.5 * (lags / 12) ** 2)


def test_overlapping_pulses_are_parted():
    lags, phases = np.arange(-100, 101), np.linspace(-0.6, 0.6, 25)
    curves = np.polynomial.polynomial.polyfit(2 * phases, wavelet(lags - phases[:, None]), 5)
    model = PulseModel(np.array([(0, j) for j in range(6)]), curves, 100, 1.0, 15.0)
    times, heights = np.array([200.3, 227.8, 600.45]), np.array([10_000.0, 3000.0, 500.0])
    stream = Stream(0, heights @ wavelet(np.arange(800) - times[:, None]))
    pulses = fit_singly(model, stream, stream.peaks(400)[0])
    assert pulses["height"][1] < 0.5 * heights[1] or abs(pulses["position"][1] - times[1]) > 1
    for _ in range(3):
        pulses, _ = sweep(model, stream, pulses, np.ones(3, bool), 1e-4)
    np.testing.assert_allclose(pulses["height"], heights, atol=0.05)
    np.testing.assert_allclose(pulses["position"] + pulses["phase"], times, atol=1e-3)
    model.add(stream, pulses, -1)
    assert np.abs(stream.samples).max() < 0.1


def test_a_pulse_is_cut_at_the_ends_of_the_stream():
    model = PulseModel(np.array([(0, 0)]), np.array([[0.0, 1, 2, 3, 0]]), 2, 1.0, 2.0)
    stream = Stream(10, np.zeros(4))
    model.add(stream, Table(position=[10, 13], phase=[0.0, 0.0], height=[1.0, 10.0]), 1)
    np.testing.assert_array_equal(stream.samples, [2, 3, 10, 20])


def test_errors_are_those_of_a_fit_without_the_trace():
    rng = np.random.default_rng(0)
    terms, traces = np.vander(rng.uniform(-1, 1, 12), 4), rng.normal(0, 0.1, (12, 6))
    fit = robust_regression(terms, traces, np.full(4, 1e6), sigma=1.0)
    for row in range(12):
        others = np.arange(12) != row
        miss = traces[row] - terms[row] @ np.linalg.lstsq(terms[others], traces[others])[0]
        doubt = terms[row] @ np.linalg.inv(terms[others].T @ terms[others]) @ terms[row]
        np.testing.assert_allclose(fit.errors(traces)[row], miss / np.sqrt(1 + doubt), rtol=1e-5)


def test_pile_up_does_not_move_the_fit():
    rng = np.random.default_rng(0)
    terms, curves = np.vander(rng.uniform(-1, 1, 300), 3), rng.normal(0, 1000, (3, 50))
    traces = terms @ curves + rng.normal(size=(300, 50))
    traces[::10, 20:30] += 5000
    assert np.abs(robust_regression(terms, traces, np.full(3, 1e4), 1.0).solver @ traces - curves).max() < 0.8


def test_the_spread_is_measured_over_the_noise_and_noise_alone_gives_none():
    rng = np.random.default_rng(0)
    heights, true = rng.uniform(1000, 2000, 400), np.repeat([0, 0.01, 0], 100)
    errors = rng.normal(size=(400, 300)) + heights[:, None] * true * rng.normal(size=(400, 300))
    spread = relative_spread(errors, heights, 1.0, 0.9, 20)
    assert np.median(spread[100:200]) == pytest.approx(0.0108, rel=0.05)
    assert np.mean(spread[:80] > 0) < 0.1


@pytest.mark.parametrize("step", [1, 5, 12])
def test_a_smooth_stream_is_restored_from_its_cells(step):
    start, times = 2**33 + 7, np.arange(3000)
    stream = Stream(start, 1000 * wavelet((times - 1500.3) / 4))
    restored = interpolated(decimated(stream, step), step)
    starts = start + np.array([1301, 1466])
    np.testing.assert_allclose(restored.windows(starts, 90), stream.windows(starts, 90), atol=0.05)
    for threshold in (100, -100):
        np.testing.assert_array_equal(restored.peaks(threshold)[0], stream.peaks(threshold)[0])


def test_a_lazy_stream_is_thinned_without_its_samples():
    stream = SplineStream(125, 1007, 6, 0, np.random.default_rng(0).normal(size=200).astype(np.float32))
    cells = decimated(stream, 6)
    assert "samples" not in vars(stream)
    assert cells.start == 21
    np.testing.assert_allclose(cells.samples, stream.samples[1::6], atol=1e-6)
