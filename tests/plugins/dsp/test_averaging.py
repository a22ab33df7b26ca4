"""The average of pulses whose true shape is known."""

import numpy as np

from chainrun.plugins.dsp.averaging import crossing, mean_shape, trace_extent
from support import toy


def test_the_average_pulse_is_aligned_below_one_sample_and_drops_outliers():
    rng = np.random.default_rng(2)
    before, after = trace_extent(256)
    times = np.arange(-before, after) + 7.0
    traces = np.array([5000 * toy.shape(times + rng.uniform(-1.5, 1.5)) for _ in range(60)])
    traces[:10] += 1000 * toy.shape(times - 60)
    shape, count = mean_shape(traces + rng.normal(0, 10, traces.shape), 256)
    assert 45 <= count <= 50
    true = toy.shape(np.arange(len(shape)) - crossing(shape, 0.5) + toy.MIDDLE_OF_RISE)
    assert np.abs(shape - true)[before:].max() < 0.01
