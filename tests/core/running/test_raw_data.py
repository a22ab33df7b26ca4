import shutil

import numpy as np
import pytest

from chainrun.core import InputError
from chainrun.core.running.raw_data import first_repeat
from support.formats import open_input, write_trees

ONE, OTHER = np.random.default_rng(1).normal(0, 3, (2, 10, 100))


@pytest.fixture
def analyse(bench):
    bench.write("c.yaml", "plugins: [tiny.py]\ninputs: {data: {sample_rate: 1}}\nprocessors: [Spikes]\n")
    write_trees(bench.folder / "a.root", one={"adc": ONE}, other={"adc": OTHER})
    write_trees(bench.folder / "b.root", one={"adc": OTHER})
    shutil.copy("a.root", "copy.root")

    def analyse(name, *paths):
        said = bench.run(*(f"--input=data={path}" for path in paths), "-o", name)
        assert said.status == 0
        return said

    return analyse


def test_outputs_that_share_a_file_or_its_copy_are_refused(analyse):
    analyse("first.root", "a.root:one")
    analyse("second.root", "b.root:one", "copy.root:one")
    with pytest.raises(InputError, match=r"second\.root: .* same raw data as .*first\.root \(.*copy\.root\)"):
        open_input(["first.root", "second.root"])


def test_other_trees_of_one_file_are_other_data(analyse):
    for tree in ("one", "other"):
        analyse(f"{tree}.root", f"a.root:{tree}")
    assert open_input(["one.root", "other.root"]).channels[0].metadata["recorded_time_s"] == 2000


def test_a_copy_among_the_files_of_a_run_gets_a_warning(analyse):
    assert "seems a copy of" in analyse("out.root", "a.root:one", "copy.root:one").err


def test_outputs_without_digests_are_compared_by_their_files_and_channels():
    old = {"path": "/data/run.root", "bytes": 9, "modified_ns": 5, "picks": {}}
    assert first_repeat([([old], {1}), ([old | {"digest": "f"}], {1, 2})]) == (0, 1, "/data/run.root")
    assert first_repeat([([old], {1}), ([old], {2}), ([old | {"modified_ns": 6}], {1})]) is None
