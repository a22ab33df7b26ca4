import sys

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from chainrun.core import InputError
from support.formats import assert_read_or_cleanly_refused, open_input, records_of, samples_of, segments_of

nptdms = pytest.importorskip("nptdms")
RAMP = np.arange(100, dtype=np.int16)


def write(path, groups=("daq",), **stated):
    signals = {"Time": RAMP / 50, "ai3": RAMP, "ai7": -RAMP, "remark": ["text"]}
    with nptdms.TdmsWriter(path) as writer:
        for _ in range(2):
            stated = {"wf_increment": 0.02, "wf_samples": 100} | stated
            writer.write_segment(
                [nptdms.ChannelObject(g, *each, stated) for g in groups for each in signals.items()]
            )
    return path


def test_channels_records_and_choices(tmp_path):
    path = write(tmp_path / "a.tdms")
    source = open_input(path)
    assert {number: info.rate_hz for number, info in source.channels.items()} == {3: 50, 7: 50}
    assert records_of(source, 7) == [(-RAMP).tolist() * 2]
    assert records_of(open_input(path, records=True, signals={1: "ai3"}), 1) == [RAMP.tolist()] * 2
    with pytest.raises(InputError, match=r"groups one, two\. Set `group`"):
        open_input(write(tmp_path / "b.tdms", ["one", "two"]))


def test_start_times_place_the_files(tmp_path):
    began = np.datetime64("2024-01-01T00:00:00")
    paths = [write(tmp_path / f"{s}.tdms", wf_start_time=began + np.timedelta64(s, "s")) for s in (0, 4, 10)]
    assert segments_of(open_input(paths), 3) == [[0, 400], [500, 700]]


def test_a_corrupt_count_of_scalings_sizes_nothing(tmp_path):
    with pytest.raises(InputError, match="2000000000 scalings"):
        open_input(write(tmp_path / "a.tdms", NI_Number_Of_Scales=2 * 10**9))


def test_a_scaling_that_is_not_applied_gets_a_warning(tmp_path):
    stated = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Odd"}
    assert "Odd" in open_input(write(tmp_path / "a.tdms", **stated)).warnings[0]


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "a.tdms")
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match=r"npTDMS.*chainrun\[tdms\]"):
        open_input(path)


@settings(max_examples=150)
@given(
    st.integers(0, 480),
    st.binary(min_size=1, max_size=4) | st.sampled_from([b"\xff" * 8, b"\xff\xff\xff\x7f"]),
)
def test_a_damaged_header_is_read_or_cleanly_refused(tmp_path_factory, place, junk):
    path = write(tmp_path_factory.mktemp("tdms") / "damaged.tdms")
    stored = path.read_bytes()
    path.write_bytes(stored[:place] + junk + stored[place + len(junk) :])
    assert_read_or_cleanly_refused(path, foreseen=False)


@pytest.mark.parametrize(("name", "rate_hz"), [("raw1", 50_000), ("big_endian", 1000)])
def test_files_that_labview_wrote(test_data, name, rate_hz):
    source = open_input(test_data / f"tdms/{name}.tdms")
    (group,) = nptdms.TdmsFile.read(test_data / f"tdms/{name}.tdms").groups()
    for info, channel in zip(source.channels.values(), group.channels(), strict=True):
        assert info.rate_hz == rate_hz
        np.testing.assert_array_equal(samples_of(source, info.number), channel[:])


def test_the_index_of_a_scaling_sizes_nothing(tmp_path):
    with pytest.raises(InputError, match="5001 scalings"):
        open_input(write(tmp_path / "a.tdms", **{"NI_Scale[5000]_Scale_Type": "Linear"}))


def restating(path, starts_s, periods_s=None):
    """A segment of 2 s for each start time."""
    with nptdms.TdmsWriter(path) as writer:
        for start_s, period_s in zip(starts_s, periods_s or [0.02] * len(starts_s), strict=True):
            began = np.datetime64("2024-01-01T00:00:00", "us") + np.timedelta64(round(1e6 * start_s), "us")
            stated = {"wf_increment": period_s, "wf_samples": 100, "wf_start_time": began}
            writer.write_segment([nptdms.ChannelObject("daq", "ai0", RAMP, stated)])
    return path


def test_segments_that_restate_their_start_are_placed_by_it(tmp_path):
    paths = [restating(tmp_path / "a.tdms", [0, 2, 4, 6]), restating(tmp_path / "b.tdms", [8, 20, 22])]
    source = open_input(paths)
    assert (segments_of(source, 0), source.warnings) == ([[0, 500], [1000, 1200]], ())
    records = open_input(paths, records=True)
    assert records.record_bounds(0)[:, 0].tolist() == [0, 100, 200, 300, 400, 1000, 1100]
    assert records.channels[0].has_clock


def test_the_times_at_which_a_file_was_rewritten_place_nothing(tmp_path):
    assert segments_of(open_input(restating(tmp_path / "a.tdms", [0, 0.001, 0.002])), 0) == [[0, 300]]


def test_a_rate_that_changes_inside_a_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="changes its `wf_increment` at sample 100"):
        open_input(restating(tmp_path / "a.tdms", [0, 2], [0.02, 0.01]))
