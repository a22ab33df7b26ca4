"""Finds the few samples that pass a test. A loop marks a group of them with no branch, many at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainrun.core.compiled.loops import compiled

# Larger groups would more often hold a pulse, and smaller ones cost more to begin.
GROUP = 512


def new_marks() -> NDArray[np.uint8]:
    return np.zeros(GROUP, np.uint8)


@compiled
def list_marked(marks: NDArray[np.uint8], first: int, found: NDArray[Any], count: int) -> int:
    """Adds `first` plus the place of each mark to the `count` in `found`, and clears the marks."""
    words = marks.view(np.uint64)
    for word in range(len(words)):
        if words[word]:
            for place in range(8 * word, 8 * word + 8):
                found[count] = first + place
                count += marks[place]
            words[word] = 0
    return count
