"""Results as bytes, and back."""

from dataclasses import dataclass

import numpy as np
import pytest

from chainrun.core import Result, Table
from chainrun.core.execution.codec import decode, encode


@dataclass(frozen=True)
class Sample(Result):
    grid: np.ndarray
    rows: Table
    rest: tuple


def test_a_result_comes_back_as_it_went():
    rest = (None, "é", float("inf"), 2**62 + 1, {3: [True]})
    back = decode(
        encode(Sample(np.arange(6, dtype=np.float32).reshape(2, 3).T, Table(sample=np.empty(0, int)), rest))
    )
    assert back.grid.dtype == np.float32
    assert back.grid.tolist() == [[0, 3], [1, 4], [2, 5]]
    assert (list(back.rows.columns), len(back.rows), back.rest) == (["sample"], 0, rest)


def test_what_cannot_be_kept_without_pickle_is_refused():
    with pytest.raises(TypeError, match="type set cannot be kept"):
        encode({"a": {1}})
