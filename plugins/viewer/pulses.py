"""The samples of one event, and the pulse that the chain fitted to them."""

from dataclasses import dataclass

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.averaging import crossing
from chainrun.plugins.dsp.peaks import HALF_WIDTH, refine
from chainrun.plugins.viewer.channel import Sensor, ViewedChannel

# For a chain that learned no pulse, and so has no window.
_DEFAULT_WINDOW = 1024
_NOTHING = np.empty(0), np.empty(0)

Line = tuple[Array, Array]
"""Positions, in samples from the event's `sample`, and values."""


@dataclass(frozen=True)
class Pulse:
    raw: Line
    raw_fit: Line = _NOTHING
    filtered: Line = _NOTHING
    filtered_fit: Line = _NOTHING


def pulse_of(channel: ViewedChannel, sensor: Sensor, row: int) -> Pulse:
    is_record = "record" in channel.events and "arrival" in channel.events
    return (_in_record if is_record else _in_stream)(channel, sensor, row)


def peak_delay(channel: ViewedChannel) -> float:
    """The samples from the middle of the rise to the filtered peak."""
    shape, response = channel.curves.get("average_pulse"), channel.curves.get("filtered_pulse")
    if shape is None or response is None:
        return 0.0
    return int(response.argmax()) - len(shape) // 2 - crossing(shape, 0.5)


def _in_record(channel: ViewedChannel, sensor: Sensor, row: int) -> Pulse:
    """The whole record, even where it overlaps another."""
    source, number, events = sensor.streams.source, sensor.info.number, channel.events
    stored = source.record_numbers(number, 0, len(source.record_bounds(number)))
    if len(found := np.flatnonzero(stored == events["record"][row])) == 0:
        return Pulse(_NOTHING)
    values = source.read_records(number, int(found[0]), int(found[0]) + 1).astype(float)
    arrival = float(np.nan_to_num(events["arrival"][row]))
    raw = np.arange(len(values)) - round(arrival), values
    return Pulse(raw, _fitted(channel, sensor, row, arrival - round(arrival), raw))


def _in_stream(channel: ViewedChannel, sensor: Sensor, row: int) -> Pulse:
    """From a quarter of a window before the rise, to where the stored template ends."""
    window = int(channel.summary.get("window") or _DEFAULT_WINDOW)
    positions = np.arange(-(window // 4), window // 2)
    start = int(channel.events["sample"][row]) + int(positions[0])
    raw = positions, sensor.raw.window(start, len(positions))
    if sensor.filtered is None:
        return Pulse(raw, _fitted(channel, sensor, row, 0, raw))
    filtered = sensor.filtered.window(start, len(positions))
    if sensor.role or (response := channel.curves.get("filtered_pulse")) is None:
        return Pulse(raw, _fitted(channel, sensor, row, 0, raw), (positions, filtered))
    # `sample` is rounded, which shows on a quick rise. The filtered peak has the time between samples.
    delay = peak_delay(channel)
    near = filtered[np.abs(positions - round(delay)) <= HALF_WIDTH]
    peak = round(delay) + (float(refine(near[None])[0][0]) if len(near) > 2 * HALF_WIDTH else 0)
    fit = np.arange(len(response)) - int(response.argmax()) + peak, channel.heights()[row] * response
    raw_fit = _fitted(channel, sensor, row, peak - delay, raw)
    return Pulse(raw, raw_fit, (positions, filtered), _within(fit, positions))


def _fitted(channel: ViewedChannel, sensor: Sensor, row: int, middle_of_rise: float, raw: Line) -> Line:
    """The template at the event's height, on its baseline. Its own samples are moved, not interpolated."""
    prefix, events = sensor.prefix, channel.events
    if (shape := channel.curves.get(f"{prefix}average_pulse")) is None:
        return _NOTHING
    delay = channel.summary.get(f"{prefix}delay_s", 0) * sensor.info.rate_hz
    positions = np.arange(len(shape)) - crossing(shape, 0.5) + middle_of_rise + delay
    if f"{prefix}baseline" in events:
        baseline = events[f"{prefix}baseline"][row]
    else:
        lead = raw[1][(raw[0] < raw[0][0] / 4) & np.isfinite(raw[1])]
        baseline = lead.mean() if len(lead) else np.nan
    height = channel.summary.get(f"{prefix}polarity", 1) * channel.heights(prefix)[row]
    return _within((positions, baseline + height * shape), raw[0])


def _within(line: Line, positions: Array) -> Line:
    inside = (line[0] >= positions[0]) & (line[0] <= positions[-1])
    return line[0][inside], line[1][inside]
