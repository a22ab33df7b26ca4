import subprocess
import sys
from collections import Counter
from importlib.util import find_spec

import awkward as ak
import numpy as np
import pytest
import uproot

from chainrun.core import InputError
from chainrun.io.registration import chainrun_load_curve
from chainrun.io.root.baskets import Baskets
from chainrun.io.runs import pages
from support.formats import (
    blocks_of,
    open_input,
    samples_of,
    segments_of,
    write_blocks,
    write_trees,
    write_wforms,
)

A, B = np.random.default_rng(5).integers(-999, 999, (2, 4000), np.int32)
PAIRS = np.stack([A.reshape(-1, 200), B.reshape(-1, 200)], axis=1)
SOUND = [
    "cycles",
    "fixed",
    "fixed2d",
    "rntuple",
    "scalar",
    "variable",
    "vector_int",
    "vector_short",
    "vector_vector",
]


@pytest.mark.parametrize("name", SOUND)
def test_files_that_cern_root_wrote(test_data, name):
    source = open_input(test_data / f"root_layouts/{name}.root", sample_rate=125)
    assert len(source.channels) == (2 if name in ("fixed2d", "vector_vector") else 1)
    for channel in source.channels:
        np.testing.assert_array_equal(
            source.read(channel, 0, 200_000), np.load(test_data / "root_layouts/truth.npy")
        )
    assert not any("ZSTD" in note for note in source.notes)


def test_the_checksums_of_an_rntuple_are_checked(test_data, tmp_path):
    stored = bytearray((test_data / "root_layouts/rntuple.root").read_bytes())
    stored[len(stored) // 2] ^= 1
    (tmp_path / "a.root").write_bytes(stored)
    with pytest.raises(InputError, match=r"a\.root: page \d+ of 'ch0' is corrupt .*checksum"):
        samples_of(open_input(tmp_path / "a.root", sample_rate=125), 0)


def test_a_tree_under_zstd_gets_a_note(tmp_path):
    assert (
        "ZSTD"
        in open_input(write_blocks(tmp_path / "a.root", [(1, 0, A)], compression=uproot.ZSTD(1))).notes[0]
    )


@pytest.mark.parametrize("name", ["unclosed_nosave", "unclosed_saveself"])
def test_unclosed_files(test_data, name):
    with pytest.raises(InputError, match=rf"{name}\.root: the ROOT file is unclosed"):
        open_input(test_data / f"root_layouts/{name}.root", sample_rate=125)


def test_a_native_file_from_elsewhere_keeps_its_truth_to_itself(test_data):
    path = test_data / "simulated/heater_scan.root"
    source = open_input(path)
    assert source.tables == {"heater"}
    assert source.channels[1].metadata == {"adc_per_kev": 15}
    assert len(source.read_table("heater", 1, 0, 2**40)) == 5758
    with pytest.raises(InputError, match="no tree 'truth'"):
        open_input(path, table="truth")


@pytest.mark.parametrize(
    ("name", "offsets", "step"),
    [
        ("same_member", {0: 0, 1: 1000}, 0),
        ("array_member", {0: 0}, 0),
        ("dotted", {3: 0}, 0),
        ("double32", {0: 0}, 2048 / 2**16),
        ("float16", {0: 0}, 2048 / 2**12),
        ("tvector", {0: 0}, 0),
    ],
)
def test_objects_that_cern_root_wrote(test_data, name, offsets, step):
    source = open_input(test_data / f"root_objects/{name}.root", sample_rate=1)
    assert list(source.channels) == list(offsets)
    for channel, offset in offsets.items():
        expected = np.tile(np.arange(-100, 400), 40) + offset
        np.testing.assert_allclose(samples_of(source, channel), expected, atol=step / 2)
        assert segments_of(source, channel) == (
            [[0, 10_000], [110_000, 120_000]] if name == "dotted" else [[0, 20_000]]
        )


def test_members_of_a_record_have_their_roles(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["wf"] = {"ev": ak.Array([{"channel": 3, "first_sample": n, "w": A[:100]} for n in (0, 500)])}
    assert segments_of(open_input(tmp_path / "a.root", sample_rate=1), 3) == [[0, 100], [500, 600]]


TWO_CHANNELS = {
    "branch each": ({"ch0": blocks_of(A, 300), "ch1": blocks_of(B, 300)}, {}),
    "scalar each": ({"adc0": A, "adc1": B}, {}),
    "named branches": ({"heat": A, "light": B, "flag": A > 0}, {"branch": ["heat", "light"]}),
    "channel x sample": ({"adc": PAIRS}, {}),
    "sample x channel": ({"adc": PAIRS.transpose(0, 2, 1)}, {}),
    "one of each": ({"adc": np.column_stack([A, B])}, {"axes": ["channel"]}),
    "channel branch": ({"adc": PAIRS.reshape(-1, 200), "Channel": np.tile([0, 1], 20)}, {}),
    "scalar and channel": ({"adc": np.column_stack([A, B]).ravel(), "ch": np.tile([0, 1], 4000)}, {}),
    "clock in ms": ({"adc": PAIRS, "timestamp": 10**12 + 1600 * np.arange(20)}, {}),
}


@pytest.mark.parametrize("kind", ["TTree", "RNTuple"])
@pytest.mark.parametrize("layout", TWO_CHANNELS)
def test_layouts_of_two_channels(tmp_path, layout, kind):
    branches, options = TWO_CHANNELS[layout]
    path = tmp_path / "a.root"
    if kind == "TTree":
        write_trees(path, len(next(iter(branches.values()))) // 3, wf=branches)
    else:
        with uproot.recreate(path) as file:
            file["wf"] = branches
    source = open_input(path, sample_rate=125, **options)
    again = open_input(path, sample_rate=125, **source.found_options)
    for each in (source, again):
        assert list(each.channels) == [0, 1]
        np.testing.assert_array_equal(each.read(0, 0, 4000), A)
        np.testing.assert_array_equal(each.read(1, 123, 3999), B[123:3999])


@pytest.mark.parametrize(
    ("trees", "message"),
    [
        ({"one": {"adc": PAIRS}, "two": {"adc": PAIRS}}, "one, two. Set `tree`"),
        ({"wf": {"raw": PAIRS, "shaped": PAIRS}}, "raw, shaped. Set `branch`"),
        ({"wf": {"energy": A, "rise": B}}, "`table: wf`"),
        ({"wf": {"adc": A.reshape(-1, 8)}}, r"`axes: \[channel\]`"),
        ({"wf": {"adc": A.reshape(-1, 20, 20)}}, "Set `axes`"),
        ({"wf": {"adc": PAIRS, "time": 777 * np.arange(20)}}, "rises steadily"),
        ({"wf": {"adc": PAIRS[:, 0], "bolometer": np.arange(20) % 2}}, "bolometer. Set `channel_branch`"),
        ({"wf": {"adc": A[:0]}}, "empty"),
        ({}, "no tree"),
    ],
)
def test_what_has_several_readings_or_none_is_refused(tmp_path, trees, message):
    with pytest.raises(InputError, match=rf"a\.root.*{message}"):
        open_input(write_trees(tmp_path / "a.root", 5000, **trees), sample_rate=125)


@pytest.mark.parametrize("times", [[0.0, 1.0, 2.0, 3.0], [5.0, 9.0, 100.0, 700.0], [0.0] * 4])
def test_cuore_windows_are_records(tmp_path, times):
    paths = [
        write_wforms(tmp_path / name, A.reshape(4, 1000), [7, 7, 9, 7], times)
        for name in ("a.root", "b.root")
    ]
    source = open_input(paths, sample_rate="1 kHz")
    segments = np.array(sorted(segments_of(source, 7) + segments_of(source, 9)))
    assert len(segments) == 8
    assert np.all(segments[1:, 0] > segments[:-1, 1])
    np.testing.assert_array_equal(samples_of(source, 9), np.tile(A[2000:3000], 2))


def test_time_branches_place_records_and_show_gaps(tmp_path):
    path = write_wforms(tmp_path / "a.root", A.reshape(4, 1000), 1, [5.0, 9.0, 20.0, 70.5])
    source = open_input(path, sample_rate=1000, time_unit="1 s")
    assert [start for start, _ in segments_of(source, 1)] == [0, 4000, 15_000, 65_500]
    path = write_trees(tmp_path / "b.root", 1000, wf={"t": np.r_[:1500, 1600:4100] / 125, "adc": A})
    assert segments_of(open_input(path, sample_rate=125), 0) == [[0, 1500], [1600, 4100]]


def test_a_name_is_never_taken_for_syntax(tmp_path):
    path = write_blocks(tmp_path / "run::b.root:stream [1].root", [(1, 0, A)])
    np.testing.assert_array_equal(samples_of(open_input(path), 1), A)


@pytest.mark.parametrize("compression", [uproot.LZ4(1), uproot.ZLIB(1)])
def test_a_flipped_bit_is_found_while_reading(tmp_path, compression):
    path = write_blocks(tmp_path / "a.root", [(1, 0, A)], compression=compression)
    with uproot.open(path) as file:
        place = int(file["stream/samples"].member("fBasketSeek")[0]) + 2000
    stored = bytearray(path.read_bytes())
    stored[place] ^= 4
    path.write_bytes(stored)
    source = open_input(path)
    with pytest.raises(InputError, match=r"a\.root: basket 0 of 'samples' is corrupt"):
        source.read(1, 0, 10)


def test_damage_anywhere_gives_a_clean_error_or_no_change(tmp_path):
    stored = write_blocks(tmp_path / "a.root", [(1, 0, A[:50]), (2, 0, B[:50])]).read_bytes()
    refused = 0
    for place in range(0, len(stored) - 16, len(stored) // 60):
        path = tmp_path / f"{place}.root"
        path.write_bytes(stored[:place] + b"\xa5" * 16 + stored[place + 16 :])
        try:
            source = open_input(path)
            sizes = [len(samples_of(source, channel)) for channel in source.channels]
        except InputError as error:
            refused += path.name in str(error)
        else:
            assert sizes == [50, 50]
    assert refused


@pytest.fixture
def unpacked(monkeypatch):
    """How often each basket of samples was decompressed."""
    counts, read = Counter(), Baskets.read
    monkeypatch.setattr(Baskets, "read", lambda self, page: counts.update([page]) or read(self, page))
    pages._cache.clear()
    yield counts
    pages._cache.clear()


@pytest.mark.parametrize(
    ("spill_bytes", "once"), [(2**30, True), (100_000, True), (20_000, False), (0, False)]
)
def test_baskets_of_many_channels_are_unpacked_once(tmp_path, monkeypatch, unpacked, spill_bytes, once):
    monkeypatch.setattr(pages, "CACHE_BYTES", 20_000)
    monkeypatch.setattr(pages, "SPILL_BYTES", spill_bytes)
    blocks = [(ch, start, A[start : start + 100] + ch) for start in range(0, 4000, 100) for ch in range(20)]
    source = open_input(write_blocks(tmp_path / "a.root", blocks, basket_entries=20))
    assert not unpacked
    for start in range(0, 4000, 800):
        for channel in range(20):
            first, stop = max(0, start - 30), start + 800
            np.testing.assert_array_equal(source.read(channel, first, stop), A[first:stop] + channel)
    assert (unpacked.total() < 1.2 * len(unpacked)) == once  # Overlaps need a few twice.


def test_nested_lists_of_an_rntuple_may_differ_in_length(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["wf"] = {"event": ak.Array([{"adc": [A[n : n + 400], B[n : n + 100]]} for n in (0, 400)])}
    source = open_input(tmp_path / "a.root", sample_rate=1)
    np.testing.assert_array_equal(samples_of(source, 0), A[:800])
    np.testing.assert_array_equal(samples_of(source, 1), np.r_[B[:100], B[400:500]])


MACRO = r"""
TFile file("a.root", "recreate");
std::vector<double> wave; int channel; double time; int n; Float16_t packed[200]; short rows[300][2];
struct { int number; float adc[100]; } event;
TTree wforms("wforms", ""), list("list", ""), half("half", ""), pairs("pairs", "");
TTree unflushed("unflushed", "");
wforms.Branch("Waveform", &wave); wforms.Branch("Channel", &channel); wforms.Branch("Time", &time);
unflushed.Branch("adc", &wave);
list.Branch("event", &event, "number/I:adc[100]/F");
half.Branch("adc", packed, "adc[200]/f");
pairs.Branch("n", &n); pairs.Branch("adc", rows, "adc[n][2]/S");
for (int entry = 0; entry < 50; ++entry) {
  wave.clear(); channel = 1 + entry % 2; time = entry * entry; n = 100;
  for (int i = 0; i < 100; ++i) {
    wave.push_back(100 * entry + i); event.adc[i] = 100 * entry + i;
    rows[i][0] = 100 * entry + i; rows[i][1] = -1; packed[i] = packed[100 + i] = entry;
  }
  wforms.Fill(); list.Fill(); half.Fill(); pairs.Fill(); unflushed.Fill();
}
wforms.Write(); list.Write(); half.Write(); pairs.Write(); file.WriteTObject(&unflushed);

Double32_t fine[100]; TVectorF vector(100); struct { int n; short w[100]; } counted;
std::pair<int, std::vector<short>> ch0, ch1;
TTree ranged("ranged", ""), jagged("jagged", ""), vectors("vectors", "");
TTree leaves("leaves", ""), twins("twins", "");
ranged.Branch("adc", fine, "adc[100]/d[0,8192,13]");
jagged.Branch("n", &n); jagged.Branch("adc", packed, "adc[n]/f[0,0,14]");
vectors.Branch("adc", &vector);
leaves.Branch("event", &counted, "n/I:w[n]/S"); leaves.Branch("temperature", &time);
twins.Branch("ch0", &ch0); twins.Branch("ch1", &ch1);
for (int entry = 0; entry < 50; ++entry) {
  counted.n = 100; ch0.second.clear(); ch1.second.assign(100, -1);
  for (int i = 0; i < 100; ++i) ch0.second.push_back(fine[i] = packed[i] = vector[i] = 100 * entry + i);
  ranged.Fill(); jagged.Fill(); vectors.Fill(); leaves.Fill(); twins.Fill();
}
ranged.Write(); jagged.Write(); vectors.Write(); leaves.Write(); twins.Write();
double x[] = {0, 2, 4}, y[] = {0, 1, 0.5};
TGraph graph(3, x, y); graph.SetTitle("Pulse;t [ms];U"); graph.Write("pulse");
TGraphErrors framed(3, x, y); framed.GetXaxis()->SetTitle("t [#mus]"); framed.Write("framed");
"""


@pytest.mark.skipif(not find_spec("ROOT"), reason="needs CERN ROOT")
def test_layouts_that_only_cern_root_can_write(tmp_path):
    code = "import ROOT, sys; ROOT.gInterpreter.Declare('void make() {' + sys.argv[1] + '}'); ROOT.make()"
    subprocess.run([sys.executable, "-c", code, MACRO], cwd=tmp_path, check=True)
    path, ramp = tmp_path / "a.root", np.arange(5000)
    windows = open_input(path, sample_rate=1, tree="wforms")
    assert len(segments_of(windows, 2)) == 25
    np.testing.assert_array_equal(samples_of(windows, 2), ramp.reshape(50, 100)[1::2].ravel())
    for tree, expected in {
        "list": ramp,
        "pairs": ramp,
        **dict.fromkeys(["unflushed", "ranged", "jagged", "vectors", "twins"], ramp),
        "half": np.repeat(ramp[:50], 200),
    }.items():
        np.testing.assert_array_equal(samples_of(open_input(path, sample_rate=1, tree=tree), 0), expected)
    assert set(samples_of(open_input(path, sample_rate=1, tree="twins", branch="ch1/second"), 1)) == {-1}
    with pytest.raises(InputError, match=r"'event' as the leaf list n/I:w\[n\]/S, a layout"):
        open_input(path, sample_rate=1, tree="leaves")
    for name, x_title in {"pulse": "Time [ms]", "framed": "Time [us]"}.items():
        curve = chainrun_load_curve(path, name, "average_pulse", 1)
        assert (curve.x_title, curve.edges.tolist(), curve.values.tolist()) == (
            x_title,
            [-1, 1, 3, 5],
            [0, 1, 0.5],
        )
