"""Results that can be combined are written, and drawn, for all channels together."""

from dataclasses import dataclass

import numpy as np
import uproot

from chainrun.core import ChannelError, Matrix, Processor, Result, Table, draws, makes_result, run


@dataclass(frozen=True)
class Total(Result):
    value: float

    def combined(self, other):
        if other.value > 100:
            raise ChannelError("it is too large.")
        return Total(self.value + other.value)

    def tables(self):
        return {"totals": Table(value=[self.value])}

    def objects(self):
        values = self.value * np.arange(6).reshape(2, 3)
        return {"grid": Matrix("Grid", "x", "y", np.arange(3), np.array([0, 1, 2, 5]), values)}


class First(Processor):
    @makes_result("total")
    def take(self, stream):
        if (value := float(stream.around(0, 0, 0).samples[0])) < 0:
            raise ChannelError("it is negative")
        return Total(value)

    @draws("The total")
    def draw(self, figure, total):
        figure.subplots().plot([total.value])


def totals_of(values, folder):
    data = {"samples": np.outer(values, np.ones(10)), "sample_rate": 1}
    return run([First()], {"data": data}, output=folder / "out.root")


def test_the_good_channels_are_added(tmp_path):
    done = totals_of([1, -5, 2, 4], tmp_path)
    assert dict(zip(done["totals"].channel, done["totals"].value, strict=True)) == {0: 1, 2: 2, 3: 4, -1: 7}
    assert done.summary.channel.tolist() == [0, 1, 2, 3]
    with uproot.open(done.output) as file:
        assert file["all/grid"].values().tolist() == [[0, 7, 14], [21, 28, 35]]
        assert file["all/grid"].axis(1).edges().tolist() == [0, 1, 2, 5]
    assert done.report.read_text("utf-8").split("All channels")[1].split("Channel 0")[0].count("<img") == 1


def test_a_channel_that_does_not_fit_leaves_no_partial_sum(tmp_path):
    done = totals_of([1, 2, 500, 4], tmp_path)
    assert done["totals"].channel.tolist() == [0, 1, 2, 3]
    assert done.provenance["channels"]["2"]["warnings"] == [
        "First: Nothing is written for all channels together: it is too large."
    ]
