"""The veto never drops a pulse that stands alone, however regularly pulses come."""

import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from scipy import fft

from support import toy


@settings(max_examples=12)
@given(
    spacing=st.floats(1.6, 6),
    jitter=st.sampled_from([0, 5, 60]),
    decay=st.sampled_from([1, 2.5, 4]),
    heights=st.sampled_from([(1500,), (1500, 1490, 1520), (20_000, 20_000, 4000)]),
)
@example(spacing=2.6, jitter=0, decay=4, heights=(1500,))
@pytest.mark.slow
def test_every_isolated_pulse_is_kept(tmp_path_factory, spacing, jitter, decay, heights):
    window, rng = 512, np.random.default_rng(0)
    starts = 2000 + spacing * window * np.arange(60) + rng.uniform(0, jitter, 60)
    samples = toy.noise(int(starts[-1]) + 60_000)
    for start, height in zip(starts, np.resize(heights, 60), strict=True):
        near = np.arange(int(start), int(start) + 2000)
        samples[near] += height * toy.shape((near - start) / decay)
    result = toy.run_chain(
        tmp_path_factory.mktemp("veto"), samples, window=window, OptimumTrigger__threshold=6
    )
    assert toy.distance_to(starts + decay * toy.MIDDLE_OF_RISE, result.events["sample"]).max() <= 3
    assert len(result.events["sample"]) == 60


@pytest.fixture(scope="module")
def calorimeter(test_data):
    """A measured pulse, 30 times in noise of the measured spectrum."""
    pulse, psd = (
        np.load(test_data / "mmc" / name) for name in ("template_K_alpha_tight.npy", "noise_psd_from_MMC.npy")
    )
    pulse, rate_hz, length = (pulse - pulse[:3900].mean()) / np.ptp(pulse), 3_906_250, 2**23
    density = np.interp(fft.rfftfreq(length), fft.rfftfreq(len(pulse)), psd)
    white = fft.rfft(np.random.default_rng(3).standard_normal(length, np.float32))
    samples = fft.irfft(white * np.sqrt(density * rate_hz / 2, dtype=np.float32))
    decay = 5000 / np.log(pulse[-5001] / pulse[-1])
    whole = np.append(pulse, pulse[-1] * np.exp(-np.arange(1, 200_000) / decay))
    starts = 200_000 + 260_000 * np.arange(30)
    for start in starts:
        samples[start : start + len(whole)] += 200 * whole
    return {"samples": samples, "sample_rate": rate_hz}, starts + np.argmax(pulse > 0.5), np.sum(whole > 0.05)


@pytest.mark.parametrize("window", [100_000, "auto"])
def test_a_magnetic_calorimeter(calorimeter, window, tmp_path):
    data, middles, duration = calorimeter
    result = toy.run_chain(tmp_path, data, window=window)
    assert len(result.events["sample"]) == len(middles)
    assert toy.distance_to(middles, result.events["sample"]).max() < 50
    assert result.summary["window"] == pytest.approx(4 * duration if window == "auto" else window, rel=0.1)
