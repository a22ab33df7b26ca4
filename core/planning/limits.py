"""Holds the window, and every length and time among the steps' options, to their limits on each channel."""

import math
from collections.abc import Mapping

from chainrun.core.config.chain import WINDOW_LIMITS, Chain
from chainrun.core.config.validation import check_limits
from chainrun.core.model.errors import ChainError
from chainrun.core.model.options import Length


def check_lengths(chain: Chain, rates_hz: Mapping[int, float], chosen: int | None = None) -> None:
    """Refuse the first value that passes its limit. `rates_hz` holds the channels that the chain runs on.

    `chosen` is the window that a step has just chosen for them.
    """
    checked = set()
    for channel, rate_hz in rates_hz.items():
        window = chosen or _checked_window(chain, channel, rate_hz)
        for number in chain.modules[channel].values() if chain.modules else [channel]:
            for step in chain.steps:
                own = number if number in step.overrides else None
                # The channels of a large array are mostly alike.
                if (case := (step.name, own, rate_hz, window)) not in checked:
                    checked.add(case)
                    is_shared = own is None and channel not in chain.window_overrides
                    what = step.name + f" of channel {number}" * (not is_shared)
                    check_limits(step.on(number), what, step.option_places.get(own, {}), rate_hz, window)


def _checked_window(chain: Chain, channel: int, rate_hz: float) -> int | None:
    """Return the window in samples, or None if it is not known before the run."""
    window = chain.window_on(channel)
    if not isinstance(window, Length) or math.isnan(rate_hz):
        return None
    shortest, longest = WINDOW_LIMITS
    count = round(window.value * rate_hz if window.in_seconds else window.value, 0)
    if not shortest <= count <= longest:
        place = chain.window_places.get(channel if channel in chain.window_overrides else None, "the chain")
        raise ChainError(
            f"{place}: `window: {window}` is {count:,.10g} samples on channel {channel}. "
            f"Set it between {shortest} and {longest:,} samples."
        )
    return int(count)
