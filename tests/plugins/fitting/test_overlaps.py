"""Tails, second pulses and close pairs, in records and in streams whose truth is known."""

import numpy as np
import pytest

from support import records
from support.records import fit, noise, pulses, shape

COUNT, LENGTH = 600, 500
RANDOM = np.random.default_rng(0)
ONSETS, NOISE, QUIET = RANDOM.uniform(120, 121, COUNT), noise(COUNT, LENGTH), noise(400, LENGTH, 1)


@pytest.mark.parametrize("fraction", [0.5, 0.95])
def test_a_pulse_on_a_tail_of_any_height_keeps_its_amplitude(fraction, tmp_path):
    times = {"rise": 4, "decay": 100}
    earlier = np.geomspace(10, 1e5, COUNT) * (RANDOM.random(COUNT) < fraction)
    ages = RANDOM.uniform(30, 300, COUNT)
    data = pulses(3000, ONSETS, LENGTH, **times) + pulses(earlier, -ages, LENGTH, **times) + NOISE
    result = fit(tmp_path, data, noise=QUIET)
    events = result.events
    sigma = (
        fit(tmp_path, pulses(3000, ONSETS, LENGTH, **times) + NOISE, noise=QUIET).events["amplitude"].std()
    )
    assert events["amplitude"].mean() == pytest.approx(3000, rel=0.002)
    assert events["amplitude"][earlier > 0].std() < 2 * sigma
    assert events["pile_up"].mean() < 0.02
    assert events["tail"] == pytest.approx(
        earlier * shape(events["arrival"] + ages, **times), rel=0.03, abs=2
    )
    assert result.warned == ""


def test_tails_that_decay_with_two_exponentials_leave_the_amplitude_right(tmp_path):
    def slow_and_quick(heights, onsets):
        return sum(
            part * pulses(heights, onsets, LENGTH, decay=decay) for part, decay in ((0.85, 80), (0.15, 240))
        )

    random, clean = np.random.default_rng(2), slow_and_quick(2000, ONSETS) + NOISE
    tails = slow_and_quick(2000 * (random.random(COUNT) < 0.7), -10 - random.exponential(120, COUNT))
    alone, on_tails = (fit(tmp_path, data, noise=QUIET) for data in (clean, clean + tails))
    assert on_tails.events["amplitude"].mean() == pytest.approx(alone.events["amplitude"].mean(), rel=3e-4)
    assert on_tails.events["amplitude"].std() < 2 * alone.events["amplitude"].std()
    assert on_tails.events["pile_up"].mean() < 0.02
    assert on_tails.warned == ""


def test_a_second_pulse_is_measured_and_the_first_keeps_its_amplitude(tmp_path):
    seconds = RANDOM.uniform(30, 3000, COUNT) * (np.arange(COUNT) % 4 == 0)
    delays, is_piled = RANDOM.choice([-1, 1, 1], COUNT) * RANDOM.uniform(25, 90, COUNT), seconds > 0
    data = pulses(1000, ONSETS, LENGTH, rise=4) + pulses(seconds, ONSETS + delays, LENGTH, rise=4) + NOISE
    events = fit(tmp_path, data, noise=QUIET).events
    np.testing.assert_array_equal(events["pile_up"], is_piled)
    assert events["amplitude"] == pytest.approx(1000, abs=3)
    assert events["pile_up_amplitude"] == pytest.approx(seconds, rel=0.003, abs=3)
    assert events["pile_up_delay_s"][is_piled] * records.toy.RATE_HZ == pytest.approx(delays[is_piled], abs=1)


@pytest.mark.parametrize("kind", ["records", "stream"])
def test_close_pairs_are_rejected_as_the_injection_says(kind, tmp_path):
    """The pairs are a sixth of the rise constant apart."""
    times, length = {"rise": 12, "decay": 120}, 1000 if kind == "records" else 4000
    apart, share = 2.0 * (np.arange(COUNT) % 4 == 0), RANDOM.uniform(0.3, 0.7, COUNT)
    onsets = ONSETS + length / 5
    data = pulses(100 * share, onsets, length, **times) + noise(COUNT, length)
    data += pulses(100 * (1 - share), onsets + apart, length, **times)
    if kind == "records":
        result = fit(tmp_path, data, noise=noise(400, length, 1))
    else:
        result = fit(tmp_path, data.ravel(), "cuore_lowthr", settings={"window": 1500})
    scores, limit = (
        result.events["pile_up_score"][result.events["snr"] > 100],
        result.summary["pair_score_limit"],
    )
    assert np.mean(scores[apart == 0] < limit) == pytest.approx(0.9, abs=0.05)
    assert np.mean(scores[apart > 0] > limit) > 0.8
    curve = result.output.results(0)["pair_rejection"]
    stated = np.interp(2 / records.toy.RATE_HZ, curve.axes[0].centers, curve.values())
    assert stated == pytest.approx(np.mean(scores[apart > 0] > limit), abs=0.1)
    assert 1 < result.summary["resolving_time_s"] * records.toy.RATE_HZ < 1.7


def test_on_a_crowded_stream_an_amplitude_is_right_or_flagged(tmp_path):
    random = np.random.default_rng(1)
    onsets, heights = 2000 + np.cumsum(30 + random.exponential(1200, 400)), random.uniform(100, 1000, 400)
    samples = random.normal(size=int(onsets[-1]) + 4000)
    for onset, height in zip(onsets, heights, strict=True):
        near = np.arange(int(onset), int(onset) + 1500)
        samples[near] += height * shape(near - onset, 4, 60)

    def errors(overlaps):
        result = fit(tmp_path, samples, "cuore_lowthr", settings={"PulseFitter.overlaps": overlaps})
        true = heights[np.abs(onsets[:, None] + 2 - result.events["sample"]).argmin(axis=0)]
        return np.abs(result.events["amplitude"] - true) / result.summary["sigma_filtered"], result.events

    (before, _), (after, events) = errors(False), errors(True)
    assert np.mean(before > 6) > 0.25
    assert np.mean(after[~events["pile_up"]] > 6) < 0.02
    assert events["pile_up"].mean() < 0.15
    assert (events["tail"] > 10).any()
