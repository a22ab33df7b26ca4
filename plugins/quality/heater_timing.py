"""Checks that the heater's pulses lie at its flags. Pulses that miss their flags count as particles."""

import math

import numpy as np

from chainrun.core import Array, Channel, Table
from chainrun.plugins.dsp.intervals import is_largest_within, pairs_within

# Fewer pulses may all be lost by chance.
_FEWEST_FLAGS = 5
# Dead time does not take this fraction of the large pulses from a run that is of any use.
_MOST_LOST = 0.7
# A pulse's side lobes lie within this many windows. So do pulses that narrowly miss their flags.
_NEAR_WINDOWS = 2
# These bound the work of the search for a shift of any size.
_MOST_FLAGS, _MOST_PAIRS = 256, 2**21
_FALSE_ALARM_CHANCE = 1e-5


def flags_and_pulses(heater: Table | None, events: Table) -> Table:
    """Return the rows that `check_timing` takes. A flag has an `energy_kev`, and a pulse an `amplitude`."""
    if heater is None:
        heater, events = Table(sample=events["sample"][:0], energy_kev=np.empty(0)), events.where(slice(0))
    return Table(
        sample=np.append(heater["sample"], events["sample"]),
        is_flag=np.repeat([True, False], [len(heater), len(events)]),
        energy_kev=np.append(heater["energy_kev"], np.full(len(events), np.nan)),
        amplitude=np.append(np.full(len(heater), np.nan), events["amplitude"]),
    ).sorted_by("sample")


def check_timing(
    channel: Channel, rows: Table, marked: tuple[int, int], window: int, visible_height: float
) -> None:
    """Warn once if pulses crowd at another delay from the flags, or if flags of large pulses have none.

    `marked` says how many samples before and after a flag a pulse counts as the heater's. Pulses of over
    `visible_height` are sure to be seen, but only a stated energy scale tells which flags those have.
    """
    flags, pulses = rows.where(rows["is_flag"]), rows.where(~rows["is_flag"])
    if len(flags) < _FEWEST_FLAGS:
        return
    with_pulse, with_flag = pairs_within(flags["sample"], pulses["sample"], *marked)
    is_bare, near = ~np.isin(np.arange(len(flags)), with_pulse), _NEAR_WINDOWS * window
    is_stray = is_largest_within(pulses["sample"], pulses["amplitude"], near)
    is_stray[with_flag] = False
    # Records with no clock follow each other evenly, so their delays mean nothing.
    strays = pulses["sample"][is_stray & channel.has_clock]
    energies, adc_per_kev = flags["energy_kev"], abs(channel.metadata.get("adc_per_kev", math.nan))
    has_scale = 0 < adc_per_kev < math.inf and energies.max() > 0
    is_large = energies >= (visible_height / adc_per_kev if has_scale else energies.max() / 2)
    are_lost = is_large.sum() >= _FEWEST_FLAGS and is_bare[is_large].mean() > _MOST_LOST

    crowd = _crowd(flags["sample"][is_bare], strays, near, sum(marked))
    if are_lost and not crowd:
        lost = flags["sample"][is_bare & is_large]
        crowd = _crowd(lost[:: math.ceil(len(lost) / _MOST_FLAGS)], strays, math.inf, sum(marked))
    missing = is_bare & is_large if are_lost else is_bare
    finding = f"No pulse lies at {missing.sum():,} of the {len(flags):,} heater flags"
    if crowd:
        channel.warn(
            f"{finding}, but pulses crowd about {crowd:+,} samples from a heater flag "
            f"({crowd / channel.rate_hz:+.6g} s). Only those from {-marked[0]} to {marked[1]} are marked as "
            "`heater`, so these count as particles. Move the flags, or in a stream set "
            "OptimumTrigger.heater_before and heater_after."
        )
    elif are_lost and has_scale:
        channel.warn(
            f"{finding}, though their energies are well over the threshold. Any heater pulses count as "
            "particles. Check the flags' clock and energies, and that they are of this run and channel."
        )
    elif are_lost:
        channel.note(f"{finding}. The pulses may be under the threshold, or the flags of another run.")


def _crowd(flags: Array, samples: Array, reach: float, width: int) -> int | None:
    """Return the delay from the flags at which far more `samples` lie within `width` than chance gives."""
    if min(len(flags), len(samples)) < _FEWEST_FLAGS:
        return None
    extent = int(np.ptp(np.append(flags, samples)))
    # The median spacing gives the rate while there are data, whatever gaps the run has.
    rate = max(len(samples) / extent, math.log(2) / max(np.median(np.diff(samples)), 1))
    reach = int(min(reach, extent, _MOST_PAIRS / (2 * len(flags) * rate)))
    flag, sample = pairs_within(flags, samples, reach, reach)
    if len(delays := np.sort(samples[sample] - flags[flag])) == 0:
        return None
    counts = np.searchsorted(delays, delays + width, side="right") - np.arange(len(delays))
    # A periodic pulser matches equally well at many delays, of which the shortest is given.
    tops = np.flatnonzero(counts == counts.max())
    best = tops[np.abs(delays[tops]).argmin()]
    # This is Chernoff's bound on a Poisson count. The mean is doubled, since rates change along a run.
    count, mean = counts[best], 2 * len(flags) * rate * (width + 1)
    surprise = count * math.log(count / mean) - count + mean
    if count < max(mean, _FEWEST_FLAGS) or surprise < math.log(len(delays) / _FALSE_ALARM_CHANCE):
        return None
    return int(np.median(delays[best : best + count]))
