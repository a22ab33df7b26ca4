"""Fixes the scale of a saturating sensor with heater pulses of known energies, as CRESST does.

The shapes of the pulses leave a smooth bend of the scale open. Heater energies are taken to be linear.
"""

from dataclasses import replace

import numpy as np

from chainrun.core import Array, Channel
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.robust import median_and_error

_FEWEST_AN_ENERGY = 6
# The held-out pulses' chi-square about a straight scale must fall by this.
_WORTH_A_CURVE = 25.0


def with_heater_curve(channel: Channel, template: Template, amplitudes: Array, energies: Array) -> Template:
    """Return the template whose amplitudes are proportional to the `energies` of these fitted heater pulses.

    It is unchanged unless half of the pulses give a curve that straightens the other half.
    """
    variations, is_known = template.variations, np.isfinite(amplitudes + energies) & (energies > 0)
    levels, counts = np.unique(energies[is_known], return_counts=True)
    if variations is None or len(levels := levels[counts >= _FEWEST_AN_ENERGY]) < 2:
        return template
    groups = [amplitudes[is_known & (energies == level)] for level in levels]
    taught, judged, every = (
        np.array([median_and_error(each[rows]) for each in groups]).T
        for rows in (slice(0, None, 2), slice(1, None, 2), slice(None))
    )
    if not (np.diff(np.array([taught[0], every[0]]), prepend=0) > 0).all():
        channel.warn(
            "The fitted heater pulses do not rise with their energies, so they do not fix the scale."
        )
        return template
    linear_up_to = variations.saturates_from / 2

    def bend(heights: Array) -> float:
        # Few pulses can share one value, and then show no error.
        errors = np.hypot(judged[1], every[1]) + 1e-6 * heights
        return float(np.linalg.lstsq((levels / errors)[:, None], heights / errors)[1].sum())

    gain = bend(judged[0]) - bend(_straightened(judged[0], taught[0], levels, linear_up_to))
    if not gain > _WORTH_A_CURVE:
        return template
    ladder, limits = (
        _straightened(each, every[0], levels, linear_up_to)
        for each in (variations.amplitudes, np.array([variations.linear_up_to, variations.saturates_from]))
    )
    change = float(_straightened(every[0], every[0], levels, linear_up_to)[-1] / every[0][-1] - 1)
    channel.note(f"{len(levels)} heater energies fix the response curve. The highest moves by {change:+.2%}.")
    fixed = replace(variations, amplitudes=ladder, linear_up_to=limits[0], saturates_from=limits[1])
    return replace(template, variations=fixed)


def _straightened(amplitudes: Array, heights: Array, energies: Array, linear_up_to: float) -> Array:
    """Map the heater's `heights` on a straight scale, which keeps the gain of the smallest."""
    from scipy.interpolate import PchipInterpolator

    last = max(int(np.searchsorted(heights, linear_up_to)) - 1, 0)
    if last == len(heights) - 1:
        return amplitudes
    # The heights in the linear range stay as they are, and the most precise of them gives the gain.
    gains = np.log(energies / heights * heights[last] / energies[last])[last:]
    curve = PchipInterpolator(np.append(0, heights[last:]), np.append(0, gains))
    return np.asarray(amplitudes * np.exp(curve(np.clip(amplitudes, 0, heights[-1]))))
