"""The fast fit of records and the search for pile-up, against dense matrices."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import minimize_scalar

from chainrun.plugins.detector.noise_model import NoiseModel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.pile_up import PileUpSearch
from support.records import shape

LENGTH = 120
SAMPLES = np.arange(LENGTH)


def covariance(taps):
    return toeplitz(np.fft.irfft(np.abs(np.fft.rfft(taps, 2**16)) ** -2.0)[:LENGTH])


def test_the_fit_and_the_second_pulse_are_those_of_literal_least_squares():
    taps = np.array([1, -0.8])
    whiten = np.linalg.inv(np.linalg.cholesky(covariance(taps)))
    template = Template(shape(np.arange(-60, 200, 0.02), 5, 200) ** 2, 0.02)
    model = RecordModel.of(template, NoiseModel(taps), LENGTH, (35, 40, 45))
    noise = np.linalg.solve(whiten, np.random.default_rng(0).normal(size=LENGTH))
    record = 300 * template(SAMPLES - 41.3) + 12 * template(SAMPLES - 80.0) + 77 + noise

    def literal(*columns):
        design = whiten @ np.column_stack([*columns, np.ones(LENGTH)])
        return np.linalg.lstsq(design, whiten @ record)[:2]

    best = minimize_scalar(lambda time: literal(template(SAMPLES - time))[1][0], bounds=(38, 44))
    fit = model.fit(record[None].astype("f4"), 5)
    assert fit.arrival[0] == pytest.approx(best.x, abs=0.003)
    assert fit.amplitude[0] == pytest.approx(literal(template(SAMPLES - best.x))[0][0], rel=1e-4)
    assert fit.chi2[0] == pytest.approx(best.fun, rel=1e-3)

    snr = PileUpSearch.of(template, model).snr(fit)[0]
    first = template(SAMPLES - best.x), template(SAMPLES - best.x, derivative=1)
    gain = best.fun - literal(*first, template(SAMPLES - 80.0))[1][0]
    assert snr[1 + 80 + template.onset] == pytest.approx(np.sqrt(gain), rel=0.01)
