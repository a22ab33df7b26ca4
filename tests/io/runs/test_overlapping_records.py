import numpy as np
import pytest

from chainrun.core import run
from chainrun.core.cli.arguments import main
from chainrun.io import write_native
from chainrun.io.outputs.native import export
from support.formats import open_input, records_of, whole_records, write_trees
from support.records import noise, pulses

RECORDS = np.random.default_rng(5).integers(0, 999, (6, 100), np.int32)


def opened(path, starts, records=RECORDS):
    write_trees(path, wf={"adc": records, "time": starts})
    return open_input(path, sample_rate=1000, time_unit="1 ms", records=True)


def exported(source, path):
    with path.open("w+b") as handle:
        export(source, handle)
    return open_input(path)


def test_records_that_overlap_or_start_together_keep_their_times_even_when_exported(tmp_path):
    starts = [0, 30, 30, 130, 1000, 1099]
    source = opened(tmp_path / "a.root", starts)
    for each in (source, exported(source, tmp_path / "b.root")):
        assert each.record_bounds(0)[:, 0].tolist() == starts
        assert whole_records(each, 0) == RECORDS.tolist()
        assert each.channels[0].has_clock
        (warning,) = each.warnings
        assert "overlap in time with the one before (3 of them)" in warning


def test_records_that_only_touch_keep_their_times_with_no_warning(tmp_path):
    source = opened(tmp_path / "a.root", 100 * np.arange(6))
    assert source.channels[0].segments[:, 0].tolist() == [0, 100, 200, 300, 400, 500]
    assert (records_of(source, 0), source.warnings) == (RECORDS.tolist(), ())


def test_a_record_that_is_stored_twice_is_read_once(tmp_path):
    source = opened(tmp_path / "a.root", [0, 200, 200, 400], RECORDS[[0, 1, 1, 2]])
    assert whole_records(source, 0) == RECORDS[:3].tolist()
    assert "repeat" in source.warnings[0]


@pytest.mark.parametrize("starts", [[7] * 6, [0, 0, 0, 1000, 1000, 1000]])
def test_a_clock_that_cannot_tell_records_apart_is_no_clock(tmp_path, starts):
    source = opened(tmp_path / "a.root", starts)
    assert (records_of(source, 0), source.channels[0].has_clock) == (RECORDS.tolist(), False)
    assert "too coarse or does not run" in source.warnings[0]


def test_the_native_layout_splits_no_record(tmp_path):
    records = np.arange(300_000, dtype=np.int32).reshape(-1, 1000)
    write_native(tmp_path / "a.root", records, 125, records=True)
    assert whole_records(open_input(tmp_path / "a.root"), 0) == records.tolist()


def test_each_overlapping_record_is_fitted_once_at_its_true_time(tmp_path):
    heights = np.linspace(500, 3000, 40)
    starts = np.cumsum(np.resize([5000, 0, 30, 300], 40))
    made = pulses(heights, np.full(40, 100.0), 512, rise=3, decay=30) + 5 * noise(40, 512)
    path = write_trees(tmp_path / "a.root", wf={"adc": made, "time": starts})
    data = {"path": path, "sample_rate": 1000, "time_unit": "1 ms", "records": True}
    with pytest.warns(UserWarning, match="overlap"):
        done = run("chains/records.yaml", {"data": data}, settings={"chunk_samples": 1024}, output=False)
    events = done.events[np.argsort(done.events["record"])]
    np.testing.assert_allclose(events["amplitude"], heights, atol=15)
    np.testing.assert_allclose(events["time_s"] * 1000, starts - starts[0] + 102, atol=1)


def test_an_export_of_chosen_channels_keeps_overlapping_records_whole(tmp_path):
    starts = [0, 30, 30, 130, 1000, 1099]
    columns = {"adc": np.r_[RECORDS + 1, RECORDS], "time": starts * 2, "channel": [1] * 6 + [2] * 6}
    write_trees(tmp_path / "a.root", wf=columns)
    (tmp_path / "c.yaml").write_text(
        "inputs:\n  data: {path: a.root, sample_rate: 1000, time_unit: 1 ms, records: true, channels: [2]}\n"
        "processors: [RecordFitter]\n"
    )
    assert main([str(tmp_path / "c.yaml"), "--export", "data", "-o", str(tmp_path / "b.root")]) == 0
    source = open_input(tmp_path / "b.root")
    assert list(source.channels) == [2]
    assert source.record_bounds(2)[:, 0].tolist() == starts
    assert whole_records(source, 2) == RECORDS.tolist()


@pytest.mark.parametrize("timed", [False, True])
def test_an_output_has_a_clock_only_if_its_records_had_times(tmp_path, timed):
    made = pulses(np.linspace(500, 3000, 40), 100.0, 512, rise=3, decay=30) + 5 * noise(40, 512)
    path = write_trees(
        tmp_path / "a.root", wf={"adc": made} | ({"time": 9.0 * np.arange(40)} if timed else {})
    )
    data = {"path": path, "sample_rate": 1000, "records": True} | ({"time_unit": "1 s"} if timed else {})
    done = run("chains/records.yaml", {"data": data}, output=tmp_path / "out.root", report=False)
    assert done["summary"]["has_clock"].tolist() == [timed]
    assert open_input(done.output).channels[0].has_clock is timed
