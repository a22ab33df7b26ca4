import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def test_data():
    """The folder of recordings and outside simulations, which are not part of the project."""
    folder = os.environ.get("CHAINRUN_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CHAINRUN_TEST_DATA to the folder of test recordings")
    return Path(folder).resolve()
