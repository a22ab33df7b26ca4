"""The panel of one event: its waveforms, those of its module's partners, and its row."""

import numpy as np
from bokeh.layouts import column
from bokeh.models import Range1d

from chainrun.core import ChainrunError, Column
from chainrun.core.model.table import Columns
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR
from chainrun.plugins.viewer import widgets
from chainrun.plugins.viewer.channel import ViewedChannel
from chainrun.plugins.viewer.points import Axis
from chainrun.plugins.viewer.pulses import Line, Lines, lines_of
from chainrun.plugins.viewer.widgets import FAINT_COLOUR, FIT_COLOUR, aside, fill, html, new_source, show_on

# The frames share this height, to stand level with the plots of columns; but none is flatter than the second.
_ALL_FRAMES_PX, _FLATTEST_PX = 420, 105
_COLOURS = {"raw": RAW_COLOUR, "filtered": FILTERED_COLOUR}


class _Waveform:
    """One sensor's samples, raw or filtered, with the fitted pulse."""

    def __init__(self, role: str, kind: str, times: Range1d, height_px: int) -> None:
        label = f"{role} {kind}".strip()
        self.plot = widgets.new_plot(height_px, "", label, x_range=times, dimensions="width")
        self._sources = samples, fit, level = [new_source(label + more) for more in ("", " fit", " level")]
        self.plot.line("x", "y", source=level, color=MARK_COLOUR, line_dash="dashed")
        self.plot.line("x", "y", source=fit, color=FIT_COLOUR, line_width=3.5, alpha=0.6)
        self.plot.line("x", "y", source=samples, color=_COLOURS[kind], line_width=1.1)

    def show(self, samples: Line, fit: Line, level: Line, per_sample: float) -> None:
        for source, line in zip(self._sources, (samples, fit, level), strict=True):
            fill(source, x=line.positions * per_sample, y=line.values)
        show_on(self.plot.y_range, Axis.around(np.concatenate([samples.values, fit.values, level.values])))


class EventPanel:
    def __init__(self, channel: ViewedChannel) -> None:
        self._channel, self._times = channel, Range1d(0, 1)
        sensors = channel.sensors if "sample" in channel.events else []
        keys = [(s.role, kind) for s in sensors for kind in (["raw", "filtered"] if s.filtered else ["raw"])]
        height_px = max(_ALL_FRAMES_PX // max(len(keys), 1), _FLATTEST_PX)
        self._waveforms = {key: _Waveform(*key, self._times, height_px) for key in keys}
        plots = [each.plot for each in self._waveforms.values()]
        if sensors:
            rate_hz = sensors[0].info.rate_hz
            is_short = channel.summary.get("window", np.inf) < rate_hz
            unit, self._per_sample = ("ms", 1000 / rate_hz) if is_short else ("s", 1 / rate_hz)
            widgets.share_x_axis(plots, f"time from the event's sample [{unit}]")
            entries = [("━", FIT_COLOUR, "fitted pulse")] * ("average_pulse" in channel.curves)
            entries += [("╌", MARK_COLOUR, "threshold")] * bool(sensors[0].filtered)
            self._legend = widgets.legend(entries, [sensor.why_unfiltered for sensor in sensors])
        self._note, self._row = html(name="event note"), html(name="row")
        self.layout = column(*plots, self._note, self._row, sizing_mode="stretch_width")

    def show(self, row: int) -> None:
        values = {name: each[row].item() for name, each in self._channel.events.columns.items()}
        self._row.text = _as_grid(values, self._channel.described)
        if not self._waveforms:
            return
        try:
            lines, self._note.text = lines_of(self._channel, row), self._legend
        except ChainrunError as error:
            lines, self._note.text = Lines(), aside([f"The samples cannot be read: {error}"])
        ends = lines["", "raw"][0].positions[[0, -1]] if lines else np.array([0, 1])
        show_on(self._times, Axis(ends[0] * self._per_sample, ends[1] * self._per_sample, False))
        usual, threshold = (
            self._channel.summary.get(name, np.nan) for name in ("sigma_filtered", "threshold")
        )
        level = Line(ends, np.full(2, threshold * values.get("sigma_local", usual) / usual))
        for key, waveform in self._waveforms.items():
            samples, fit = lines.get(key, (Line(), Line()))
            waveform.show(samples, fit, level if key == ("", "filtered") else Line(), self._per_sample)


def _as_grid(values: dict[str, float], described: Columns) -> str:
    def cell(name: str, value: float) -> str:
        # A time needs its digits to tell one sample from the next.
        digits = 12 if name == "time_s" else 6
        text = f"{value:.{digits}g}" if isinstance(value, float) else str(value).lower()
        weight = "font-weight: 700" * (value is True)
        declared = described.get(name, Column(""))
        return (
            f'<div title="{widgets.plain(declared.labelled(declared.description))}" '
            f'style="display: flex; justify-content: space-between; gap: 8px; {weight}">'
            f'<span style="color: {FAINT_COLOUR}">{widgets.plain(name)}</span> <span>{text}</span></div>'
        )

    cells = "".join(cell(*each) for each in values.items())
    return f'<div style="columns: 180px; column-gap: 28px; font-variant-numeric: tabular-nums">{cells}</div>'
