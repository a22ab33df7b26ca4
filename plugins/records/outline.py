"""The sign, place and rough shape of the pulse in a channel's records."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.detector.template import Template
from chainrun.plugins.pulse.outline import common_pulse
from chainrun.plugins.records.training import lead_samples


@dataclass(frozen=True)
class Outline(Result):
    """What a first look at the records shows, before their noise is known."""

    former_names: ClassVar[tuple[str, ...]] = ("chainrun.plugins.records.results.Outline",)

    polarity: int
    shape: Array
    lead: int
    """How many samples lie well before the pulse."""
    input: str = ""
    """The input that it was taken from."""

    @classmethod
    def of(cls, rows: Array, input: str) -> Outline | None:
        """Return None if the rows share no pulse."""
        if (found := common_pulse(rows)) is None:
            return None
        polarity, shape = found
        return cls(polarity, shape, lead_samples(as_positive(rows, polarity)[0], Template(shape)), input)


def as_positive(rows: Array, polarity: int) -> tuple[Array, Array]:
    """In single precision with positive pulses, and the offset taken from each row to keep its digits."""
    if np.can_cast(rows.dtype, np.float32):
        return np.multiply(rows, polarity, dtype=np.float32), np.zeros(len(rows))
    offsets = rows[:, 0].astype(float)
    return np.multiply(rows - offsets[:, None], polarity, dtype=np.float32), offsets
