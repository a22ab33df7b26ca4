"""Where in the chain pulses are injected, and what the steps on the way do to their size.

The template has the shape that pulses have where it was learned. So it is added there, unless the steps
before leave a pulse as it is: then it goes into the raw stream, and those steps are tested too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from chainrun.core import Channel, Probe, Recording, Stream, Table
from chainrun.plugins.efficiency.pulse_adder import PulseAdder
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.pulse.energy_scale import EnergyScale
from chainrun.plugins.trigger.optimum_trigger import is_flagged

# Far over what rounding leaves of a large baseline, and far under where anything clips.
_TEST_SIGMAS = 30.0
# The median of these is blind to one that falls on a fault.
_TEST_PLACES = 3
# Bounds the search for those places.
_MOST_WINDOWS = 256
# A pulse that changes by less has passed unchanged. Aliasing alone moves a quick one by this much.
_UNCHANGED = 0.02
# Two sizes that differ by this share are not the same.
_DIFFERENT = 0.03
# A heater's energies are nominal, and it may fire into a channel that is mixed in as well.
_HEATER_AGREEMENT = 0.2
# Their raw heights are good to a few percent, and a few of them may be muons or pile-up.
_LARGEST_EVENTS = 31


@dataclass(frozen=True)
class Site:
    seen_by: str | None = None
    """The result that sees the stream where the pulses go. None for the raw stream."""
    gain: float = 1.0
    """The amplitude that a pulse of height 1 has after the filter."""

    @classmethod
    def find(cls, filtered: Probe[Stream], pulse: PulseShape, filter: Filter) -> "Site":
        """The steps are linear, so the filtered stream with a pulse, less that without, is its response."""
        window, height, adder = pulse.window, _TEST_SIGMAS * filter.sigma, PulseAdder(pulse)
        found, lost = list[tuple[float, float]](), list[tuple[float, float]]()
        for span in filtered.spans(4 * window, _MOST_WINDOWS * window):
            if len(found) == _TEST_PLACES:
                break
            # Only with a whole window to each side is the filter's response whole.
            if span.stop - span.start >= 2 * window:
                middle = (span.start + span.stop) // 2 + pulse.middle_of_rise % 1
                add = partial(adder.add, np.array([middle]), np.array([height]))
                plain = filtered.read(span).samples
                raw, there = (
                    (filtered.edited(add, seen_by).read(span).samples - plain) / height
                    for seen_by in (None, "pulse")
                )
                # In a dropout nothing comes through.
                (found if there.any() else lost).append((np.abs(raw - there).max(), there.max()))
        change, gain = np.median(found or lost or [(0, 1)], axis=0)
        return cls("pulse" if change > _UNCHANGED else None, float(gain) if abs(gain - 1) > _UNCHANGED else 1)

    def adder(self, pulse: PulseShape, channel: Channel) -> Callable[..., Stream]:
        """Takes positions, and amplitudes as events have them. Only the raw stream clips."""
        adder = PulseAdder(pulse, channel if self.seen_by is None else None)
        return lambda positions, amplitudes, stream, role="": adder.add(
            positions, amplitudes / self.gain, stream, role
        )


def checked_scale(
    channel: Channel, stated: EnergyScale, events: Table, recording: Recording, pulse: PulseShape
) -> EnergyScale:
    """For a chain whose steps change the stream, where `adc_per_kev` may be the scale from before them."""
    events = events.where(~is_flagged(events) & ~np.asarray(events.columns.get("in_veto", False)))
    largest = events.where(np.argsort(events["amplitude"], kind="stable")[-_LARGEST_EVENTS:])
    reach = 2 * math.ceil(pulse.window // 2 - pulse.middle_of_rise) + 4
    heights = [np.ptp(recording.read(channel.number, at - reach, at + reach)) for at in largest["sample"]]
    ratios = [
        amplitude / height
        for amplitude, height in zip(largest["amplitude"], heights, strict=True)
        if height > 0
    ]
    if not stated.is_known or not ratios or abs(math.log(gain := np.median(ratios))) < _DIFFERENT:
        return stated
    heater = events.where(events["heater_kev"] >= np.nanmax(events["heater_kev"], initial=1e-9))
    kev_a_unit = np.median(heater["heater_kev"] / heater["amplitude"]) if len(heater) else math.nan
    # How far the heater's scale is from the stated one, if that holds after the steps or before them.
    after, before = (abs(math.log(kev_a_unit * each / stated.linear)) for each in (1, gain))
    if after < min(before, _HEATER_AGREEMENT):
        return stated
    changed = f"The chain's steps make pulses {gain:.3g} times as high as they are in the input"
    fix = f"`adc_per_kev: {gain / stated.linear:.4g}`"
    if before < _HEATER_AGREEMENT:
        channel.warn(
            f"{changed}, and the heater shows that `adc_per_kev` is the scale from before them. The injected "
            f"energies allow for that, but `energy_kev` and the other figures in keV are wrong: set {fix}."
        )
        return EnergyScale(stated.linear / gain)
    channel.warn(
        f"{changed}. `adc_per_kev` is taken for the scale after them. If it is the input's, set {fix}."
    )
    return stated
