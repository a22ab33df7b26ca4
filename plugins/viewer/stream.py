"""The panel of the stream, from the whole run down to single samples."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import RangesUpdate
from bokeh.layouts import column, row
from bokeh.models import BasicTickFormatter, FactorRange, HoverTool, Range1d, Span
from bokeh.plotting import figure

from chainrun.core import Array, ChainrunError, Table
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR, VETO_COLOUR
from chainrun.plugins.viewer import widgets
from chainrun.plugins.viewer.channel import ViewedChannel
from chainrun.plugins.viewer.extremes import Trace, column_width, zigzag
from chainrun.plugins.viewer.marks import Threshold, dead_time, mean_raised_levels, triggers_shown
from chainrun.plugins.viewer.points import Axis
from chainrun.plugins.viewer.pulses import peak_delay
from chainrun.plugins.viewer.widgets import PICK_COLOUR, aside, button, fill, html, new_plot, new_source

# A long view is read in turns, between which clicks are answered. What there is so far is shown at times.
_TURN_S, _SHOW_EVERY_S = 0.02, 1.0
# Samples get a dot each when there is room for it; and the closest zoom shows the second number of them.
_MOST_DOTS, _FEWEST_SAMPLES = 300, 8
# How near to a trigger's time a click must be.
_CLICK_PX = 10
# A clock that starts this many lengths of the run before it would leave no digits for the samples.
_FAR_CLOCK = 1000
# In thresholds: the noise, and the pulses just above it.
_NEAR_THRESHOLD = (-2, 4)
# As a share of the axis: no lower than the highest sample.
_HIGHEST_MARK = 0.97
_FRAME_PX, _LANE_PX = 130, 16


class _Band:
    """The plot of one trace."""

    def __init__(self, trace: Trace, label: str, colour: str, times: Range1d) -> None:
        self.trace, self.line = trace, new_source(f"{label} stream")
        self.plot = new_plot(_FRAME_PX, "", label, x_range=times, dimensions="width", name=f"{label} plot")
        self.plot.line("x", "y", source=self.line, color=colour, line_join="bevel")
        self.dots = self.plot.scatter("x", "y", source=self.line, color=colour, size=4, visible=False)


class StreamPanel:
    def __init__(self, document: Document, channel: ViewedChannel, pick: Callable[[int], None]) -> None:
        self._document, self._channel, self._pick = document, channel, pick
        own, *partners = channel.sensors
        self._rate_hz, self._delay = own.info.rate_hz, round(peak_delay(channel)) if own.filtered else 0
        self._run = first, last = int(own.info.segments[0, 0]), int(own.info.segments[-1, 1])
        self._zero = first if abs(first) > _FAR_CLOCK * (last - first) else 0
        whole = tuple(self._seconds(np.array(self._run)).tolist())
        self._times = Range1d(
            *whole, bounds=whole, min_interval=_FEWEST_SAMPLES / self._rate_hz, name="times"
        )
        self._samples = channel.events.columns.get("sample", np.empty(0, np.int64))
        self._dead = dead_time(channel.rows("vetoes"))
        self._threshold, threshold_is = self._find_threshold()
        self._work: Iterator[None] | None = None
        self._shown: tuple[int, int] | None = None
        self._picked: int | None = None
        self._marked = np.empty(0, int)

        self._bands = [_Band(own.raw, "raw", RAW_COLOUR, self._times)]
        self._filtered = own.filtered and _Band(own.filtered, "filtered", FILTERED_COLOUR, self._times)
        self._bands += [self._filtered] if self._filtered else []
        self._bands += [_Band(each.raw, f"{each.role} raw", RAW_COLOUR, self._times) for each in partners]
        plots = self._marked_plots()
        self._near = widgets.switch("near the threshold", False, self._scale, align="center")
        self._near.visible = bool(self._filtered and self._threshold)
        self._status = html(aside(["Reading…"]), name="stream status", align="center")
        controls = row(
            button("Whole run", lambda: self._go_to(*self._run)),
            button("Go to the event", self._go_to_event),
            self._near,
            self._status,
            sizing_mode="stretch_width",
        )
        entries = [("▼", MARK_COLOUR, "trigger"), ("│", PICK_COLOUR, "the event shown")]
        entries += [("╌", MARK_COLOUR, threshold_is)] * self._near.visible
        entries += [("█", VETO_COLOUR, "vetoed; paler where only in part")] * bool(self._dead)
        legend = html(widgets.legend(entries, [own.why_unfiltered]))
        self.layout = column(controls, *plots, legend, sizing_mode="stretch_width")

    def mark(self, row: int) -> None:
        if row < len(self._samples):
            self._picked = int(self._samples[row])
            for cursor in self._cursors:
                cursor.update(location=float(self._seconds(np.array(self._picked))), visible=True)

    def refresh(self) -> None:
        """Starts on the view as it stands, and drops the work on any earlier one."""
        start = max(math.floor(self._times.start * self._rate_hz) + self._zero - 1, self._run[0])
        stop = min(math.ceil(self._times.end * self._rate_hz) + self._zero + 2, self._run[1])
        if start < stop and (start, stop) != self._shown:
            self._shown, self._work = (start, stop), self._drawing(start, stop)
            self._document.add_next_tick_callback(partial(self._take_turn, self._work))

    def stop(self) -> None:
        self._work = None

    def _seconds(self, samples: Array) -> Array:
        return np.asarray((samples - self._zero) / self._rate_hz)

    def _find_threshold(self) -> tuple[Threshold | None, str]:
        """An output holds the exact level in loud stretches only if the chain writes `loud_noise`."""
        summary, exact = self._channel.summary, self._channel.rows("loud_noise")
        if (usual := summary.get("threshold")) is None:
            return None, ""
        if len(exact):
            levels = usual * exact["sigma"] / summary["sigma_filtered"]
            return Threshold(usual, exact.with_columns(level=levels)), "threshold"
        if "noise" not in self._dead:
            label = "usual threshold; no vetoes say where it was raised" * bool(summary.get("loud_time_s"))
            return Threshold(usual, Table(start=[], stop=[], level=[])), label or "threshold"
        loud = mean_raised_levels(usual, self._dead["noise"], self._channel.rows("history"), self._rate_hz)
        return Threshold(usual, loud), "threshold; where it is raised, its mean over a part of the run"

    def _marked_plots(self) -> list[figure]:
        """The triggers and the threshold go on the filtered trace, and each reason for a veto has a lane."""
        self._triggers, self._level = new_source("triggers"), new_source("threshold")
        self._vetoes = new_source("vetoes", "end", "share", "alpha")
        plots, marked = [band.plot for band in self._bands], (self._filtered or self._bands[0]).plot
        marked.line("x", "y", source=self._level, color=MARK_COLOUR, line_dash="dashed")
        marked.scatter("x", "y", source=self._triggers, marker="inverted_triangle", size=7, color=MARK_COLOUR)
        if self._dead:
            lanes = FactorRange(*reversed(self._dead))
            height_px = _LANE_PX * len(self._dead)
            plots.append(
                plot := new_plot(height_px, "", "", x_range=self._times, y_range=lanes, dimensions="width")
            )
            style = {"color": VETO_COLOUR, "alpha": "alpha", "line_width": 0.5, "height": 0.8}
            plot.hbar(y="y", left="x", right="end", source=self._vetoes, **style)
            plot.add_tools(HoverTool(tooltips="@y: @share{0.0%} of the time from @x{0.000} to @end{0.000} s"))
            plot.ygrid.visible = False
        self._cursors = [
            Span(dimension="height", line_color=PICK_COLOUR, line_alpha=0.6, visible=False, level="overlay")
            for _ in plots
        ]
        for plot, cursor in zip(plots, self._cursors, strict=True):
            plot.add_layout(cursor)
            plot.on_event(RangesUpdate, lambda event: self.refresh())
            widgets.on_click(plot, self._tapped)
        widgets.share_x_axis(plots, f"time since sample {self._zero} [s]" if self._zero else "time [s]")
        plots[-1].xaxis.formatter = BasicTickFormatter(use_scientific=False)
        return plots

    def _go_to(self, start: int, stop: int) -> None:
        low, high = self._seconds(np.clip([start, stop], *self._run)).tolist()
        self._times.update(start=low, end=high)
        self.refresh()

    def _go_to_event(self) -> None:
        if self._picked is not None:
            reach = 2 * int(self._channel.summary.get("window") or _MOST_DOTS)
            self._go_to(self._picked - reach, self._picked + reach)

    def _tapped(self, event: Any) -> None:
        if self._shown and len(rows := self._marked):
            distances = np.abs(self._seconds(self._samples[rows] + self._delay) - event.x) * self._rate_hz
            if distances.min() * event.model.inner_width < _CLICK_PX * (self._shown[1] - self._shown[0]):
                self._pick(int(rows[distances.argmin()]))

    def _take_turn(self, work: Iterator[None]) -> None:
        end = time.monotonic() + _TURN_S
        try:
            for _ in work if work is self._work else ():
                if time.monotonic() > end:
                    self._document.add_timeout_callback(partial(self._take_turn, work), 1)
                    return
        except ChainrunError as error:
            self._status.text = aside([f"The samples cannot be read: {error}"])

    def _drawing(self, start: int, stop: int) -> Iterator[None]:
        """Yields whenever it may be interrupted."""
        width, due = column_width(stop - start), time.monotonic() + _SHOW_EVERY_S
        parts: list[list[Table]] = [[] for _ in self._bands]
        readings = [band.trace.columns(start, stop, width) for band in self._bands]
        for chunk in zip_longest(*readings, fillvalue=Table()):
            for own, part in zip(parts, chunk, strict=True):
                own.append(part)
            if time.monotonic() > due and len(chunk[0]):
                self._draw(parts, start, stop, width)
                self._status.text = aside([f"Read {(chunk[0]['sample'][-1] - start) / (stop - start):.0%}…"])
                due = time.monotonic() + _SHOW_EVERY_S
            yield
        self._draw(parts, start, stop, width)
        detail = f"The lowest and highest of every {width:,} samples." if width > 1 else "Every sample."
        self._status.text = aside([detail, "The wheel zooms, dragging pans, and a click picks a trigger."])

    def _draw(self, parts: list[list[Table]], start: int, stop: int, width: int) -> None:
        for band, own in zip(self._bands, parts, strict=True):
            positions, values = zigzag(own, width)
            fill(band.line, x=self._seconds(positions), y=values)
            band.dots.visible = stop - start <= _MOST_DOTS
        self._marked = triggers_shown(
            self._samples, self._channel.heights, start - self._delay, stop - self._delay
        )
        if self._filtered and self._threshold:
            corners, levels = self._threshold.steps(start, stop)
            fill(self._level, x=self._seconds(corners), y=levels)
        if lanes := {reason: each.bands(start, stop) for reason, each in self._dead.items()}:
            bands = Table.concat(lanes.values())
            self._vetoes.data = {
                "x": self._seconds(bands["start"]),
                "end": self._seconds(bands["stop"]),
                "y": [reason for reason, own in lanes.items() for _ in range(len(own))],
                "share": bands["share"],
                "alpha": 0.15 + 0.85 * bands["share"],
            }
        self._scale()

    def _scale(self) -> None:
        """A trigger stands at its height on a filtered trace, or at the top if that is out of sight."""
        heights = (
            self._channel.heights[self._marked] if self._filtered else np.full(len(self._marked), np.inf)
        )
        for band in self._bands:
            levels = self._level.data["y"]
            more = [heights, levels] if band is self._filtered else []
            axis = Axis.around(np.concatenate([band.line.data["y"], *more]))
            if band is self._filtered and self._near.active:
                level = np.nanmax(levels, initial=self._channel.summary["threshold"])
                axis = Axis(_NEAR_THRESHOLD[0] * level, _NEAR_THRESHOLD[1] * level, False)
            widgets.show_on(band.plot.y_range, axis)
            if band is (self._filtered or self._bands[0]):
                times = self._seconds(self._samples[self._marked] + self._delay)
                fill(self._triggers, x=times, y=np.fmin(heights, axis.values(np.array(_HIGHEST_MARK))))
