from pathlib import Path

import pytest

from chainrun.core import run


@pytest.fixture(scope="session")
def project():
    return Path(__file__).parents[2]


@pytest.fixture(scope="session")
def short_runs():
    """Settings that cut a shipped chain's simulated inputs down to one channel and an hour."""
    return {
        f"inputs.{name}.{option}": value
        for name in ("data", "calibration")
        for option, value in (("duration", "1 h"), ("channels", 1))
    }


@pytest.fixture(scope="session")
def paper_run(tmp_path_factory, short_runs):
    output = tmp_path_factory.mktemp("paper") / "paper.root"
    return run("chains/cuore_lowthr.yaml", settings=short_runs, output=output, report=False)
