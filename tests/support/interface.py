"""Describes the installed package's public interface. At a release, keep what this prints:

PYTHONPATH=tests python -m support.interface tests/released/VERSION > tests/released/VERSION/interface.json
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pydantic

from chainrun.core import run
from chainrun.core.cli import main
from chainrun.io import open_output, write_native
from chainrun.plugins import Simulator
from support import records

PACKAGES = ("core", "core.testing", "io", "plugins", "plugins.simulator")


def parameters(function):
    """Each as `name`, `name=default`, `*name`, or with `keyword` in front if it has no position."""
    return [
        "keyword " * (each.kind is each.KEYWORD_ONLY) + str(each.replace(annotation=each.empty))
        for each in inspect.signature(function).parameters.values()
    ]


def members(item):
    """What a program may use of a public name: parameters for what it calls, and else a value or None."""
    if not inspect.isclass(item):
        return {"()": parameters(item)} if inspect.isfunction(item) else {}
    if issubclass(item, enum.Enum):
        return {each.name: each.value for each in item}
    if issubclass(item, pydantic.BaseModel):
        # A processor's decorated methods are the engine's to call; `options` below lists its options.
        names = {"transfer", "open", "open_file", "recognises", "auxiliary_channels"} & set(dir(item))
        return {name: parameters(getattr(item, name)) for name in sorted(names)}
    found = {field.name: None for field in dataclasses.fields(item)} if dataclasses.is_dataclass(item) else {}
    for name, member in inspect.getmembers(item):
        if name == "__init__" or not name.startswith("_"):
            found[name] = parameters(member) if inspect.isfunction(member) else None
    return found


def printed(*flags):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(flags)
    return text.getvalue()


def options():
    """The options of every built-in processor and reader, with their defaults."""
    blocks = re.findall(r"(?:Processors|Readers) of chainrun \S+\n(.*?)\n\n", printed("--list"), re.DOTALL)
    found = {}
    for name in re.findall(r"^  (\w+)", "\n".join(blocks), re.MULTILINE):
        text = re.sub(r"\n    (?=\S)", " ", printed("--describe", name))
        found[name] = dict(re.findall(r"^  (\S+): .*; (.*)$", text, re.MULTILINE))
    return found


def names():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"chainrun.{package}")
        found[package] = {name: members(getattr(module, name)) for name in module.__all__}
    return found


def homes():
    """The module that defines each public name."""
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"chainrun.{package}")
        for name in module.__all__:
            found[name] = getattr(module, name).__module__
    return {name: home for name, home in found.items() if home.startswith("chainrun.")}


def flags():
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", printed("--help"))))


def written_by(chain, folder):
    """Runs a released chain on a short simulation. Returns its trees' branches and its channels' objects."""
    settings = {"inputs.data.duration": "2 h", "inputs.data.channels": 1}
    settings |= {"inputs.calibration.duration": "6 h", "inputs.calibration.channels": 1}
    inputs = None
    if chain.stem == "any_detector":
        samples = Simulator(run="calibration").open([]).read(1, 0, 500_000)
        write_native(folder / "stream.root", samples, 125)
        inputs, settings = {"data": folder / "stream.root"}, {}
    elif chain.stem == "spectrum":
        inputs, settings = {"data": Path(__file__).parents[1] / "formats/output_1.root"}, {}
    elif chain.stem == "combine":
        inputs, settings = {"data": Path(__file__).parents[1] / "formats/output_1_learned.root"}, {}
    elif chain.stem == "records":
        rows = records.pulses(np.full(100, 500), np.full(100, 400.0)) + records.noise(100)
        inputs, settings = {"data": {"samples": rows, "sample_rate": 1000, "records": True}}, {}
    elif chain.stem.endswith("_records"):
        rows = records.pulses(np.full(200, 500), np.full(200, 100.0), 300) + records.noise(200, 300)
        samples = {1: rows[:100], 2: rows[100:]}
        inputs, settings = {"data": {"samples": samples, "sample_rate": 1000, "records": True}}, {}
    elif chain.stem in ("heat_light", "two_sensors", "cuore_spectrum"):
        settings = {"inputs.data.duration": "30 min", "inputs.calibration.duration": "2 h"}
        settings |= {"RateSpectrum.pulses": 100} if chain.stem == "cuore_spectrum" else {}
    elif chain.stem == "wiener_lowthr":
        text = chain.read_text().replace("WienerFilter", "wiener.py:WienerFilter")
        settings["plugins"] = [str(chain.parents[1] / "wiener.py")]
        chain = folder / chain.name
        chain.write_text(text)
    done = run(chain, inputs, settings=settings, output=folder / f"{chain.stem}.root", report=False)
    output = open_output(done.output)
    assert done.exit_status == 0
    trees = {
        tree: [f"{f}: {output[tree][f].type.content}" for f in output[tree].fields] for tree in output.trees
    }
    return trees | {"objects": list(output.results(output.channels[0]))}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        chains = sorted(Path(sys.argv[1]).absolute().glob("chains/*.yaml"))
        written = {chain.stem: written_by(chain, Path(scratch)) for chain in chains}
    parts = {"names": names(), "homes": homes(), "options": options(), "flags": flags(), "written": written}
    print(json.dumps(parts, indent=1))
