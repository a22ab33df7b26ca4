import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from chainrun.core import InputError
from support.formats import open_input, samples_of, segments_of, whole_records, write_ljh

RATE_HZ = 195_312.5
STREAM = np.random.default_rng(4).integers(0, 2**16, 5000).astype(np.uint16)
STREAM[0] = ord("\n")


def records_at(path, starts, **options):
    return write_ljh(path, [STREAM[start : start + 100] for start in starts], RATE_HZ, starts, **options)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("version", ["2.1", "2.2"])
def test_records_join_only_where_the_clock_says_so(tmp_path, version, line_end):
    source = open_input(
        records_at(tmp_path / "a.ljh", [0, 100, 200, 1000], version=version, line_end=line_end)
    )
    assert segments_of(source, 1) == [[0, 300], [1000, 1100]]
    np.testing.assert_array_equal(source.read(1, 0, 300), STREAM[:300])


def test_overlapping_records_give_each_sample_once(tmp_path):
    source = open_input(records_at(tmp_path / "a.ljh", [0, 60, 500]))
    assert segments_of(source, 1) == [[0, 160], [500, 600]]
    np.testing.assert_array_equal(source.read(1, 0, 160), STREAM[:160])


def test_overlapping_records_that_differ_are_kept_apart(tmp_path):
    source = open_input(write_ljh(tmp_path / "a.ljh", STREAM[:200].reshape(2, 100), RATE_HZ, [0, 97]))
    assert segments_of(source, 1) == [[0, 100], [101, 197]]


def test_files_of_several_channels_share_a_clock(tmp_path):
    parts = [([0, 100], 1), ([200], 1), ([150], 3)]
    paths = [records_at(tmp_path / f"{n}.ljh", starts, channel=ch) for n, (starts, ch) in enumerate(parts)]
    source = open_input(paths)
    assert (segments_of(source, 1), segments_of(source, 3)) == ([[0, 300]], [[150, 250]])


def test_records_stand_alone_if_the_clock_does_not_run(tmp_path):
    path = write_ljh(tmp_path / "a.ljh", STREAM[:200].reshape(2, 100), RATE_HZ, [0, 0])
    assert segments_of(open_input(path), 1) == [[0, 100], [101, 201]]
    assert segments_of(open_input(path, records=False), 1) == [[0, 200]]


def test_the_whole_records_of_a_cut_file_can_be_asked_for(tmp_path):
    path = records_at(tmp_path / "a.ljh", [0, 100])
    path.write_bytes(path.read_bytes()[:-10])
    assert segments_of(open_input(path, allow_cut=True), 1) == [[0, 100]]


@pytest.mark.parametrize(
    ("name", "samples", "rate_hz", "gapless"),
    [
        ("20240405_run0000_chan1.ljh", 438 * 2000, 208_333, True),
        ("20240405_run0001_chan1.ljh", 279 * 2000, 208_333, False),
        ("regress_noise_chan1.ljh", 300 * 1024, 195_312.5, True),
        ("20150730_50mM_irontris_100ps_xes_noise_chan1.ljh", 1342 * 1024, 104_167, True),
    ],
)
def test_recordings(test_data, name, samples, rate_hz, gapless):
    source = open_input(test_data / "tes" / name, sample_rate=rate_hz)
    (info,) = source.channels.values()
    assert info.recorded_samples == samples
    assert (len(info.segments) == 1) == gapless
    last = np.frombuffer((test_data / "tes" / name).read_bytes()[-2000:], "<u2")
    np.testing.assert_array_equal(samples_of(source, info.number)[-1000:], last)


def test_records_that_are_asked_for_stay_whole(tmp_path):
    source = open_input(records_at(tmp_path / "a.ljh", [0, 60, 160, 900]), records=True)
    assert whole_records(source, 1) == [STREAM[start : start + 100].tolist() for start in (0, 60, 160, 900)]
    assert segments_of(source, 1)[-1] == [900, 1000]
    assert "overlap in time" in source.warnings[0]


@pytest.mark.parametrize(("later_s", "first"), [(0.04, 200), (86_400, 86_400 * RATE_HZ)])
def test_posix_times_tell_whether_the_counter_restarted(tmp_path, later_s, first):
    monday = records_at(tmp_path / "a.ljh", [0, 1000], posix_s=1.7e9)
    tuesday = records_at(tmp_path / "b.ljh", [200], posix_s=1.7e9 + later_s)
    assert [first, first + 100] in segments_of(open_input([monday, tuesday]), 1)


@pytest.mark.parametrize("line", ["Subframe divisions: 0", "Number of rows: 0"])
def test_without_divisions_records_are_placed_by_posix_times(tmp_path, line):
    starts = np.array([0, 100, 1000])
    source = open_input(
        records_at(tmp_path / "a.ljh", starts, posix_s=1.7e9 + starts / RATE_HZ, lines=[line])
    )
    assert segments_of(source, 1) == [[0, 200], [1000, 1100]]


def test_decimated_records(tmp_path):
    source = open_input(
        records_at(tmp_path / "a.ljh", [0, 400, 800], lines=["Number of samples per point: 4"])
    )
    assert (source.channels[1].rate_hz, segments_of(source, 1)) == (pytest.approx(RATE_HZ / 4), [[0, 300]])


def test_signed_samples(tmp_path):
    noise = np.random.default_rng(1).integers(-20, 20, (3, 100))
    error = write_ljh(tmp_path / "a.ljh", noise % 2**16, RATE_HZ, lines=["Channel name: err1"])
    other = write_ljh(tmp_path / "b.ljh", noise % 2**16, RATE_HZ)
    for source in (open_input(error), open_input(other, signed=True)):
        np.testing.assert_array_equal(samples_of(source, 1), noise.ravel())
    with pytest.raises(InputError, match=r"b\.ljh.*`signed: true`"):
        open_input(other)
    assert samples_of(open_input(other, signed=False), 1).max() == 65535


def test_a_recording_with_a_partial_header(test_data):
    assert segments_of(open_input(test_data / "tes/partial_header_chan3.ljh", allow_cut=True), 3) == [
        [0, 500]
    ]


_JUNK = st.binary(max_size=6) | st.sampled_from([b"nan", b"-", b"0", b"e999", b"9" * 30, b"\n", b":", b"."])


@settings(max_examples=300)
@given(st.sampled_from(["2.1", "2.2"]), st.integers(0, 220), st.integers(0, 12), _JUNK)
def test_a_damaged_header_is_read_or_cleanly_refused(tmp_path_factory, version, place, removed, junk):
    path = records_at(tmp_path_factory.getbasetemp() / "damaged.ljh", [0, 100, 500], version=version)
    stored = path.read_bytes()
    path.write_bytes(stored[:place] + junk + stored[place + removed :])
    try:
        source = open_input(path)
    except InputError as error:
        message, cause = str(error), error.__cause__
    else:
        assert all(len(samples_of(source, n)) == info.recorded_samples for n, info in source.channels.items())
        return
    assert "damaged.ljh" in message
    assert cause is None, "the parser met something that it did not foresee"


def test_the_feedback_and_the_error_of_a_pixel_are_not_mixed(tmp_path):
    def named(name, start):
        return records_at(tmp_path / f"{name}_{start}.ljh", [start], lines=[f"Channel name: {name}"])

    assert segments_of(open_input([named("chan1", 0), named("chan1", 100)]), 1) == [[0, 200]]
    with pytest.raises(InputError, match=r"err1_100\.ljh.*`Channel name` 'err1'.*'chan1'.*separate inputs"):
        open_input([named("chan1", 0), named("err1", 100)], records=True)


def test_lines_of_a_description_are_no_keys(tmp_path):
    text = "User description of this File:\nTimebase: 1\nChannel: 7\n#End of Header\n#End of Description"
    source = open_input(records_at(tmp_path / "a.ljh", [0, 100], lines=[text]))
    assert {number: info.rate_hz for number, info in source.channels.items()} == {1: pytest.approx(RATE_HZ)}
    np.testing.assert_array_equal(samples_of(source, 1), STREAM[:200])
    with pytest.raises(InputError, match="'Channel' as both '1' and '7'"):
        open_input(records_at(tmp_path / "b.ljh", [0], lines=["Comment:\nChannel: 7"]))
