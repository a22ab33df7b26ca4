import numpy as np
import pytest
from hypothesis import given, strategies as st

from chainrun.core import InputError
from chainrun.io import write_native
from chainrun.io.runs.arrays import ArrayReader
from support.formats import open_input, samples_of, segments_of, write_blocks, write_trees

RAMP = np.arange(1000, dtype=np.int32)


def ramp_file(path, *spans, first=0, **more):
    """A file in which each sample's value is its number less `first`."""
    return write_blocks(path, [(1, first + start, RAMP[start:stop]) for start, stop in spans], **more)


def test_files_join_where_contiguous_and_numbers_pass_32_bits(tmp_path):
    far = 2**40
    spans = [(0, 100), (100, 300), (350, 400)]
    source = open_input([ramp_file(tmp_path / f"{n}.root", span, first=far) for n, span in enumerate(spans)])
    assert segments_of(source, 1) == [[far, far + 300], [far + 350, far + 400]]
    np.testing.assert_array_equal(source.read(1, far + 90, far + 110), RAMP[90:110])
    assert not source.notes
    with pytest.raises(IndexError):
        source.read(1, far + 290, far + 360)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 30)), min_size=1, max_size=8))
def test_blocks_in_any_order_and_overlap_give_each_sample_once(tmp_path_factory, blocks):
    spans = [(start, start + length) for start, length in blocks]
    source = open_input(ramp_file(tmp_path_factory.mktemp("blocks") / "a.root", *spans))
    recorded = sorted({sample for span in spans for sample in range(*span)})
    assert samples_of(source, 1).tolist() == recorded
    assert len(segments_of(source, 1)) == 1 + np.count_nonzero(np.diff(recorded) > 1)


def test_reordering_and_dropping_are_warnings(tmp_path):
    warnings = " ".join(open_input(ramp_file(tmp_path / "a.root", (50, 90), (0, 60))).warnings)
    assert "out of order" in warnings
    assert "repeat" in warnings


def test_overlapping_blocks_that_differ_are_refused(tmp_path):
    path = write_blocks(tmp_path / "a.root", [(1, 0, RAMP[:100]), (1, 90, RAMP[:100])])
    with pytest.raises(InputError, match=r"a\.root: two blocks overlap.*90 to 100 of channel 1"):
        open_input(path)
    assert segments_of(open_input(path, records=True), 1) == [[0, 100], [101, 190]]


def test_numbering_that_restarts_needs_a_choice_and_takes_the_flags_along(tmp_path):
    paths = [tmp_path / "a.root", tmp_path / "b.root"]
    for sign, path in zip((1, -1), paths, strict=True):
        write_native(path, sign * RAMP, 125, heater={"sample": [10], "energy_kev": 5})
    with pytest.raises(InputError, match=r"b\.root: it overlaps .*a\.root.*`join: apart`"):
        open_input(paths)
    assert segments_of(open_input(paths, join="contiguous"), 0) == [[0, 2000]]
    apart = open_input(paths, join="apart")
    assert segments_of(apart, 0) == [[0, 1000], [1001, 2001]]
    assert apart.read_table("heater", 0, 0, 3000)["sample"].tolist() == [10, 1011]
    assert apart.read(0, 1011, 1012) == -10


def test_files_with_no_clock_are_joined_with_a_note(tmp_path):
    paths = [tmp_path / "a.npy", tmp_path / "b.npy"]
    np.save(paths[0], RAMP)
    np.save(paths[1], RAMP + 0.5)
    source = open_input(paths, sample_rate=1)
    assert source.read(0, 999, 1001).tolist() == [999, 0.5]
    assert "`join: apart`" in source.notes[0]
    assert len(segments_of(open_input(paths, sample_rate=1, join="apart"), 0)) == 2
    np.save(paths[1], [RAMP, RAMP])
    with pytest.raises(InputError, match=r"b\.npy: it has channels 0, 1, but"):
        open_input(paths, sample_rate=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_rate": 250}, "250 Hz.*125 Hz"),
        ({"adc_per_kev": 2}, "adc_per_kev"),
        ({"simulated": True}, "simul"),
    ],
)
def test_files_that_disagree_are_refused(tmp_path, change, message):
    usual = {"sample_rate": 125, "adc_per_kev": 1}
    write_native(tmp_path / "a.root", RAMP, **usual)
    write_native(tmp_path / "b.root", RAMP, **(usual | change))
    with pytest.raises(InputError, match=rf"b\.root.*{message}"):
        open_input([tmp_path / "a.root", tmp_path / "b.root"], join="apart")


def test_a_listed_channel_without_samples_has_no_segments(tmp_path):
    channels = {"channel": [1, 2], "sample_rate_hz": [125.0, 125.0]}
    assert segments_of(open_input(ramp_file(tmp_path / "a.root", (0, 9), channels=channels)), 2) == []


def flags_from(heater, **options):
    source = ArrayReader(samples={1: RAMP, 2: RAMP}, sample_rate=100, heater=heater, **options).open([])
    tables = {channel: source.read_table("heater", channel, 0, 1000) for channel in (1, 2)}
    assert tables[1]["sample"].dtype == np.int64
    return {n: list(zip(rows["sample"], rows["energy_kev"], strict=True)) for n, rows in tables.items()}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("channel,sample,energy_kev\n1,300,2.5\n1,20,10\n", {}),
        ("Heater scan\n\nChannel;Time (s);Energy [keV];note\n1;0,2;10;ok\n1;3;2,5;\n", {}),
        ("1 20 10\n1 300 2.5\n", {"heater_columns": {"channel": "1", "sample": "2", "energy_kev": "3"}}),
    ],
)
def test_heater_flags_from_text(tmp_path, text, options):
    (tmp_path / "flags.txt").write_text(text)
    assert flags_from(tmp_path / "flags.txt", **options) == {1: [(20, 10), (300, 2.5)], 2: []}


def test_flags_outside_the_run_are_counted():
    reader = ArrayReader(samples=RAMP, sample_rate=1, heater={"sample": [-1, 0, 999, 1000], "energy_kev": 1})
    assert reader.open([]).notes == ("2 heater flags lie where no samples were recorded.",)


def test_heater_flags_from_a_tree_are_for_every_channel_if_it_names_none(tmp_path):
    path = write_trees(tmp_path / "flags.root", pulser={"flag": [7], "energy_kev": [3.0]})
    assert flags_from(path, heater_columns={"sample": "flag"}) == {1: [(7, 3)], 2: [(7, 3)]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("when,energy_kev\n1,2.5\n", "heater_columns"),
        ("sample,energy_kev\n1.5,2\n", "whole numbers"),
        ("sample,energy_kev\n1,2.5\n2,\n3,2.5\n", "flag 2 has nan"),
        ("channel,sample,energy_kev\n9,1,2\n", "channel 9"),
        ("channel,sample,energy_kev\nA,1,2\nB,2,2\n", "column 'channel'"),
    ],
)
def test_bad_heater_tables(tmp_path, text, message):
    (tmp_path / "flags.csv").write_text(text)
    with pytest.raises(InputError, match=rf"flags\.csv.*{message}"):
        flags_from(tmp_path / "flags.csv")
