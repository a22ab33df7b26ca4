import json
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

from chainrun.core import ChainrunError
from chainrun.core.config.chain_file import load_chain
from chainrun.core.config.yaml_tree import MAX_BYTES
from chainrun.core.running.prepare import prepare
from support.bench import CHAIN

RICH = (
    CHAIN
    + """\
  - Typed: &shared {text: "5 µs", energy: 2 MeV, bands: [{low: 30 eV}], length: 0.5 s}
  - Typed: {<<: *shared, name: Other, flag: true, polarity: -1}
window: 5.008 s
channels:
  2: {window: 800, Spikes: {threshold: 7}}
write: [events]
report: {channels: [2]}
"""
)


def load(bench, text):
    return load_chain(bench.write("c.yaml", text))


def typed(bench, options):
    return load(bench, f"{CHAIN}  - Typed: {options}\n").chain.steps[-1].processor


def test_every_part_of_a_chain_is_read(bench):
    file = load(bench, RICH)
    spikes, _, first, other = file.chain.steps
    assert [step.name for step in file.chain.steps] == ["Spikes", "Counter", "Typed", "Other"]
    assert (spikes.on(1).threshold, spikes.on(2).threshold) == (5, 7)
    assert [file.chain.window_on(n).samples(125) for n in (1, 2)] == [626, 800]
    assert (first.processor.energy, first.processor.bands[0].low) == (2000, pytest.approx(0.03))
    assert (other.processor.energy, other.processor.flag, other.processor.polarity) == (2000, True, -1)
    assert (file.chain.write, file.detail, file.chain.chunk_samples) == (("events",), (2,), 100)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "latin-1"])
def test_encodings_and_line_ends(bench, encoding, ending):
    plain = [step.processor for step in load(bench, RICH).chain.steps]
    saved = load(bench, RICH.replace("\n", ending).encode(encoding))
    assert [step.processor for step in saved.chain.steps] == plain
    assert saved.chain.steps[1].place.endswith("line 8")


def test_a_stray_byte_in_a_comment_spoils_no_unit(bench):
    assert load(bench, RICH.encode() + b"# caf\xe9").chain.steps[2].processor.text == "5 µs"


@pytest.mark.parametrize("text", ["010", "20240105_1200", "2024-01-05", "1e3", "1.10", "yes", "true", "0x1F"])
def test_names_and_paths_stay_as_typed(bench, text):
    path = bench.write(text, "comb 100")
    processor = typed(bench, f"{{text: {text}, file: {text}}}")
    assert (processor.text, processor.file) == (text, path)
    chain = CHAIN.replace("{reader: made, length: 1000}", text)
    assert load(bench, chain).inputs["data"].paths == (path,)


@pytest.mark.parametrize(("text", "value"), [("010", 10), ("1e3", 1000), ("1_000", 1000), ("'2.5'", 2.5)])
def test_numbers(bench, text, value):
    assert typed(bench, f"{{number: {text}}}").number == value


@pytest.mark.parametrize(
    ("addition", "line", "expected"),
    [
        ("  - Spieks", 9, "Did you mean 'Spikes'?"),
        ("  - Spikes", 9, "its own `name:`"),
        ("  - Typed:\n      text: a\n      enregy: 1", 11, "Did you mean 'energy'?"),
        ("  - Typed:\n      energy: 1 kHz", 10, "'kHz' is not a unit of energy"),
        ("  - Typed:\n    energy: 1", 10, "indent 'energy' deeper"),
        ("  - Typed: {energy:1}", 9, "space after the colon"),
        ("  - Typed: {number: true}", 9, "should be a number"),
        ("  - Typed: {number: .inf}", 9, "finite"),
        ("  - Typed: {polarity: 2}", 9, "1, -1 or 'auto'"),
        ("  - Typed:\n      bands:\n        - {low: 1}\n        - {lwo: 1}", 12, "Did you mean 'low'?"),
        ("  - Typed: {file: tiny.yp}", 9, "Did you mean 'tiny.py'?"),
        ("  - Typed: {text: *.root}", 9, "in quotes"),
        ("  - Typed:\n      text: >i2", 10, "in quotes: '>i2'"),
        ('  - Typed: {text: "C:\\Users"}', 9, "single quotes"),
        ("  - Typed: {text: !!python/name:os.system x}", 9, "no YAML tags"),
        ("  - Typed: {<<: {text: a}, flag: true, flag: false}", 9, "'flag' is written twice"),
        ("  - Typed: {name: a.b}", 9, "cannot hold a dot"),
        ("\t- Typed", 9, "tabs"),
        ("chunk_samples: 200", 9, "first is at c.yaml, line 2"),
        ("windwo: 200", 9, "Did you mean 'window'?"),
        ("window: 5", 9, "from 16 to 1,048,576"),
        ("window: 5.008", 9, "write '5.008 s'"),
        ("channels: {two: {window: 20}}", 9, "whole number"),
        ("channels:\n  2: {Spike: {threshold: 1}}", 10, "Did you mean 'Spikes'?"),
        ("channels:\n  2: {Spikes: {threshold: x}}", 10, "Spikes of channel 2"),
        ("report: {channels: -1}", 9, "report.channels"),
        ("---\nwindow: 20", 10, "second YAML document"),
        ("description: \x07", 9, "U+0007"),
        ("description: " + "[" * 5000, 9, "nested more than"),
        ("description: &a [*a]", 9, "alias"),
    ],
)
def test_a_mistake_is_named_with_its_line(bench, addition, line, expected):
    bench.write("c.yaml", f"{CHAIN}{addition}\n")
    said = bench.run()
    assert said.status == 2
    assert f"c.yaml, line {line}: " in said.err
    assert expected in said.err
    assert said.err.count("\n") == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "this has none"),
        ("window: 20", "list of `processors:`"),
        (b"root\0\0\xf3\x01", "not a text file"),
        ("#" * MAX_BYTES + "\n", "too long"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(25)),
            "aliases expanded",
        ),
        ("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40)), "nested more than"),
    ],
    ids=["empty", "no steps", "binary", "long", "alias bomb", "deep aliases"],
)
def test_what_is_no_chain_is_refused(bench, text, expected):
    with pytest.raises(ChainrunError, match=expected):
        load(bench, text)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("Spikes.treshold=3", "Did you mean 'threshold'?"),
        ("Spikes.threshold=high", "should be a number"),
        ("Spike.threshold=3", "Did you mean 'Spikes'?"),
        ("threshold=3", "Write Spikes.threshold"),
        ("processors.Spikes.threshold=3", "write Spikes.threshold"),
        ("inputs.dta.length=3", "Did you mean 'data'?"),
        ("inputs.data.lenght=3", "Did you mean 'length'?"),
        ("inputs.data.channels=[7]", "has no channel 7"),
        ("channels.7.Spikes.threshold=3", "has only channels 1, 2"),
        ("window=3 kg", "not a unit of time"),
        ("write=[events", "not valid YAML"),
    ],
)
def test_a_bad_setting_names_its_flag(bench, setting, expected):
    said = bench.run("--set", setting)
    assert said.status == 2
    assert f"--set {setting.partition('=')[0]}: " in said.err
    assert expected in said.err


def test_settings_reach_all_channels_or_one(bench):
    assert bench.run("--set", "Spikes.threshold=50", "--set", "channels.2.Spikes.threshold=11.5").status == 0
    assert bench.tree("summary")["events"] == [0, 10]


def test_paths_are_relative_to_where_they_were_written(bench):
    for name in ("sub/x", "x"):
        bench.write(name, "-")
    chain = CHAIN.replace("tiny.py", "../tiny.py") + "  - Typed: {file: x, bands: [{file: x}]}\n"
    bench.write("sub/d.yaml", chain)
    assert bench.command("sub/d.yaml", "--no-report", "--set", "Typed.file=x").status == 0
    options = bench.provenance("d.root")["chain"]["processors"][-1]["tiny.py:Typed"]
    assert (options["file"], options["bands"][0]["file"]) == (
        str(Path.cwd() / "x"),
        str(Path.cwd() / "sub/x"),
    )


def test_the_chain_in_the_provenance_repeats_the_run(bench):
    bench.write("c.yaml", RICH)
    bench.run("--set", "inputs.data.length=700")
    bench.write("again.yaml", json.dumps(bench.provenance()["chain"]))
    assert bench.command("again.yaml", "--no-report").status == 0
    assert bench.provenance("again.root")["chain"] == bench.provenance()["chain"]
    assert bench.tree("events", "again.root") == bench.tree("events")


SCRAPS = [
    *"{}[]:,-&*!|>?'\"#%@ \n\t\0.",
    "<<",
    "null",
    "1e999",
    "-1",
    "9" * 5000,
    "\\U9",
    "%YAML 1.3\n---\n",
    "é",
]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.integers(0, len(RICH)), st.integers(0, 30), st.sampled_from(["", *SCRAPS])),
        min_size=1,
        max_size=3,
    )
)
def test_damaged_chains_give_only_clean_errors(bench, damage):
    text = RICH
    for position, length, scrap in damage:
        text = text[:position] + scrap + text[position + length :]
    try:
        outcome = prepare(load(bench, text)).title
    except ChainrunError as error:
        outcome = str(error)
    assert outcome.strip()
    assert "Traceback" not in outcome


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from([b"", b"\xff\xfe", b"\xfe\xff", b"\xff\xfe\0\0", b"a: "]), st.binary(max_size=40))
def test_arbitrary_bytes_are_refused_by_name(bench, start, rest):
    with pytest.raises(ChainrunError, match=r"c\.yaml"):
        load(bench, start + rest)
