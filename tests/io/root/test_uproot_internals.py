"""A change in uproot's internals costs speed, and is never blamed on the user's file."""

import numpy as np
import uproot

from chainrun.io.root import baskets, rntuple_pages
from support.formats import open_input, samples_of, write_trees

SAMPLES = np.arange(8000, dtype=np.int32) % 100
BRANCHES = {"adc": SAMPLES.reshape(-1, 200), "first_sample": 200 * np.arange(40)}


def gone(*arguments):
    raise AttributeError("this internal is gone")


def test_a_tree_is_read_without_raw_baskets(tmp_path, monkeypatch):
    write_trees(tmp_path / "a.root", 10, wf=BRANCHES)
    assert baskets._can_decompress()
    monkeypatch.setattr(baskets, "_decompressed", gone)
    monkeypatch.setattr(baskets, "_can_decompress", baskets._can_decompress.__wrapped__)
    np.testing.assert_array_equal(samples_of(open_input(tmp_path / "a.root", sample_rate=1), 0), SAMPLES)


def test_an_rntuple_is_read_without_its_pages(tmp_path, monkeypatch):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["wf"] = BRANCHES
    monkeypatch.setattr(rntuple_pages._StoredPages, "unpack", gone)
    np.testing.assert_array_equal(samples_of(open_input(tmp_path / "a.root", sample_rate=1), 0), SAMPLES)
