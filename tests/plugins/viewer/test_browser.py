"""The viewer in headless Chromium, driven with the mouse and the keys."""

import os
import select
import shutil
import socket
import socketserver
import threading
from contextlib import closing, contextmanager, suppress
from urllib.parse import urlsplit

import numpy as np
import pytest

from chainrun.core import Processor, Table, makes_table, run
from chainrun.io import open_output
from support import toy
from support.browser import Tab, chromium, chromium_path

pytestmark = pytest.mark.skipif(
    not chromium_path() and not os.environ.get("CHAINRUN_TEST_BROWSER"), reason="needs chromium on the path"
)
MARKUP = "<img src=x onerror=alert(1)> $$x^2$$ {{7}}"


class Crowd(Processor):
    """Far more events than are drawn, with NaN and numbers under zero among them."""

    @makes_table("events")
    def crowd(self, span, events):
        samples = np.arange(span.start, span.stop, 3)
        sizes, shapes = np.random.default_rng(span.start).normal(size=(2, len(samples)))
        return Table(
            sample=samples,
            amplitude=np.where(samples % 100 == 0, np.nan, np.exp(2 * sizes) - 0.01).astype(np.float32),
            shape_indicator=shapes,
        )


@pytest.fixture(scope="module")
def browser():
    assert chromium_path(), "there is no chromium on the path"
    with chromium() as browser:
        yield browser


@contextmanager
def opened(browser, url):
    with closing((tab := Tab(browser, url)).page):
        yield tab
        assert tab.errors == []
        assert [each for each in tab.requests if not each.startswith("data:")] == [url]


@contextmanager
def tunnel(url):
    """The address through a relay on another port, as `ssh -L` gives."""
    port = urlsplit(url).port

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as far, suppress(OSError):
                other = {far: self.request, self.request: far}
                while data := (ready := select.select(list(other), [], [])[0][0]).recv(2**16):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, args=(0.01,), daemon=True).start()
        yield url.replace(f":{port}/", f":{relay.server_address[1]}/")
        relay.shutdown()


@pytest.fixture(scope="module")
def tab(browser, viewed_run):
    with closing(viewed_run.view()) as viewer, tunnel(viewer.url) as url, opened(browser, url) as tab:
        yield tab


def assert_shows(tab, event, recorded):
    tab.until_text("row", f">{event.sample}<")
    tab.until(f"Math.abs(model('picked').data.x[0] - {event.amplitude}) < 1e-6")
    np.testing.assert_array_equal(tab.column("raw", "y"), recorded[event.sample - 64 : event.sample + 128])
    assert tab.column("filtered", "y").max() == pytest.approx(event.amplitude, rel=0.05)


def test_a_click_shows_that_events_samples_and_the_keys_step_through_a_selection(tab, viewed_run, recorded):
    events = viewed_run.events
    for event in events[np.argsort(events.amplitude)[[-1, 30, 10]]]:
        tab.click("scatter", event.amplitude, event.shape_indicator)
        assert_shows(tab, event, recorded)

    tab.drag(
        "scatter",
        (3000, np.min(events.shape_indicator) * 0.95),
        (8000, np.max(events.shape_indicator) * 1.02),
    )
    chosen = events[(events.amplitude > 3000) & (events.amplitude < 8000)]
    tab.until_text("count", f"{len(chosen)} of {len(events)}")
    assert_shows(tab, chosen[0], recorded)
    for key, place in (
        ("ArrowRight", 1),
        ("ArrowRight", 2),
        ("ArrowLeft", 1),
        ("ArrowLeft", 0),
        ("ArrowLeft", -1),
    ):
        tab.page.keyboard.press(key)
        assert_shows(tab, chosen[place], recorded)


def test_the_stream_zooms_from_the_whole_run_to_single_samples(tab, viewed_run, recorded):
    tab.until_text("stream status", "every 64 samples")
    whole = tab.column("raw stream", "y")
    assert (np.nanmin(whole), np.nanmax(whole), np.isnan(whole).sum()) == (
        np.nanmin(recorded),
        np.nanmax(recorded),
        1,
    )
    assert {"gap", "edge", "trough"} <= set(tab.value("model('vetoes').data.y"))
    assert set(tab.column("threshold", "y")) == {viewed_run.summary.threshold[0]}

    event = viewed_run.events[7]
    tab.click("filtered plot", event.time_s, 0)
    assert_shows(tab, event, recorded)
    tab.page.mouse.wheel(0, -300)
    tab.until("!model('stream status').text.includes('every 64 samples')")
    tab.press("Go to the event")
    tab.until_text("stream status", "Every sample")
    samples = np.rint(tab.column("raw stream", "x") * toy.RATE_HZ).astype(int)
    assert event.sample in samples
    np.testing.assert_array_equal(tab.column("raw stream", "y"), recorded[samples[0] : samples[-1] + 1])
    np.testing.assert_array_equal(tab.column("triggers", "y"), [event.amplitude])


def test_another_channel_is_chosen(tab):
    tab.choose("channel", "Channel 2 (failed)")
    tab.until_text("notices", "Channel 2 failed")
    tab.choose("channel", "Channel 1")
    tab.until_text("position", "Event 1 of")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_box_gives_a_block_that_keeps_the_same_events_and_names_stay_text(browser, viewed_run, tmp_path):
    steps = [{"Select": {"cuts": {"snr": {"min": 0}}}}, Crowd()]
    gone, path = shutil.copy(viewed_run.path, tmp_path / f"gone {MARKUP}.root"), tmp_path / f"{MARKUP}.root"
    output = open_output(run(steps, {"data": gone}, output=path, report=False).output)
    os.remove(gone)
    with closing(output.view()) as viewer, opened(browser, viewer.url) as tab:
        assert tab.page.title() == tab.page.inner_text("h1") == f"{MARKUP}.root"
        assert f"gone {MARKUP}.root is no longer there" in tab.text("notices")
        assert len(tab.column("selected", "x")) < len(output.events) / 4
        tab.drag("scatter", (0.3, -1), (50, 2))
        tab.until_text("block", "shape_indicator")
        tab.choose("y", "sample")
        tab.until("model('scatter').left[0].axis_label.text == 'sample'")
        tab.drag("scatter", (0.5, 20_000), (20, 90_000))
        tab.until_text("block", "sample")
        block, count, spectrum = tab.text("block"), tab.text("count"), tab.column("selected counts", "y")
        drawn = {name: tab.column(name, "y") for name in ("selected", "others")}

    earlier = "inputs: {data: }\nprocessors:\n  - Select: {cuts: {sample: {min: 0}}}\n"
    (chain := tmp_path / "cut.yaml").write_text(earlier + block)
    kept = run(chain, {"data": output.path}, output=False).events
    assert count.startswith(f"{len(kept):,} of {len(output.events):,} ")
    assert set() < set(drawn["selected"]) < set(kept.sample.tolist())
    assert set(drawn["others"]).isdisjoint(kept.sample.tolist())
    assert np.floor(spectrum[::2]).sum() == len(kept) > 5000
    limits = [
        np.min(kept.amplitude),
        np.max(kept.amplitude),
        np.min(kept.sample),
        np.max(kept.shape_indicator),
    ]
    assert limits == pytest.approx([0.5, 20, 20_000, 2], rel=0.06)
