"""The filter, against the paper's scheme written out literally, and against closed forms."""

import numpy as np
import pytest

from chainrun.core import Stream
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.dsp.averaging import finish_shape
from chainrun.plugins.dsp.convolution import BlockConvolver
from chainrun.plugins.dsp.multirate import MultirateConvolver, safe_decimation
from chainrun.plugins.dsp.spectrum import tapered_spectra
from support import toy


def paper_filter(samples, template, noise, period):
    """Steps 1 to 5 in float64, on windows of 2M that overlap by M. Output i is sample i + M/2."""
    m = len(template)
    k = np.arange(m)
    transfer = np.conj(np.fft.fft(template)) / noise * np.exp(-2j * np.pi * k * template.argmax() / m)
    transfer[0] = 0
    middle, quarter = m - m // 2, round(period / 4)
    fall = np.cos(2 * np.pi * np.arange(1, quarter + 1) / (4 * quarter))
    smoothing = np.concatenate(
        [np.ones(middle - quarter), fall, np.zeros(m), fall[::-1], np.ones(m // 2 - quarter)]
    )
    response = np.insert(np.fft.ifft(transfer).real, middle, np.zeros(m)) * smoothing
    response -= smoothing * response.sum() / smoothing.sum()
    padded = np.fft.fft(response)
    pieces = [
        np.fft.ifft(np.fft.fft(samples[first : first + 2 * m]) * padded).real[m // 2 :][:m]
        for first in range(0, len(samples) - 2 * m + 1, m)
    ]
    return np.concatenate(pieces)


def toy_design(window):
    shape = finish_shape(toy.shape(np.arange(-window, 3 * window, dtype=float)), window)
    windows = toy.noise(400 * window, seed=5).reshape(400, window)
    noise = np.maximum((np.abs(tapered_spectra(windows)) ** 2).mean(axis=0), 1e-12)
    period = design.scaled_length(120, window)
    kernel = design.finish_kernel(
        design.matched_transfer(design.pulse_spectrum(shape, window), noise), shape, window, period
    )
    return shape, noise, period, kernel


@pytest.mark.parametrize("window", [255, 256, 626])
@pytest.mark.parametrize("offset", [40_000, 2**30])
def test_the_fast_filter_equals_the_papers_scheme(window, offset):
    shape, noise, period, kernel = toy_design(window)
    samples = toy.recording(60_000, heights=(80_000, 50), baseline=0).samples
    template, both_sides = (
        design.template(shape, window),
        np.append(noise, noise[1 : (window + 1) // 2][::-1]),
    )
    gain = paper_filter(np.pad(shape, (2 * window, 0)), template, both_sides, period).max()
    literal = paper_filter(samples.astype(float), template, both_sides, period) / gain
    fast = BlockConvolver(kernel).apply(Stream(0, samples + offset), window // 2, window // 2 + len(literal))
    sigma = design.noise_sigma(design.filtered_noise(kernel, noise), window)
    assert literal.max() > 15_000 * sigma
    assert np.abs(fast.samples - literal).max() < 0.01 * sigma


def test_sigma_is_the_spread_of_filtered_noise():
    _, noise, _, kernel = toy_design(256)
    spread = np.convolve(toy.noise(400_000, seed=9), kernel, "valid").std()
    assert design.noise_sigma(design.filtered_noise(kernel, noise), 256) == pytest.approx(spread, rel=0.03)


def test_in_white_noise_sigma_has_its_closed_form():
    window = 1024
    shape = finish_shape(toy.shape(np.arange(-window, 3 * window, dtype=float)), window)
    noise = np.full(window // 2 + 1, 10.0**2 / window)
    kernel = design.finish_kernel(
        design.matched_transfer(design.pulse_spectrum(shape, window), noise), shape, window, 40
    )
    expected = 10 / np.sqrt(np.sum((shape[:window] - shape[:window].mean()) ** 2))
    assert design.noise_sigma(design.filtered_noise(kernel, noise), window) == pytest.approx(
        expected, rel=2e-3
    )
    assert abs(kernel.sum()) < 1e-12
    assert np.convolve(shape, kernel).max() == pytest.approx(1)


def test_a_stretch_of_nan_spoils_only_half_a_window_round_it():
    *_, kernel = toy_design(256)
    samples = toy.noise(20_000) + 2.0**30
    holed = samples.copy()
    holed[9000:9100] = np.nan
    whole, bridged = (BlockConvolver(kernel).apply(Stream(0, x), 0, 20_000).samples for x in (samples, holed))
    assert np.isfinite(bridged).all()
    np.testing.assert_allclose(np.delete(bridged - whole, slice(9000 - 128, 9100 + 128)), 0, atol=1e-3)


@pytest.fixture(scope="module")
def oversampled():
    """A slow pulse in noise that has passed the same low-pass filter, over a white floor."""
    window, length = 6001, 2**19
    rng = np.random.default_rng(3)

    def low_pass(frequencies):
        return 1 / (1 + 1j * frequencies / 0.02) ** 8

    def smooth(values):
        return np.fft.irfft(np.fft.rfft(values) * low_pass(np.fft.rfftfreq(len(values))), len(values))

    pulses = np.zeros(length)
    for onset in np.arange(20_000.3, length - 20_000, 50_001.1):
        pulses += toy.shape((np.arange(length) - onset) / 12)
    pulses = smooth(pulses)
    shape = finish_shape(pulses[10_000:60_000], window)
    noise = (60**2 * np.abs(low_pass(np.fft.rfftfreq(window))) ** 2 + 1) / window
    kernel = design.finish_kernel(
        design.matched_transfer(design.pulse_spectrum(shape, window), noise), shape, window, 1150
    )
    power = design.filtered_noise(kernel, noise)
    sigma = design.noise_sigma(power, window)
    samples = 15_000 * sigma * pulses + smooth(rng.normal(0, 60, length)) + rng.normal(0, 1, length) - 64_000
    return kernel, safe_decimation(kernel, shape, noise, power), sigma, Stream(7, samples)


def test_filtering_at_a_lower_rate_equals_direct_convolution(oversampled):
    from scipy.signal import fftconvolve

    kernel, factor, sigma, stream = oversampled
    assert factor >= 4
    exact = Stream(stream.start + 3000, fftconvolve(stream.samples, kernel, "valid"))
    fast = MultirateConvolver(kernel, factor).apply(stream, exact.start + 1000, exact.stop - 1000)
    exact = exact.between(fast.start, fast.stop)
    assert np.abs(fast.samples - exact.samples).max() < 0.01 * sigma
    starts = np.array([fast.start, fast.start + 12_345, fast.stop - 101])
    np.testing.assert_array_equal(
        fast.windows(starts, 101), Stream(fast.start, fast.samples).windows(starts, 101)
    )
    for level in (100 * sigma, -100 * sigma):
        assert len(exact.peaks(level)[0]) >= 10
        np.testing.assert_array_equal(fast.peaks(level), Stream(fast.start, fast.samples).peaks(level))


def test_filtering_at_a_lower_rate_does_not_depend_on_the_cut(oversampled):
    kernel, factor, sigma, stream = oversampled
    convolver = MultirateConvolver(kernel, factor)
    whole = convolver.apply(stream, stream.start, stream.stop)
    for start in range(150_001, 350_000, 33_337):
        seen = stream.between(start - convolver.reach[0], start + 5000 + convolver.reach[1])
        part, same = convolver.apply(seen, start, start + 5000), whole.between(start, start + 5000)
        np.testing.assert_array_equal(part.samples, same.samples)
        np.testing.assert_array_equal(part.peaks(sigma)[0], same.peaks(sigma)[0])


def test_a_wide_band_kernel_keeps_the_full_rate():
    shape, noise, _, kernel = toy_design(2048)
    assert safe_decimation(kernel, shape, noise, design.filtered_noise(kernel, noise)) == 1
