import struct

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from chainrun.core import InputError
from support.formats import (
    assert_read_or_cleanly_refused,
    open_input,
    pack_records,
    records_of,
    samples_of,
    segments_of,
    vdaq2_bytes,
    vdaq3_bytes,
    whole_records,
    write_ljh,
)

NOISE = np.rint(np.random.default_rng(9).normal(0, 10, 6000)).astype(int)
RECORDS = (3000 + NOISE[:1200].reshape(12, 100)).tolist()
UNEVEN = [record[: 100 - 10 * (number % 3)] for number, record in enumerate(RECORDS)]


def opened(tmp_path, stored, **options):
    (tmp_path / "run.bin").write_bytes(stored)
    return open_input(tmp_path / "run.bin", **options)


def int24(values, order="little"):
    return b"".join(int(value).to_bytes(3, order, signed=True) for value in values)


@pytest.mark.parametrize(
    ("stored", "dtype", "option"),
    [
        ((NOISE + 50).astype(">i2").tobytes(), "int16", "byte_order"),
        (NOISE.astype(">i4").tobytes(), "int32", "byte_order"),
        (NOISE.astype(">f4").tobytes(), "float32", "byte_order"),
        (int24(NOISE + 70_000, "big"), "int24", "byte_order"),
        (NOISE.astype("<i2").tobytes(), "uint16", "dtype"),
        ((NOISE + 2**15).astype("<u2").tobytes(), "int16", "dtype"),
        (int24(NOISE), "uint24", "dtype"),
        ((NOISE + 3000).astype("<i4").tobytes(), "int16", "dtype"),
        ((NOISE + 3000).astype("<i4").tobytes(), "float32", "dtype"),
        ((NOISE.reshape(-1, 2) + np.array([0, 3000])).astype("<i2").tobytes(), "int16", "interleaved"),
        (pack_records(RECORDS, "<HI", lambda number, _: (0xBEEF, number)), "uint16", "record_header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_reading_shows_in_the_samples(tmp_path, stored, dtype, option):
    with pytest.raises(InputError, match=rf"run\.bin.*look misread.*`{option}`"):
        opened(tmp_path, stored, dtype=dtype, sample_rate=1)
    assert opened(tmp_path, stored, dtype=dtype, sample_rate=1, check_samples=False).channels


@pytest.mark.parametrize("order", ["little", "big"])
def test_samples_of_24_bits(tmp_path, order):
    values = NOISE.reshape(-1, 2) + np.array([-(2**23) + 99, 0])
    source = opened(
        tmp_path, int24(values.ravel(), order), dtype="int24", byte_order=order, interleaved=2, sample_rate=1
    )
    for channel in (0, 1):
        np.testing.assert_array_equal(source.read(channel, 7, 3000), values[7:, channel])


HEADER = [
    {"type": "uint16", "equals": "0xBEEF", "name": "sync"},
    {"type": "uint8", "role": "channel"},
    {"type": "uint8", "count": 3},
    {"type": "uint64", "role": "time"},
    {"type": "uint32", "role": "length"},
]
DESCRIBED = {
    "dtype": "int16",
    "byte_order": "big",
    "record_header": HEADER,
    "time_unit": "1 ms",
    "sample_rate": 1000,
}


def described(length=lambda samples: samples, step=1000):
    return pack_records(
        UNEVEN, ">HB3xQI", lambda n, samples: (0xBEEF, 4 + n % 2, step * n, length(samples)), ">i2"
    )


@pytest.mark.parametrize(
    ("unit", "length"),
    [("samples", lambda n: n), ("bytes", lambda n: 2 * n), ("record_bytes", lambda n: 2 * n + 18)],
)
def test_records_as_the_user_describes_them(tmp_path, monkeypatch, unit, length):
    monkeypatch.setattr("chainrun.io.runs.records._PAGE_VALUES", 77)
    source = opened(tmp_path, b"title" + described(length), header_bytes=5, length_unit=unit, **DESCRIBED)
    assert (records_of(source, 4), records_of(source, 5)) == (UNEVEN[::2], UNEVEN[1::2])
    assert segments_of(source, 5)[:2] == [[1000, 1090], [3000, 3100]]


@pytest.mark.parametrize("step", [0, 20, 50])
def test_records_that_touch_or_overlap_stay_whole(tmp_path, step):
    assert whole_records(opened(tmp_path, described(step=step), **DESCRIBED), 4) == UNEVEN[::2]


def test_records_of_one_length_with_alternating_channels_and_a_trailer(tmp_path):
    stored = b"".join(b"head" + np.array([each, each[::-1]], "<u2").T.tobytes() + b"end" for each in RECORDS)
    layout = {"record_header": [{"type": "uint32"}], "record_samples": 100, "record_trailer_bytes": 3}
    source = opened(tmp_path, stored, dtype="uint16", interleaved=2, sample_rate=1, **layout)
    assert records_of(source, 1) == [each[::-1] for each in RECORDS]


def test_a_lost_sync_word_and_a_cut_record_are_named(tmp_path):
    with pytest.raises(InputError, match=r"record 2, at byte 218, has \d+ for its `sync"):
        opened(tmp_path, described()[:218] + described()[219:], **DESCRIBED)
    with pytest.raises(InputError, match=r"it is cut.*11 whole records.*`allow_cut: true`"):
        opened(tmp_path, described()[:-5], **DESCRIBED)
    source = opened(tmp_path, described()[:-5], allow_cut=True, **DESCRIBED)
    assert (records_of(source, 5), len(source.warnings)) == (UNEVEN[1:-1:2], 1)


def compass(mark=0xCAED, energies="HH"):
    def fields(n, length):
        return (n % 2, 3, n * 10**6, *[7] * len(energies), 0x4000, 1, length)

    return struct.pack("<H", mark) + pack_records(RECORDS, f"<HHQ{energies}IBI", fields)


def wavedump(records=RECORDS, dtype="<u2"):
    def fields(n, length):
        return 24 + np.dtype(dtype).itemsize * length, 0, 0, 2, n, (2**31 - 5000 + 1000 * n) % 2**32

    return pack_records(records, "<6I", fields, dtype)


def wavedump2(channels):
    counted = [channels] * (channels > 1)
    header = "<IQIQ" + "i" * len(counted)
    return pack_records(
        RECORDS, header, lambda n, length: (n, 999 * n, length // channels, 8, *counted), "<f4"
    )


@pytest.mark.parametrize(("mark", "energies"), [(0xCAE8, ""), (0xCAED, "HH"), (0xCAEF, "HdH")])
def test_compass(tmp_path, mark, energies):
    source = opened(tmp_path, compass(mark, energies), sample_rate="500 MHz")
    assert (records_of(source, 3), records_of(source, 1003)) == (RECORDS[::2], RECORDS[1::2])
    assert segments_of(source, 1003)[0] == [500, 600]
    with pytest.raises(InputError, match="without waveforms"):
        opened(tmp_path, compass(mark - 8), sample_rate=1)


def test_wavedump(tmp_path):
    source = opened(tmp_path, wavedump(), sample_rate="500 MHz", time_unit="8 ns")
    assert records_of(source, 2) == RECORDS
    assert segments_of(source, 2)[-1] == [44_000, 44_100]
    with pytest.raises(InputError, match="Set `dtype`"):
        opened(tmp_path, wavedump(dtype="<f4"), sample_rate=1)
    assert records_of(opened(tmp_path, wavedump(dtype="<f4"), sample_rate=1, dtype="float32"), 2) == RECORDS


@pytest.mark.parametrize("channels", [1, 4])
def test_wavedump2(tmp_path, channels):
    source = opened(tmp_path, wavedump2(channels))
    assert [info.rate_hz for info in source.channels.values()] == [125e6] * channels
    assert records_of(source, channels - 1) == [each[-100 // channels :] for each in RECORDS]
    assert segments_of(source, channels - 1) == segments_of(source, 0)


def vdaq2(lost=0):
    rows = np.zeros(
        100, [("time", "<u8"), ("count", "<u4"), ("dac2", "<i2"), ("adc1", "<i4"), ("adc3", "<i4")]
    )
    rows["count"] = np.arange(100) + lost * (np.arange(100) > 50)
    rows["dac2"], rows["adc1"], rows["adc3"] = RECORDS[:3]
    return vdaq2_bytes(rows, sum(2**bit for bit in (0, 9, 3, 6, 8, 17)))


def test_vdaq2(tmp_path):
    source = opened(tmp_path, vdaq2())
    assert [samples_of(source, channel).tolist() for channel in (102, 1, 3)] == RECORDS[:3]
    assert [(info.rate_hz, info.auxiliary) for info in source.channels.values()] == [(5e4, False)] * 2 + [
        (5e4, True)
    ]
    assert not source.warnings
    assert "samples may be missing" in opened(tmp_path, vdaq2(lost=5)).warnings[0]


@pytest.mark.parametrize("trailer", [False, True])
@pytest.mark.parametrize("size", [3, 4])
def test_vdaq3(tmp_path, size, trailer):
    data = b"".join(int24([value]) + b"\7" * (size - 3) for value in NOISE)
    source = opened(tmp_path, vdaq3_bytes(data, trailer, sample_size_bytes=size))
    assert source.channels[5].rate_hz == 1e5
    np.testing.assert_array_equal(samples_of(source, 5), 256 * NOISE + 7 * (size - 3))


FILES = {
    "compass": compass(),
    "wavedump": wavedump(),
    "wavedump2": wavedump2(2),
    "vdaq2": vdaq2(),
    "vdaq3": vdaq3_bytes(int24(NOISE[:100]), trailer=True),
}


@pytest.mark.parametrize("reader", FILES)
def test_a_file_with_headers_is_not_taken_for_bare_samples(tmp_path, reader):
    with pytest.raises(InputError, match=f"Set `reader: {reader}`"):
        opened(tmp_path, FILES[reader], reader="binary", dtype="uint8", sample_rate=1)


@pytest.mark.parametrize("dtype", ["int16", "int32"])
def test_bare_samples_are_not_taken_for_headers(tmp_path, dtype):
    for level in (0, 3, 50, 200, 3000, -13_595):
        for noise in (0 * NOISE, NOISE // 10, NOISE):
            source = opened(tmp_path, (level + noise).astype(dtype).tobytes(), dtype=dtype, sample_rate=1)
            np.testing.assert_array_equal(samples_of(source, 0), level + noise)


_JUNK = st.binary(max_size=8) | st.sampled_from(
    [b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0" * 8, b"1e999", b"[" * 8]
)


@pytest.mark.parametrize("reader", [*FILES, "binary"])
@settings(max_examples=120)
@given(
    st.integers(0, 30) | st.integers(0, 260),
    st.integers(0, 8),
    _JUNK,
    st.none() | st.integers(1, 300),
    st.booleans(),
)
def test_a_damaged_header_is_read_or_cleanly_refused(
    tmp_path_factory, reader, place, removed, junk, kept, allow_cut
):
    path, stored = tmp_path_factory.getbasetemp() / "damaged.bin", FILES.get(reader) or described()
    path.write_bytes((stored[:place] + junk + stored[place + (removed or len(junk)) :])[:kept])
    options = {
        "binary": DESCRIBED,
        "compass": {"sample_rate": 5e8},
        "wavedump": {"sample_rate": 5e8, "time_unit": 8e-9},
    }
    assert_read_or_cleanly_refused(path, reader=reader, allow_cut=allow_cut, **options.get(reader, {}))


def test_recordings_of_digitisers(test_data):
    folder = test_data / "digitisers"
    for name, rate_hz in {"one_channel_WD1.dat": 5e8, "one_channel_LECROYWS4054HD.csv": 125e6}.items():
        decoded = (folder / name).with_suffix(".h5")
        with pytest.importorskip("h5py").File(decoded) as file:
            expected = file["RAW/rwf"]["rwf"]
        for path in (folder / name, decoded):
            source = open_input(path, sample_rate=rate_hz)
            (channel,) = source.channels
            assert {stop - start for start, stop in segments_of(source, channel)} == {expected.shape[1]}
            found = records_of(source, channel)
            np.testing.assert_array_equal(np.array(found, expected.dtype).ravel(), expected.ravel())
    stored = np.fromfile(folder / "compass_test_data.BIN", [("header", "V25"), ("x", "<u2", 1000)], offset=2)
    source = open_input(folder / "compass_test_data.BIN", sample_rate="500 MHz")
    assert [records_of(source, n) for n in (0, 1)] == [stored["x"][n::2].tolist() for n in (0, 1)]


@pytest.mark.parametrize("settings", [(), (0x8000, 0), (0, 517)])
def test_wavedump_with_the_longer_header_of_the_x742(tmp_path, settings):
    words = 6 + len(settings)
    stored = pack_records(
        RECORDS, f"<{words}I", lambda n, length: (4 * (words + length), 31, 0, 2, n, n, *settings), "<f4"
    )
    assert records_of(opened(tmp_path, stored, sample_rate=1, dtype="float32"), 2) == RECORDS


def test_a_compass_run_in_several_files(tmp_path):
    stored, paths = compass(), [tmp_path / name for name in ("quiet.BIN", "run.BIN", "run_1.BIN")]
    half = len(stored) // 2 + 1
    for path, part in zip(paths, (stored[:2], stored[:half], stored[half:]), strict=True):
        path.write_bytes(part)
    source = open_input(paths, sample_rate="500 MHz")
    assert (records_of(source, 3), records_of(source, 1003)) == (RECORDS[::2], RECORDS[1::2])
    assert not source.warnings
    with pytest.raises(InputError, match=r"run_1\.BIN.*together with the first file"):
        open_input(paths[2], "compass", sample_rate=1)


@pytest.mark.parametrize("lost_bytes", [0, 40])
@pytest.mark.parametrize("reader", ["compass", "wavedump", "wavedump2", "binary", "ljh"])
def test_zeros_after_a_crash_are_a_cut(tmp_path, reader, lost_bytes):
    options = {"reader": reader} | {"compass": {"sample_rate": 1e9}, "wavedump": {"sample_rate": 1}}.get(
        reader, {}
    )
    if reader == "binary":
        options |= {"record_header": [{"type": "uint32", "role": "channel"}], "record_samples": 100}
        options |= {"dtype": "uint16", "sample_rate": 1}
        stored = pack_records(RECORDS, "<I", lambda *_: [1])
    else:
        stored = FILES.get(reader) or write_ljh(tmp_path / "a.ljh", RECORDS, 1000).read_bytes()
    whole = opened(tmp_path, stored, records=True, **options)
    expected = {number: whole_records(whole, number) for number in whole.channels}
    for number in {"compass": [1003], "wavedump2": [0, 1]}.get(reader, expected) if lost_bytes else ():
        expected[number].pop()
    crashed = stored[: len(stored) - lost_bytes] + bytes(600_000)
    with pytest.raises(InputError, match=r"it is cut.*zeros as after a crash.*`allow_cut: true`"):
        opened(tmp_path, crashed, **options)
    source = opened(tmp_path, crashed, allow_cut=True, records=True, **options)
    assert {number: whole_records(source, number) for number in source.channels} == expected
