"""Drives the viewer in headless Chromium, with the mouse and the keys, and reads what the page holds."""

import shutil
from contextlib import contextmanager

import numpy as np

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
]
OFFLINE += ["--disable-quic", "--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
# A plot that was replaced stays in the document for a while, so the newest of a name counts.
_HELPERS = """
const model = (name) => [...window.Bokeh?.documents[0]?.all_models ?? []].findLast((m) => m.name == name);
const view = (name) => Bokeh.index.find_one(model(name));
"""


def chromium_path():
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=OFFLINE)
        yield browser
        browser.close()


class Tab:
    """Models are found by their names."""

    def __init__(self, browser, url, width=1400, height=1250):
        self.page = browser.new_page(viewport={"width": width, "height": height})
        self.errors, self.requests = [], []
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", lambda said: said.type == "error" and self.errors.append(said.text))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.set_default_timeout(20_000)
        self.page.goto(url)
        self.until("model('position') && !model('position').text.includes('Reading')")
        self.until(
            "['plots', 'stream'].every((name) => view(name)?.child_views.length && view(name).has_finished())"
        )

    def value(self, expression):
        return self.page.evaluate(f"() => {{ {_HELPERS} return {expression} }}")

    def until(self, expression):
        self.page.wait_for_function(f"() => {{ {_HELPERS} return Boolean({expression}) }}", polling=10)

    def painted(self):
        """Bokeh paints in the frame after a change."""
        self.page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")

    def until_text(self, name, text):
        self.until(f"model({name!r})?.text.includes({text!r})")

    def column(self, source, name):
        return np.array(self.value(f"Array.from(model({source!r}).data[{name!r}])"), float)

    def text(self, name):
        return self.value(f"view({name!r}).shadow_el.querySelector('.bk-clearfix').innerText")

    def pixel(self, plot, x, y):
        self.until(f"view({plot!r})?.has_finished() && model({plot!r}).inner_width")
        return self.value(
            f"((plot, box = plot.el.getBoundingClientRect()) => [box.left + plot.frame.x_scale.compute({x}),"
            f"box.top + plot.frame.y_scale.compute({y})])(view({plot!r}))"
        )

    def click(self, plot, x, y):
        self.page.mouse.click(*self.pixel(plot, x, y))

    def drag(self, plot, one, other):
        start, end = self.pixel(plot, *one), self.pixel(plot, *other)
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=3)
        self.page.mouse.up()

    def zoom(self, start_s, stop_s):
        """As a tool does at the end of a gesture."""
        self.value(f"model('times').setv({{start: {start_s}, end: {stop_s}}})")
        self.value("view('raw plot').trigger_ranges_update_event()")

    def press(self, label):
        self.page.get_by_role("button", name=label, exact=True).click()

    def choose(self, menu, value):
        element = self.page.evaluate_handle(f"() => {{ {_HELPERS} return view({menu!r}).input_el }}")
        element.as_element().select_option(value)
