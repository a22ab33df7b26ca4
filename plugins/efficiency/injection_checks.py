"""Says what casts doubt on an efficiency from injected pulses."""

import numpy as np

from chainrun.core import Channel, Table
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.efficiency.injection_site import Site
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.trigger.optimum_trigger import Trigger

# In sigmas. The spread of this many pulses is good to 25%, so noise alone seldom gives more.
_WIDEST_SPREAD = 1.5
_FEWEST_FOR_A_SPREAD = 20
# In samples. The height of a wider filtered pulse hardly depends on its phase.
_ALIASED_FWHM = 8
# This far over the threshold, all pulses trigger.
_CLEAR_SIGMAS = 3.0
# Aliasing and a corrected gain move amplitudes by a smaller share.
_SIZE_SHARE = 0.05
# The median of fewer may be a real pulse that lay there.
_FEWEST_FOR_A_SIZE = 7


def tell_site(channel: Channel, site: Site) -> None:
    if site.seen_by:
        channel.note(
            "The steps before the average pulse change the stream, so the pulses were injected after them."
        )
    if site.gain != 1:
        channel.warn(
            f"A pulse of the average shape comes back at {site.gain:.3g} of its size, as a later step "
            "changes the stream. The injected pulses were scaled to make up for that. Better learn the pulse "
            "after that step."
        )


def check_size(channel: Channel, pulses: Table, filter: Filter, trigger: Trigger) -> None:
    """Warns if pulses that the threshold does not select come back at another size, or not at all."""
    clear = pulses.where(pulses["amplitude"] > trigger.threshold + _CLEAR_SIGMAS * filter.sigma)
    for size in np.unique(clear["amplitude"])[::-1]:
        found = clear["found"][(clear["amplitude"] == size) & clear["live"]]
        seen = found[np.isfinite(found)]
        if len(seen) == 0 and len(found) >= _FEWEST_FOR_A_SPREAD:
            fate = "do not come back at all"
        elif (
            len(seen) >= _FEWEST_FOR_A_SIZE
            and abs(np.median(seen) - size) > _SIZE_SHARE * size + 5 * filter.sigma / len(seen) ** 0.5
        ):
            fate = f"come back at {np.median(seen) / size:.3g} of their size"
        else:
            continue
        channel.warn(
            f"Injected pulses of {size / filter.sigma:.3g} sigma {fate}, so the efficiency may not be that "
            "of real pulses with these amplitudes. Check what the steps before do to such a pulse."
        )
        return


def check_spread(channel: Channel, pulses: Table, filter: Filter) -> None:
    """Warns if the amplitudes that were found scatter more than the noise explains."""
    found = pulses.where(np.isfinite(pulses["found"]))
    spreads = []
    for size in np.unique(found["amplitude"]):
        if len(peak := found.where(found["amplitude"] == size)) >= _FEWEST_FOR_A_SPREAD:
            offsets = (peak["found"] - np.median(peak["found"])) / peak["noise_ratio"]
            spreads.append(float(mad_sigma(offsets)) / filter.sigma)
    if max(spreads, default=0) <= _WIDEST_SPREAD:
        return
    # What the phase between samples does grows with the pulse; what the stream adds does not.
    grows = spreads[-1] > _WIDEST_SPREAD * np.median(spreads) and filter.fwhm < _ALIASED_FWHM
    cause = " Only large ones are, as they rise within a sample or two." if grows else ""
    channel.warn(
        f"Injected pulses are spread up to {max(spreads):.2g} times wider than the noise.{cause} Pulses that "
        "did trigger then miss the amplitude window: widen `energy_window`."
    )
