import numpy as np
import pytest

import chainrun.core
from chainrun.core import ChainrunError
from support.bench import CHAIN
from support.formats import vdaq2_bytes


def inputs_of(bench):
    return bench.provenance()["chain"]["inputs"]


def test_a_simulated_run_says_so(bench):
    said = bench.run("--set", "Spikes.threshold=50")
    assert "simulated" in said.out.splitlines()[0]
    assert "simulated" in said.out.splitlines()[-1]
    assert "warning (simulated data): channels 1, 2: Counter: no [red]events" in said.err
    assert (bench.provenance()["simulated"], bench.provenance()["format_version"]) == (True, 1)


def test_data_alone_displaces_every_simulated_default(bench):
    path = bench.write("run.comb", "comb 600")
    said = bench.run("--input", "data=run.comb", "--set", "inputs.data.sample_rate=1 kHz")
    assert "calibration: the same as data" in said.out
    assert "simulated" not in said.out
    expected = {"reader": "comb", "path": [str(path)], "sample_rate": 1000}
    assert inputs_of(bench) == {"data": expected, "calibration": expected}
    assert bench.provenance()["simulated"] is False


def test_an_input_that_follows_data_takes_its_own_settings(bench):
    bench.write("run.comb", "comb 600")
    said = bench.run("--input", "data=run.comb", "--set", "inputs.calibration.sample_rate=200")
    assert "at 100 Hz in the input 'data' but at 200 Hz in 'calibration'" in said.err


def test_inputs_spelt_alike_are_one(bench):
    bench.write("run.comb", "comb 600")
    said = bench.run("--input", "data=run.comb", "--input", "calibration=./run.*")
    assert "calibration: the same as data" in said.out


def test_a_recorded_default_stays_and_keeps_its_options(bench):
    for name, length in (("a", 600), ("b", 700), ("cal", 200)):
        bench.write(name, f"comb {length}")
    chain = CHAIN.replace("{reader: made, length: 1000}", "{path: a, sample_rate: 50}")
    bench.write("c.yaml", chain.replace("{reader: made, length: 300}", "{path: cal, sample_rate: 50}"))
    assert bench.run("--input", "data=b").status == 0
    summary = bench.tree("summary")
    assert (summary["recorded_time_s"], summary["calibration_samples"]) == ([14, 14], [200, 200])


def test_a_simulated_default_is_not_mixed_with_a_given_recording(bench):
    bench.write("run.comb", "comb 600")
    said = bench.run("--input", "calibration=run.comb")
    assert said.status == 2
    assert "--input data=PATH" in said.err


def test_a_chain_that_mixes_them_itself_warns_even_when_quiet(bench):
    bench.write("run.comb", "comb 600")
    bench.write("c.yaml", CHAIN.replace("{reader: made, length: 300}", "run.comb"))
    said = bench.run("--quiet")
    assert (said.status, said.out) == (0, "")
    assert "MIXED" in said.err
    assert "MIXED" in bench.provenance()["notes"][0]


def test_empty_inputs_must_be_given(bench):
    bench.write("run.comb", "comb 600")
    bench.write("c.yaml", "plugins: tiny.py\ninputs:\n  data:\n  calibration:\nprocessors: [Spikes, Counter]")
    assert "c.yaml, line 3: the input 'data' has no file. Give it with --input data=" in bench.run().err
    assert bench.run("--input", "data=run.comb").status == 0


def test_patterns_come_in_natural_order_and_lists_as_given(bench):
    paths = {number: str(bench.write(f"[a]/run{number}.comb", "comb 100")) for number in (10, 9, 100)}
    bench.run("--input", "data=*/run*.comb")
    assert inputs_of(bench)["data"]["path"] == [paths[9], paths[10], paths[100]]
    bench.run("--input", f"data={paths[10]}", "--input", f"data={paths[9]}", "--force")
    assert inputs_of(bench)["data"]["path"] == [paths[10], paths[9]]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["data=run.cmob"], "Did you mean 'run.comb'?"),
        (["data=*.none"], "no file matches"),
        (["data=."], "is a folder"),
        (["data="], "expected a path"),
        (["data=empty"], "empty is empty"),
        (["data=foreign"], "no reader recognises"),
        (["data=bad.comb"], "bad.comb: the reader 'comb' of tiny.py could not open it"),
        (["dat=run.comb"], "Did you mean 'data'?"),
        (["data=run.comb", "data=r*.comb"], "count twice"),
    ],
)
def test_a_bad_input_gets_one_message(bench, flags, expected):
    files = {"run.comb": "comb 600", "bad.comb": "comb x", "empty": "", "foreign": b"\x89\0\1\2" * 9}
    for name, content in files.items():
        bench.write(name, content)
    said = bench.run(*(word for flag in flags for word in ("--input", flag)))
    assert (said.status, said.err.count("\n")) == (2, 1)
    assert expected in said.err


def test_a_subset_limits_the_run(bench):
    assert bench.run("--set", "inputs.data.channels=[2]").status == 0
    assert bench.tree("summary")["channel"] == [2]


def test_the_python_call_takes_arrays_and_records_only_their_hash(bench, capsys):
    samples = np.zeros(1000)
    samples[[123, 777]] = 54321
    options = {"settings": {"inputs.data.sample_rate": 125}, "report": False}
    run = chainrun.core.run("c.yaml", {"data": samples}, **options)
    assert (run.output, run.report, run.exit_status) == (bench.folder / "c.root", None, 0)
    assert run.channels[0].summary["recorded_time_s"] == 8
    assert bench.tree("events")["sample"] == [123, 777]
    assert len(inputs_of(bench)["data"]["samples"]["sha256"]) == 64
    assert "54321" not in str(bench.provenance()["chain"])
    assert capsys.readouterr() == ("", "")

    chainrun.core.run("c.yaml", {"data": {"samples": samples, "sample_rate": "125 Hz"}}, jobs=2, report=False)
    samples[5] = 1
    with pytest.raises(ChainrunError, match=r"inputs\.data\.samples\.sha256"):
        chainrun.core.run("c.yaml", {"data": samples}, **options)


def test_arrays_keep_their_channel_numbers_and_masks(bench):
    data = {3: np.arange(2000.0), 8: np.arange(2000.0)}
    masked = {number: np.ma.masked_greater(values, 1500) for number, values in data.items()}
    inputs = {
        "data": {"samples": data, "sample_rate": 1},
        "calibration": {"samples": masked, "sample_rate": 1},
    }
    with pytest.warns(UserWarning, match="failed: channel 8: told to give up"):
        run = chainrun.core.run("c.yaml", inputs, settings={"channels.8.Counter.give_up": True}, report=False)
    assert ([channel.number for channel in run.channels], run.exit_status) == ([3, 8], 3)
    assert inputs_of(bench)["data"] != inputs_of(bench)["calibration"]


def test_the_python_call_takes_paths_and_options(bench):
    paths = [bench.write(name, "comb 300") for name in "ab"]
    run = chainrun.core.run("c.yaml", {"data": paths}, output="x.root", report=False)
    assert [channel.summary["events"] for channel in run.channels] == [6, 6]
    run = chainrun.core.run("c.yaml", {"data": {"length": np.int64(200)}}, report=False)
    assert (run.simulated, run.channels[0].summary["calibration_samples"]) == (True, 300)
    with pytest.raises(ChainrunError, match=r"settings\['Spikes.threshold'\]"):
        chainrun.core.run("c.yaml", settings={"Spikes.threshold": True})


def test_options_of_bare_samples_still_apply_to_a_file_of_a_known_format(bench):
    bench.write("run.bin", vdaq2_bytes(np.arange(100, dtype="<i2"), bits=0x40))
    assert "'vdaq2'" in bench.command("--inspect", "run.bin").out
    bare = ("--set=inputs.data.dtype=int16", "--set=inputs.data.header_bytes=24")
    assert "'binary'" in bench.command("--inspect", "run.bin", *bare).out
