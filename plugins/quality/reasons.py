"""Why a stretch of a stream is dead."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from chainrun.core import Table


class VetoReason(IntEnum):
    """The `reason` column of `vetoes`. The numbers are part of the file format."""

    LOBE = 1
    TROUGH = 2
    EDGE = 3
    GAP = 4
    NOT_FINITE = 5
    DROPOUT = 6
    JUMP = 7
    CLIPPED = 8
    WRAPPED = 9
    DISTURBANCE = 10
    RESIDUE = 11
    SENSOR = 12
    NOISE = 13
    SILENT = 14
    SLIP = 15
    REPEATED = 16


OF_PEAKS = (VetoReason.LOBE, VetoReason.TROUGH, VetoReason.DISTURBANCE)
"""The vetoes that a large peak of the filtered stream makes round itself."""
OF_FLAGGED_PULSES = (VetoReason.CLIPPED, VetoReason.SLIP)
"""Faults that spoil one pulse, which stays as a flagged event."""


def intervals(starts: ArrayLike, stops: ArrayLike, reason: ArrayLike) -> Table:
    """Rows of `vetoes` or `faults`. `reason` is one for all, or one for each."""
    first = np.asarray(starts, np.int64)
    reasons = np.full(first.shape, reason, np.int32)
    return Table(start=first, stop=np.asarray(stops, np.int64), reason=reasons)
