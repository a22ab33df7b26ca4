"""Follows the properties that the segments of a TDMS file state again, of which npTDMS keeps the last."""

from collections import defaultdict
from typing import Any, BinaryIO

import numpy as np

from chainrun.core import Array, InputError
from chainrun.io.runs.clocks import keep_pace

# LabVIEW's clock starts in 1904, so an earlier start than this is a relative one.
_POSIX_EPOCH = np.datetime64("1970")
# Two start times that were each rounded to a microsecond differ by less than this from the truth.
_ROUNDING_S = 2e-6

Statements = list[tuple[int, dict[str, Any]]]
"""The properties of one channel that changed, each time with the number of its samples before that."""


def statements_in(handle: BinaryIO) -> dict[str, Statements]:
    """Walk through the segments, and collect the statements of each channel by its path."""
    from nptdms.reader import TdmsReader

    found: dict[str, Statements] = defaultdict(list)

    class Listener(TdmsReader):  # type: ignore[misc]
        def _read_segment_metadata(self, *arguments: Any) -> Any:
            segment, properties = super()._read_segment_metadata(*arguments)
            for path, stated in (properties or {}).items():
                known = self.object_metadata.get(path)
                old, count = (known.properties, known.num_values) if known else ({}, 0)
                if changed := {key: value for key, value in stated if key not in old or old[key] != value}:
                    found[path].append((count, changed))
            return segment, properties

    Listener(handle).read_metadata()
    return found


def check_steady(where: str, statements: Statements, length: int) -> None:
    """Refuse a channel whose rate or scaling changes, since the last one would be applied to all of it."""
    known: set[str] = set()
    for count, changed in statements:
        for key in changed.keys() & known if 0 < count < length else ():
            if key == "wf_increment" or key.startswith("NI_Scale["):
                raise InputError(
                    f"{where} changes its `{key}` at sample {count}. Write the parts to separate files."
                )
        known |= changed.keys()


def stated_starts(statements: Statements, length: int, period_s: float) -> tuple[Array, Array]:
    """Return the samples at which the channel states a new POSIX time, and those times in seconds."""
    stated: dict[str, Any] = {}
    starts: dict[int, float] = {}
    for count, changed in statements:
        stated |= changed
        if not hasattr(stated.get("wf_start_time"), "as_datetime64"):
            continue
        began_s = (stated["wf_start_time"].as_datetime64() - _POSIX_EPOCH) / np.timedelta64(1, "s")
        time_s = began_s + float(stated.get("wf_start_offset", 0))
        if began_s > 0 and not starts:
            starts[0] = time_s
        elif began_s > 0 and count < length and time_s != next(reversed(starts.values())):
            starts[count] = time_s
    firsts, times_s = np.array(list(starts), np.int64), np.array(list(starts.values()))
    usable = len(starts) if starts and keep_pace(times_s, firsts[-1] * period_s) else 1
    return firsts[:usable], times_s[:usable]


def after_a_break(firsts: Array, times_s: Array, period_s: float) -> Array:
    """Tell which of the stated times do not just continue the samples before."""
    return np.append(True, np.abs(np.diff(times_s) - np.diff(firsts) * period_s) > _ROUNDING_S)
