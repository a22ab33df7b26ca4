import numpy as np
import pytest
from scipy import signal

from chainrun.core import ChainrunError, run
from chainrun.plugins import BandPassFilter, FirFilter, IirFilter, MatchedFilter, TrapezoidalFilter
from support import toy

MADE = toy.recording(heights=(8000, 150, 12000, 300))


def with_filter(filter):
    steps = ["DataQuality", {"AveragePulser": {"by_energy": False}}, "NoiseAverager", filter]
    data = {"samples": -MADE.samples, "sample_rate": toy.RATE_HZ}
    return run([*steps, "OptimumTrigger", "LobeVeto"], {"data": data}, settings={"window": 512}, output=False)


class Boxcar(FirFilter):
    length_s: float = 0.02

    def taps(self, rate_hz, pulse, noise):
        return -np.ones(round(self.length_s * rate_hz))


class Recursive(IirFilter):
    pole: float = 0.9

    def coefficients(self, rate_hz, pulse, noise):
        return [1, -1], np.poly([self.pole, 0.8])


@pytest.mark.parametrize(
    "filter",
    [TrapezoidalFilter(), TrapezoidalFilter(decay=25), BandPassFilter(), Boxcar(), Recursive()],
    ids=repr,
)
def test_each_finds_the_pulses_at_their_height_with_the_noise_that_it_states(filter):
    done = with_filter(filter)
    events, sigma = done.events, done.summary.sigma_filtered[0]
    nearest = np.abs(events.sample.to_numpy()[:, None] - MADE.positions).argmin(axis=0)
    assert len(events) <= len(MADE.positions) + 3
    assert np.abs(events.sample[nearest] - MADE.positions).to_numpy().max() < 5
    np.testing.assert_allclose(events.amplitude[nearest], MADE.heights, rtol=0.01, atol=4 * sigma)
    assert done.result(0, "filter").apply(toy.noise(200_000, 9)).std() == pytest.approx(sigma, rel=0.05)
    assert sigma > with_filter(MatchedFilter()).summary.sigma_filtered[0]


@pytest.mark.parametrize(
    ("filter", "literal"),
    [
        (
            TrapezoidalFilter(rise="10 ms", flat=4),
            lambda x: signal.lfilter([1] * 10 + [0] * 4 + [-1] * 10, 1, x),
        ),
        (
            BandPassFilter(low=10, high="0.1 kHz", order=1),
            lambda x: signal.lfilter(*signal.butter(1, [10, 100], "bandpass", fs=toy.RATE_HZ), x),
        ),
    ],
)
def test_they_are_the_textbook_filters_but_for_delay_and_gain(filter, literal):
    noise = toy.noise(20_000, 3)
    ours, theirs = -with_filter(filter).result(0, "filter").apply(noise)[1000:-1000], literal(noise)
    assert max(np.corrcoef(ours, theirs[1000 + delay : -1000 + delay])[0, 1] for delay in range(30)) > 0.99999


def test_pole_zero_correction_gives_a_flat_top():
    kernel = with_filter(TrapezoidalFilter(rise=10, flat=20, decay=25)).result(0, "filter").kernel
    response = np.convolve(np.exp(-np.arange(2000) / 25), kernel)
    assert np.count_nonzero(response > 0.995 * response.max()) == 21


@pytest.mark.parametrize(
    ("filter", "message"),
    [
        (Boxcar(length_s=1), "1000 taps, and the window only 512"),
        (Recursive(pole=1.01), "not stable"),
        (BandPassFilter(high=600), "half the sample rate"),
    ],
)
def test_a_filter_that_cannot_work_is_named(filter, message):
    with pytest.raises(ChainrunError, match=message):
        with_filter(filter)


def test_a_response_that_outlasts_the_window_gets_a_warning():
    with pytest.warns(UserWarning, match="outlasts half a window"):
        with_filter(BandPassFilter(low=0.3, high=1))
