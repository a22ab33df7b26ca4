"""The panel of one event: its waveforms, those of its module's partners, and its row."""

import numpy as np
from bokeh.layouts import column
from bokeh.models import Range1d, Span

from chainrun.core import ChainrunError
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR
from chainrun.plugins.viewer.channel import Sensor, ViewedChannel
from chainrun.plugins.viewer.points import Axis
from chainrun.plugins.viewer.pulses import Pulse, pulse_of
from chainrun.plugins.viewer.widgets import (
    FAINT_COLOUR,
    FIT_COLOUR,
    aside,
    fill,
    html,
    key,
    new_plot,
    new_source,
    plain,
    show_on,
)

# The plots share this height, to stand level with those of the columns; but none is flatter than the second.
_ALL_PLOTS_PX, _FLATTEST_PX = 460, 125
_COLOURS = {"raw": RAW_COLOUR, "filtered": FILTERED_COLOUR}


class _Waveform:
    """One sensor's samples, raw or filtered, with the fitted pulse."""

    def __init__(self, sensor: Sensor, kind: str, times: Range1d) -> None:
        self.sensor, self._kind = sensor, kind
        label = f"{sensor.role} {kind}".strip()
        self.plot = new_plot(
            _FLATTEST_PX, "", label[0].upper() + label[1:], x_range=times, dimensions="width"
        )
        self._samples, self._fit = new_source(label), new_source(f"{label} fit")
        self.plot.line("x", "y", source=self._fit, color=FIT_COLOUR, line_width=3.5, alpha=0.6)
        self.plot.line("x", "y", source=self._samples, color=_COLOURS[kind], line_width=1.1)
        self._threshold = Span(line_color=MARK_COLOUR, line_dash="dashed", visible=False)
        self.plot.add_layout(self._threshold)

    def show(self, pulse: Pulse, per_sample: float, threshold: float) -> None:
        lines = (pulse.raw, pulse.raw_fit) if self._kind == "raw" else (pulse.filtered, pulse.filtered_fit)
        for source, (positions, values) in zip((self._samples, self._fit), lines, strict=True):
            fill(source, x=positions * per_sample, y=values)
        if self._kind == "raw" or self.sensor.role or np.isnan(threshold):
            threshold = np.nan
        else:
            self._threshold.update(location=threshold, visible=True)
        show_on(self.plot.y_range, Axis.around(np.concatenate([lines[0][1], lines[1][1], [threshold]])))


class EventPanel:
    def __init__(self, channel: ViewedChannel) -> None:
        self._channel, self._times = channel, Range1d(0, 1)
        sensors = channel.sensors if "sample" in channel.events else []
        self._waveforms = [
            _Waveform(sensor, kind, self._times)
            for sensor in sensors
            for kind in (["raw", "filtered"] if sensor.filtered else ["raw"])
        ]
        self._note, self._row = html(), html(name="row")
        plots = [each.plot for each in self._waveforms]
        for plot in plots:
            plot.frame_height, plot.height = max(_ALL_PLOTS_PX // len(plots), _FLATTEST_PX) - 30, None
            plot.xaxis.visible = plot is plots[-1]
        if sensors:
            rate_hz = sensors[0].info.rate_hz
            is_short = channel.summary.get("window", np.inf) < rate_hz
            unit, self._per_sample = ("ms", 1000 / rate_hz) if is_short else ("s", 1 / rate_hz)
            plots[-1].xaxis.axis_label = f"Time from the event's sample [{unit}]"
        entries = [("━", FIT_COLOUR, "fitted pulse")] * ("average_pulse" in channel.curves)
        entries += [("╌", MARK_COLOUR, "threshold")] * bool(sensors and sensors[0].filtered)
        self._legend = f"{key(*entries)} &ensp;{aside([s.why_unfiltered for s in sensors])}" * bool(sensors)
        self.layout = column(*plots, self._note, self._row, sizing_mode="stretch_width")

    def show(self, row: int) -> None:
        channel = self._channel
        values = {name: values[row].item() for name, values in channel.events.columns.items()}
        self._row.text = _as_grid(values)
        usual = channel.summary.get("sigma_filtered", np.nan)
        threshold = channel.summary.get("threshold", np.nan) * values.get("sigma_local", usual) / usual
        try:
            pulses = {w.sensor.role: w.sensor for w in self._waveforms}
            shown = {role: pulse_of(channel, sensor, row) for role, sensor in pulses.items()}
            self._note.text = self._legend
        except ChainrunError as error:
            shown = dict.fromkeys(pulses, Pulse((np.empty(0), np.empty(0))))
            self._note.text = aside([f"The samples cannot be read: {error}"])
        for waveform in self._waveforms:
            waveform.show(shown[waveform.sensor.role], self._per_sample, threshold)
        if shown and len(positions := shown[""].raw[0]):
            show_on(
                self._times, Axis(positions[0] * self._per_sample, positions[-1] * self._per_sample, False)
            )


def _as_grid(values: dict[str, float]) -> str:
    def cell(name: str, value: float) -> str:
        # A time needs its digits to tell one sample from the next.
        text = (
            f"{value:.{12 if name == 'time_s' else 6}g}" if isinstance(value, float) else str(value).lower()
        )
        weight = "font-weight: 700" * (value is True)
        return (
            f'<div style="display: flex; justify-content: space-between; gap: 8px; {weight}">'
            f'<span style="color: {FAINT_COLOUR}">{plain(name)}</span> <span>{text}</span></div>'
        )

    cells = "".join(cell(*each) for each in values.items())
    return f'<div style="columns: 180px; column-gap: 28px; font-variant-numeric: tabular-nums">{cells}</div>'
