"""Says what casts doubt on a rate spectrum."""

import math

import numpy as np

from chainrun.core import Array, Channel, Table
from chainrun.plugins.dsp.intervals import pairs_within
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.spectra.select import CutFlow

# Aliasing and a corrected gain move energies by a smaller share.
_SIZE_SHARE = 0.05
# From here on the noise is under that share.
_LARGE_SIGMAS = 20.0
# The columns of built-in steps in which a real pulse may differ from the average one.
_OF_SHAPE = ("shape_indicator", "rise_time_s", "decay_time_s")
# Events are compared with heater flags this many windows to either side, which covers a pulse's lobes.
_HEATER_WINDOWS = 2
# Among a few hundred delays, chance hardly ever fills one this far over the rest.
_HEATER_SIGNIFICANCE = 6


def check_energies(channel: Channel, pulses: Table, found: Table) -> None:
    large = pulses.where(found["pulse"][found["snr"] > _LARGE_SIGMAS])
    ratio = np.median(large["measured_kev"] / large["true_kev"]) if len(large) else 1
    if not abs(ratio - 1) < _SIZE_SHARE:
        channel.warn(
            f"Injected pulses come back at {ratio:.3g} of their energy, so the spectrum is stretched by as "
            "much. A step that sets `energy_kev` must also make the result `scale`."
        )


def check_cuts(channel: Channel, flow: CutFlow) -> None:
    for cut in flow.cuts:
        if cut.column in _OF_SHAPE:
            channel.warn(
                f"Injected pulses have exactly the average shape. If real ones differ, the cut {cut.text} "
                "loses more of them than the efficiency shows. Prefer `pulse_like` or `shape_ok`."
            )


def check_heater(channel: Channel, samples: Array, flags: Array, filter: Filter) -> None:
    """Warns if the counted events, at `samples`, crowd at one delay from the heater's flags."""
    reach, step = _HEATER_WINDOWS * filter.window, math.ceil(filter.fwhm)
    flag, event = pairs_within(flags, samples, reach, reach)
    counts = np.bincount((samples[event] - flags[flag] + reach) // step, minlength=1)
    by_chance = len(flags) * len(samples) * step / channel.recorded_samples
    if counts.max() > 2 * by_chance + _HEATER_SIGNIFICANCE * math.sqrt(by_chance + 1):
        delay = step * counts.argmax() + step // 2 - reach
        channel.warn(
            f"{counts.max():,} events of the spectrum lie about {delay:+} samples from a heater flag, where "
            f"chance gives {by_chance:.2g}. They are the heater's: widen OptimumTrigger.heater_before or "
            "heater_after."
        )
