"""Looks at samples for the signs of a wrong type, byte order or layout.

A signal moves little from one sample to the next, and a wrong reading of it jumps.
"""

import numpy as np

from chainrun.core import Array
from chainrun.io.runs.content import Samples

# Holds several long records, and is read at once.
_EXCERPT_SAMPLES = 2**16
# A wrong byte order is up to 256 times rougher. White noise of full scale is as rough either way.
_ROUGHER = 8
# A step this many times the usual one is no noise.
_JUMP = 20
# Few record headers are longer, in samples.
_LONGEST_HEADER = 64
# Fewer samples, or fewer repeats of a jump, prove nothing.
_FEWEST_SAMPLES = 64
_FEWEST_REPEATS = 4


def excerpts(samples: Samples) -> list[Array]:
    """The start, and of a long channel the middle and the end too."""
    last = len(samples) - _EXCERPT_SAMPLES
    starts = (0, last // 2, last) if last > 0 else (0,)
    return [samples[start : start + _EXCERPT_SAMPLES] for start in starts]


def has_wrong_sign(parts: list[Array]) -> bool:
    """Whether integers leap from end to end of their range, and would not with the other sign."""
    span = 2.0 ** (8 * parts[0].dtype.itemsize)
    leaps = np.count_nonzero(_steps(parts) > 0.9 * span)
    return bool(leaps >= _FEWEST_REPEATS and _steps(_with_other_sign(parts)).max() < span / 2)


def doubt(parts: list[Array], swapped: list[Array]) -> str | None:
    """What is wrong with the excerpts, and the option to check. `swapped` has the other byte order."""
    if len(parts[0]) < _FEWEST_SAMPLES:
        return None
    if parts[0].dtype.kind == "f":
        if _are_wild(parts):
            return "many are below 1e-30 or above 1e30. Check `dtype` and `byte_order`"
        parts = [np.where(np.abs(part) < 1e30, part, 0) for part in parts]
    elif (
        min(_steps(parts).mean(), _steps(_with_other_sign(parts)).mean()) > _ROUGHER * _steps(swapped).mean()
    ):
        return "they are far smoother in the other byte order. Check `byte_order`"
    elif has_wrong_sign(parts):
        return "they leap from end to end of their range, as with the wrong sign. Check `dtype`"
    if period := _header_period(parts[0]):
        return f"they jump every {period} samples, as at a header. Describe that in `record_header`"
    for every in (2, 3, 4):
        smoothest = min(_steps([part[first::every] for part in parts]).mean() for first in range(every))
        if np.median(_steps(parts)) > _ROUGHER * smoothest:
            return f"they look like {every} signals that alternate. Check `dtype` and `interleaved`"
    return None


def _steps(parts: list[Array]) -> Array:
    return np.concatenate([np.abs(np.diff(part.astype(np.float64))) for part in parts])


def _with_other_sign(parts: list[Array]) -> list[Array]:
    return [part.view(f"{'u' if part.dtype.kind == 'i' else 'i'}{part.itemsize}") for part in parts]


def _are_wild(parts: list[Array]) -> bool:
    """Bytes that are no floats have any exponent. A few markers of overload are let through."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.concatenate(parts))
        return bool(np.mean((sizes > 1e30) | ((sizes > 0) & (sizes < 1e-30))) > 0.05)


def _header_period(samples: Array) -> int | None:
    """The period of a jump that comes at the very start, and then without fail."""
    steps = _steps([samples])
    jumps = steps > _JUMP * np.median(steps[steps > 0]) if steps.any() else steps > 0
    places = np.flatnonzero(jumps)
    for first in places[places < _LONGEST_HEADER]:
        for period in places[places > first][:_LONGEST_HEADER] - first:
            if len(again := jumps[first::period]) >= _FEWEST_REPEATS and again.all():
                return int(period)
    return None
