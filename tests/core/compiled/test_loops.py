"""Machine code is made once, and a run works whatever becomes of its cache."""

import platform

import numba
import pytest


@pytest.fixture
def said(bench, tmp_path):
    def run(*arguments, cache=tmp_path / "cache"):
        # With no other place to try, as for an installation and a home that cannot be written.
        only_there = {
            "NUMBA_CACHE_DIR": str(cache),
            "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        }
        with bench.start("--force", *arguments, **only_there) as process:
            out, err = process.communicate()
        assert (process.returncode, bench.tree("summary")["events"]) == (0, [10, 10])
        return out, err

    return run


def test_the_first_run_says_once_that_it_compiles_and_a_damaged_cache_does_no_harm(said, tmp_path):
    assert said("--jobs", "2")[0].count("Compiling") == 1
    assert "Compiling" not in "".join(said())
    kept = list((tmp_path / "cache").rglob("*.loop"))
    assert kept
    for path in kept:
        path.write_bytes(path.read_bytes()[:40])
    assert ["Compiling" in said()[0] for _ in range(2)] == [True, False]


def test_with_nowhere_to_keep_the_code_it_runs_and_says_what_to_set(said, bench):
    assert said(cache=bench.folder / "c.yaml" / "no folder")[1].count("Set NUMBA_CACHE_DIR") == 1


def test_a_disabled_compiler_is_refused_by_name(bench):
    with bench.start(NUMBA_DISABLE_JIT="1") as process:
        err = process.communicate()[1]
    assert process.returncode == 2
    assert "NUMBA_DISABLE_JIT is set" in err
    assert "Traceback" not in err


def test_the_provenance_names_what_moves_the_last_digits(bench):
    assert bench.run().status == 0
    assert bench.provenance()["versions"]["numba"] == numba.__version__
    assert bench.provenance()["processor"].startswith(platform.machine() + " ")
