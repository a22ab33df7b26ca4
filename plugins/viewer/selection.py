"""From boxes on a plot to the cuts of `Select`. The page selects with those very cuts, so the two agree."""

import json
import math
import re
from collections.abc import Collection, Mapping
from itertools import count

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.spectra.select import Cut

Cuts = Mapping[str, Cut]

# Limits are rounded to this share of the box, or finer: under a pixel, and still short to read.
_ROUNDING = 1e-3


def cut_between(low: float, high: float, is_log: bool) -> Cut:
    def rounded(limit: float) -> float:
        size = limit * min(math.log(high / low), 1) if is_log else high - low
        return round(limit, -math.floor(math.log10(_ROUNDING * size)))

    return Cut(min=rounded(low), max=rounded(high))


def passing(events: Table, cuts: Cuts) -> Array:
    """Whether each event passes every cut."""
    passes = np.ones(len(events), bool)
    for column, cut in cuts.items():
        passes &= cut.passes(events[column])
    return passes


def select_block(cuts: Cuts, steps: Collection[str]) -> str:
    """To paste at the end of `processors:`, in a chain whose steps have these names."""
    lines = ["  - Select:"]
    if "Select" in steps:
        lines.append(f"      name: Select_{next(n for n in count(2) if f'Select_{n}' not in steps)}")
    lines.append("      cuts:")
    for column, cut in cuts.items():
        key = column if re.fullmatch(r"[A-Za-z]\w*", column, re.ASCII) else json.dumps(column)
        low, high = (np.format_float_positional(limit or 0, trim="-") for limit in (cut.min, cut.max))
        lines.append(f"        {key}: {{min: {low}, max: {high}}}")
    return "\n".join(lines)
