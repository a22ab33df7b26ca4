"""A local plugin for the tests of chain files and the command line. The tests copy it beside their chains."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from chainrun.core import (
    ChannelError,
    ChannelInfo,
    Hertz,
    InputError,
    KeV,
    Length,
    Options,
    Processor,
    Reader,
    Result,
    Source,
    Table,
    makes_result,
    makes_table,
)

PERIOD = 100


class Comb(Source):
    """A spike of height 10 + channel in every PERIOD samples."""

    def __init__(self, count, length, rate_hz, simulated):
        segments = np.array([[0, length]])
        self.channels = {n: ChannelInfo(n, rate_hz, segments) for n in range(1, count + 1)}
        self.simulated = simulated

    def read(self, channel, start, stop):
        if os.environ.get("TINY_NO_READING"):
            raise AssertionError("a sample was read")
        return np.where(np.arange(start, stop) % PERIOD == PERIOD // 2, 10.0 + channel, 0.0)


class Made(Reader):
    """Stands for a simulator."""

    name = "made"
    reads_files = False
    count: int = 2
    length: int = 1000

    def open(self, paths):
        return Comb(self.count, self.length, 100.0, simulated=True)


class CombFile(Reader):
    """Files that hold `comb LENGTH`."""

    name = "comb"
    sample_rate: Hertz | None = 100.0

    @classmethod
    def recognises(cls, path, head):
        return head.startswith(b"comb")

    def open(self, paths):
        if self.sample_rate is None:
            raise InputError("set sample_rate")
        length = sum(int(path.read_text().split()[1]) for path in paths)
        return Comb(2, length, self.sample_rate, simulated=False)


class Spikes(Processor):
    """Finds samples over a threshold."""

    threshold: float = 5
    """The least height."""

    @makes_table("events", reach=lambda self: 1)
    def find(self, stream, span, channel):
        # The environment, and not options, steers the mishaps: it must not change the chain's identity.
        if log := os.environ.get("TINY_LOG"):
            with open(log, "a") as handle:
                handle.write(f"{os.getpid()} {channel.number} {span.start}\n")
        if (mishap := os.environ.get("TINY_MISHAP")) and span.start >= 500:
            _suffer(mishap)
        samples, heights = stream.peaks(self.threshold)
        return Table(sample=samples, amplitude=heights)


def _suffer(mishap):
    if mishap == "raise":
        raise ZeroDivisionError("[bold]oops")
    if mishap == "die":
        os._exit(9)
    marker = Path(mishap, f"waiting.{os.getpid()}")
    marker.touch()
    while not Path(mishap, "go").exists():
        time.sleep(0.01)


@dataclass(frozen=True)
class Count(Result):
    events: int
    calibration_samples: int

    def summary(self):
        return {"events": self.events, "calibration_samples": self.calibration_samples}

    def headline(self):
        return {"Triggers": f"{self.events:,}"}


class Counter(Processor):
    """Counts events."""

    give_up: bool = False

    @makes_result("count", needs={"other": "recording@calibration"})
    def count(self, events, other, channel):
        if self.give_up:
            raise ChannelError("told to give up")
        if not len(events):
            channel.warn("no [red]events")
        return Count(len(events), other.channels[channel.number].recorded_samples)


class Band(Options):
    low: KeV = 0
    file: Path | None = None


class Typed(Processor):
    """Has an option of each kind."""

    text: str = ""
    energy: KeV = "1 MeV"
    """Where to look."""
    length: Length | None = None
    polarity: Literal[1, -1, "auto"] = "auto"
    number: float = 0
    flag: bool = False
    file: Path | None = None
    bands: tuple[Band, ...] = ()
