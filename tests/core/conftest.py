import pytest

from support.bench import Bench


@pytest.fixture
def bench(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "bench"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return Bench(folder, capsys)


@pytest.fixture
def gate(tmp_path):
    """A folder at which `Spikes` waits halfway through the data, until a file `go` appears in it."""
    folder = tmp_path / "gate"
    folder.mkdir()
    yield folder
    (folder / "go").touch()
