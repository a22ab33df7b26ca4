"""The core knows nothing of ours; readers and processors know only the core."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {"core": {"core"}, "io": {"core", "io"}, "plugins": {"core", "plugins"}}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which this test cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    names = {name for path in (ROOT / folder).rglob("*.py") for name in imported(path)}
    assert {name.split(".")[1] for name in names if name.startswith("chainrun.")} == MAY_IMPORT[folder]


def test_the_core_knows_no_file_format():
    names = {name.split(".")[0] for path in (ROOT / "core").rglob("*.py") for name in imported(path)}
    assert "numpy" in names
    assert not names & {"uproot", "awkward", "hist", "h5py"}
