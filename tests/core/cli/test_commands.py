import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from chainrun.core import Status
from chainrun.core.cli.reference import manual
from chainrun.core.config.registry import installed
from chainrun.core.model.context import Message
from chainrun.core.model.outcome import ChannelOutcome
from chainrun.core.running.request import Finished
from chainrun.core.running.terminal import Terminal, lay_out
from support.bench import COMMAND

PROJECT = Path(__file__).parents[3]


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_nothing_heavy(flag):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], flag], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "chainrun.core.cli" in imported) == (0, True)
    assert not imported & {"numpy", "pydantic", "rich", "pluggy", "ruamel.yaml"}


def test_a_misspelt_flag_gets_a_suggestion(bench, capsys):
    with pytest.raises(SystemExit, match="2"):
        bench.run("--froce")
    assert "Did you mean '--force'?" in capsys.readouterr().err


def test_check_reads_no_sample_and_writes_nothing(bench, monkeypatch):
    monkeypatch.setenv("TINY_NO_READING", "1")
    said = bench.run("--check")
    assert (said.status, bench.names()) == (0, ["c.yaml", "tiny.py"])
    assert "steps: Spikes, Counter" in said.out
    assert "Move that step before it" in bench.run("--check", "--set", "processors=[Counter, Spikes]").err
    assert "a sample was read" in bench.run().err


@pytest.mark.parametrize("chain", sorted(path.name for path in (PROJECT / "chains").glob("*.yaml")))
def test_an_installed_chain_is_found_from_any_folder(bench, chain):
    assert bench.command(f"chains/{chain}", "--list").status == 0
    assert f"chains/{chain}" in bench.command("chains/none.yaml").err


def test_list_and_describe_come_from_the_declarations(bench):
    assert "Finds samples over a threshold." in bench.command("c.yaml", "--list").out
    assert "Spikes" not in bench.command("--list").out
    typed = bench.command("c.yaml", "--describe", "Typed").out
    for line in ("energy: energy in keV; default 1 MeV\n      Where to look.", "bands[].file: file; not set"):
        assert line in typed
    assert "Needs: events, recording@calibration\nMakes: count (result)" in (
        bench.command("c.yaml", "--describe", "Counter").out
    )
    assert "sample_rate: frequency in Hz" in bench.command("c.yaml", "--describe", "comb").out
    assert "Did you mean 'Typed'?" in bench.command("c.yaml", "--describe", "Typde").err


def test_the_reference_page_is_current():
    page = (PROJECT / "docs" / "processors.md").read_text(encoding="utf-8")
    assert page == manual(installed()) + "\n", (
        "run: python -m chainrun.core.cli.reference > docs/processors.md"
    )


def test_the_block_that_inspect_prints_reads_the_file(bench):
    samples = np.zeros(500, np.int16)
    samples[123] = 9
    np.save("run: #1.npy", samples)
    said = bench.command("--inspect", "run: #1.npy")
    assert said.status == 0
    assert all(part in said.out for part in ("500", "unknown", "sample_rate:    # fill this in"))
    out = bench.command("--inspect", "run: #1.npy", "--set", "inputs.data.sample_rate=0.25 kHz").out
    assert all(part in out for part in ("250 Hz", "2 s"))
    bench.write("c.yaml", "plugins: [tiny.py]\nprocessors: [Spikes]\n" + out[out.index("inputs:") :])
    assert bench.run().status == 0
    assert (bench.tree("events")["sample"], bench.tree("summary")["recorded_time_s"]) == ([123], [2])


def test_an_exported_input_gives_the_same_events(bench):
    export = ("--export", "data", "-o", "native.root", "--set", "inputs.data.channels=[2]")
    assert bench.run(*export).status == 0
    assert "--force" in bench.run(*export).err
    bench.run("--set", "inputs.data.channels=[2]")
    bench.run("--input", "data=native.root", "-o", "again.root")
    assert bench.tree("events", "again.root") == bench.tree("events")


def test_draw_takes_samples_or_times(bench):
    assert bench.run("--draw", "2:100:400").status == 0
    assert bench.run("--draw", "2:1 s:4s", "-o", "times.png").status == 0
    assert Path("c.png").read_bytes() == Path("times.png").read_bytes()
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("stretch", "expected"),
    [
        ("1:5", "CHANNEL:START:STOP"),
        ("7:0:9", "no channel 7"),
        ("1:9:0", "after START"),
        ("1:5000:6000", "to 1000"),
    ],
)
def test_a_bad_stretch_is_refused(bench, stretch, expected):
    said = bench.run("--draw", stretch)
    assert (said.status, bench.names()) == (2, ["c.yaml", "tiny.py"])
    assert expected in said.err


def test_progress_shows_only_on_a_terminal(bench, monkeypatch):
    assert "%" not in "".join(vars(bench.run("--jobs", "2")).get(name) for name in ("out", "err"))
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen([*COMMAND, "c.yaml", "--no-report", "--jobs", "2"], stdout=theirs, stderr=theirs):
        os.close(theirs)
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert b"100%" in shown
    assert b"Wrote c.root" in shown


def test_names_stay_text_on_the_terminal(bench):
    bench.write("[red]\x1b[2J.comb", "comb 600")
    assert "[red]\\x1b[2J.comb" in bench.run("--input", "data=[red]\x1b[2J.comb").out


def test_a_narrow_table_cuts_no_cell():
    rows = [[str(n), *(f"{n}.2345{column} ± 0.01 keV" for column in range(9))] for n in (1, 2)]
    text = lay_out(["Channel", *["Sigma after the filter"] * 9], rows, 80)
    assert max(map(len, text.splitlines())) <= 80
    assert all(cell in text for row in rows for cell in row)


def test_the_closing_lines_are_few_for_988_channels(capsys):
    def outcome(n):
        if n % 100 == 0:
            return ChannelOutcome(n, Status.TOO_FEW_PULSES, f"only {n // 100} pulses", {}, {}, [])
        cell = "3 ADC" if n == 7 else f"{n / 100} keV"
        return ChannelOutcome(
            n, Status.GOOD, "", {}, {"Threshold": cell}, [Message("Step", f"{n} jumps", True)]
        )

    Terminal().closing(Finished(Path("a.root"), None, [outcome(n) for n in range(1, 989)], False, []))
    out, err = capsys.readouterr()
    assert len((out + err).splitlines()) < 25
    assert all(part in out for part in ("0.01 keV (ch 1)", "9.88 keV (ch 988)", "9 of 988 channels failed"))
    assert "channel 900: only 9 pulses" in err
    assert "and 971 more (figures of channel 1): Step: 1 jumps" in err


def test_the_manuals_first_chain_is_in_order(bench):
    page = (PROJECT / "docs" / "chain-files.md").read_text(encoding="utf-8")
    bench.write("manual.yaml", page.split("```yaml")[1].split("```")[0])
    for name in ("run_0105_1.root", "th232.root"):
        bench.run("--export", "data", "-o", name)
    said = bench.command("manual.yaml", "--check")
    assert (said.status, said.err) == (0, "")


def test_inspect_shows_the_likeliest_waveform_first(bench):
    with pytest.importorskip("h5py").File("a.h5", "w") as file:
        for number in range(30):
            file[f"aux/{chr(97 + number % 26) * (1 + number // 26)}"] = np.zeros(3)
        file["light"], file["phonon"] = np.zeros(100), np.zeros(500)
    out = bench.command("--inspect", "a.h5").out
    assert all(
        part in out for part in ("likeliest of: phonon, light.", "dataset: phonon\n", "# fill this in")
    )
