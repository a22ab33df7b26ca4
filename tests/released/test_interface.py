"""What was written against a release keeps working. A release's folder is never rewritten."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

from chainrun.core.old_paths import MOVED
from support import interface

RELEASE = Path(__file__).with_name("0.1.0")
RELEASED = json.loads((RELEASE / "interface.json").read_text())


def assert_takes_the_same_calls(released, today, name):
    in_order = [each for each in released if not each.startswith(("keyword ", "*"))]
    assert today[: len(in_order)] == in_order, name
    assert set(released) <= set(today), name
    assert all("=" in each or each.startswith("*") for each in set(today) - set(released)), name


@pytest.mark.parametrize("package", RELEASED["names"])
def test_names_and_signatures(package):
    today = interface.names()[package]
    for name, members in RELEASED["names"][package].items():
        for member, released in members.items():
            if isinstance(released, list):
                assert_takes_the_same_calls(released, today[name][member], f"{name}.{member}")
            else:
                assert today[name][member] == released, f"{name}.{member}"
    assert RELEASED["names"][package].keys() <= today.keys()


def test_each_name_imports_from_the_module_that_defined_it():
    homes = RELEASED["homes"] | {"find_peaks": "chainrun.plugins.maths.spectral_peaks"}
    for name, home in homes.items():
        package = importlib.import_module(home.rpartition(".")[0])
        public = (
            getattr(package, name, None)
            or importlib.import_module("chainrun.plugins.dsp").find_spectral_peaks
        )
        assert getattr(importlib.import_module(home), name) is public
    assert {f"chainrun.{old}" for old, new in MOVED.items() if new} <= set(homes.values())
    # As the first import of a program, too.
    subprocess.run([sys.executable, "-P", "-c", f"from {homes['find_peaks']} import find_peaks"], check=True)


def test_options_and_their_defaults():
    today = interface.options()
    for name, options in RELEASED["options"].items():
        assert options.items() <= today[name].items(), name


def test_flags():
    assert set(RELEASED["flags"]) <= set(interface.flags())


@pytest.mark.parametrize("chain", RELEASED["written"])
def test_a_released_chain_writes_every_branch_and_object(chain, tmp_path):
    today = interface.written_by(RELEASE / f"chains/{chain}.yaml", tmp_path)
    for tree, branches in RELEASED["written"][chain].items():
        assert set(branches) <= set(today[tree]), tree
