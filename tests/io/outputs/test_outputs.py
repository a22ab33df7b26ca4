import errno
import io
import json
import pickle
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import uproot
from scipy.stats import beta

from chainrun.core import Curve, InputError, PassFraction, Table
from chainrun.core.model.errors import OutputError
from chainrun.io import open_output, write_native
from chainrun.io.registration import (
    chainrun_export,
    chainrun_load_curve,
    chainrun_provenance,
    chainrun_writer,
)
from chainrun.io.root import tables as root_tables
from support.formats import open_input, samples_of, segments_of, write_blocks, write_trees

FAR = 2**33
PULSE = Curve("Pulse", "Time [s]", "Height [ADC]", np.arange(4) / 125, np.array([0.0, 1.0, 0.5]))


def write_output(path, **provenance):
    with path.open("w+b") as handle:
        writer = chainrun_writer(handle)
        for sample in range(10):
            row = Table(
                channel=np.int32([1]), sample=[FAR + sample], heater=[sample < 3], small=np.int8([-3])
            )
            writer.append("events", row)
        writer.append("vetoes", Table(channel=np.int32([1]), start=[FAR - 50], stop=[FAR + 50], reason=[2]))
        summary = Table(
            channel=[1, 2, 3], status=[0, 0, 4], sample_rate_hz=[125.0] * 3, live_time_s=[9.0, 8, 0]
        )
        writer.append("summary", summary)
        writer.put("ch1/average_pulse", PULSE)
        counts = np.array([3, 9]), np.array([10, 10])
        writer.put(
            "ch1/heater_efficiency", PassFraction("Scan", "Energy [keV]", np.array([0, 1.0, 5]), *counts)
        )
        writer.put("provenance", json.dumps({"format_version": 1, "chain": "µ<", **provenance}))
        writer.close()
        assert not handle.closed
    return path


@pytest.fixture
def output(tmp_path):
    return write_output(tmp_path / "out.root", simulated=True)


def test_open_output(output):
    opened = open_output(output)
    assert opened.events["sample"].tolist() == list(range(FAR, FAR + 10))
    assert opened.efficiency is None
    assert opened.channels == [1, 2, 3]
    assert opened.provenance["chain"] == chainrun_provenance(output)["chain"] == "µ<"
    results = opened.results(1)
    assert results["average_pulse"].values().tolist() == [0, 1, 0.5]
    assert results["average_pulse"].axes[0].label == "Time [s]"
    assert results["heater_efficiency"].passed.values().tolist() == [3, 9]
    assert opened.results(3) == {}
    with pytest.raises(KeyError, match="Did you mean 'events'"):
        opened["event"]
    with uproot.open(output) as file:
        assert file["events"].classname == "TTree"
        assert file["events/sample"].num_baskets == 1


def test_newer_and_foreign_files_are_refused(tmp_path):
    newer = write_output(tmp_path / "new.root", format_version=2)
    for opener in (open_output, open_input):
        with pytest.raises(InputError, match=r"format 2.*Upgrade"):
            opener(newer)
    foreign = write_trees(tmp_path / "a.root", events={"x": [1]})
    with pytest.raises(InputError, match="not an output"):
        open_output(foreign)
    (tmp_path / "notes").write_text("root")
    assert [chainrun_provenance(path) for path in (foreign, tmp_path / "notes", tmp_path / "none")] == [
        None
    ] * 3


IN_ROOT = """
import json, ROOT
file, native = ROOT.TFile("out.root"), ROOT.TFile("native.root")
events = ROOT.RDataFrame("events", file)
scan, pulse = file.Get("ch1/heater_efficiency"), file.Get("ch1/average_pulse")
print(json.dumps({
    "events": {name: values.tolist() for name, values in events.AsNumpy(["heater", "small"]).items()},
    "pulse": [pulse.ClassName(), pulse.GetBinContent(2), pulse.GetYaxis().GetTitle()],
    "scan": [scan.GetEfficiency(1), scan.GetEfficiencyErrorLow(1)],
    "version": json.loads(str(file.Get("provenance").GetString()))["format_version"],
    "stream": [sum(entry.samples) for entry in native.Get("stream")],
}))
"""


@pytest.mark.skipif(not find_spec("ROOT"), reason="needs CERN ROOT")
def test_cern_root_reads_what_we_write(output):
    write_native(output.parent / "native.root", np.arange(1000), 125)
    done = subprocess.run([sys.executable, "-c", IN_ROOT], cwd=output.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert seen["events"]["heater"] == [True] * 3 + [False] * 7
    assert seen["events"]["small"] == [-3] * 10
    assert (seen["version"], seen["stream"]) == (1, [499_500])
    assert seen["pulse"] == ["TH1D", 1.0, "Height [ADC]"]
    assert seen["scan"] == pytest.approx([0.3, 0.3 - beta.ppf(0.158655, 3, 8)], abs=1e-5)


@pytest.mark.parametrize(
    ("first", "later"),
    [(np.int32([1]), [2**31]), ([1], [0.5]), (np.float32([1]), [0.1]), ([1.0], [2**60 + 1]), ([True], [2])],
)
def test_nothing_is_narrowed_in_silence(first, later):
    writer = chainrun_writer(io.BytesIO())
    writer.append("events", Table(x=first))
    with pytest.raises(OutputError, match="column 'x' of 'events'"):
        writer.append("events", Table(x=later))


def test_text_columns_and_repeated_names_are_refused():
    writer = chainrun_writer(io.BytesIO())
    with pytest.raises(OutputError, match="integers, floats and booleans"):
        writer.append("events", Table(x=["a"]))
    writer.put("ch1/pulse", PULSE)
    with pytest.raises(OutputError, match="both called"):
        writer.put("ch1/pulse", PULSE)


@pytest.mark.parametrize("room", [100, 5000, 200_000])
def test_a_full_disk_raises_its_own_error(room):
    class SmallDisk(io.BytesIO):
        def write(self, data):
            if self.tell() + len(data) > room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    def write():
        writer = chainrun_writer(SmallDisk())
        writer.append("events", Table(x=np.random.default_rng(0).random(30_000)))
        writer.close()

    with pytest.raises(OSError, match="No space"):
        write()


def test_export_keeps_gaps_scales_and_flags(tmp_path):
    long = np.arange(600_000, dtype=np.int32)
    flags = {"channel": [2], "sample": [FAR + 4], "energy_kev": [2.5]}
    path = write_blocks(
        tmp_path / "a.root", [(1, 0, long), (2, FAR, long[:9]), (2, FAR + 20, long[:5])], heater=flags
    )
    source = open_input(path, adc_per_kev={1: 15}, auxiliary=[2])
    source.simulated = True
    with (tmp_path / "b.root").open("w+b") as handle:
        assert chainrun_export(source, handle)
    copy = open_input(tmp_path / "b.root")
    assert copy.simulated
    for number, info in source.channels.items():
        assert segments_of(copy, number) == segments_of(source, number)
        assert (copy.channels[number].metadata, copy.channels[number].auxiliary) == (
            info.metadata,
            info.auxiliary,
        )
        np.testing.assert_array_equal(samples_of(copy, number), samples_of(source, number))
    assert copy.read_table("heater", 2, FAR, FAR + 5)["energy_kev"].tolist() == [2.5]


def test_write_native_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "a.root"
    write_native(path, [1, 2], "1 kHz")
    with pytest.raises(OutputError, match="overwrite=True"):
        write_native(path, [3], 1)
    with pytest.raises(InputError, match="sample_rate"):
        write_native(path, [3], "1 keV", overwrite=True)

    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OutputError, match="No space"):
        write_native(path, [3], 1, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert samples_of(open_input(path), 0).tolist() == [1, 2]


def test_an_output_is_an_input(output):
    source = pickle.loads(pickle.dumps(open_input(output)))
    assert (source.has_stream, source.simulated, source.tables) == (False, True, {"events", "vetoes"})
    assert list(source.channels) == [1, 2]
    assert "channel 3 failed" in source.notes[0]
    assert (source.channels[1].rate_hz, source.channels[2].metadata["live_time_s"]) == (125, 8)
    assert segments_of(source, 1) == [[FAR - 50, FAR + 50]]
    events = source.read_table("events", 1, FAR + 2, FAR + 4)
    assert "channel" not in events
    assert events["heater"].tolist() == [True, False]
    assert source.read_table("vetoes", 1, FAR, FAR + 4)["stop"].tolist() == [FAR + 4]
    assert source.read_table("events", 2, 0, 1).columns.keys() == events.columns.keys()


def test_the_live_times_of_several_outputs_add_up(tmp_path):
    source = open_input([write_output(tmp_path / name) for name in ("a.root", "b.root")])
    assert source.channels[1].metadata["live_time_s"] == 18
    assert len(set(source.read_table("events", 1, *segments_of(source, 1)[0])["sample"])) == 20


def test_flat_trees(tmp_path, monkeypatch):
    monkeypatch.setattr(root_tables, "PAGE_ROWS", 16)
    sample = np.random.default_rng(6).permutation(100)
    trees = {"hits": {"channel": sample % 3, "sample": sample, "e": sample * 0.5}, "bare": {"e": sample}}
    path = write_trees(tmp_path / "a.root", **trees)
    hits = open_input(path, table="hits").read_table("events", 1, 10, 50)
    assert hits["e"].tolist() == [0.5 * n for n in range(10, 50, 3)]
    bare = open_input(path, table="bare")
    assert segments_of(bare, 0) == [[0, 100]]
    assert np.isnan(bare.channels[0].rate_hz)
    assert bare.read_table("events", 0, 20, 40)["e"].tolist() == sample[20:40].tolist()
    with pytest.raises(InputError, match="`records` does not apply"):
        open_input(path, table="bare", records=True)


def load(path, name=None, channel=1):
    return chainrun_load_curve(path, name, "average_pulse", channel)


def test_curves_from_root(output, tmp_path):
    curve = load(output)
    assert (curve.x_title, curve.values.tolist()) == ("Time [s]", [0, 1, 0.5])
    np.testing.assert_allclose(curve.edges, PULSE.edges)
    assert load(output, "ch1/average_pulse", channel=2).title == "Pulse"
    with pytest.raises(InputError, match="no TH1 'ch2/average_pulse'"):
        load(output, channel=2)
    with uproot.recreate(tmp_path / "h.root") as file:
        file["template"] = (np.array([4.0, 5.0]), np.array([0.0, 1.0, 3.0]))
    assert load(tmp_path / "h.root").edges.tolist() == [0, 1, 3]


def test_curves_from_arrays_and_text(tmp_path):
    np.save(tmp_path / "y.npy", [1, 2, 3])
    assert load(tmp_path / "y.npy").edges.size == 0
    np.save(tmp_path / "xy.npy", [[0, 2, 4], [1, 2, 3]])
    (tmp_path / "xy.txt").write_text("t (ms);U\n0;1\n2;2\n4;3\n")
    for name, x_title in {"xy.npy": "", "xy.txt": "Time [ms]"}.items():
        curve = load(tmp_path / name)
        assert (curve.x_title, curve.edges.tolist(), curve.values.tolist()) == (
            x_title,
            [-1, 1, 3, 5],
            [1, 2, 3],
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\nnan\n3\n", "value 2"),
        ("2 1\n1 1\n", "rising"),
        ("1 2 3\n4 5 6\n", "Name one"),
        ("1\n", "two values"),
    ],
)
def test_bad_curves(tmp_path, text, message):
    (tmp_path / "c.txt").write_text(text)
    with pytest.raises(InputError, match=rf"c\.txt.*{message}"):
        load(tmp_path / "c.txt")
