import base64
import io
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib
import numpy as np
from PIL import Image

from chainrun.core import Column, Status
from chainrun.core.model.context import Message
from chainrun.core.model.errors import ProcessorError
from chainrun.core.model.outcome import ChannelOutcome, Plot, ReportContent
from chainrun.plugins.report.canvas import styled_figure
from chainrun.plugins.report.hooks import chainrun_report
from chainrun.plugins.report.overview import overview_plots


class Page(HTMLParser):
    def __init__(
        self, channels, plots=(), detailed=(1,), title="run", simulated=False, notes=(), provenance=None
    ):
        super().__init__()
        self.tags, self.text, self.asked = [], "", []

        def plots_of(channel):
            self.asked.append(channel)
            return plots

        self.html = chainrun_report(
            ReportContent(title, simulated, notes, provenance or {}, channels, detailed, plots_of)
        )
        self.feed(self.html)
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + "|"


def channel(number, reason="", messages=(), headline=None, **summary):
    status = Status.TOO_FEW_PULSES if reason else Status.GOOD
    return ChannelOutcome(number, status, reason, summary, headline or {}, messages)


def line(figure):
    figure.subplots().semilogy([1, 10, 1000])


def test_the_table_comes_first_and_the_page_needs_nothing_else():
    good = channel(1, messages=[Message("Trigger", "noisy", True)], headline={"Threshold": "1.4 keV"})
    page = Page([good, channel(2, "only 3 pulses")], [Plot("Filter", "Kernel", line)], provenance={"seed": 7})
    order = ["1.4 keV", "noisy", "too few pulses", "only 3 pulses", "Kernel", '"seed": 7']
    assert sorted(order, key=page.text.index) == order
    links = [
        value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")
    ]
    assert all(link.startswith(("#", "data:image/png")) for link in links)
    image = Image.open(io.BytesIO(base64.b64decode(page.images[0]["src"].partition(",")[2]))).convert("RGB")
    assert image.getpixel((0, 0)) == (255, 255, 255)
    assert np.asarray(image).min() < 80


def test_only_simulated_runs_have_the_banner():
    assert "Simulated data" in Page([channel(1)], simulated=True).text
    assert "imulated" not in Page([channel(1)]).text


def test_user_text_stays_text():
    nasty = '"><script>alert(1)</script>&amp;'

    def fails(figure):
        raise ProcessorError(nasty)

    page = Page(
        [channel(1, nasty, [Message(nasty, nasty, True)], {nasty: nasty})],
        [Plot(nasty + "!", nasty, line), Plot("step", "title", fails)],
        title=nasty,
        notes=[nasty, "not-utf8-\udcff\x1b.root"],
        provenance={"path": "</pre><script>"},
    )
    assert "<script" not in page.html
    assert page.text.count(nasty) == 14
    assert page.images[0]["alt"] == nasty
    assert rb"not-utf8-\udcff\x1b.root" in page.html.encode()


def test_empty_and_broken_plots_do_not_cost_the_others():
    def bad_label(figure):
        figure.subplots().set_title(r"$\nonsense$")

    plots = [
        Plot("a", "Empty", lambda figure: None),
        Plot("b", "Broken", bad_label),
        Plot("c", "Sound", line),
    ]
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        page = Page([channel(1)], plots)
    assert [image["alt"] for image in page.images] == ["Sound"]
    assert "Empty" not in page.text
    assert page.text.count("could not be drawn") == 1


def test_a_thousand_channels_stay_small():
    headline = {f"Column {n}": "1.234 keV" for n in range(6)}
    summary = {"sigma_filtered": 4.5, "recorded_time_s": 10, "live_time_s": 9}
    channels = [channel(n, headline=headline, threshold=20 + n % 7, **summary) for n in range(1, 1000)]
    page = Page(
        [*channels, channel(1000, "dead")], [Plot("a", "b", line)], (5, 9), provenance={"x": "y" * 10**7}
    )
    assert (page.asked, len(page.images)) == ([5, 9], 3 + 2)
    assert page.text.index("dead") < page.text.index("1.234 keV")
    assert len(page.html) < 1_000_000


def test_the_overview_is_in_kev_only_if_no_channel_would_drop_out():
    described = {"threshold": Column("Threshold", "input units"), "threshold_kev": Column("Threshold", "keV")}

    def shown(*channels):
        with styled_figure() as figure:
            overview_plots(channels, described)[0].draw(figure)
        return figure.axes[0].get_ylabel(), figure.axes[0].lines[0].get_ydata()[0]

    scaled = channel(1, threshold=20, threshold_kev=1.4)
    assert shown(scaled, channel(2, "dead")) == ("Threshold [keV]", 1.4)
    assert shown(scaled, channel(2, threshold=30)) == ("Threshold [input units]", 20)


def test_matplotlib_is_imported_late_and_pyplot_never(tmp_path):
    code = """
import sys
from chainrun.plugins import registration
assert "matplotlib" not in sys.modules
registration.chainrun_draw("title", 1.0, {}, ".png")
assert "matplotlib" in sys.modules and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
