"""How fast the viewer opens and answers, with a million events and a day at 1 kHz, and its memory.

python benchmarks/viewer.py FOLDER

The day is simulated, and read from an LZ4 ROOT file. The paper's chain finds a few thousand events in it, and
a last step makes them a million. Each time runs from the command or the gesture until headless Chromium has
painted the answer. It needs the extra `test`, and chromium on the path.
"""

from __future__ import annotations

import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from common import CHAINRUN, hardware, simulate

from chainrun.core import Processor, Span, Table, makes_table, run

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.browser import Tab, chromium

RATE_HZ, DAY_S, SAMPLES_AN_EVENT = 1000, 86_400, 86
STEPS = ["DataQuality", "AveragePulser", "NoiseAverager", "MatchedFilter", "OptimumTrigger", "LobeVeto"]
STEPS += ["NoiseMonitor", "ShapeIndicator", "Summary", "RunHistory"]


class Crowd(Processor):
    """Copies of the true events, scattered by 20%, at even steps in time."""

    @makes_table("events")
    def crowd(self, span: Span, events: Table) -> Table:
        samples = np.arange(span.start + -span.start % SAMPLES_AN_EVENT, span.stop, SAMPLES_AN_EVENT)
        if len(events) == 0:
            return events
        random = np.random.default_rng(span.start)
        rows = events.where(random.integers(len(events), size=len(samples)))
        floats = {name: values for name, values in rows.columns.items() if values.dtype.kind == "f"}
        scattered = {name: values * random.lognormal(0, 0.2, len(rows)) for name, values in floats.items()}
        return rows.with_columns(**scattered | {"sample": samples, "time_s": samples / RATE_HZ})


def crowded_output(folder: Path) -> Path:
    if not (output := folder / "million.root").exists():
        options = {"channels": 1, "sample_rate": RATE_HZ}
        runs = {"data": "heater_scan", "calibration": "calibration"}
        inputs = {
            name: simulate(folder / f"{kind}_1kHz.root", kind, **options) for name, kind in runs.items()
        }
        run([*STEPS, Crowd()], inputs, settings={"window": "5 s"}, output=output, report=False)
    return output


def cpu_s(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes if process.is_running())


class Clock:
    def __init__(self, server: psutil.Process) -> None:
        self._server = server

    def now(self) -> np.ndarray:
        """Wall time, and the CPU times of the server and of the browser."""
        browser = [each for each in psutil.Process().children(recursive=True) if "chrom" in each.name()]
        return np.array([time.perf_counter(), cpu_s([self._server]), cpu_s(browser)])

    def answer(self, tab: Tab, source: str, gesture: Callable[[], None]) -> np.ndarray:
        tab.value(f"(window.before = model({source!r}).data) && 0")
        start = self.now()
        gesture()
        tab.until(f"model({source!r}).data !== window.before")
        tab.painted()
        return self.now() - start


def tell(what: str, times: list[np.ndarray]) -> None:
    (wall, server, browser), slowest = np.median(times, axis=0), np.max(times, axis=0)[0]
    print(f"{what:44} {wall:6.2f} {slowest:8.2f} {server:11.2f} {browser:12.2f}", flush=True)


def clicks(tab: Tab, clock: Clock, count: int) -> list[np.ndarray]:
    points = np.column_stack([tab.column("selected", axis) for axis in "xy"])
    chosen = np.random.default_rng(count).choice(points, count, replace=False)
    pixels = [tab.pixel("scatter", *point) for point in chosen.tolist()]
    return [clock.answer(tab, "filtered", partial(tab.page.mouse.click, *pixel)) for pixel in pixels]


def main(folder: Path) -> None:
    output = crowded_output(folder)
    print(f"{hardware()}\n{'seconds':44} median  slowest  server CPU  browser CPU")
    with chromium() as browser:
        command = [*CHAINRUN, "--view", str(output), "--no-browser", "--quiet"]
        server = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
        try:
            start = (clock := Clock(server)).now()
            tab = Tab(browser, server.stdout.readline().strip())
            tab.painted()
            tell(f"opening, to '{tab.text('position').split('The')[0].strip()}'", [clock.now() - start])
            tell("a click, while the whole run is read", clicks(tab, clock, 5))
            # The run is read from its start, so these have not been read yet.
            print(f"  ({tab.text('stream status')})")
            starts_s = [DAY_S - 3700 * n for n in range(1, 7)]
            for label, length_s in (
                ("an hour", 3600),
                ("10 minutes", 600),
                ("10 s", 10),
                ("20 samples", 0.02),
            ):
                zooms = [partial(tab.zoom, at, at + length_s) for at in starts_s]
                tell(f"a zoom to {label}", [clock.answer(tab, "filtered stream", zoom) for zoom in zooms])
            start = clock.now()
            tab.press("Whole run")
            tab.until_text("stream status", "every 65,536")
            tell("the rest of the whole run", [clock.now() - start])
            tell("a click", clicks(tab, clock, 15))
            key = partial(tab.page.keyboard.press, "ArrowRight")
            tell("an arrow key", [clock.answer(tab, "filtered", key) for _ in range(10)])
            boxes = [partial(tab.drag, "scatter", (2 + n, 0.5), (90, 5)) for n in range(5)]
            tell("a box, with its dragging", [clock.answer(tab, "selected counts", box) for box in boxes])
            peak_kb = Path(f"/proc/{server.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
            print(f"server's peak memory: {int(peak_kb) / 1024:.0f} MB")
            print(f"page's JavaScript heap: {tab.value('performance.memory.usedJSHeapSize') / 2**20:.0f} MB")
            tab.page.screenshot(path=folder / "million.png")
        finally:
            server.send_signal(signal.SIGTERM)
            server.wait()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
