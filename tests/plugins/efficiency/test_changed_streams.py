"""Injection in chains whose plugins change the stream, against the simulator's heater."""

import re

import numpy as np
import pytest

from chainrun.core import Processor, Stream, makes_stream, makes_table, run
from chainrun.io import open_input
from chainrun.plugins import InjectionEfficiency


class Scale(Processor):
    factor: float = 0.5

    @makes_stream("stream")
    def change(self, stream):
        return Stream(stream.start, self.factor * stream.samples)


class Echo(Processor):
    """Changes the shape, and not only the size."""

    @makes_stream("stream", reach=(12, 0))
    def change(self, stream):
        values = stream.samples.astype(float)
        return Stream(stream.start, values - 0.8 * np.append(np.full(12, values[0]), values)[: len(values)])


class MixChannels(Processor):
    """Takes its own channel from the recording too, where an edit of the stream does not show."""

    @makes_stream("stream")
    def change(self, channel, stream, recording):
        own, sensor = (recording.read(n, stream.start, stream.stop) for n in (channel.number, 1001))
        return Stream(stream.start, 0.6 * own + 0.004 * sensor)


class Compress(Processor):
    @makes_table("events")
    def change(self, events):
        return events.with_columns(amplitude=0.8 * events["amplitude"])


def measured(before=(), after=(), last=(), adc_per_kev=15.0, heater=True):
    simulated = open_input(reader="simulator", channels=1, auxiliary=1, duration="5 h", source_rate="5 mHz")
    flags = simulated.table("heater", 1)
    data = {
        "samples": {number: simulated.read(number) for number in (1, 1001)},
        "sample_rate": 125,
        "auxiliary": [1001],
        "adc_per_kev": adc_per_kev,
        "heater": {name: flags[name].to_numpy() for name in flags.fields} if heater else None,
    }
    steps = ["DataQuality", *before, {"AveragePulser": {"by_energy": False}}, *after, "NoiseAverager"]
    steps += ["MatchedFilter", "OptimumTrigger", "LobeVeto", *last, "HeaterEfficiency"]
    done = run(
        [*steps, InjectionEfficiency(pulses=100)], {"data": data}, settings={"window": 626}, output=False
    )
    said = " ".join(m.text for m in done.channels[0].messages if m.is_warning and "Injection" in m.step)
    return done.summary[0], said


@pytest.mark.parametrize(
    ("chain", "warning"),
    [
        ({}, ""),
        ({"before": [Scale()], "adc_per_kev": 7.5}, ""),
        ({"before": [Scale(factor=-0.5)]}, "the scale from before them"),
        ({"before": [MixChannels()], "adc_per_kev": 9}, ""),
        ({"before": [Echo()]}, None),
        ({"after": [Scale()], "adc_per_kev": 7.5}, "comes back at 0.5 of its size"),
    ],
    ids=["plain", "scaled", "the input's scale", "mixed", "echo", "scaled later"],
)
def test_injection_and_heater_agree(chain, warning):
    summary, said = measured(**chain)
    # With 53 heater pulses at each energy, the 50% point is good to about 4%.
    assert summary.injection_half_efficiency_kev == pytest.approx(summary.half_efficiency_kev, rel=0.08)
    assert abs(summary.injection_relative_bias) < 0.005
    assert warning is None or (warning in said if warning else not said)


def test_without_a_heater_the_scale_is_questioned():
    assert "If it is the input's, set `adc_per_kev: 7." in measured([Scale()], heater=False)[1]


def test_pulses_that_come_back_at_another_size_get_a_warning():
    assert re.search(r"come back at 0\.(79|8)\d* of their size", measured(last=[Compress()])[1])
