"""The report's figures of a module."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.dsp.curves import density
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.partners.partner_pulse import PartnerPulse
from chainrun.plugins.partners.sensor import Sensor
from chainrun.plugins.pulse.energy_scale import EnergyScale
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR, VETO_COLOUR, some_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The pulses are drawn until the slowest has fallen to this.
_LOWEST_SHOWN = 0.1
# The axes leave out this share of the events at each end, such as muons.
_OUTLIERS = 0.005
# The median of fewer says no more than the points do.
_BINS, _FEWEST_A_BIN = 20, 5


def _label(role: str) -> str:
    return f" {role}"  # matplotlib hides a label that begins with an underscore.


def draw_pulses(axes: Axes, pulses: Mapping[str, PartnerPulse], rate_hz: float) -> None:
    start = min(each.delay + each.template.onset for each in pulses.values())
    lengths = {
        role: len(each.template.values) * each.template.step - each.template.middle
        for role, each in pulses.items()
    }
    stop = max(
        p.delay + min(p.template.rise - p.template.decay * np.log(_LOWEST_SHOWN), lengths[r])
        for r, p in pulses.items()
    )
    times = np.linspace(start - (stop - start) / 4, stop, 500)
    for (role, pulse), style in zip(pulses.items(), ["-", *["--"] * len(pulses)], strict=False):
        axes.plot(times / rate_hz, pulse.template(times - pulse.delay), style, label=_label(role))
    axes.set(xlabel="Time from the trigger [s]", ylabel="Height [peak = 1]")
    axes.legend()


def draw_bands(axes: Axes, events: Table, role: str, sigma: float, scale: EnergyScale) -> None:
    events = some_rows(events.where(np.isfinite(events[f"{role}_amplitude"])))
    sizes, title = scale.axis(events["amplitude"])
    light = events[f"{role}_amplitude"]
    axes.axhspan(-sigma, sigma, color=VETO_COLOUR, alpha=0.3, linewidth=0, label="noise, 1 sigma")
    for rows, colour, label in (
        (~events["heater"], RAW_COLOUR, "events"),
        (events["heater"], MARK_COLOUR, "heater"),
    ):
        if rows.any():
            axes.plot(sizes[rows], light[rows], ".", markersize=2, color=colour, label=label, rasterized=True)
    if len(events):
        _draw_medians(axes, sizes[~events["heater"]], light[~events["heater"]], sigma)
        highest = max(1.2 * np.quantile(light, 1 - _OUTLIERS), 5 * sigma)
        axes.set(
            xlim=(0, 1.1 * np.quantile(sizes, 1 - _OUTLIERS)),
            ylim=(min(-5 * sigma, -highest / 20), highest),
        )
    axes.set(xlabel=title, ylabel=f"{role}_amplitude [input units]")
    axes.legend(markerscale=2)


def _draw_medians(axes: Axes, sizes: Array, light: Array, sigma: float) -> None:
    """Faint light shows only on average. The median is blind to particles that hit the light detector."""
    bins = np.digitize(sizes, np.linspace(0, np.quantile(sizes, 1 - _OUTLIERS) if len(sizes) else 0, _BINS))
    groups = [bins == each for each in np.flatnonzero(np.bincount(bins)[:_BINS] >= _FEWEST_A_BIN)]
    if groups:
        xs, ys = ([np.median(values[rows]) for rows in groups] for values in (sizes, light))
        errors = [sigma * np.sqrt(np.pi / 2 / rows.sum()) for rows in groups]
        axes.errorbar(xs, ys, errors, fmt="s", markersize=3, color=FILTERED_COLOUR, label="median", zorder=3)


def draw_filtered_noise(axes: Axes, sensors: Mapping[str, Sensor], filter: Filter) -> None:
    window, rate_hz = filter.window, filter.rate_hz
    frequencies_hz = np.fft.rfftfreq(window, 1 / rate_hz)[1:]
    for role, sensor in sensors.items():
        power = sensor.filtered_power / sensor.height**2
        label = f"{_label(role)} alone, RMS {sensor.sigma / sensor.height:.3g}"
        axes.loglog(frequencies_hz, density(power, window, rate_hz)[1:], linewidth=0.8, label=label)
    joint = density(filter.noise_power, window, rate_hz)[1:]
    axes.loglog(frequencies_hz, joint, color=MARK_COLOUR, label=f" joint, RMS {filter.sigma:.3g}")
    axes.set(
        xlabel="Frequency [Hz]", ylabel="Filtered noise [(input units)²/Hz]", ylim=(joint.max() / 1e5, None)
    )
    axes.legend()


def draw_agreement(figure: Figure, events: Table, roles: Sequence[str], sigma: float) -> None:
    events = some_rows(events)
    pairs, misfits = figure.subplots(1, 2)
    for role in roles[1:]:
        points = events[f"{roles[0]}_amplitude"], events[f"{role}_amplitude"]
        pairs.plot(*points, ".", markersize=2, label=_label(role), rasterized=True)
    for set_scale in (pairs.set_xscale, pairs.set_yscale):
        set_scale("symlog", linthresh=10 ** np.ceil(np.log10(10 * sigma)))
    pairs.set(xlabel=f"{roles[0]}_amplitude [input units]", ylabel="The partners' amplitudes")
    pairs.legend(markerscale=4)
    misfits.plot(
        events["amplitude"], events["sensor_misfit"], ".", markersize=2, color=RAW_COLOUR, rasterized=True
    )
    misfits.set(xscale="log", xlabel="Joint amplitude [input units]", ylabel="sensor_misfit")
    misfits.set_yscale("symlog", linthresh=1)
    misfits.set_ylim(bottom=0)
