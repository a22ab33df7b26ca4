"""The samples of one event, and the pulse that the chain fitted to them."""

from dataclasses import dataclass, field

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.averaging import crossing
from chainrun.plugins.dsp.peaks import HALF_WIDTH, refine
from chainrun.plugins.viewer.channel import Sensor, ViewedChannel

# For a chain that learned no pulse, and so has no window.
_DEFAULT_WINDOW = 1024


@dataclass(frozen=True)
class Line:
    positions: Array = field(default_factory=lambda: np.empty(0))
    """In samples from the event's `sample`."""
    values: Array = field(default_factory=lambda: np.empty(0))

    def beside(self, other: "Line") -> "Line":
        inside = (self.positions >= other.positions[0]) & (self.positions <= other.positions[-1])
        return Line(self.positions[inside], self.values[inside])


Lines = dict[tuple[str, str], tuple[Line, Line]]
"""The samples and the fit, by a sensor's role and "raw" or "filtered"."""


def lines_of(channel: ViewedChannel, row: int) -> Lines:
    is_record = "record" in channel.events and "arrival" in channel.events
    return _in_record(channel, row) if is_record else _in_stream(channel, row)


def peak_delay(channel: ViewedChannel) -> float:
    """The samples from the middle of the rise to the filtered peak."""
    shape, response = channel.curves.get("average_pulse"), channel.curves.get("filtered_pulse")
    if shape is None or response is None:
        return 0.0
    return int(response.argmax()) - len(shape) // 2 - crossing(shape, 0.5)


def _in_record(channel: ViewedChannel, row: int) -> Lines:
    """The whole record, even where it overlaps another."""
    sensor, events = channel.sensors[0], channel.events
    source, number = sensor.streams.source, sensor.info.number
    stored = source.record_numbers(number, 0, len(source.record_bounds(number)))
    if len(found := np.flatnonzero(stored == events["record"][row])) == 0:
        return {}
    values = source.read_records(number, int(found[0]), int(found[0]) + 1)
    arrival = float(np.nan_to_num(events["arrival"][row]))
    raw = Line(np.arange(len(values)) - round(arrival), values)
    return {("", "raw"): (raw, _raw_fit(channel, sensor, row, arrival - round(arrival), raw))}


def _in_stream(channel: ViewedChannel, row: int) -> Lines:
    """From a quarter of a window before the rise, to where the stored template ends."""
    window = int(channel.summary.get("window") or _DEFAULT_WINDOW)
    positions, lines, middle_of_rise = np.arange(-(window // 4), window // 2), Lines(), 0.0
    start = int(channel.events["sample"][row]) + int(positions[0])
    for sensor in channel.sensors:
        if sensor.filtered:
            filtered = Line(positions, sensor.filtered.window(start, len(positions)))
            if not sensor.role:
                middle_of_rise = _middle_of_rise(filtered, peak_delay(channel))
            fit = _filtered_fit(channel, sensor, row, middle_of_rise)
            lines[sensor.role, "filtered"] = filtered, fit.beside(filtered)
        raw = Line(positions, sensor.raw.window(start, len(positions)))
        lines[sensor.role, "raw"] = raw, _raw_fit(channel, sensor, row, middle_of_rise, raw)
    return lines


def _middle_of_rise(filtered: Line, delay: float) -> float:
    """`sample` is rounded, which shows on a quick rise. The filtered peak has the time between samples."""
    near = filtered.values[np.abs(filtered.positions - round(delay)) <= HALF_WIDTH]
    return round(delay) + float(refine(near[None])[0][0]) - delay if len(near) > 2 * HALF_WIDTH else 0.0


def _height(channel: ViewedChannel, sensor: Sensor, row: int) -> float:
    """In the sensor's own units, which a partner's `amplitude` need not be in."""
    if not sensor.role:
        return float(channel.heights[row])
    snr = channel.events.columns.get(f"{sensor.prefix}snr")
    return np.nan if snr is None else float(snr[row]) * channel.summary.get(f"{sensor.prefix}sigma", np.nan)


def _template_positions(first: Array, middle_of_rise: float) -> Array:
    """Every template of a module lies on the samples of the first. They are moved, not interpolated."""
    return np.arange(len(first)) - crossing(first, 0.5) + middle_of_rise


def _raw_fit(channel: ViewedChannel, sensor: Sensor, row: int, middle_of_rise: float, raw: Line) -> Line:
    if (shape := channel.curves.get(f"{sensor.prefix}average_pulse")) is None:
        return Line()
    if f"{sensor.prefix}baseline" in channel.events:
        baseline = channel.events[f"{sensor.prefix}baseline"][row]
    else:
        lead = raw.values[(raw.positions < raw.positions[0] / 4) & np.isfinite(raw.values)]
        baseline = lead.mean() if len(lead) else np.nan
    height = channel.summary.get(f"{sensor.prefix}polarity", 1) * _height(channel, sensor, row)
    positions = _template_positions(channel.curves["average_pulse"], middle_of_rise)
    return Line(positions, baseline + height * shape).beside(raw)


def _filtered_fit(channel: ViewedChannel, sensor: Sensor, row: int, middle_of_rise: float) -> Line:
    """A partner's is a bar, at the fixed time at which its amplitude is read."""
    first, response = channel.curves.get("average_pulse"), channel.curves.get("filtered_pulse")
    if first is None or response is None:
        return Line()
    positions, height = _template_positions(first, middle_of_rise), _height(channel, sensor, row)
    if sensor.role:
        return Line(np.full(2, positions[len(first) // 2]), np.array([0, height]))
    return Line(positions[0] - len(first) // 2 + np.arange(len(response)), height * response)
