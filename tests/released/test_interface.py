"""What was written against a release keeps working. A release's folder is never rewritten."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

from chainrun.core.old_paths import MOVED
from support import interface

RELEASES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def assert_takes_the_same_calls(released, today, name):
    in_order = [each for each in released if not each.startswith(("keyword ", "*"))]
    assert today[: len(in_order)] == in_order, name
    assert set(released) <= set(today), name
    assert all("=" in each or each.startswith("*") for each in set(today) - set(released)), name


@each_release
@pytest.mark.parametrize("package", interface.PACKAGES)
def test_names_and_signatures(release, package):
    today = interface.names()[package]
    for name, members in release["names"][package].items():
        for member, released in members.items():
            if isinstance(released, list):
                assert_takes_the_same_calls(released, today[name][member], f"{name}.{member}")
            else:
                assert today[name][member] == released, f"{name}.{member}"
    assert release["names"][package].keys() <= today.keys()


def test_each_name_imports_from_the_module_that_defined_it():
    homes = RELEASES["0.1.0"]["homes"] | {"find_peaks": "chainrun.plugins.maths.spectral_peaks"}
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


def test_each_name_of_the_second_release_does_too():
    for name, home in RELEASES["0.2.0"]["homes"].items():
        assert hasattr(importlib.import_module(home), name), name


@each_release
def test_options_and_their_defaults(release):
    today = interface.options()
    for name, options in release["options"].items():
        assert options.items() <= today[name].items(), name


@each_release
def test_flags(release):
    assert set(release["flags"]) <= set(interface.flags())


@pytest.mark.parametrize(("version", "chain"), [(v, c) for v in RELEASES for c in RELEASES[v]["written"]])
def test_a_released_chain_writes_every_branch_and_object(version, chain, tmp_path):
    today = interface.written_by(Path(__file__).with_name(version) / f"chains/{chain}.yaml", tmp_path)
    for tree, branches in RELEASES[version]["written"][chain].items():
        assert set(branches) <= set(today[tree]), tree
