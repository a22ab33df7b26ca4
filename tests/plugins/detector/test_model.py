"""The noise model, the template and the fit, against dense matrices and closed forms."""

import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from scipy.optimize import minimize_scalar

from chainrun.core import Stream, Traces
from chainrun.plugins import Fit, NoiseModel, NoiseSpectrum, Template
from support.records import shape

LENGTH = 120
SAMPLES = np.arange(LENGTH)
TAPS = [[0.5], [2, -1.9], [1, -1.5, 0.9], [1, *np.full(119, -0.008)]]
TEMPLATE = Template(shape(np.arange(-60, 400, 0.02), 5, 80) ** 2, 0.02)


def covariance(taps, length=LENGTH):
    return toeplitz(np.fft.irfft(np.abs(np.fft.rfft(taps, 2**16)) ** -2.0)[:length])


@pytest.mark.parametrize("taps", TAPS)
def test_the_inverse_covariance_does_not_wrap_round(taps):
    noise, inverse = NoiseModel(np.array(taps, float)), np.linalg.inv(covariance(taps))
    np.testing.assert_allclose(noise.weighed(np.eye(LENGTH)), inverse, atol=1e-9)
    rows = np.random.default_rng(0).normal(size=(3, LENGTH))
    np.testing.assert_allclose(noise.chi2(rows), np.diag(rows @ inverse @ rows.T))
    shifted = np.triu(toeplitz(pulse := shape(SAMPLES + 1, decay=500)))
    np.testing.assert_allclose(noise.shifted_norms(pulse), np.diag(shifted @ inverse @ shifted.T), atol=1e-8)


@pytest.mark.parametrize("taps", TAPS)
def test_whitening_is_the_inverse_of_the_cholesky_factor_also_for_shorter_rows(taps):
    noise, factor = NoiseModel(np.array(taps, float)), np.linalg.inv(np.linalg.cholesky(covariance(taps)))
    np.testing.assert_allclose(noise.whitened(np.eye(LENGTH)), factor.T, atol=1e-9)
    np.testing.assert_allclose(noise.whitened(np.eye(LENGTH), transposed=True), factor, atol=1e-9)
    np.testing.assert_allclose(noise.shortened(2).weighed(np.eye(2)), np.linalg.inv(covariance(taps, 2)))


def test_a_streams_spectrum_and_its_model_are_the_same_noise():
    power = NoiseModel(np.array([2, -1.2])).spectrum(256)
    assert 2 * power.sum() - power[0] - power[-1] == pytest.approx(0.25 / (1 - 0.6**2))
    np.testing.assert_allclose(NoiseSpectrum(power, 256, 1.0).model.spectrum(256), power, rtol=0.01)


def test_the_template_has_the_derivatives_and_the_tail_of_its_closed_form():
    times, middle = np.array([-3.0, 0.0, 7.3, 200.0, 600.0]), TEMPLATE.middle - 60

    def true(at):
        return shape(at + middle, 5, 80) ** 2

    np.testing.assert_allclose(TEMPLATE(times), true(times), atol=1e-5)
    assert TEMPLATE(0.0) == pytest.approx(0.5, abs=1e-4)
    slopes = (true(times + 1e-4) - true(times - 1e-4)) / 2e-4
    np.testing.assert_allclose(TEMPLATE(times, derivative=1), slopes, atol=1e-5)


def test_the_fit_of_two_sensors_is_that_of_literal_least_squares():
    rows = np.random.default_rng(0).normal(size=(3, 2, LENGTH)) + np.array([[1e6], [-40]])
    rows[1, 1, 5] = np.nan
    pulse, ramp = TEMPLATE(SAMPLES - np.array([[30], [35]])), np.array([SAMPLES, 0 * SAMPLES])
    fit = Fit.of(rows, [NoiseModel(np.array(each, float)) for each in TAPS[1:3]], pulse=pulse, ramp=ramp)
    design = np.column_stack([pulse.ravel(), ramp.ravel(), np.repeat(np.eye(2), LENGTH, axis=0)])
    inverse = np.linalg.inv(block_diag(*map(covariance, TAPS[1:3])))
    errors = np.linalg.inv(design.T @ inverse @ design)
    values = errors @ design.T @ inverse @ rows[2].ravel()
    left = rows[2].ravel() - design @ values
    np.testing.assert_allclose([*fit.values[2], *fit.baselines[2]], values, atol=1e-5)
    np.testing.assert_allclose(fit.covariance[2], errors[:2, :2], rtol=1e-6)
    assert (fit.chi2[2], fit.degrees) == (pytest.approx(left @ inverse @ left), 2 * LENGTH - 4)
    assert np.isnan(fit["pulse"]).tolist() == [False, True, False]


def test_a_pulses_size_and_time_are_the_best_and_scatter_as_their_errors_say():
    random, factor = np.random.default_rng(1), np.linalg.cholesky(covariance([1, -0.8]))
    times = random.uniform(38, 42, 1000)
    rows = (
        200 * TEMPLATE(SAMPLES - times[:, None])
        + 30 * TEMPLATE.tail(LENGTH)
        + random.normal(size=(1000, LENGTH)) @ factor.T
    )
    traces = Traces(rows[:, None], np.zeros(1000, int), np.full(1000, 40.0))
    fit = Fit.of_pulse(traces, TEMPLATE, NoiseModel(np.array([1, -0.8])), tail=TEMPLATE.tail(LENGTH))
    for name, truth in (("size", 200), ("time", times), ("tail", 30)):
        assert np.sqrt(np.mean(((fit[name] - truth) / fit.error(name)) ** 2)) == pytest.approx(1, abs=0.07)

    def chi2(time):
        design = np.column_stack([TEMPLATE(SAMPLES - time), TEMPLATE.tail(LENGTH), np.ones(LENGTH)])
        return np.linalg.lstsq(np.linalg.solve(factor, design), np.linalg.solve(factor, rows[0]))[1][0]

    assert fit["time"][0] == pytest.approx(minimize_scalar(chi2, bounds=(36, 44)).x, abs=1e-3)


def test_traces_keep_their_sample_numbers_however_they_are_cut():
    traces = Traces.of_stream(Stream(100, np.arange(100.0, 200)), np.array([102, 150]), 5, 10, [0.25, -0.25])
    np.testing.assert_array_equal(traces.rows[0, :5], [np.nan] * 3 + [100, 101])
    np.testing.assert_array_equal((traces.rows - traces.lags)[:, -1], [102.25, 149.75])
    np.testing.assert_array_equal(traces.around(1, 8).rows[1], [149, 150, 151, 152, 153, 154, np.nan, np.nan])
    both = Traces.of_module({"heat": traces, "light": traces.around(2, 4)})
    np.testing.assert_array_equal(both.sensor("light").rows[1, 2:8], [np.nan, 148, 149, 150, 151, np.nan])
