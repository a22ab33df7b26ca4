"""The paper's filter."""

from typing import ClassVar

from chainrun.core import Array
from chainrun.plugins.dsp.filter_design import matched_transfer
from chainrun.plugins.filters.linear_filter import LinearFilter


class MatchedFilter(LinearFilter):
    """Filters the stream for the best signal to noise ratio on pulses of the average shape (equation 3.1)."""

    _may_notch: ClassVar[bool] = True

    def transfer(self, signal: Array, noise: Array, frequencies_hz: Array) -> Array:
        return matched_transfer(signal, noise)
