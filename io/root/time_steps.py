"""What the steps of a time branch tell of its unit."""

import numpy as np

from chainrun.core import Array
from chainrun.io.runs.axes import TIME_UNITS_S
from chainrun.io.runs.clocks import jitter_of
from chainrun.io.runs.heater import rows_by_channel
from chainrun.io.runs.records import rounding_of


class TimeSteps:
    """How far the time advances from each entry to the next of its channel, and over how many samples."""

    def __init__(self, times: Array, lengths: Array, channels: Array) -> None:
        self._rounding = rounding_of(times)
        times = times.astype(np.float64 if times.dtype.kind == "f" else np.int64)
        groups = [rows for _, rows in rows_by_channel(channels)]
        self._steps = np.concatenate([np.diff(times[rows]) for rows in groups])
        self._lengths = np.concatenate([lengths[rows[:-1]] for rows in groups])

    def unit_s(self, rate_hz: float) -> float | None:
        """The unit in which most entries follow each other, within the clock's rounding or jitter."""
        for unit_s in TIME_UNITS_S if len(self._steps) else ():
            waits = self._steps * unit_s * rate_hz - self._lengths
            rounding = self._rounding * unit_s * rate_hz
            near = waits[np.abs(waits) <= rounding]
            # Rounding errors cancel along a stream, but for those at the ends of each stretch.
            cancel = abs(near.sum()) <= min(rounding * (1 + len(waits) - len(near)), self._lengths.sum() / 4)
            is_rounded = 2 * len(near) > len(waits) and cancel
            if np.mean(np.abs(waits) < 0.5) > 0.5 or is_rounded or jitter_of(waits, self._lengths):
                return unit_s
        return None

    def is_steady(self) -> bool:
        steps = self._steps / self._lengths
        return bool(len(steps) and np.mean(np.abs(steps - np.median(steps)) <= 0.1 * np.median(steps)) > 0.75)
