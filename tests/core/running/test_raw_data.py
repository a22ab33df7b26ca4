import shutil
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from chainrun.core import InputError, run
from chainrun.core.running.raw_data import first_repeat, sample_digests
from chainrun.io import open_output, write_native
from chainrun.io.runs.arrays import ArrayReader
from chainrun.plugins import Simulator
from support.formats import open_input, write_trees

ONE, OTHER = np.random.default_rng(1).normal(0, 3, (2, 10, 100))
NOISE = np.random.default_rng(2).normal(1000, 3, (3, 90_000)).round().astype(np.int16)
SPECTRUM = {"inputs.data.duration": "30 min", "inputs.calibration.duration": "2 h"}
SPECTRUM |= {"RateSpectrum.pulses": 100, "RateSpectrum.bins": 5, "inputs.data.mass_kg": 1}


@pytest.fixture
def analyse(bench):
    bench.write("c.yaml", "plugins: [tiny.py]\ninputs: {data: {sample_rate: 1}}\nprocessors: [Spikes]\n")
    write_trees(bench.folder / "a.root", one={"adc": ONE}, other={"adc": OTHER})
    write_trees(bench.folder / "b.root", one={"adc": OTHER})
    shutil.copy("a.root", "copy.root")

    def analyse(name, *paths):
        said = bench.run(*(f"--input=data={path}" for path in paths), "-o", name)
        assert said.status == 0
        return said

    return analyse


def test_outputs_that_share_a_file_or_its_copy_are_refused(analyse):
    analyse("first.root", "a.root:one")
    analyse("second.root", "b.root:one", "copy.root:one")
    with pytest.raises(InputError, match=r"second\.root: .* same raw data as .*first\.root \(.*copy\.root\)"):
        open_input(["first.root", "second.root"])


def test_other_trees_of_one_file_are_other_data(analyse):
    for tree in ("one", "other"):
        analyse(f"{tree}.root", f"a.root:{tree}")
    assert open_input(["one.root", "other.root"]).channels[0].metadata["recorded_time_s"] == 2000


def test_a_copy_among_the_files_of_a_run_gets_a_warning(analyse):
    assert "seems a copy of" in analyse("out.root", "a.root:one", "copy.root:one").err


def test_outputs_without_digests_are_compared_by_their_files_and_channels():
    old = {"path": "/data/run.root", "bytes": 9, "modified_ns": 5, "picks": {}}
    assert first_repeat([([old], {1}), ([old | {"digest": "f"}], {1, 2})]) == (0, 1, "/data/run.root")
    assert first_repeat([([old], {1}), ([old], {2}), ([old | {"modified_ns": 6}], {1})]) is None


def test_a_run_and_its_exported_copy_are_refused(bench, analyse):
    assert bench.run("--input=data=a.root:one", "--export", "data", "-o", "native.root").status == 0
    analyse("first.root", "a.root:one")
    analyse("second.root", "native.root")
    with pytest.raises(InputError, match="its channel 0 has the samples of channel 0 there"):
        open_input(["first.root", "second.root"])


@pytest.mark.parametrize(
    "copy",
    [
        NOISE[1].astype(np.float64),
        NOISE[1].astype(np.uint16) + 2**15,
        (NOISE[1] * 3.1e-4).astype(np.float32),
        NOISE[1, :70_000],
    ],
    ids=["type", "offset", "volts", "end lost"],
)
def test_a_converted_copy_of_one_channel_is_known_under_another_number(analyse, copy):
    write_native("all.root", NOISE, 1)
    write_native("part.root", {7: copy}, 1)
    analyse("first.root", "all.root")
    analyse("second.root", "part.root")
    with pytest.raises(InputError, match=r"second\.root: .*its channel 7 has the samples of channel 1 there"):
        open_input(["first.root", "second.root"])


def test_blocks_and_gaps_do_not_change_the_digest():
    whole = sample_digests(ArrayReader(samples=NOISE[0], sample_rate=1).open(), 0)
    assert len(whole) == 1
    for length in (90, 4500):
        records = ArrayReader(samples=NOISE[0].reshape(-1, length), sample_rate=1, records=True).open()
        assert sample_digests(records, 0) == whole


@pytest.mark.parametrize(
    "shared",
    [
        np.zeros(90_000),
        np.full(90_000, np.nan),
        np.arange(90_000) % 1000,
        np.sin(np.arange(90_000) * np.pi / 25),
    ],
    ids=["constant", "nan", "ramp", "sine"],
)
def test_runs_that_share_a_dead_channel_or_their_first_buffer_are_different(analyse, shared):
    for name, own in {"first": NOISE[0], "second": NOISE[1]}.items():
        write_native(f"{name}_raw.root", {0: np.append(NOISE[2, :1000], own[1000:]), 1: shared}, 1)
        analyse(f"{name}.root", f"{name}_raw.root")
    channels = open_input(["first.root", "second.root"]).channels
    assert [info.metadata["recorded_time_s"] for info in channels.values()] == [180_000] * 2


@pytest.mark.parametrize("length", [600, 10_000, 90_000])
def test_a_sine_has_a_digest_only_with_noise_on_it(length):
    for step in np.geomspace(1e-3, 3, 30):
        sine = np.round(100 * np.sin(step * np.arange(length)))
        source = ArrayReader(samples=np.array([sine, sine + 30.0 * NOISE[0, :length]]), sample_rate=1).open()
        assert [len(sample_digests(source, channel)) for channel in (0, 1)] == [0, 1]


def test_a_long_run_is_known_from_a_few_short_reads(monkeypatch):
    source, counts = Simulator(duration="3000 d").open(), []
    read = source.read
    monkeypatch.setattr(
        source, "read", lambda n, start, stop: counts.append(stop - start) or read(n, start, stop)
    )
    assert sample_digests(source, 1) != sample_digests(source, 2)
    assert sum(counts) == 2 * 53_760


def test_the_digest_is_that_which_outputs_hold():
    samples = np.arange(10_000) ** 3 % 10_007
    assert sample_digests(ArrayReader(samples=samples, sample_rate=1).open(), 0) == [
        "60531167aa2050ab4ae15f96"
    ]


@pytest.fixture(scope="module")
def spectra(tmp_path_factory):
    """A folder with the spectra of a run's two channels, and that of a copy of the first as channel 2."""
    folder = tmp_path_factory.mktemp("spectra")
    for number in (1, 2):
        settings = SPECTRUM | {"inputs.data.channels": [number]}
        run("chains/cuore_spectrum.yaml", settings=settings, output=folder / f"{number}.root", report=False)
    source = Simulator(run="background", continuum_rate="10 mHz").open()
    options = {"mass_kg": 1, "adc_per_kev": source.channels[1].metadata["adc_per_kev"], "simulated": True}
    write_native(folder / "raw.root", {2: source.read(1, 0, 225_000).astype(float)}, 125, **options)
    inputs, settings = {"data": folder / "raw.root"}, {k: v for k, v in SPECTRUM.items() if "Rate" in k}
    output, earlier = folder / "copy.root", folder / "2.root"
    run("chains/cuore_spectrum.yaml", inputs, settings=settings, output=output, report=False, reuse=earlier)
    return folder


def combine(folder, names, output):
    inputs = {"data": [folder / f"{name}.root" for name in names]}
    return run("chains/combine.yaml", inputs, output=folder / f"{output}.root", report=False)


def test_a_copy_is_known_through_a_combined_output_but_only_for_the_channels_in_it(spectra):
    combine(spectra, [1, 2], "both")
    with pytest.raises(InputError, match="its channel 2 has the samples of channel 1 there"):
        combine(spectra, ["both", "copy"], "twice")
    run(
        "chains/combine.yaml",
        {"data": {"path": spectra / "both.root", "channels": [2]}},
        output=spectra / "second.root",
        report=False,
    )
    assert combine(spectra, ["second", "copy"], "sound").summary["recorded_time_s"].tolist() == [3600]


@pytest.mark.skipif(not find_spec("ROOT"), reason="needs CERN ROOT")
def test_the_provenance_of_merged_outputs_is_not_believed(spectra):
    merged, parts = spectra / "merged.root", [spectra / "1.root", spectra / "2.root"]
    code = (
        "import ROOT, sys; merger = ROOT.TFileMerger(); merger.OutputFile(sys.argv[1]);"
        "[*map(merger.AddFile, sys.argv[2:])]; merger.Merge()"
    )
    subprocess.run([sys.executable, "-c", code, merged, *parts], check=True, capture_output=True)
    output = open_output(merged)
    assert len(output.events) == sum(len(open_output(part).events) for part in parts)
    for use in (
        lambda: combine(spectra, ["merged", 1], "twice"),
        lambda: run("chains/spectrum.yaml", {"data": merged}, output=False),
        lambda: run("chains/cuore_spectrum.yaml", settings=SPECTRUM, output=False, reuse=merged),
        lambda: output.waveforms(output.events[:1], 1, 1),
    ):
        with pytest.raises(InputError, match=r"merged\.root: it is several outputs merged.*channel 1 was"):
            use()
