import shutil

import numpy as np
import pytest

from chainrun.core import InputError
from support.formats import open_input, records_of, samples_of, segments_of, whole_records, write_trees

# At 125 Hz, each block lasts 0.8 s.
BLOCKS = np.random.default_rng(8).integers(-999, 999, (200, 100), np.int32)
COUNT = np.arange(200)


def opened(tmp_path, *clocks, branch="timestamp", **options):
    """A file for each clock, with the next blocks in each."""
    parts = np.split(BLOCKS, np.cumsum([len(clock) for clock in clocks]))
    paths = [
        write_trees(tmp_path / f"{n}.root", 1000, wf={"adc": parts[n], branch: clock})
        for n, clock in enumerate(clocks)
    ]
    return open_input(paths, sample_rate=125, **options)


@pytest.mark.parametrize("files", [1, 4])
@pytest.mark.parametrize(
    ("bits", "dtype", "step"),
    [
        (16, "u2", 800),
        (16, "i2", 800),
        (24, "u4", 800_000),
        (32, "u4", 800_000),
        (32, "i4", 800_000),
        (48, "i8", 8 * 10**8),
    ],
)
def test_a_counter_of_any_width_wraps(tmp_path, bits, dtype, step, files):
    last = 2 ** (bits - (dtype in ("i2", "i4")))
    clock = ((last + step * (COUNT - 50 + 3 * (COUNT >= 170)) + 7) % 2**bits).astype(dtype)
    source = opened(tmp_path, *np.split(clock, files))
    assert segments_of(source, 0) == [[0, 17_000], [17_300, 20_300]]
    np.testing.assert_array_equal(samples_of(source, 0), BLOCKS.ravel())
    assert not source.warnings


def test_a_counter_of_samples_wraps(tmp_path):
    source = opened(tmp_path, ((COUNT - 50) * 100 % 2**32).astype("u4"), branch="first_sample")
    assert records_of(source, 0) == [BLOCKS.ravel().tolist()]


def test_the_counter_of_triggered_records_wraps(tmp_path):
    times_ms = 8 * np.cumsum(101 + np.random.default_rng(1).exponential(300, 200).astype(int))
    source = opened(tmp_path, times_ms.astype("u2"), time_unit="1 ms", records=True)
    assert [start for start, _ in segments_of(source, 0)] == ((times_ms - times_ms[0]) // 8).tolist()


@pytest.mark.parametrize(("branch", "step"), [("timestamp", 800), ("first_sample", 100)])
@pytest.mark.parametrize("first", [0, 30])
def test_a_counter_that_restarts_keeps_the_stored_order(tmp_path, branch, step, first):
    source = opened(tmp_path, step * np.r_[first : first + 100, 0:100], branch=branch)
    assert records_of(source, 0) == BLOCKS.reshape(2, -1).tolist()
    assert "0.root: its clock restarts" in source.warnings[0]


def test_blocks_that_are_only_out_of_order_are_sorted(tmp_path):
    source = opened(tmp_path, 800 * np.r_[100:200, 0:100])
    assert records_of(source, 0) == [np.roll(BLOCKS, 100, axis=0).ravel().tolist()]
    assert "out of order" in source.warnings[0]


@pytest.mark.parametrize("records", [None, True])
def test_files_whose_clock_restarts_are_not_mingled(tmp_path, records):
    clocks = 5000 * COUNT[:100], 2500 + 5000 * COUNT[:100]
    with pytest.raises(InputError, match=r"1\.root: it overlaps .*0\.root.*`join: apart`"):
        opened(tmp_path, *clocks, time_unit="1 ms", records=records)
    source = opened(tmp_path, *clocks, time_unit="1 ms", records=records, join="apart")
    assert records_of(source, 0) == BLOCKS.tolist()


def test_a_copy_of_a_file_of_records_is_refused(tmp_path):
    # In whole seconds, the last record of one file may share its time with the first of the next.
    source = opened(tmp_path, 10**9 + COUNT[:100], 10**9 + 99 + COUNT[:100], time_unit="1 s", records=True)
    assert whole_records(source, 0) == BLOCKS.tolist()
    paths = [tmp_path / "0.root", shutil.copy(tmp_path / "0.root", tmp_path / "copy.root")]
    with pytest.raises(InputError, match="a copy of the other"):
        open_input(paths, sample_rate=125, time_unit="1 s", records=True)


@pytest.mark.parametrize("lost", [100, 30])
@pytest.mark.parametrize("scatter", ["normal", "exponential"])
def test_a_host_clock_jitters_and_still_shows_what_was_lost(tmp_path, scatter, lost):
    late_s = 0.012 * getattr(np.random.default_rng(2), scatter)(size=200)
    late_s[40] += 0.3
    source = opened(tmp_path, 1.7e9 + 0.80004 * COUNT + lost / 125 * (COUNT >= 120) + late_s)
    assert records_of(source, 0) == [BLOCKS[:120].ravel().tolist(), BLOCKS[120:].ravel().tolist()]
    assert segments_of(source, 0)[1][0] == pytest.approx(12_000 + lost, abs=8)
    assert not source.warnings


def test_steady_dead_time_is_not_taken_for_jitter(tmp_path):
    clock = 0.9 * COUNT + np.random.default_rng(2).normal(0, 0.012, 200)
    assert records_of(opened(tmp_path, clock, time_unit="1 s"), 0) == BLOCKS.tolist()


def test_a_few_short_gaps_are_not_taken_for_jitter(tmp_path):
    clock = np.cumsum([0, 103, 140, 100, 125, 108, 133]) / 125
    assert [stop - start for start, stop in segments_of(opened(tmp_path, clock, time_unit=1), 0)] == [
        100,
        100,
        200,
        100,
        100,
        100,
    ]


@pytest.mark.parametrize("start_s", [1e6, 3e7, 1.7e9])
def test_times_too_coarse_to_show_a_gap_get_a_warning(tmp_path, start_s):
    source = opened(tmp_path, np.float32(start_s + 0.8 * COUNT), time_unit="1 s")
    assert records_of(source, 0) == [BLOCKS.ravel().tolist()]
    assert "too coarse to show a gap" in source.warnings[0]


def test_coarse_times_show_their_unit_and_a_long_gap(tmp_path):
    source = opened(tmp_path, np.float32(1e6 + 0.8 * (COUNT + (COUNT >= 120))))
    assert [stop - start for start, stop in segments_of(source, 0)] == [12_000, 8000]
