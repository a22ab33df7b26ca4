import numpy as np
import pytest

from chainrun.core import run
from chainrun.io import open_input
from chainrun.plugins import PulseParameters
from support import records, toy

STEPS = ["DataQuality", {"AveragePulser": {"by_energy": False}}, "NoiseAverager", "MatchedFilter"]
STEPS += ["OptimumTrigger", "LobeVeto", PulseParameters()]


def true_times(times, shape):
    """From 10 to 90% of the rise, and from 90 to 30% of the fall, of a finely sampled pulse."""
    peak = shape.argmax()
    rise = np.interp([0.1, 0.9], shape[:peak] / shape[peak], times[:peak])
    fall = np.interp([-0.9, -0.3], -shape[peak:] / shape[peak], times[peak:])
    return np.ptp(rise), np.ptp(fall)


def events_of(data, steps=STEPS, **settings):
    events = run(steps, {"data": data}, settings=settings, output=False).events
    return {name: events[name].to_numpy() for name in events.fields}


@pytest.mark.parametrize("channel", [1, 2])
def test_the_simulators_large_pulses(channel):
    """The truth is the same run at 40 times the rate, less the one with no source."""
    options = {"reader": "simulator", "run": "calibration", "duration": "1 h", "channels": [channel]}
    events = events_of(options, window=626)
    waits = np.diff(events["sample"], append=10**9)
    lone = (events["time_since_last_s"] > 15) & (waits > 500) & (np.abs(events["energy_kev"] - 1700) < 1000)
    fine, bare = (open_input(**options, sample_rate=5000, **more) for more in ({}, {"source_rate": 0}))
    ratios = []
    for row in np.flatnonzero(lone):
        span = 40 * (events["sample"][row] + np.array([-20, 150]))
        pulse = fine.read(channel, *span) - bare.read(channel, *span)
        if np.ptp(pulse) > 1000:  # else it is not from the source
            truth = *true_times(np.arange(len(pulse)) / 5000, pulse - pulse[0]), np.ptp(pulse)
            ratios.append(
                np.divide([events[n][row] for n in ("rise_time_s", "decay_time_s", "raw_height")], truth)
            )
    assert len(ratios) >= 10
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.01)
    # The noise of the second bolometer moves a single rise time by nearly 2%.
    assert np.all(np.std(ratios, axis=0) < 0.025)


@pytest.fixture(scope="module")
def stream():
    made = toy.recording(200_000, heights=(8000, 150, 12000, 300))
    samples = made.samples.astype(float)
    toy.add_pulse(samples, 31_000, 9000)
    toy.add_pulse(samples, 31_150, 9000)
    samples[46_000:46_600] += 9000 * toy.shape(np.arange(600) / 1.5)
    return made, events_of({"samples": -samples, "sample_rate": toy.RATE_HZ}, window=toy.WINDOW)


def nearest(events, samples):
    return np.abs(events["sample"][:, None] - samples).argmin(axis=0)


def test_lone_pulses_in_a_stream(stream):
    made, events = stream
    rows, is_large = nearest(events, made.positions), made.heights > 1000
    times = np.arange(0, 300, 0.01)
    rise, decay = true_times(times, toy.shape(times))
    assert np.median(events["rise_time_s"][rows[is_large]]) == pytest.approx(rise / 1000, rel=0.03)
    np.testing.assert_allclose(events["decay_time_s"][rows[is_large]], decay / 1000, rtol=0.03)
    assert np.std(1000 * events["arrival_s"][rows[is_large]] - made.positions[is_large]) < 0.03
    assert np.mean(1000 * events["arrival_s"][rows] - made.positions) == pytest.approx(0, abs=0.15)
    assert np.median(events["baseline_rms"][rows]) == pytest.approx(
        toy.noise(64_000).reshape(-1, 64).std(axis=1).mean(), rel=0.1
    )
    for side in ("chi2_left", "chi2_right"):
        assert 0.6 < np.mean(events[side][rows[~is_large]]) < 1.6
    np.testing.assert_allclose(events["time_since_last_s"], np.diff(events["arrival_s"], prepend=np.nan))


def test_a_tail_shows_in_the_slope_and_a_slow_pulse_in_its_times_and_misfit(stream):
    made, events = stream
    usual, (on_tail, slow) = (
        nearest(events, made.positions[made.heights > 1000]),
        nearest(events, [31_150, 46_003]),
    )
    assert events["baseline_slope"][on_tail] < -10 * events["baseline_slope"][usual].std()
    assert events["decay_time_s"][slow] == pytest.approx(
        1.5 * np.median(events["decay_time_s"][usual]), rel=0.02
    )
    assert events["chi2_right"][slow] > 100 * events["chi2_right"][usual].max()


@pytest.mark.parametrize("decay", [40, 4000])
def test_records(decay):
    onsets = np.random.default_rng(1).uniform(149, 151, 200)
    rows = records.pulses(3000, onsets, 400, rise=6, decay=decay) + records.noise(200, 400)
    rows[7] += 300 * np.exp(-np.arange(400) / 100)
    data = {"samples": rows, "sample_rate": 1e6, "records": True}
    events = events_of(data, ["RecordFitter", PulseParameters()], chunk_samples=30_000)
    times = np.arange(0, 400, 0.01)
    rise, fall = true_times(times, records.shape(times, 6, decay))
    np.testing.assert_allclose(np.delete(events["rise_time_s"], 7), rise / 1e6, rtol=0.03)
    # A decay that outlasts the record is not made up.
    np.testing.assert_allclose(
        np.delete(events["decay_time_s"], 7), fall / 1e6 if decay < 400 else np.nan, rtol=0.03
    )
    assert events["baseline_slope"].argmin() == 7
    assert np.median(events["baseline_rms"]) == pytest.approx(1, rel=0.03)
    assert np.median(events["chi2_right"]) == pytest.approx(1, rel=0.15)
    # These records have no clock.
    assert np.isnan(events["time_since_last_s"]).all()
