import numpy as np
import pytest

from chainrun.core import InputError
from chainrun.plugins import dsp
from support import toy


@pytest.mark.parametrize("window", [512, 401])
@pytest.mark.parametrize("sign", [1, -1])
def test_from_rows_to_amplitudes_in_white_noise(window, sign):
    rng = np.random.default_rng(1)
    pulses = rng.normal(500, 3, (60, window))
    for row in pulses:
        toy.add_pulse(row, 100 + rng.uniform(-9, 9), sign * rng.uniform(1000, 2000))
    pulse, noise = dsp.average_pulse(pulses), dsp.noise_spectrum(rng.normal(500, 3, (2000, window)).round())
    assert (len(pulse), pulse[window // 2]) == (window, sign)
    assert np.abs(pulse).sum() == pytest.approx(toy.shape(np.arange(window / 2 + 7)).sum(), rel=0.01)
    assert noise[1:].mean() * window == pytest.approx(9 + 1 / 12, rel=0.01)

    kernel = dsp.matched_kernel(pulse, noise, window)
    # The closed form, for a fit with a free baseline.
    sigma = dsp.filter_sigma(kernel, noise)
    assert sigma == pytest.approx(3 / np.linalg.norm(pulse - pulse.mean()), rel=0.02)

    stream = rng.normal(500, 3, 200_000)
    toy.add_pulse(stream, 1000.3, sign * 200)
    filtered = dsp.apply_filter(stream, kernel)
    np.testing.assert_allclose(
        filtered[600:900], np.convolve(stream, kernel)[window // 2 :][600:900], atol=1e-8
    )
    assert filtered[2000:-1000].std() == pytest.approx(sigma, rel=0.03)
    (position,), (height,) = dsp.find_peaks(filtered, 100)
    assert (abs(position - 1005) < 4, abs(height - 200) < 4 * sigma) == (True, True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dsp.noise_spectrum(np.zeros(100)), "rows of numbers"),
        (lambda: dsp.noise_spectrum([[1, 2, 3, 4], [1, 2]]), "differ in length"),
        (lambda: dsp.noise_spectrum(np.full((2, 9), np.nan)), "finite"),
        (lambda: dsp.average_pulse(np.zeros((5, 100))), "must hold a pulse"),
        (lambda: dsp.matched_kernel(np.arange(64), np.ones(33)), "fall again"),
        (lambda: dsp.filter_sigma(np.ones(64), np.ones(64)), "33 variances"),
        (lambda: dsp.apply_filter(np.zeros(100), [1, 1]), "sum to zero"),
        (lambda: dsp.find_peaks(np.zeros(100), -1), "negated"),
    ],
)
def test_wrong_arguments_get_a_message(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_list_of_masked_arrays_keeps_its_masks():
    samples = np.random.default_rng(0).normal(size=3000)
    hidden = np.ma.masked_greater(np.where(np.arange(3000) == 1500, 1e6, samples), 100)
    with pytest.raises(InputError, match="finite"):
        dsp.noise_spectrum(list(hidden.reshape(30, 100)))
    pulses = hidden.reshape(30, 100) + 500 * toy.shape(2 * (np.arange(100) - 20))
    np.testing.assert_array_equal(dsp.average_pulse(list(pulses)), dsp.average_pulse(pulses.filled(np.nan)))
    filtered = dsp.apply_filter(list(hidden), [1, 0, -1])
    np.testing.assert_array_equal(filtered, dsp.apply_filter(hidden.filled(np.nan), [1, 0, -1]))
    assert np.nanmax(np.abs(filtered)) < 100
    assert len(dsp.find_peaks(list(hidden), 100)[0]) == 0
