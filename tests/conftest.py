import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from chainrun.core import run
from chainrun.core.cli.tuning import tune_process

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
# As the command does, which saves a tenth of the time.
tune_process()


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("CHAINRUN_TEST_SLOW"):
        pytest.skip("set CHAINRUN_TEST_SLOW=1 to run the slowest tests too")


@pytest.fixture(scope="session")
def test_data():
    """The folder of recordings and outside simulations, which are not part of the project."""
    folder = os.environ.get("CHAINRUN_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CHAINRUN_TEST_DATA to the folder of test recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def project():
    return Path(__file__).parents[1]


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
