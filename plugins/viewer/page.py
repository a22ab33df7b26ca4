"""One open page: joins the panels, and holds the channel, the cuts and the event that they show."""

from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column, row
from bokeh.models import Button, CustomJS, PreText, Select, Spinner

from chainrun.core import ChainrunError, Table
from chainrun.core.library.viewed import Viewed
from chainrun.core.model.errors import printable
from chainrun.plugins.viewer.channel import ViewedChannel
from chainrun.plugins.viewer.columns import ScatterPanel, SpectrumPanel
from chainrun.plugins.viewer.event import EventPanel
from chainrun.plugins.viewer.selection import Cuts, passing, select_block
from chainrun.plugins.viewer.stream import StreamPanel
from chainrun.plugins.viewer.widgets import aside, button, html, plain

# Bokeh has no events for keys, so they count a hidden widget up and down.
_ARROW_KEYS = """
document.addEventListener("keydown", (event) => {
  const step = {ArrowLeft: -1, ArrowRight: 1}[event.key]
  if (step && !(event.altKey || event.ctrlKey || event.metaKey)) {
    event.preventDefault()
    steps.value += step
  }
})
"""
# The page is sent first, so that the browser loads its scripts while the events are read.
_SENDING_MS = 30
# Likewise, it fetches the plots in this time, and draws them while the first pulse is filtered.
_FETCHING_MS = 200
_NOTICE = "padding: 6px 12px; margin: 0 0 6px; border-left: 4px solid; background: #fff3d1; color: #7a4d00"
_BLOCK_STYLE = {"background": "#f5f6f8", "padding": "8px", "border-radius": "6px", "overflow-x": "auto"}


class Page:
    def __init__(self, viewed: Viewed, channels: Callable[[int], ViewedChannel], document: Document) -> None:
        self._viewed, self._channels, self._document = viewed, channels, document
        self._cuts: Cuts = {}
        self._events, self._selected, self._row = Table(), np.empty(0, int), -1
        self._columns: tuple[ScatterPanel, SpectrumPanel] | None = None
        self._event: EventPanel | None = None
        self._stream: StreamPanel | None = None

        output = viewed.output
        self._outcomes = output.provenance.get("channels", {})
        labels = {str(n): f"Channel {n}" + " (failed)" * bool(self._failure(n)) for n in output.channels}
        first = next((str(n) for n in output.channels if not self._failure(n)), next(iter(labels), ""))
        self._menu = Select(options=list(labels.items()), value=first, name="channel", visible=bool(labels))
        self._menu.on_change("value", lambda attr, old, new: self._open_channel())
        self._notices = html(name="notices", margin=0)
        self._places = {
            name: column(html(), name=name, sizing_mode="stretch_width")
            for name in ("plots", "event", "stream")
        }
        for root in (self._menu, self._notices, self._stepper(), self._selection(), *self._places.values()):
            document.add_root(root)
        document.title = printable(output.path.name)
        document.template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        document.template_variables["simulated"] = bool(output.provenance.get("simulated"))
        if labels:
            document.add_timeout_callback(self._open_channel, _SENDING_MS)
        else:
            self._tell("This output has no channels.")
        self._is_drawn = False
        document.on_event(DocumentReady, self._drawn)

    def _drawn(self, event: Any) -> None:
        """Reading the whole run any sooner would slow the opening."""
        self._is_drawn = True
        if self._stream:
            self._stream.refresh()

    def _failure(self, channel: int) -> str:
        return str(self._outcomes.get(str(channel), {}).get("reason", ""))

    def _tell(self, *texts: str) -> None:
        every = filter(None, [*texts, *self._viewed.remarks])
        self._notices.text = "".join(f'<p style="{_NOTICE}">{plain(text)}</p>' for text in every)

    def _stepper(self) -> Any:
        steps = Spinner(value=0, visible=False)
        steps.on_change("value", lambda attr, old, new: self._step(new - old))
        self._document.js_on_event(DocumentReady, CustomJS(args={"steps": steps}, code=_ARROW_KEYS))
        self._position = html(aside(["Reading…"]), name="position", align="center")
        back, on = button("←", lambda: self._step(-1)), button("→", lambda: self._step(1))
        return row(self._position, back, on, steps, name="stepper", sizing_mode="stretch_width")

    def _selection(self) -> Any:
        self._count = html(name="count", align="center")
        self._block = PreText(
            name="block", disable_math=True, sizing_mode="stretch_width", styles=_BLOCK_STYLE
        )
        copy = Button(label="Copy", align="center")
        copy.js_on_click(
            CustomJS(args={"block": self._block}, code="navigator.clipboard.writeText(block.text)")
        )
        heading = row(
            self._count, copy, button("Clear", lambda: self._select({})), sizing_mode="stretch_width"
        )
        self._cut_panel = column(
            heading, self._block, name="selection", sizing_mode="stretch_width", visible=False
        )
        return self._cut_panel

    def _open_channel(self) -> None:
        if self._stream:
            self._stream.stop()
        channel = self._channels(int(self._menu.value))
        failure = self._failure(channel.number)
        self._tell(failure and f"Channel {channel.number} failed: {failure}.")
        try:
            self._events, self._row = channel.events, -1
            self._event = EventPanel(channel) if len(self._events) else None
            self._stream = StreamPanel(self._document, channel, self._pick) if channel.sensors else None
        except ChainrunError as error:
            self._events, self._event, self._stream = Table(), None, None
            self._tell(str(error))
        if len(self._events) and not self._columns:
            add_cuts = lambda cuts: self._select({**self._cuts, **cuts})  # noqa: E731
            scatter = ScatterPanel(self._events, channel.described, self._pick, add_cuts)
            self._columns = scatter, SpectrumPanel(self._events, channel.described)
        self._apply(self._cuts)
        plots = [panel.layout for panel in self._columns or () if len(self._events)]
        stream = self._stream.layout if self._stream else html(aside(["There are no samples to show."]))
        with self._document.models.freeze():
            self._places["plots"].children = plots or [
                html(aside(["The output has no events of this channel."]))
            ]
            self._places["event"].children = [self._event.layout if self._event else html()]
            self._places["stream"].children = [stream]
        self._document.add_timeout_callback(self._pick_a_selected, 0 if self._is_drawn else _FETCHING_MS)
        if self._stream and self._is_drawn:
            self._stream.refresh()

    def _select(self, cuts: Cuts) -> None:
        self._apply(cuts)
        self._pick_a_selected()

    def _apply(self, cuts: Cuts) -> None:
        """The cuts stay when the channel changes, as those of `Select` hold for every channel."""
        self._cuts, self._selected = cuts, np.empty(0, int)
        self._cut_panel.visible = bool(cuts and len(self._events))
        if self._columns and len(self._events):
            passes = passing(self._events, cuts)
            self._selected = np.flatnonzero(passes)
            for panel in self._columns:
                panel.show(self._events, cuts, passes)
            steps = self._viewed.output.provenance["chain"]["processors"]
            names = [options["name"] for step in steps for options in step.values()]
            self._block.text = select_block(cuts, names) if cuts else ""
            self._count.text = (
                f"<b>{len(self._selected):,} of {len(self._events):,} events selected.</b> "
                + aside(["Paste this at the end of the chain's processors. It cuts every channel."])
            )

    def _pick_a_selected(self) -> None:
        is_kept = self._row in self._selected or len(self._selected) == 0
        self._pick(max(self._row, 0) if is_kept else int(self._selected[0]))

    def _step(self, steps: int) -> None:
        """Through the selection in order of time, and round at its ends."""
        if len(self._selected):
            place = int(np.searchsorted(self._selected, self._row))
            place += steps - (steps > 0 and self._row not in self._selected)
            self._pick(int(self._selected[place % len(self._selected)]))

    def _pick(self, row: int) -> None:
        if not (self._event and self._columns):
            self._position.text = aside(["No event to show."])
            return
        self._row, place = row, int(np.searchsorted(self._selected, row))
        title = f"Event {place + 1:,} of {len(self._selected):,}" + " selected" * bool(self._cuts)
        title = title if row in self._selected else "An event outside the selection"
        self._position.text = f"<b>{title}</b> &ensp;{aside(['The arrow keys step through them.'])}"
        self._event.show(row)
        self._columns[0].mark([row])
        if self._stream:
            self._stream.mark(row)
