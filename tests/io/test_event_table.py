import numpy as np
import pytest
import uproot

from chainrun.core import InputError
from chainrun.io import open_input


def events_of(path, text=None, channel=0, **options):
    if text is not None:
        path.write_text(text)
    return open_input(path, **options).table("events", channel)


def test_columns_are_found_by_their_usual_names_and_channels_are_put_in_time_order(tmp_path):
    text = "Time (ms);Chan;filtValue;pretrig_mean;pile_up\n30;2;-5,5;1;0\n10;2;-6,5;2;1\n20;1;7,5;3;0\n"
    events = events_of(tmp_path / "a.csv", text, 2, adc_per_kev=2)
    assert events.time_s.tolist() == [0.01, 0.03]
    assert events.energy_kev.tolist() == [3.25, 2.75]
    assert (events.baseline.tolist(), events.pile_up.tolist()) == ([2, 1], [True, False])


def test_columns_can_be_named_and_a_list_needs_no_clock(tmp_path):
    (path := tmp_path / "a.csv").write_text("size,other\n4.5,1\n3.5,2\n")
    opened = open_input(path, reader="event_table", amplitude_column="size")
    assert opened.table("events", 0).amplitude.tolist() == [4.5, 3.5]
    assert not opened.channels[0].has_clock


def test_a_flat_tree_is_recognised_and_whole_amplitudes_are_spread(tmp_path):
    random = np.random.default_rng(0)
    columns = {"timestamp": np.cumsum(random.exponential(1, 2000)), "pha": random.integers(100, 104, 2000)}
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("hits", {name: each.dtype for name, each in columns.items()}).extend(columns)
    amplitudes = np.asarray(events_of(tmp_path / "a.root").amplitude)
    assert np.array_equal(np.rint(amplitudes), columns["pha"])
    assert len(np.unique(amplitudes)) == 2000


def test_a_waveform_with_a_column_called_amplitude_stays_a_stream(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "time_s,amplitude\n" + "".join(f"{n / 8},{n % 5}\n" for n in range(99))
    )
    assert open_input(path).channels[0].rate_hz == 8


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("time_s,size\n1,2\n", "Name it in `amplitude_column`"),
        ("height,pha\n1,2\n", "may be in any of"),
        ("time,amplitude\n2024-01-01,2\n2024-01-02,3\n", "'time' does not hold numbers"),
        ("amplitude,heater\n1,True\n2,False\n", "flags as 0 and 1"),
        ("timestamp,amplitude\n1.7e18,2\n", "Set `time_unit`"),
        ("channel,amplitude\n1.5,2\n", "whole numbers"),
    ],
)
def test_a_list_that_cannot_be_read_in_one_way_is_refused(text, problem, tmp_path):
    with pytest.raises(InputError, match=f"a.csv.*{problem}"):
        events_of(tmp_path / "a.csv", text, reader="event_table")


def test_files_of_the_same_times_are_not_mixed_and_empty_cells_are_warned_of(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("time_s,baseline,amplitude\n1,0,2\n2,0,\n3,0,4\n4,0,5\n")
    with pytest.raises(InputError, match="its times overlap"):
        open_input(str(tmp_path / "*.csv"))
    with pytest.warns(UserWarning, match="1 events have no amplitude"):
        assert len(events_of(tmp_path / "a.csv")) == 3
