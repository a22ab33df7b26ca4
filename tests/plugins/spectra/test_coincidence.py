"""Groups, delays, windows and neighbours, on lists of events whose times are in ms."""

import h5py
import numpy as np
import pytest

from chainrun.core import ChainError, InputError, run
from support import records
from support.event_lists import run_on, warnings_of, written

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DURATION_MS = 4_000_000


@pytest.fixture
def grouped(tmp_path):
    def grouped(rows, positions=None, settings=None, **options):
        """Run on rows of (ms, channel, keV, heater)."""
        times_ms, channel, kev, heater = np.array(sorted(map(tuple, rows))).T
        columns = {"channel": channel, "amplitude": kev, "energy_kev": kev, "heater": heater}
        path = written(tmp_path / "events.csv", time_s=np.rint(times_ms) / 1000, **columns)
        if positions:
            (tmp_path / "crystals.csv").write_text(positions)
            options["positions"] = str(tmp_path / "crystals.csv")
        data = {"path": str(path), "reader": "event_table", "dither": False}
        return run_on(data, {"Coincidence": options}, settings=settings)

    return grouped


def array(delays_ms, jitter_ms=0.7, scatters=300, singles=300, seed=0, drift_ms=0):
    """Crystals in a row. Single hits have 10 keV, and particles that hit two neighbours leave 20 in each."""
    random, rows = np.random.default_rng(seed), []
    for channel in range(1, len(delays_ms) + 1):
        rows += [(time, channel, 10, 0) for time in random.uniform(0, DURATION_MS, singles)]
        for time in random.uniform(0, DURATION_MS, scatters * (channel > 1)):
            for hit in (channel - 1, channel):
                late = delays_ms[hit - 1] + (hit == 1) * drift_ms * time / DURATION_MS
                rows.append((time + random.normal(late, jitter_ms), hit, 20, 0))
    return rows


def in_a_row(count):
    return "channel,x\n" + "".join(f"{number},{5.8 * number}\n" for number in range(1, count + 1))


def fraction_grouped(done, kev=20):
    events = done["events"]
    return np.mean(events.multiplicity[events.energy_kev == kev] > 1)


def test_groups_count_channels_and_sum_energies_without_the_heater(grouped):
    rows = [(100, 1, 50, 0), (101, 4, 900, 1), (102, 2, 70, 0), (106, 3, 5, 0), (157, 5, 1, 0)]
    rows += [(200, 1, 3, 0), (203, 1, 4, 0), (300, 1, 9, 1), (300, 2, 9, 1)]
    events = grouped(rows)["events"]
    events = events[np.lexsort([events.channel.to_numpy(), events["sample"].to_numpy()])]
    samples = events["sample"].tolist()
    assert events.multiplicity.tolist() == [3, 1, 3, 3, 1, 1, 1, 1, 1]
    assert events.total_energy_kev.tolist() == [125, 900, 125, 125, 1, 7, 7, 9, 9]
    assert events.group.tolist() == [
        samples[2],
        -1,
        samples[2],
        samples[2],
        samples[4],
        *[samples[6]] * 2,
        -1,
        -1,
    ]
    assert events.group_channel.tolist() == [2, 4, 2, 2, 5, 1, 1, 1, 2]


def test_delays_are_measured_along_a_row_and_corrected_however_the_run_is_cut(grouped):
    delays_ms = [0, 80, -25, 0, 3.4]
    whole, cut = (
        grouped(array(delays_ms), in_a_row(5), {"chunk_samples": size}, radius=5.8)
        for size in (2**23, 700_001)
    )
    np.testing.assert_allclose(1000 * whole.summary.delay_s, delays_ms, atol=0.3)
    assert whole.summary.neighbours.tolist() == [1, 2, 2, 2, 1]
    assert fraction_grouped(whole) > 0.995
    assert fraction_grouped(whole, kev=10) < 0.01
    assert warnings_of(whole) == []
    assert cut["events"].tolist() == whole["events"].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_unrelated_channels_get_no_delay_and_no_warning(grouped, seed):
    done = grouped(array([0] * 6, scatters=0, singles=3000, seed=seed), window=20)
    assert np.isnan(done.summary.delay_s).tolist() == [True] * 6
    assert not any(done.summary.delay_corrected_s)
    assert warnings_of(done) == []
    expected = 1 - np.exp(-41 * 5 * 3000 / DURATION_MS)
    assert np.mean(done.summary.accidental_fraction) == pytest.approx(expected, rel=0.05)
    assert fraction_grouped(done, kev=10) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("jitter_ms", [0.5, 3])
def test_the_automatic_window_follows_the_spread(grouped, jitter_ms):
    done = grouped(array([0, 30], jitter_ms, scatters=1000), window="auto")
    assert 3 < 1000 * done.summary.coincidence_window_s[0] / np.hypot(2**0.5 * jitter_ms, 0.4) < 8
    assert fraction_grouped(done) > 0.995
    assert warnings_of(done) == []


@pytest.mark.parametrize(
    ("made", "options", "warning"),
    [
        ({"delays_ms": [0, 80]}, {"delays": {}}, "lie near 80"),
        ({"delays_ms": [0, 0], "jitter_ms": 5, "scatters": 1000}, {}, "outside the window of 4 ms"),
        ({"delays_ms": [0, 0], "drift_ms": 20}, {"window": 30}, "drifts by"),
        ({"delays_ms": [0] * 6, "singles": 3000}, {"window": 150}, "have an accidental coincidence"),
    ],
)
def test_what_spoils_the_multiplicity_is_warned_of(grouped, made, options, warning):
    assert warning in " ".join(warnings_of(grouped(array(**made), **options)))


def test_a_long_delay_is_found_with_search_or_can_be_given(grouped):
    rows = array([0, 700])
    for options in ({"search": "1 s"}, {"delays": {2: "700 ms"}}):
        assert fraction_grouped(grouped(rows, **options)) > 0.995


def test_only_neighbours_count(grouped):
    rows = [(100, 1, 5, 0), (100, 3, 5, 0), (900, 2, 5, 0), (900, 3, 5, 0)]
    assert grouped(rows, in_a_row(3), radius=6)["events"].multiplicity.tolist() == [1, 2, 1, 2]
    assert grouped(rows, in_a_row(3), radius=12)["events"].multiplicity.tolist() == [2, 2, 2, 2]


@pytest.mark.parametrize(
    ("positions", "radius", "complaint"),
    [
        (in_a_row(1), 6, r"crystals\.csv: it has no row for channel 2"),
        (in_a_row(2), 0.06, "no two crystals are within"),
        (in_a_row(2), None, "give `positions` and `radius` together"),
        (in_a_row(2) + "2,9\n", 6, "channel 2 has several rows"),
        ("1 0\n2 5\n", 6, "Begin it with a line that names"),
        ("channel,x (cm),y (mm)\n1,0,0\n2,0,5\n", 6, "different units"),
        ("channel,x,y\n1,0,0\n2,5,nan\n", 6, "a coordinate of channel 2 is missing"),
    ],
)
def test_a_wrong_table_of_positions_is_refused(grouped, positions, radius, complaint):
    with pytest.raises((ChainError, InputError), match=complaint):
        grouped(array([0, 0], scatters=5, singles=5), positions, radius=radius)


def test_records_with_no_times_are_refused(tmp_path):
    with h5py.File(tmp_path / "two.h5", "w") as file:
        for name, count in (("a", 60), ("b", 50)):
            file[name] = records.pulses(500, np.linspace(99, 101, count), 300) + records.noise(count, 300)
    data = {
        "path": str(tmp_path / "two.h5"),
        "dataset": {1: "a", 2: "b"},
        "records": True,
        "sample_rate": 1e6,
    }
    chain = {"inputs": {"data": data, "noise": None, "calibration": None}}
    with pytest.raises(InputError, match="has no clock"):
        run(chain | {"processors": ["RecordFitter", "Coincidence"]}, output=False)
