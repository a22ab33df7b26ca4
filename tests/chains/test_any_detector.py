"""Learning with nothing to tune: faint pulses, sharp lines, pile-up, and detectors drawn at random."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import oaconvolve

from chainrun.core import InputError
from chainrun.plugins.dsp.spectrum import mean_power
from chainrun.plugins.filters.notches import find_lines
from support import toy
from support.detectors import Detector, score

PLAIN = Detector(0, decay=30, rise=3, knee=1e-4, redness=1, lines=[], sign=1, largest_snr=1000, spacing=150)


@pytest.mark.parametrize("seed", [0, 1, 5, 6, 21, 26])
@pytest.mark.slow
def test_a_random_detector(seed, tmp_path):
    got = score(Detector.drawn(seed), tmp_path)
    assert got.finds_its_pulses
    assert got.sigma_ratio < 1.1


@pytest.mark.parametrize(
    "changes",
    [{"largest_snr": 11}, {"largest_snr": 40, "sign": -1, "lines": [(0.02, 100), (0.11, 30)]}],
    ids=["twice the raw noise", "a tenth of a line"],
)
def test_pulses_that_the_raw_noise_hides_start_a_run(changes, tmp_path):
    detector = replace(PLAIN, **changes)
    got = score(detector, tmp_path)
    assert got.finds_its_pulses
    assert 0.97 < got.sigma_ratio < 1.1
    assert got.summary["polarity"] == detector.sign


@pytest.mark.parametrize("window", ["auto", 512])
@pytest.mark.parametrize("kind", ["steady", "with lines", "with bursts"])
def test_noise_alone_is_refused(kind, window, tmp_path):
    samples = toy.noise(500_000, seed=4)
    if kind == "with lines":
        samples += 200 * np.sin(0.013 * np.arange(len(samples))) + 50 * np.sin(0.4 * np.arange(len(samples)))
    samples *= np.where((np.arange(len(samples)) % 50_000 < 3000) & (kind == "with bursts"), 2, 1)
    with pytest.raises(InputError, match=r"found (no|\d) .*pulses"):
        toy.run_chain(tmp_path, samples, window=window)


@pytest.mark.slow
def test_a_longer_window_is_taken_or_advised_where_it_pays(tmp_path):
    samples, *_ = replace(PLAIN, lines=[(0.0025, 5), (0.006, 5)]).record()
    fixed = toy.run_chain(tmp_path, samples, window=360)
    chosen = toy.run_chain(tmp_path, samples, window="auto")
    assert chosen.summary["sigma_filtered"] < 0.85 * fixed.summary["sigma_filtered"]
    assert "would lower the filtered noise" in fixed.warned
    assert "In return large pulses veto for longer" in chosen.said
    assert "would lower" not in chosen.warned


def test_lines_are_placed_between_bins_and_taken_out_of_the_spectrum():
    times = np.arange(400 * 512)
    noise = np.random.default_rng(0).normal(size=len(times))
    lines = 20 * np.sin(2 * np.pi * 40.3 / 512 * times) + np.sin(2 * np.pi * 133.75 / 512 * times)
    found, smooth = find_lines(mean_power((noise + lines).reshape(400, 512)))
    np.testing.assert_allclose(found, [40.3, 133.75], atol=0.02)
    np.testing.assert_allclose(smooth[2:] * 512, 1, atol=0.25)


@pytest.mark.parametrize("polarity", [1, -1])
def test_many_small_pulses_are_not_taken_for_noise(polarity, tmp_path):
    made = toy.recording(200_000)
    sigma = toy.run_chain(tmp_path, made.samples).summary["sigma_filtered"]
    hits = np.random.default_rng(5).random(400_000) < 1 / 250
    pulses = oaconvolve(hits * 7.0 * sigma, toy.shape(np.arange(400.0)))[: len(hits)]
    result = toy.run_chain(
        tmp_path, polarity * (toy.noise(len(hits), seed=6) + pulses), polarity * made.samples
    )
    assert result.summary["sigma_filtered"] == pytest.approx(sigma, rel=0.1)
    assert "pile up" in result.warned
    assert "not steady" not in result.warned
    assert result.summary["triggers"] > 0.6 * hits.sum()


def test_a_wide_spread_of_injected_pulses_is_blamed_only_on_a_cause_that_was_checked(tmp_path):
    made = toy.recording(200_000)
    hits = np.random.default_rng(5).random(200_000) < 1 / 100
    crowded = toy.noise(len(hits)) + oaconvolve(hits * 40.0, toy.shape(np.arange(400.0)))[: len(hits)]
    result = toy.run_chain(tmp_path, crowded, made.samples, chain="any_detector", window=toy.WINDOW)
    assert "pile up" in result.warned
    assert "within a sample" not in result.warned
