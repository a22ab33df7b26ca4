"""The report as one HTML page that loads nothing and runs no script."""

import base64
import html
import json
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.resources import files

from chainrun.core import ChainrunError, Status
from chainrun.core.model.context import Message
from chainrun.core.model.errors import printable
from chainrun.core.model.outcome import ChannelOutcome, Plot, ReportContent
from chainrun.core.model.table import Columns
from chainrun.core.planning.recorded_columns import recorded_columns
from chainrun.plugins.report.canvas import picture
from chainrun.plugins.report.overview import overview_plots

MANY_CHANNELS = 7
"""From this many on there are overview plots, and the table starts with the channels that need a look."""

# These three keep the page of a thousand troubled channels quick to open.
_MOST_WARNINGS_A_ROW = 3
_MOST_MESSAGES_A_CHANNEL = 100
_LONGEST_PROVENANCE = 200_000
_PNG_SIZE = struct.Struct(">16xII")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(str):
    """Finished HTML. Any other text is escaped when it goes into an element."""


def element(name: str, /, *children: object, **attributes: object) -> Markup:
    """A trailing `_` is dropped from an attribute's name, and any other becomes `-`."""
    opening = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(value)}"' for key, value in attributes.items()
    )
    if name in ("img", "meta"):
        return Markup(f"<{name}{opening}>")
    return Markup(f"<{name}{opening}>{''.join(map(_escaped, children))}</{name}>")


def _escaped(text: object) -> str:
    return text if isinstance(text, Markup) else html.escape(printable(text))


def render(content: ReportContent) -> str:
    by_number = {channel.number: channel for channel in content.channels}
    detailed = [by_number[number] for number in dict.fromkeys(content.detailed) if number in by_number]
    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        element("title", content.title, " (simulated)" if content.simulated else ""),
        element("style", Markup(files(__package__).joinpath("page.css").read_text("utf-8"))),
    )
    columns, are_many = recorded_columns(content.provenance), len(content.channels) >= MANY_CHANNELS
    overview = overview_plots(content.channels, columns.get("summary", {})) if are_many else []
    together = [*_figures([*content.combined_plots, *overview])]
    body = element(
        "body",
        _header(content),
        _channel_table(content.channels, {channel.number for channel in detailed}),
        element("section", element("h2", "All channels"), *together) if together else "",
        *(_detail(channel, content.plots(channel.number)) for channel in detailed),
        _columns(columns),
        _provenance(content),
    )
    return f"<!DOCTYPE html>\n{element('html', head, body, lang='en')}\n"


def _warnings(channel: ChannelOutcome) -> list[Message]:
    return [message for message in channel.messages if message.is_warning]


def _state(channel: ChannelOutcome) -> str:
    if channel.status is not Status.GOOD:
        return "failed"
    return "warned" if _warnings(channel) else "good"


def _header(content: ReportContent) -> Markup:
    states = [_state(channel) for channel in content.channels]
    words = {"good": "good", "warned": "with warnings", "failed": "failed"}
    tally = [
        element("span", f"{states.count(state)} {word}", class_=f"badge {state}")
        for state, word in words.items()
        if state in states
    ]
    banner = element(
        "p",
        element("strong", "Simulated data."),
        " These results are not measurements of a real detector.",
        class_="banner",
    )
    return element(
        "header",
        element("p", "chainrun report", class_="kicker"),
        element("h1", content.title),
        element("p", f"{len(states)} channel{'' if len(states) == 1 else 's'}", *tally, class_="tally"),
        banner if content.simulated else "",
        element("ul", *(element("li", note) for note in content.notes), class_="notes")
        if content.notes
        else "",
    )


def _channel_table(channels: Sequence[ChannelOutcome], detailed: set[int]) -> Markup:
    titles = list(dict.fromkeys(title for channel in channels for title in channel.headline))
    remarks = []
    if len(channels) >= MANY_CHANNELS and any(_state(channel) != "good" for channel in channels):
        channels = sorted(channels, key=lambda channel: ("failed", "warned", "good").index(_state(channel)))
        remarks.append("Channels that failed or have warnings come first.")
    if len(detailed) < len(channels):
        remarks.append(
            f"{len(detailed)} of {len(channels)} are shown in detail; the key report.channels chooses which."
        )
    header = element("tr", *(element("th", title, scope="col") for title in ("Channel", "Status", *titles)))
    rows = (_channel_rows(channel, titles, channel.number in detailed) for channel in channels)
    return element(
        "section",
        element("h2", "Channels"),
        element("div", element("table", element("thead", header), *rows), class_="scroll", tabindex=0),
        element("p", " ".join(remarks), class_="aside") if remarks else "",
    )


def _channel_rows(channel: ChannelOutcome, titles: Sequence[str], linked: bool) -> Markup:
    state = _state(channel)
    status = "warning" if state == "warned" else channel.status.name.lower().replace("_", " ")
    name = element("a", channel.number, href=f"#channel{channel.number}") if linked else channel.number
    cells = element(
        "tr",
        element("th", name),
        element("td", element("span", status, class_=f"badge {state}")),
        *(
            element("td", channel.headline[title], data_label=title)
            if title in channel.headline
            else element("td")
            for title in titles
        ),
    )
    remarks = _messages(channel, _warnings(channel), _MOST_WARNINGS_A_ROW)
    below = (
        element("tr", element("td", remarks, colspan=len(titles) + 2), class_="remarks") if remarks else ""
    )
    return element("tbody", cells, below)


def _messages(channel: ChannelOutcome, messages: Sequence[Message], at_most: int) -> str:
    items = [element("li", channel.reason, class_="failed")] if channel.reason else []
    for message in messages[:at_most]:
        kind = {"class_": "warned"} if message.is_warning else {}
        items.append(element("li", element("b", message.step), " ", message.text, **kind))
    if len(messages) > at_most:
        items.append(element("li", f"and {len(messages) - at_most} more, listed in the output's provenance"))
    return element("ul", *items, class_="messages") if items else ""


def _detail(channel: ChannelOutcome, plots: Sequence[Plot]) -> Markup:
    warnings_first = sorted(channel.messages, key=lambda message: not message.is_warning)
    return element(
        "section",
        element("h2", f"Channel {channel.number}", element("a", "top", href="#", class_="aside")),
        _messages(channel, warnings_first, _MOST_MESSAGES_A_CHANNEL),
        *_figures(plots),
        id=f"channel{channel.number}",
    )


def _figures(plots: Iterable[Plot]) -> Iterator[Markup]:
    for plot in plots:
        # The numbers are safe in the output by now: a plot that fails must not cost the rest of the page.
        try:
            shown = _image(plot)
        except Exception as error:
            cause = error if isinstance(error, ChainrunError) else f"{type(error).__name__}: {error}"
            shown = element("p", f"This plot could not be drawn. {cause}", class_="notice")
        if shown:
            step = "" if plot.step == plot.title else plot.step
            caption = element("figcaption", plot.title, element("span", step, class_="aside"))
            yield element("figure", caption, shown)


def _image(plot: Plot) -> Markup | None:
    if not (png := picture(plot.draw) if plot.picture is None else plot.picture):
        return None
    width, height = _PNG_SIZE.unpack_from(png)
    source = Markup(f"data:image/png;base64,{base64.b64encode(png).decode()}")
    image = element("img", src=source, alt=plot.title, width=width, height=height)
    return element("div", image, class_="plot")


def _columns(columns: Mapping[str, Columns]) -> str:
    parts = []
    for tree, own in columns.items():
        entries = [
            element("div", element("dt", each.labelled(name)), element("dd", each.description))
            for name, each in own.items()
        ]
        parts += [element("h3", tree), element("dl", *entries)] if entries else []
    heading = element("summary", "Columns of the output: units and meanings")
    return element("details", heading, *parts) if parts else ""


def _provenance(content: ReportContent) -> Markup:
    text = json.dumps(content.provenance, indent=2, ensure_ascii=False, default=str)
    if len(text) > _LONGEST_PROVENANCE:
        text = f"{text[:_LONGEST_PROVENANCE]}\n\n(Cut short. The output's `provenance` holds all of it.)"
    return element(
        "details", element("summary", "Provenance: chain, inputs and versions"), element("pre", text)
    )
