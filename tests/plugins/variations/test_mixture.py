"""The mixture of the size and a shape coefficient that makes lines sharp."""

import numpy as np
import pytest

from chainrun.plugins.detector.family import shape_products
from chainrun.plugins.variations.mixture import line_mixture

COUNT = 700


def mixed(sizes, shapes):
    products = shape_products(sizes, shapes[:, None], np.array([np.std(shapes / sizes)]))
    factors = line_mixture(sizes, products, 1, np.full(COUNT, 0.5), sizes)
    return None if factors is None else sizes + products @ factors


@pytest.mark.parametrize(
    "lines", [[6000], [600, 6000], [60, 1200, 12_000, 12_000], [5900] * 7 + [6490], [4400, 4550, 6000]]
)
@pytest.mark.parametrize("effect", [0.02, 0.15, 0.3])
def test_lines_alone_come_back_to_the_noise(lines, effect):
    random = np.random.default_rng(0)
    energies, places = random.choice(lines, COUNT), random.uniform(-1, 1, COUNT)
    amplitudes = mixed(random.normal(energies * (1 + effect * places), 0.5), effect * energies * places)
    assert np.std(amplitudes - energies) < 0.6


def test_a_shape_that_follows_the_size_does_not_squeeze_a_continuum():
    sizes = np.random.default_rng(0).uniform(1000, 8000, COUNT)
    assert mixed(sizes, sizes * 0.3 * np.log(sizes / 4000)) is None
