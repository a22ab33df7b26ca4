"""`records.yaml` on simulated records whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from chainrun.core import InputError
from support.records import fit, literal_fit, noise, pulses, shape, true_sigma

COLOUR = {"red": 0.02, "line": 300}
COUNT, LENGTH = 300, 400
RANDOM = np.random.default_rng(0)
ONSETS, HEIGHTS = RANDOM.uniform(149, 151, COUNT), RANDOM.uniform(20, 100, COUNT)
NOISE = noise(COUNT, LENGTH)


def records(heights=HEIGHTS, **times):
    return pulses(heights, ONSETS, LENGTH, **{"rise": 4} | times) + NOISE


def sigma_of(rise=4, decay=50, **colour):
    return true_sigma(shape(np.arange(LENGTH) - 150.5, rise, decay), **colour)


def assert_right(events, heights, sigma, rows=slice(None)):
    assert np.sqrt(np.mean((events["amplitude"] - heights)[rows] ** 2)) < 1.25 * sigma


@pytest.mark.parametrize(("rise", "decay", "colour"), [(0.9, 30, {}), (2, 2000, COLOUR)])
def test_a_line_at_1000_sigma_with_a_quick_rise_is_as_narrow_as_the_noise(rise, decay, colour, tmp_path):
    sigma, onsets = sigma_of(rise, decay, **colour), np.random.default_rng(1).uniform(149, 152, 1000)
    data = 900 - pulses(1000 * sigma, onsets, LENGTH, rise=rise, decay=decay) + noise(1000, LENGTH, **colour)
    result = fit(tmp_path, data, noise=noise(1000, LENGTH, seed=1, **colour).ravel())
    events = result.events
    assert result.summary["sigma_filtered"] == pytest.approx(sigma, rel=0.05)
    assert events["amplitude"].std() == pytest.approx(sigma, rel=0.1)
    assert events["amplitude"].mean() == pytest.approx(1000 * sigma, rel=0.003)
    assert np.std(events["arrival"] - onsets) < 0.05
    assert events["baseline"].mean() == pytest.approx(900, abs=0.1)
    assert np.median(events["chi2"]) == pytest.approx(1, abs=0.03)
    assert (result.summary["polarity"], result.warned) == (-1, "")


def test_a_quick_rise_in_noise_that_falls_steeply(tmp_path):
    """The fit then rests on a few samples of the rise, and a template with a knot at each gives 25 sigma."""
    sigma = literal_fit(shape(np.arange(LENGTH) - 150.5, 0.9), 0.9 ** np.arange(LENGTH) / 0.19)[1]
    own, other = lfilter([1], [1, -0.9], noise(2 * COUNT, LENGTH).ravel()).reshape(2, COUNT, LENGTH)
    events = fit(tmp_path, pulses(1000 * sigma, ONSETS, LENGTH, rise=0.9) + own, noise=other).events
    assert events["amplitude"].std() < 2 * sigma


@pytest.mark.slow
def test_second_pulses_are_flagged_in_records_of_10_s(tmp_path):
    random, count, length, times = np.random.default_rng(2), 400, 10_000, {"rise": 20, "decay": 400}
    sigma = 0.3  # checked below
    onsets, others = random.normal(3000, 5, count), random.uniform(0, length, count)
    seconds = np.geomspace(20, 2000, count) * (np.arange(count) % 2)
    data = pulses(sigma * random.uniform(100, 3000, count), onsets, length, **times)
    data += pulses(sigma * seconds, others, length, **times) + noise(count, length, red=0.02)
    result = fit(tmp_path, data.astype("f4"))
    flagged, apart = result.events["pile_up"], np.abs(others - onsets) > 35
    assert result.summary["sigma_filtered"] == pytest.approx(sigma, rel=0.15)
    assert flagged[(seconds > 0) & apart].mean() > 0.99
    assert flagged[seconds == 0].mean() < 0.01


def test_a_shape_that_changes_with_energy_is_not_pile_up(tmp_path):
    heights, piled = 10 * HEIGHTS, np.arange(COUNT) % 10 == 0
    data = records(heights, decay=50 + heights[:, None] / 100) + pulses(30 * piled, 300, LENGTH, rise=4)
    events = fit(tmp_path, data, settings={"RecordFitter.variations": False}).events
    assert np.median(events["chi2"]) > 2
    np.testing.assert_array_equal(events["pile_up"], piled)


def test_empty_records_give_the_noise_and_are_unbiased(tmp_path):
    heights = HEIGHTS * (np.arange(COUNT) % 20 == 0)
    result, sigma = fit(tmp_path, records(heights)), sigma_of()
    np.testing.assert_array_equal(result.events["empty"], heights == 0)
    assert result.summary["sigma_filtered"] == pytest.approx(sigma, rel=0.07)
    assert abs(result.events["amplitude"][heights == 0].mean()) < 0.2 * sigma
    assert_right(result.events, heights, sigma)
    assert "before the trigger" not in result.warned


def test_small_pulses_are_neither_noise_nor_a_spike_on_the_template(tmp_path):
    heights = sigma_of() * np.linspace(0, 12, COUNT)
    result = fit(tmp_path, records(heights))
    assert result.summary["sigma_filtered"] == pytest.approx(sigma_of(), rel=0.1)
    assert_right(result.events, heights, sigma_of())
    assert "samples before the trigger" in result.warned


@pytest.mark.parametrize("share", [0.2, 1])
def test_tails_of_earlier_pulses_are_not_noise(share, tmp_path):
    on_tail = np.arange(COUNT) < share * COUNT
    tails = pulses(HEIGHTS[::-1] * on_tail, -np.linspace(50, 300, COUNT), LENGTH, rise=4, decay=300)
    result = fit(tmp_path, records(decay=300) + tails)
    assert result.summary["sigma_filtered"] == pytest.approx(sigma_of(decay=300), rel=0.15)
    assert_right(result.events, HEIGHTS, 1.5 * sigma_of(decay=300))
    assert (result.events["tail"][on_tail] > 0).mean() > 0.95
    assert not result.events["pile_up"].any()
    assert "no longer fit" not in result.warned


@pytest.mark.parametrize(
    ("dtype", "unit", "level"), [("i4", 20, 2**30), ("u2", -20, 5000), ("f8", 1e-12, 1e-6)]
)
def test_clipped_pulses_are_flagged_at_a_level_that_is_not_stated(dtype, unit, level, tmp_path):
    data = (level + unit * np.minimum(records(), 80)).astype(dtype)
    events, clipped = fit(tmp_path, data).events, records().max(axis=1) >= 80
    assert events["saturated"][clipped].all()
    assert not events["saturated"][HEIGHTS < 72].any()
    assert_right(events, abs(unit) * HEIGHTS, abs(unit) * sigma_of(), ~clipped)
    assert not events["pile_up"].any()


def test_a_trigger_that_jitters_by_many_rise_times(tmp_path):
    onsets = np.random.default_rng(3).normal(150, 15, COUNT)
    events = fit(tmp_path, pulses(HEIGHTS, onsets, LENGTH, rise=4) + NOISE).events
    gain = np.mean(events["amplitude"] / HEIGHTS)
    assert gain == pytest.approx(1, abs=0.005)
    assert_right(events, gain * HEIGHTS, sigma_of())
    assert np.std(events["arrival"] - onsets) < 0.15


def test_broken_records_keep_their_rows(tmp_path):
    data = records()
    data[5, 7], data[9, 300], data[11] = np.nan, np.inf, 3
    result = fit(tmp_path, data)
    assert np.flatnonzero(result.events["empty"]).tolist() == [5, 9, 11]
    assert np.flatnonzero(np.isnan(result.events["amplitude"])).tolist() == [5, 9]
    assert "2 records hold samples that are not finite" in result.warned


def test_noise_of_another_level_and_pulses_all_over_are_warned_of(tmp_path):
    assert "noise of the records is 2 times as high" in fit(tmp_path, records(), noise=NOISE / 2).warned
    unlike = records(decay=np.geomspace(3, 3000, COUNT)[:, None])
    assert "amplitudes may be off" in fit(tmp_path, unlike).warned


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"data": NOISE}, "needs 3 unclipped pulses.*--input calibration="),
        ({"data": records().ravel()}, "does not hold triggered records.*any_detector.yaml"),
        (
            {"data": pulses(HEIGHTS, np.linspace(10, 390, COUNT), LENGTH) + NOISE},
            "lie anywhere in their records",
        ),
        ({"data": records()[:, 146:]}, "too little noise.*--input noise="),
        ({"data": NOISE[:, :300], "calibration": records()}, "have 300 samples, but those of 'calibration'"),
    ],
)
def test_what_cannot_be_fitted_is_named(inputs, message, tmp_path):
    with pytest.raises(InputError, match=message):
        fit(tmp_path, **inputs)
