"""Exact differences of raw samples, in the narrowest type that holds them."""

import math

import numpy as np

from chainrun.core import Array

# This many samples and their differences stay in the processor's cache.
CACHED_SAMPLES = 2**16


def differences(samples: Array, lag: int, spread: float = math.inf) -> Array:
    """Element i is the change from sample i to sample i + `lag`. `spread` bounds it, if that is known."""
    narrow = samples.itemsize < 4 or (samples.dtype == np.int32 and spread < 2**31)
    exact = samples.dtype if samples.dtype.kind == "f" else np.int32 if narrow else np.int64
    with np.errstate(invalid="ignore"):
        return np.asarray(np.subtract(samples[lag:], samples[:-lag], dtype=exact, casting="unsafe"))


def exceeds(values: Array, limit: float) -> Array:
    # A whole-number limit keeps the comparison of integers in integers, which is faster.
    return values > (limit if values.dtype.kind == "f" else math.floor(limit))
