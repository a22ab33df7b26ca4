"""The ways in which numba's own cache hands a loop the wrong machine code, tried on ours."""

import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from support.bench import wait_for

INNER = """
from chainrun.core.compiled.loops import compiled

GAIN = 2

@compiled
def scaled(value):
    return GAIN * value
"""
OUTER = """
from chainrun.core.compiled.loops import compiled
from inner import scaled

@compiled
def total(values):
    result = 0.0
    for value in values:
        result += scaled(value)
    return result
"""
PROGRAM = """
import os, resource, sys, time
import numpy as np
import outer

def pause_at(gate):
    open(f"{{gate}}.{{os.getpid()}}", "w").close()
    while not os.path.exists(gate):
        time.sleep(0.01)

{first}
for dtype in sys.argv[1:]:
    print(outer.total(np.array([20, 30], dtype)))
print(sum(outer.total._dispatcher.stats.cache_hits.values()))
"""
# Each process has compiled, and has seen an empty cache, before any of them writes.
SAVE_TOGETHER = """
from numba.core.caching import Cache
save = Cache.save_overload
Cache.save_overload = lambda *arguments: (pause_at("gate"), save(*arguments))
"""
TYPES = ("i2", "u2", "i4", "f4")


class Loops:
    """Two files with a loop each, and processes that sum 20 and 30 with them."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "inner.py").write_text(INNER)
        (folder / "outer.py").write_text(OUTER)

    def start(self, *dtypes, first=""):
        return subprocess.Popen(
            [sys.executable, "-B", "-c", PROGRAM.format(first=first), *dtypes],
            cwd=self.folder,
            env=os.environ | {"NUMBA_CACHE_DIR": str(self.folder / "cache")},
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, *dtypes, first=""):
        """Each sum, and last the number of loops that came from the cache."""
        with self.start(*dtypes, first=first) as process:
            return printed(process)

    def edit(self, name, old, new):
        (self.folder / name).write_text((self.folder / name).read_text().replace(old, new))

    def open_gate(self, waiting):
        wait_for(lambda: len(list(self.folder.glob("gate.*"))) == waiting)
        (self.folder / "gate").touch()


def printed(process):
    return [float(line) for line in process.communicate()[0].split()]


@pytest.fixture
def loops(tmp_path):
    return Loops(tmp_path)


def test_eight_first_runs_at_once_on_four_sample_types(loops):
    with ExitStack() as stack:
        processes = [stack.enter_context(loops.start(each, first=SAVE_TOGETHER)) for each in 2 * TYPES]
        loops.open_gate(waiting=8)
        assert [printed(each) for each in processes] == [[100, 0]] * 8
    assert loops.run(*TYPES) == [100, 100, 100, 100, 4]


def test_an_upgrade_on_a_full_disk(loops):
    assert loops.run("i4") == [100, 0]
    loops.edit("outer.py", "return result", "return result\n# A later release.")
    assert loops.run("f4", first="resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))") == [100, 0]
    assert loops.run("f4") == [100, 0]
    assert [path.suffix for path in (loops.folder / "cache").rglob("*.*")] == [".loop"] * 2


def test_an_upgrade_of_a_called_loop_also_while_a_run_is_starting(loops):
    assert loops.run("i4") == [100, 0]
    with loops.start("f4", first="pause_at('gate')") as starting:
        wait_for(lambda: list(loops.folder.glob("gate.*")))
        loops.edit("inner.py", "GAIN = 2", "GAIN = 3")
        loops.open_gate(waiting=1)
        assert printed(starting) == [100, 0]
    assert loops.run("i4", "f4") == [150, 150, 0]


def test_a_spoilt_cache_of_an_earlier_release_is_not_read(loops):
    released = "outer.total._dispatcher.enable_caching()"
    assert loops.run("i4", "f4", first=released) == [100, 100, 0]
    one, other = sorted((loops.folder / "cache").rglob("*.nbc"))
    other.write_bytes(one.read_bytes())
    assert loops.run("i4", "f4") == [100, 100, 0]
