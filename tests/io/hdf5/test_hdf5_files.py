import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st

from chainrun.core import InputError
from support.formats import assert_read_or_cleanly_refused, open_input, records_of, samples_of, segments_of

h5py = pytest.importorskip("h5py")
RECORDS = np.random.default_rng(3).integers(0, 999, (12, 100), np.uint16)
ROWS = np.arange(12)


def write(path, datasets, attributes=None):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        for name, stated in (attributes or {}).items():
            file[name].attrs.update(stated)
    return path


def write_lh5(path, tables, values_attributes=None):
    """Each table from its name and the datasets in it that differ from the usual."""
    datasets, attributes = {}, {}
    for name, own in tables.items():
        usual = {
            "timestamp": ROWS * 1e-3,
            "energy": ROWS,
            "waveform/dt": np.full(12, 16.0),
            "waveform/t0": ROWS * 16.0,
        }
        datasets |= {f"{name}/{key}": values for key, values in (usual | own).items()}
        attributes |= {
            name: {"datatype": "table{timestamp,energy,waveform}"},
            f"{name}/timestamp": {"units": "s"},
            f"{name}/waveform": {"datatype": "table{t0,dt,values}"},
            f"{name}/waveform/values": values_attributes or {},
            **{f"{name}/waveform/{key}": {"units": "ns"} for key in ("dt", "t0")},
        }
    return write(path, datasets, attributes)


def test_lh5_with_a_channel_column(tmp_path):
    path = write_lh5(tmp_path / "a.lh5", {"geds/raw": {"waveform/values": RECORDS, "channel": 40 + ROWS % 3}})
    for dataset in (None, "geds/raw/waveform", "/geds/raw/waveform/values"):
        source = open_input(path, dataset=dataset)
        assert [records_of(source, 40 + n) for n in range(3)] == [RECORDS[n::3].tolist() for n in range(3)]
        assert (source.channels[41].rate_hz, segments_of(source, 41)[0]) == (62.5e6, [62_501, 62_601])


def test_lh5_with_a_table_for_each_channel(tmp_path):
    tables = {f"ch{n}/raw": {"waveform/values": RECORDS + n, "channel": 0 * ROWS} for n in (7, 1084)}
    source = open_input(write_lh5(tmp_path / "a.lh5", tables))
    assert [records_of(source, n) for n in (7, 1084)] == [(RECORDS + n).tolist() for n in (7, 1084)]


def ragged(ends):
    return {
        "raw": {"waveform/values/flattened_data": RECORDS.ravel(), "waveform/values/cumulative_length": ends}
    }


def test_lh5_with_records_of_several_lengths(tmp_path):
    ends = np.cumsum(94 + ROWS)
    source = open_input(write_lh5(tmp_path / "a.lh5", ragged(ends)))
    assert records_of(source, 0) == [each.tolist() for each in np.split(RECORDS.ravel(), ends)[:-1]]


@given(st.integers(0, 11), st.integers(-(2**63), 2**63 - 1) | st.integers(0, 1300))
def test_damaged_lengths_are_read_or_cleanly_refused(tmp_path_factory, row, end):
    ends = np.where(row == ROWS, end, 100 * ROWS + 100)
    assert_read_or_cleanly_refused(write_lh5(tmp_path_factory.getbasetemp() / "damaged.lh5", ragged(ends)))


def test_an_encoded_waveform_is_refused_by_name(tmp_path):
    stated = {"datatype": "array_of_encoded_equalsized_arrays<1,1>{real}", "codec": "radware_sigcompress"}
    path = write_lh5(
        tmp_path / "a.lh5", {"raw": {"waveform/values/encoded_data/flattened_data": RECORDS.ravel()}}, stated
    )
    with pytest.raises(InputError, match=r"'raw/waveform/values'.*encoded by 'radware_sigcompress'"):
        open_input(path)


def test_lh5_recordings(test_data):
    paths = sorted((test_data / "lh5").glob("*.lh5"))
    assert len(paths) == 4
    for path in paths:
        if "dsp" in path.name:
            with pytest.raises(InputError, match="no waveform"):
                open_input(path)
            continue
        source, expected = open_input(path), {}
        with h5py.File(path) as file:
            for name, group in file.items():
                for channel, record in zip(group["raw/channel"], group["raw/waveform/values"], strict=True):
                    expected.setdefault(channel if name == "geds" else int(name[2:]), []).append(
                        record.tolist()
                    )
        assert {number: records_of(source, number) for number in source.channels} == expected
        assert {info.rate_hz for info in source.channels.values()} == {62.5e6}


@pytest.mark.parametrize("compound", [True, False])
def test_records_with_columns(tmp_path, compound):
    columns = {"channel": ROWS % 2, "timestamp": 1000 * ROWS, "energy": ROWS, "adc": RECORDS}
    table = np.zeros(12, [(name, each.dtype, each.shape[1:]) for name, each in columns.items()])
    for name, each in columns.items():
        table[name] = each
    path = write(tmp_path / "a.h5", {"events": table} if compound else columns)
    source = open_input(path, sample_rate=1000, time_unit="1 ms", records=None if compound else True)
    assert records_of(source, 1) == RECORDS[1::2].tolist()
    assert segments_of(source, 1)[0] == [1000, 1100]


def test_a_field_of_a_compound_stream(tmp_path):
    path = write(tmp_path / "a.h5", {"log": np.rec.fromarrays(RECORDS[:2], names="heat,light")})
    with pytest.raises(InputError, match="log/heat, log/light"):
        open_input(path, sample_rate=1)
    assert records_of(open_input(path, sample_rate=1, dataset="log/light"), 0) == [RECORDS[1].tolist()]


def test_pytesdaq_has_a_dataset_for_each_event(tmp_path):
    events = {f"adc1/event_{n + 1}": [each, each + 1] for n, each in enumerate(RECORDS)}
    stated = {"adc1": {"sample_rate": 1_250_000, "adc_channel_indices": [0, 4]}}
    path = write(tmp_path / "a.hdf5", events, stated)
    source = open_input(path)
    assert (source.channels[4].rate_hz, source.found_options) == (1.25e6, {"dataset": "adc1/event_*"})
    assert records_of(source, 4) == (RECORDS + 1).tolist()
    np.testing.assert_array_equal(open_input(path, records=False).read(0, 50, 1150), RECORDS.ravel()[50:1150])
    del events["adc1/event_5"]
    with pytest.raises(InputError, match="missing after number 4"):
        open_input(write(tmp_path / "b.hdf5", events, stated), records=False)


def test_wildcards(tmp_path):
    datasets = {
        f"event_{n}/ch{channel}": each + channel for n, each in enumerate(RECORDS) for channel in (2, 3)
    }
    datasets |= {f"{name}{n}/adc": each for n, each in enumerate(RECORDS) for name in ("det", "trace")}
    path = write(tmp_path / "a.h5", datasets)

    def opened(dataset, **options):
        return open_input(path, sample_rate=1, dataset=dataset, **options)

    assert records_of(opened("event_*/ch*"), 3) == (RECORDS + 3).tolist()
    assert records_of(opened("det*/adc"), 11) == [RECORDS[11].tolist()]
    with pytest.raises(InputError, match="Set `each_dataset`"):
        opened("trace*/adc")
    assert records_of(opened("trace*/adc", each_dataset="record"), 0) == RECORDS.tolist()
    assert records_of(opened("trace*/adc", each_dataset="channel"), 10) == [RECORDS[10].tolist()]


@pytest.mark.parametrize(
    ("second", "mapped", "message"),
    [
        ({"w": RECORDS[1]}, 2, None),
        (None, 2, r"source file .*1\.h5 is missing"),
        ({"other": RECORDS[1]}, 2, r"'w' in .*1\.h5 is missing or short"),
        ({"w": RECORDS[1, :50]}, 2, r"'w' in .*1\.h5 is missing or short"),
        ({"w": RECORDS[1]}, 1, "100 of its values have no source"),
    ],
)
def test_a_virtual_dataset_needs_all_of_its_sources(tmp_path, second, mapped, message):
    layout = h5py.VirtualLayout((200,), "u2")
    for part in range(mapped):
        layout[100 * part : 100 * part + 100] = h5py.VirtualSource(f"{part}.h5", "w", (100,))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("w", layout)
    write(tmp_path / "0.h5", {"w": RECORDS[0]})
    if second:
        write(tmp_path / "1.h5", second)
    if message is None:
        np.testing.assert_array_equal(
            samples_of(open_input(tmp_path / "all.h5", sample_rate=1), 0), RECORDS[:2].ravel()
        )
        return
    with pytest.raises(InputError, match=message):
        open_input(tmp_path / "all.h5", sample_rate=1)


def test_what_was_never_written_gets_a_warning(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("w", (1000,), "u2", chunks=(100,))[:100] = RECORDS[0]
    assert "never written" in open_input(tmp_path / "a.h5", sample_rate=1).warnings[0]


def test_a_compression_plugin_is_used_or_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("w", data=np.arange(5000), **pytest.importorskip("hdf5plugin").Zstd())
    code = (
        "import pathlib, sys; from chainrun.io.hdf5.reader import Hdf5Reader; {}"
        "print(Hdf5Reader(sample_rate=1).open([pathlib.Path('a.h5')]).read(0, 4998, 5000))"
    )
    for blocked, expected in {
        "": "[4998 4999]",
        "sys.modules['hdf5plugin'] = None;": "chainrun[hdf5]",
    }.items():
        said = subprocess.run(
            [sys.executable, "-c", code.format(blocked)], cwd=tmp_path, capture_output=True, text=True
        )
        assert expected in said.stdout + said.stderr


@pytest.mark.parametrize(
    ("names", "channels"),
    [
        (["batch7"], [3]),
        (["chunk7", "chunk8"], [3, 4]),
        (["ch7"], [7]),
        (["adcCh7"], [7]),
        (["raw_channel_7", "raw_channel_8"], [7, 8]),
    ],
)
def test_only_the_name_of_a_channel_stands_over_the_column(tmp_path, names, channels):
    tables = {
        f"{name}/raw": {"waveform/values": RECORDS, "channel": np.full(12, 3 + n)}
        for n, name in enumerate(names)
    }
    assert (
        list(open_input(write_lh5(tmp_path / "a.lh5", tables), dataset="*/raw/waveform").channels) == channels
    )


@pytest.mark.parametrize("empty", [1, 2])
def test_a_table_with_no_rows_is_left_out(tmp_path, empty):
    tables = {f"ch{n}/raw": {"waveform/values": RECORDS + n} for n in (1, 2, 3)}
    columns = dict.fromkeys(["timestamp", "energy", "waveform/dt", "waveform/t0"], np.empty(0))
    tables[f"ch{empty}/raw"] = {"waveform/values": RECORDS[:0], **columns}
    source = open_input(write_lh5(tmp_path / "a.lh5", tables))
    assert {n: records_of(source, n) for n in source.channels} == {
        n: (RECORDS + n).tolist() for n in (3 - empty, 3)
    }


def dump(path, times_s):
    """Six events of 1 s from pytesdaq."""
    events = {f"adc1/event_{n + 1}": [each] for n, each in enumerate(RECORDS[:6])}
    stated = {
        name: {"event_time": 1_700_000_000 + time_s} for name, time_s in zip(events, times_s, strict=True)
    }
    return write(path, events, stated | {"adc1": {"sample_rate": 100, "adc_channel_indices": [0]}})


@pytest.mark.parametrize("times_s", [ROWS[:6], [0, 2, 2, 3, 5, 5], [0, 1.03, 2.01, 3.2, 4, 5]])
def test_a_missing_dump_of_pytesdaq_leaves_a_gap(tmp_path, times_s):
    paths = [dump(tmp_path / f"{n}.hdf5", np.add(times_s, 6 * n)) for n in (0, 1, 3)]
    source = open_input(paths, records=False)
    assert (segments_of(source, 0), source.warnings) == ([[0, 1200], [1800, 2400]], ())
    with pytest.raises(InputError, match="copy of the other"):
        open_input([paths[0], dump(tmp_path / "copy.hdf5", times_s)], records=False)


def test_event_times_that_stand_still_place_nothing(tmp_path):
    paths = [dump(tmp_path / f"{n}.hdf5", [0] * 6) for n in (0, 1)]
    assert segments_of(open_input(paths, records=False), 0) == [[0, 1200]]


@pytest.mark.parametrize("name", ["w", "raw/waveform/values", "raw/waveform/dt"])
@pytest.mark.parametrize(
    ("shape", "chunks"), [((10**6, 100), (10, 100)), ((10**6, 100), None), ((10**7, 0), None)]
)
def test_a_dataset_that_claims_far_more_than_it_stores_is_refused(tmp_path, name, shape, chunks):
    path = write_lh5(tmp_path / "a.lh5", {"raw": {"waveform/values": RECORDS}})
    with h5py.File(path, "a") as file:
        file.pop(name, None)
        file.create_dataset(name, shape, "i2", chunks=chunks)
    with pytest.raises(InputError, match=f"'{name}': it claims the shape"):
        open_input(path, dataset=name.removesuffix("/dt"), records=True, sample_rate=62.5e6)
