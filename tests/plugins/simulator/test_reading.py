"""The simulator as an input: seeded, random-access, and with options that change one thing each."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from pydantic import ValidationError

from chainrun.core import Table
from chainrun.plugins.simulator import Simulator, source

HOUR = 450_000
ALL = (0, 2**62)


def forget_caches():
    source._kept_blocks.cache_clear()
    source._epoch.cache_clear()


@settings(max_examples=15)
@given(st.lists(st.integers(HOUR - 30_000, HOUR + 30_000), max_size=5), st.sampled_from([1, 2, 1001]))
def test_samples_and_rows_do_not_depend_on_how_they_are_read(cuts, channel):
    run = Simulator(detector="tower", po_rate="0.2 Hz").open([])
    edges = sorted([HOUR - 30_000, *cuts, HOUR + 30_000])
    pieces = list(pairwise(edges))
    whole = run.read(channel, edges[0], edges[-1])
    parts = []
    for piece in reversed(pieces):
        forget_caches()
        parts.insert(0, run.read(channel, *piece))
    assert whole.dtype == np.int32
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    for name in run.tables:
        rows = Table.concat(run.read_table(name, channel, *piece) for piece in pieces)
        np.testing.assert_equal(
            dict(rows.columns), dict(run.read_table(name, channel, edges[0], edges[-1]).columns)
        )


def test_the_whole_array_pickles_small_and_reads_past_2_to_the_32():
    run = Simulator(detector="tower", channels=988, sample_rate="1 kHz", duration="60 d").open([])
    before = run.read(988, 2**32, 2**32 + 1000)
    forget_caches()
    sent = pickle.dumps(run)
    assert len(sent) < 1000
    np.testing.assert_array_equal(pickle.loads(sent).read(988, 2**32, 2**32 + 1000), before)
    assert [number for number, info in run.channels.items() if info.auxiliary] == [1001, 1002]


def test_changing_what_was_read_changes_no_later_read():
    run = Simulator().open([])
    first, rows = run.read(1, 0, 100), run.read_table("truth", 1, 0, 50_000)
    kept, energies = first.copy(), rows["energy_kev"].copy()
    first[:], rows["energy_kev"][:] = 0, 0
    np.testing.assert_array_equal(run.read(1, 0, 100), kept)
    np.testing.assert_array_equal(run.read_table("truth", 1, 0, 50_000)["energy_kev"], energies)


def test_runs_share_the_detector_but_not_its_noise():
    data, calibration, other = (
        Simulator(detector="tower", state_scale=True, **options).open([])
        for options in ({"run": "noise"}, {"run": "calibration"}, {"run": "noise", "seed": 2})
    )
    assert data.channels[3].metadata == calibration.channels[3].metadata != other.channels[3].metadata
    sensors = [run.read(1001, 0, 200_000) for run in (data, calibration, other)]
    assert np.abs(np.corrcoef(sensors) - np.eye(3)).max() < 0.05


def test_defaults():
    data, calibration = Simulator().open([]), Simulator(run="calibration").open([])
    assert data.simulated
    assert list(data.channels) == [1, 2]
    assert data.channels[1].metadata == {"adc_per_kev": 15, "adc_min": -131072, "adc_max": 131071}
    assert (data.channels[1].recorded_samples, calibration.channels[1].recorded_samples) == (
        24 * HOUR,
        12 * HOUR,
    )
    assert "adc_per_kev" not in Simulator(detector="tower").open([]).channels[1].metadata
    for name in data.tables:
        assert len(Simulator(run="noise").open([]).read_table(name, 1, *ALL)) == 0


def test_switching_a_process_off_leaves_the_rest_as_it_was():
    with_spikes, without = (Simulator(spike_rate=rate, duration="2 h").open([]) for rate in (None, 0))
    truth = with_spikes.read_table("truth", 1, *ALL)
    spikes = truth["sample"][truth["kind"] == 2]
    changed = np.flatnonzero(with_spikes.read(1, 0, 2 * HOUR) != without.read(1, 0, 2 * HOUR))
    assert len(changed) > len(spikes) > 5
    assert np.abs(changed[:, None] - spikes).min(axis=1).max() < 100


@pytest.mark.parametrize(
    "options",
    [{"channels": 989}, {"duration": "0 s"}, {"po_rate": "1 kHz"}, {"sample_rate": "1 keV"}, {"seed": -1}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValidationError, match=next(iter(options))):
        Simulator(**options)


def test_the_conditions_of_a_run_change_only_what_they_name():
    def samples(**options):
        return Simulator(run="noise", duration="1 h", **options).open([]).read(1, 0, 450_000).astype(float)

    steady = samples()
    changed = samples(noise_changes=[["10 min", "20 min", 3]], sensor_off=[["40 min", "50 min"]])
    loud, off = slice(75_200, 149_800), slice(300_000, 375_000)
    assert np.diff(changed[loud]).std() == pytest.approx(3 * np.diff(steady[loud]).std(), rel=0.01)
    assert changed[off].std() == pytest.approx(np.sqrt(1 + 1 / 12), rel=0.02)
    np.testing.assert_array_equal(*(np.delete(x, np.r_[75_000:150_001, off]) for x in (changed, steady)))
    assert 0.02 < np.mean(samples(burst_rate="2 mHz") != steady) < 0.4
    plain, stepped = (
        Simulator(gain_steps=steps).open([]).read_table("truth", 1, 0, 450_000)
        for steps in ([], [["30 min", 1.04]])
    )
    np.testing.assert_allclose(
        stepped["amplitude"] / plain["amplitude"], np.where(plain["sample"] < 225_000, 1, 1.04)
    )
