import numpy as np
import pytest

from chainrun.core import Channel
from chainrun.core.cli import main
from chainrun.io import open_input, write_native
from support.formats import FORMATS, pack_records, write_ljh, write_trees, write_wforms

RECORDS = np.random.default_rng(2).integers(900, 999, (12, 100), np.uint16)
TIMES = 1000 * np.arange(12) ** 2


def has_clock(*given, **options):
    (info,) = open_input(*given, **options).channels.values()
    assert Channel(info, "data", "step", print).has_clock is info.has_clock
    assert "has_clock" not in info.metadata
    return info.has_clock


@pytest.mark.parametrize("name", FORMATS)
def test_a_stream_has_a_clock(tmp_path, name):
    assert has_clock(**FORMATS[name](tmp_path, RECORDS.ravel()[:1000], 125.0))


def test_records_in_arrays_have_no_clock(tmp_path):
    np.save(tmp_path / "a.npy", RECORDS)
    assert not has_clock(RECORDS, sample_rate=1, records=True)
    assert not has_clock(tmp_path / "a.npy", sample_rate=1, axes=["record", "sample"])
    assert has_clock(tmp_path / "a.npy", sample_rate=1, axes=["record", "sample"], records=False)


@pytest.mark.parametrize("timed", [False, True])
def test_records_in_files_have_a_clock_only_if_their_times_are_used(tmp_path, timed):
    options = {"sample_rate": 1000, "time_unit": "1 ms" if timed else None}
    (tmp_path / "a.bin").write_bytes(pack_records(RECORDS, "<I", lambda n, _: [TIMES[n]]))
    layout = {"record_header": [{"type": "uint32", "role": "time"}], "record_samples": 100, "dtype": "uint16"}
    assert has_clock(tmp_path / "a.bin", **layout, **options) is timed
    assert has_clock(write_wforms(tmp_path / "a.root", RECORDS, times=TIMES), **options) is timed
    np.savetxt(tmp_path / "a.csv", np.c_[TIMES, RECORDS], "%d", ",", header="time,samples", comments="")
    assert has_clock(tmp_path / "a.csv", **options) is timed
    assert has_clock(write_ljh(tmp_path / "a.ljh", RECORDS, 1000, TIMES * timed), records=True) is timed


@pytest.mark.parametrize("records", [False, True])
def test_the_native_layout_keeps_the_mark_and_inspect_tells_of_it(tmp_path, capsys, records):
    write_native(tmp_path / "a.root", RECORDS if records else RECORDS.ravel(), 125, records=records)
    assert has_clock(tmp_path / "a.root") is not records
    main(["--inspect", str(tmp_path / "a.root")])
    assert ("has no clock" in capsys.readouterr().out) is records


def test_a_table_has_a_clock_only_if_it_has_sample_numbers(tmp_path):
    path = write_trees(tmp_path / "a.root", timed={"sample": TIMES}, plain={"energy_kev": 1.0 * TIMES})
    assert has_clock(path, table="timed")
    assert not has_clock(path, table="plain")
