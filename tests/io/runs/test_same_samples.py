import multiprocessing
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from chainrun.core import InputError
from chainrun.core.running.provenance import jsonable
from chainrun.io import FileContent, FileReader, Track
from chainrun.io.runs import files, pages
from chainrun.io.runs.arrays import ArrayReader
from chainrun.io.text import table as text_table
from support.formats import FORMATS, open_input, samples_of, segments_of

SAMPLES = np.random.default_rng(1).integers(0, 2**15, 70_000, np.int32)


@pytest.fixture(params=FORMATS)
def made(request, tmp_path):
    return FORMATS[request.param](tmp_path, SAMPLES, 125.0)


def first_path(made):
    return made["path"][0] if isinstance(made["path"], list) else made["path"]


def test_every_format_gives_the_same_samples(made, monkeypatch):
    monkeypatch.setattr(files, "_MOST_BYTES_AT_ONCE", 5000)
    monkeypatch.setattr(text_table, "PAGE_CHARACTERS", 30_000)
    source = pickle.loads(pickle.dumps(open_input(**made)))
    assert segments_of(source, 0) == [[0, len(SAMPLES)]]
    assert source.channels[0].rate_hz == 125
    assert not source.channels[0].metadata
    assert not source.tables
    spans = np.sort(np.random.default_rng(2).integers(0, len(SAMPLES), (12, 2)))
    for start, stop in [*spans, (0, len(SAMPLES)), (999, 1001), (5, 5)]:
        samples = source.read(0, start, stop)
        assert samples.dtype.isnative
        np.testing.assert_array_equal(samples, SAMPLES[start:stop])


def test_the_options_that_were_found_read_the_same(made):
    source = open_input(**(made | open_input(**made).found_options))
    np.testing.assert_array_equal(samples_of(source, 0), SAMPLES)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_readers_do_not_disturb_each_other(made):
    source = open_input(**made)
    source.read(0, 0, 10)

    def check(seed):
        for start in np.random.default_rng(seed).integers(0, 60_000, 10):
            assert np.array_equal(source.read(0, start, start + 9000), SAMPLES[start : start + 9000])

    children = [multiprocessing.get_context("fork").Process(target=check, args=(seed,)) for seed in (1, 2)]
    for child in children:
        child.start()
    for child in children:
        child.join()
    assert [child.exitcode for child in children] == [0, 0]


@pytest.mark.parametrize("kept", [0, 7, -3])
def test_an_empty_or_cut_file_is_named(made, kept):
    path = first_path(made)
    if path.suffix == ".csv" and kept < 0:
        kept = path.read_bytes().rindex(b",")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=rf"{path.name}.*(empty|cut|no samples|no column|cells)"):
        open_input(**made)


@pytest.mark.parametrize("suffix", [".root", ".ljh", ".npy", ".h5", ".csv"])
def test_a_foreign_file_is_named(tmp_path, suffix):
    path = tmp_path / f"photo{suffix}"
    path.write_bytes(b"\xff\xd8\xff" + np.random.default_rng(3).bytes(9000))
    with pytest.raises(InputError, match=path.name) as caught:
        open_input(path, sample_rate=1)
    assert "\n" not in str(caught.value)


def test_a_file_that_changes_during_the_run_is_named(made):
    source = open_input(**made)
    with first_path(made).open("ab") as handle:
        handle.write(b"\0\0")
    pages._cache.clear()
    with pytest.raises(InputError, match=rf"{first_path(made).name}.*changed"):
        samples_of(source, 0)


def test_a_rate_is_neither_guessed_nor_overruled(made):
    if made.pop("sample_rate", None):
        with pytest.raises(InputError, match=r"[Ss]et `sample_rate`"):
            open_input(**made)
    else:
        with pytest.raises(InputError, match=r"125 Hz.*`sample_rate` is 1000 Hz"):
            open_input(**made, sample_rate="1 kHz")


def test_a_new_reader_gets_the_common_options(tmp_path):
    class BytesReader(FileReader):
        name = "bytes"

        def open_file(self, path):
            return FileContent({0: Track(samples=np.fromfile(path, np.uint8))})

    paths = [tmp_path / "a", tmp_path / "b"]
    paths[0].write_bytes(b"\1\2")
    paths[1].write_bytes(b"\3")
    source = BytesReader(sample_rate="2 kHz", channel=7, adc_per_kev={7: 15}, adc_max=200).open(paths)
    assert source.read(7, 0, 3).tolist() == [1, 2, 3]
    assert source.channels[7].rate_hz == 2000
    assert source.channels[7].metadata == {"adc_per_kev": 15, "adc_max": 200}


def test_arrays_in_memory():
    both = ArrayReader(samples=np.stack([SAMPLES, -SAMPLES]), sample_rate=1, auxiliary=[1]).open([])
    assert [info.auxiliary for info in both.channels.values()] == [False, True]
    assert not both.numbered
    assert not both.read(1, 0, 9).flags.writeable
    np.testing.assert_array_equal(samples_of(both, 1), -SAMPLES)
    masked = ArrayReader(samples={4: np.ma.masked_equal([1, 2, 3], 2)}, sample_rate=1).open([])
    np.testing.assert_array_equal(samples_of(masked, 4), [1, np.nan, 3])
    records = ArrayReader(samples=SAMPLES[:20].reshape(2, 10), sample_rate=1, records=True).open([])
    assert segments_of(records, 0) == [[0, 10], [11, 21]]


def test_the_provenance_tells_arrays_apart_without_holding_them():
    one, other = (str(jsonable(ArrayReader(samples=each))) for each in (SAMPLES, SAMPLES[::-1]))
    assert one != other
    assert len(one) < 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": np.zeros((100, 2))}, "transpose"),
        ({"samples": ["a"]}, "integers or floats"),
        ({"samples": [[1], [1, 2]]}, "differ in length"),
        ({"samples": []}, "no samples"),
        ({"samples": {"a": [1]}}, "channel numbers"),
        ({"samples": np.zeros((2, 9)), "channel": 3}, "lone channel"),
        ({"samples": [1], "adc_per_kev": {3: 1}}, "names channel 3"),
        ({"samples": [1], "adc_min": 5, "adc_max": 5}, "not below"),
    ],
)
def test_bad_arrays_and_options(options, message):
    with pytest.raises(InputError, match=message):
        ArrayReader(sample_rate=1, **options).open([])


@pytest.mark.parametrize("kind", ["C", "F", "hdf5"])
@pytest.mark.parametrize(
    "axes",
    [
        ["channel", "sample"],
        ["sample", "channel"],
        ["record", "channel", "sample"],
        ["sample", "channel", "record"],
    ],
)
def test_any_order_of_axes(tmp_path, axes, kind):
    expected = SAMPLES[:6000].reshape(2, 3, 1000)
    usual = ["channel", "record", "sample"] if "record" in axes else ["channel", "sample"]
    stored = (expected if "record" in axes else expected.reshape(2, -1)).transpose(
        [usual.index(a) for a in axes]
    )
    path = tmp_path / ("run.h5" if kind == "hdf5" else "run.npy")
    if kind == "hdf5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file["adc"] = stored
    else:
        np.save(path, np.asarray(stored, ">i4", order=kind))
    source = open_input(path, sample_rate=1, axes=axes if "record" in axes else None)
    assert len(segments_of(source, 1)) == (3 if "record" in axes else 1)
    np.testing.assert_array_equal(samples_of(source, 1), expected[1].ravel())
    joined = open_input(path, sample_rate=1, axes=axes, records=False)
    np.testing.assert_array_equal(joined.read(0, 500, 2900), expected[0].ravel()[500:2900])


def test_an_array_with_two_readings_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", SAMPLES.reshape(70, 1000))
    with pytest.raises(InputError, match="Set `axes`"):
        open_input(tmp_path / "a.npy", sample_rate=1)
    assert len(segments_of(open_input(tmp_path / "a.npy", sample_rate=1, records=True), 0)) == 70


def test_rows_are_not_silently_taken_for_channels(tmp_path):
    np.save(tmp_path / "ten.npy", SAMPLES[:60_000].reshape(10, 6000))
    with pytest.raises(InputError, match="Set `axes`"):
        open_input(tmp_path / "ten.npy", sample_rate=1)
    np.save(tmp_path / "two.npy", SAMPLES.reshape(2, -1))
    assert "2 rows were taken for channels" in open_input(tmp_path / "two.npy", sample_rate=1).notes[0]


def test_pickled_objects_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(InputError, match="plain array"):
        open_input(tmp_path / "a.npy", sample_rate=1)


def test_interleaved_binary(test_data):
    (path,) = (test_data / "mkid").glob("*.bin")
    with pytest.raises(InputError, match="Set `dtype`"):
        open_input(path, sample_rate="1 MHz")
    source = open_input(path, sample_rate="1 MHz", dtype="float64", byte_order="big", interleaved=2)
    np.testing.assert_array_equal(samples_of(source, 1), np.fromfile(path, ">f8")[1::2])


def test_hdf5_datasets_are_named_when_there_is_a_choice(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file["phonon"], file["light"] = SAMPLES, -SAMPLES
    with pytest.raises(InputError, match=r"light, phonon\. Set `dataset`"):
        open_input(tmp_path / "a.h5", sample_rate=1)
    source = open_input(tmp_path / "a.h5", sample_rate=1, dataset={3: "phonon", 8: "light"})
    np.testing.assert_array_equal(samples_of(source, 8), -SAMPLES)


def test_registering_imports_nothing_heavy(tmp_path):
    code = (
        "import sys, chainrun.io.registration as r; r.chainrun_readers();"
        "sys.exit(bool({'uproot', 'awkward', 'h5py', 'nptdms', 'fsspec'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


def test_the_examples_in_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    manual = (Path(__file__).parents[3] / "docs/inputs.md").read_text(encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(code, names)
    assert open_input("noise.root").channels[7].metadata == {"adc_per_kev": 15}
    Path("a.daq").write_bytes(np.float64(50).tobytes() + np.int16([1, -2]).tobytes())
    source = names["DaqReader"]().open([Path("a.daq")])
    assert (source.channels[0].rate_hz, source.read(0, 0, 2).tolist()) == (50, [1, -2])
