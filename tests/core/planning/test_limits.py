"""Every length and time has a limit, which `--check` holds it to."""

import math
import re

import pytest

from chainrun.core import ChainError, run
from chainrun.core.config.registry import installed
from support import toy

PLUGIN = '''
from typing import Annotated

from chainrun.core import Seconds
from chainrun.core.model.options import Limit


class Part(Options):
    span: Length | None = None


class Long(Processor):
    """Has lengths and times in each kind of place."""

    plain: Length = 1
    tight: Annotated[Length, Limit(1000)] | None = None
    fitting: Annotated[Length | None, Limit(10, windows=2)] = None
    wide: Annotated[Length, Limit(1e20)] = 1
    pause: Seconds = 0
    brief: Annotated[list[Seconds], Limit(seconds=60)] = []
    pairs: tuple[tuple[Seconds, float], ...] = ()
    parts: dict[str, Part] = {}


class Late(Made):
    name = "late"
    delay: Seconds = 0
    skip: Annotated[Length, Limit(1000)] = 0
'''
CHAIN = """\
plugins: [tiny.py]
window: 1 s
inputs:
  data:
    reader: late
processors:
  - Spikes
  - Long:
      plain: 5
"""


@pytest.fixture
def check(bench, monkeypatch):
    monkeypatch.setenv("TINY_NO_READING", "1")
    with open("tiny.py", "a") as plugin:
        plugin.write(PLUGIN)

    def check(addition, *flags):
        bench.write("c.yaml", f"{CHAIN}{addition}\n")
        return bench.run("--check", *flags)

    return check


@pytest.mark.parametrize(
    ("option", "inside", "beyond", "expected"),
    [
        ("Long.plain", "1e15", "1.1e15", "'plain' is 1.1e+15 samples. Set it to at most 1e+15 samples."),
        ("Long.plain", "1e13 s", "1e308 s", "'plain' is 1e+308 s"),
        ("Long.tight", "1000", "1001", "at most 1,000 samples"),
        ("Long.tight", "10.004 s", "10.01 s", "is 10.01 s, or 1,001 samples at 100 Hz"),
        ("Long.fitting", "210", "211", "at most 2 x `window` + 10 samples, which is 210 samples"),
        ("Long.wide", "1e20", "1e21", "at most 1e+20 samples"),
        ("Long.pause", "-1e15", "-2e15", "at most 1e+15 s"),
        ("Long.brief", "[1 min]", "[1, 61]", "'brief[1]' is 61 s"),
        ("Long.pairs", "[[1, 1e30]]", "[[1e30, 1]]", "'pairs[0][0]'"),
        ("Long.parts", "{a: {span: 1e15}}", "{a: {span: 1e16}}", "'parts.a.span'"),
        ("channels.2.Long.tight", "1000", "1001", "Long of channel 2, option 'tight'"),
        ("channels.2.window", "1e4 s", "1e308 s", "samples on channel 2. Set it between 16 and 1,048,576"),
        ("inputs.data.delay", "1e15", "1e16", "the input 'data' (reader late), option 'delay'"),
        ("inputs.data.skip", "10 s", "11 s", "option 'skip' is 11.0 s, or 1,100 samples"),
    ],
)
def test_a_value_is_taken_up_to_its_limit(check, option, inside, beyond, expected):
    said = check("", "--set", f"{option}={inside}")
    assert (said.status, said.err) == (0, "")
    said = check("", "--set", f"{option}={beyond}")
    assert (said.status, said.err.count("\n")) == (2, 1)
    assert said.err.startswith(f"chainrun: error: --set {option}: ")
    assert expected in said.err


@pytest.mark.parametrize(
    ("addition", "expected"),
    [
        ("      tight: 1 h", "line 10: Long, option 'tight'"),
        ("channels:\n  2:\n    Long:\n      tight: 1 h", "line 13: Long of channel 2, option 'tight'"),
        ("      fitting: 200\nchannels: {2: {window: 50}}", "line 10: Long of channel 2, option 'fitting'"),
        (
            "modules: [{heat: 1, light: 2}]\nchannels: {2: {Long: {tight: 1 h}}}",
            "line 11: Long of channel 2, option 'tight'",
        ),
    ],
)
def test_the_line_of_the_option_is_named(check, addition, expected):
    assert f"c.yaml, {expected}" in check(addition).err


def test_the_reference_states_the_limits(bench, check):
    check("")
    text = " ".join(bench.command("c.yaml", "--describe", "Long").out.split())
    assert "plain: samples or time <= 1e+15 samples;" in text
    assert "fitting: samples or time <= 2 x window + 10 samples;" in text
    assert "brief: list of time in s <= 60 s;" in text
    assert "pairs: list of [time in s <= 1e+15 s, number];" in text


def test_no_installed_length_or_time_lacks_a_limit(bench):
    offers = [*installed().processors, *installed().readers]
    text = " ".join(" ".join(bench.command("--describe", each.name).out.split()) for each in offers)
    bounds = re.findall(r"(?:samples or time|time in s)( [<>][^;]*|[;,\]])", text)
    assert len(bounds) > 25
    assert all("<=" in each for each in bounds)


def test_a_huge_time_to_draw_is_refused(bench):
    said = bench.run("--draw", "1:0:1e308s")
    assert (said.status, "STOP must come" in said.err) == (2, True)


def test_memory_that_runs_out_gets_one_message(bench, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr("chainrun.core.running.execute._write_output", exhaust)
    said = bench.run()
    assert (said.status, "Lower `chunk_samples`" in said.err) == (1, True)


@pytest.mark.parametrize(
    "option", ["Waveforms.after", "TrapezoidalFilter.rise", "DerivativeTrigger.hold", "Coincidence.window"]
)
def test_the_installed_steps_are_held_to_their_limits(bench, option):
    steps = "AveragePulser, NoiseAverager, TrapezoidalFilter, OptimumTrigger, DerivativeTrigger"
    inputs = "{data: {reader: simulator}, calibration: {reader: simulator}}"
    bench.write("c.yaml", f"window: 626\ninputs: {inputs}\nprocessors: [{steps}, Coincidence, Waveforms]\n")
    assert bench.run("--check", "--set", f"{option}=1 s").status == 0
    said = bench.run("--check", "--set", f"{option}=1e20 s")
    assert (said.status, "{}, option '{}' is".format(*option.split(".")) in said.err) == (2, True)


@pytest.mark.parametrize("hold", [200, 4 * toy.WINDOW])
def test_a_hold_that_no_quiet_stretch_keeps_turns_the_standard_trigger_off(tmp_path, hold):
    samples = toy.recording(60_000, spacing=1200).samples
    result = toy.run_chain(
        tmp_path, samples, DerivativeTrigger__hold=hold, DerivativeTrigger__everywhere=True
    )
    assert "Shorten `hold`" in result.warned
    assert math.isnan(result.summary["standard_threshold"])


@pytest.mark.parametrize("step", ["Waveforms", "FilteredWaveforms"])
def test_waveforms_that_would_fill_the_memory_are_refused_by_name(step, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2**31, 2**31))
    steps = ["AveragePulser", "NoiseAverager", "MatchedFilter", {"OptimumTrigger": {"threshold": 2}}]
    data = {"samples": toy.recording(60_000).samples, "sample_rate": toy.RATE_HZ}
    chain = {"window": toy.WINDOW, "inputs": {"data": data, "calibration": data}}
    with pytest.raises(ChainError, match=f"{step}, options 'before' and 'after': 262,144 samples"):
        run(chain | {"processors": [*steps, {step: {"before": 2**17, "after": 2**17}}]}, output=False)
