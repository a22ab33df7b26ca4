"""A tree of many baskets, whose description uproot must move within the file as it grows."""

import numpy as np
import uproot

from chainrun.core import Column, Table
from chainrun.io.outputs.writer import RootWriter


def test_a_long_tree_keeps_its_rows_and_its_titles(tmp_path):
    values = np.arange(25 * 2**15, dtype=np.int32)
    with open(tmp_path / "long.root", "w+b") as handle:
        writer = RootWriter(handle)
        writer.describe({name: {"size": Column("Height of the pulse", "mV")} for name in "ab"})
        for piece in np.split(values, 25):
            for name in "ab":
                writer.append(name, Table(size=piece))
        writer.close()
    with uproot.open(handle.name) as file:
        for name in "ab":
            assert file[name]["size"].num_baskets == 25
            assert file[name]["size"].title == "Height of the pulse (mV)"
            np.testing.assert_array_equal(file[name]["size"].array(library="np"), values)
