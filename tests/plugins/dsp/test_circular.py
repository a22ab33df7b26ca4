"""Our own transform, against numpy's plain sum."""

import numpy as np
import pytest

from chainrun.plugins.dsp.circular import CircularKernel


@pytest.mark.parametrize(("length", "taps"), [(64, 1), (64, 32), (4096, 626), (16_384, 5001)])
@pytest.mark.parametrize(("real", "error"), [(np.float32, 2e-6), (np.float64, 1e-13)])
def test_it_is_a_convolution(length, taps, real, error):
    random = np.random.default_rng(taps)
    kernel, blocks = random.normal(size=taps), random.normal(size=(2, length)).astype(real)
    expected = np.array([np.convolve(block, kernel, "valid") for block in blocks.astype(float)])
    CircularKernel(kernel, length, np.dtype(real)).convolve(blocks, out := np.empty(expected.shape, real))
    assert np.abs(out - expected).max() < error * np.abs(expected).max()
