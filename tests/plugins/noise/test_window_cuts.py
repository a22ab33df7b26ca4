"""Which windows count as noise."""

import numpy as np
import pytest

from chainrun.plugins.noise import window_cuts as noise
from support import toy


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
