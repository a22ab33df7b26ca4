from importlib.metadata import distributions

import pytest

from chainrun.core import ChainError
from chainrun.core.cli.reference import listing
from chainrun.core.config.registry import discover
from support.bench import CHAIN

GOOD = """
from chainrun.core import Processor, hookimpl
class Filter(Processor):
    "Filters."
@hookimpl
def chainrun_processors():
    return [Filter]
"""


@pytest.fixture
def registry_with(tmp_path, monkeypatch):
    """Discovers packages, each of one module with the given text. All name their entry point alike."""

    def build(**packages):
        for name, text in packages.items():
            module = f"{name}_{tmp_path.name}"
            (tmp_path / f"{module}.py").write_text(text)
            info = tmp_path / f"{name}-1.0.dist-info"
            info.mkdir()
            (info / "METADATA").write_text(f"Name: {name}\nVersion: 1.0\n")
            (info / "entry_points.txt").write_text(f"[chainrun]\nplugin = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)
        found = sorted(distributions(path=[str(tmp_path)]), key=lambda package: package.name)
        return discover(point for package in found for point in package.entry_points)

    return build


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("import not_installed", "not_installed"),
        ("raise SystemExit('no licence')", "no licence"),
        (GOOD.replace("chainrun_processors", "chainrun_procesors"), "chainrun_procesors"),
        (GOOD.replace("[Filter]", "[Filter, int]"), "not a subclass of Processor"),
        (GOOD.replace("[Filter]", "1 / 0"), "ZeroDivisionError"),
    ],
    ids=["import", "exit", "misspelt", "foreign", "raises"],
)
def test_a_broken_plugin_is_named_and_stops_no_other(registry_with, text, cause):
    registry = registry_with(bad=text, good=GOOD)
    assert registry.processor("Filter").package == "good"
    assert "package bad is broken" in listing(registry)
    with pytest.raises(ChainError, match=cause):
        registry.processor("Wiener")


def test_two_processors_of_one_name_must_be_told_apart(registry_with):
    registry = registry_with(one=GOOD, two=GOOD)
    with pytest.raises(ChainError, match="'one:Filter' or 'two:Filter'"):
        registry.processor("Filter")
    assert registry.processor("two:Filter").cls.__module__.startswith("two")


def test_a_local_file_qualifies_a_name(bench):
    bench.write("other.py", GOOD.replace("Filter", "Counter"))
    chain = CHAIN.replace("[tiny.py]", "[tiny.py, other.py]")
    bench.write("c.yaml", chain)
    assert "'tiny.py:Counter' or 'other.py:Counter'" in bench.run().err
    bench.write("c.yaml", chain.replace("- Counter", "- tiny.py:Counter"))
    assert bench.run("--set", "Counter.give_up=false").status == 0


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = 1\nimport nothing_such", "tiny.py, line 2: ModuleNotFoundError"),
        ("def (", "SyntaxError"),
        ("", "defines no"),
    ],
)
def test_a_broken_local_file_is_named(bench, text, expected):
    bench.write("tiny.py", text)
    said = bench.run()
    assert said.status == 2
    assert expected in said.err
