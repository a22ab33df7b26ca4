"""What the engine does with `modules`, shown with steps that know nothing of bolometers."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, strategies as st

from chainrun.core import (
    ChainError,
    Processor,
    Status,
    Stream,
    makes_stream,
    run,
)
from chainrun.core.planning.modules import shared_segments
from chainrun.core.testing import check_processor

PAIRS = [{"a": 1, "b": 2}, {"a": 3, "b": 2}]
PLUGIN = '''
import numpy as np
from chainrun.core import *


class Ramps(Source):
    """Sample n of channel c is 1000 c + n."""

    def __init__(self, channels):
        self.channels = channels

    def read(self, channel, start, stop):
        assert any(first <= start and stop <= last for first, last in self.channels[channel].segments)
        return 1000 * channel + np.arange(start, stop)


class RampReader(Reader):
    name = "ramps"
    reads_files = False
    segments: dict[int, list[tuple[int, int]]] = {1: [(0, 500)], 2: [(0, 500)], 3: [(0, 500)]}
    rates: dict[int, float] = {}

    def open(self, paths):
        items = self.segments.items()
        return Ramps({n: ChannelInfo(n, self.rates.get(n, 100.0), np.array(s)) for n, s in items})


class Level(Processor):
    add: int = 0
    fail: bool = False

    @makes_result("level")
    def learn(self, channel, stream):
        if self.fail:
            raise ChannelError("it is too warm")
        channel.note(f"role {channel.role}")
        return channel.number * 1000

    @makes_stream("stream")
    def subtract(self, stream, level):
        return Stream(stream.start, stream.samples - level + self.add)

    @makes_table("marks")
    def mark(self, channel, stream):
        at = np.arange(stream.start, stream.stop)
        at = at[at % 100 == channel.number]
        return Table(sample=at)


class Compare(Processor):
    @makes_table("events", reach=5, needs={"streams": "*.stream", "level": "b.level", "marks": "b.marks"})
    def compare(self, streams, level, marks):
        at = marks["sample"]
        values = {role: each.samples[at - each.start] for role, each in streams.items()}
        return Table(sample=at, level=np.full(len(at), level), **values)
'''


@pytest.fixture(scope="module")
def ramps(tmp_path_factory):
    plugin = tmp_path_factory.mktemp("ramps") / "ramps.py"
    plugin.write_text(PLUGIN)

    def go(data=(), modules=PAIRS, jobs=1, client=None, **settings):
        chain = {
            "plugins": [plugin],
            "inputs": {"data": {"reader": "ramps", **dict(data)}},
            "modules": modules,
        }
        chain["processors"] = ["Level", "Compare"]
        return run(chain, settings=settings, output=False, jobs=jobs, client=client)

    return go


def test_a_step_gets_the_stream_results_and_tables_of_a_partner_with_that_channels_options(ramps):
    done = ramps(**{"channels.2.Level.add": 7})
    assert done.summary.channel.tolist() == [1, 3]
    assert done.events.tolist() == [
        {"channel": first, "sample": at, "level": 2000, "a": at, "b": at + 7}
        for first in (1, 3)
        for at in range(2, 500, 100)
    ]
    assert done.results(3) == {"level": 3000, "b.level": 2000}
    assert [(said.step, said.text) for said in done.channels[0].messages] == [
        ("Level", "role a"),
        ("Level on b", "role b"),
    ]
    assert done.provenance["chain"]["modules"] == PAIRS


def test_chunks_jobs_and_dask_change_nothing(ramps):
    distributed = pytest.importorskip("distributed")
    expected = ramps().events.tolist()
    assert ramps(chunk_samples=17, jobs=2).events.tolist() == expected
    with distributed.Client(
        processes=False, n_workers=1, dashboard_address=None, protocol="inproc://"
    ) as client:
        assert ramps(chunk_samples=99, client=client).events.tolist() == expected


def test_a_gap_in_one_member_is_a_gap_in_the_module(ramps):
    done = ramps({"segments": {1: [(0, 500)], 2: [(0, 150), (350, 500)], 3: [(0, 50)]}})
    assert done.events.sample.tolist() == [2, 102, 402, 2]
    assert done.summary.recorded_time_s.tolist() == [3, 0.5]
    assert "2 s (40.0%) of 'a' (channel 1) are left out" in done.channels[0].messages[0].text


@pytest.mark.parametrize(
    ("data", "settings", "status", "reason"),
    [
        ({}, {}, Status.NO_DATA, "the input 'data' has no samples of 'b' (channel 4)"),
        (
            {"segments": {1: [(0, 9)], 2: [(0, 9)], 4: [(0, 9)]}},
            {},
            Status.NO_DATA,
            "no samples of 'a' (channel 3)",
        ),
        (
            {"segments": {1: [(0, 9)], 2: [(0, 9)], 3: [(0, 9)], 4: [(9, 20)]}},
            {},
            Status.NO_DATA,
            "never recorded at the same time",
        ),
        (
            {"segments": {n: [(0, 500)] for n in (1, 2, 3, 4)}, "rates": {4: 100.2}},
            {},
            Status.FAILED,
            "100 Hz but 'b' (channel 4) at 100.2 Hz",
        ),
        (
            {"segments": {n: [(0, 500)] for n in (1, 2, 3, 4)}},
            {"channels.4.Level.fail": True},
            Status.FAILED,
            "Level on b: it is too warm",
        ),
    ],
)
def test_a_module_that_cannot_run_is_named_and_the_others_go_on(ramps, data, settings, status, reason):
    with pytest.warns(UserWarning, match="failed"):
        done = ramps(data, [{"a": 1, "b": 2}, {"a": 3, "b": 4}], **settings)
    assert done.summary.status.tolist() == [0, status]
    assert reason in done.channels[1].reason
    assert set(done.events.channel.tolist()) == {1}


@pytest.mark.parametrize(
    ("modules", "message"),
    [
        (None, "Compare needs '*.stream' of a module of several sensors"),
        ([{"a": 1, "bb": 2}], "needs the role 'b', which `modules` does not have. Did you mean 'bb'?"),
        ([1, 2], "two or more roles"),
        ([{"a": 1}], "two or more roles"),
        ([{"a": 1, "b": 1}], "one channel twice"),
        ([{"a": 1, "b": 2}, {"b": 2, "a": 3}], "the same roles in the same order"),
        ([{"a": 1, "b": 2}, {"a": 1, "b": 3}], "channel 1 comes first in two modules"),
        ([{"a": 1, "b c": 2}], "'b c' cannot be a role"),
        ([{"a": 1, "b": "two"}], "the channel of 'b' must be a whole number"),
        (
            [{"a": 7, "b": 8}],
            "no module begins with a channel that is taken from the input 'data'. It has: 1, 2, 3",
        ),
    ],
)
def test_wrong_modules_get_one_message(ramps, modules, message):
    with pytest.raises(ChainError) as error:
        ramps(modules=modules)
    assert message in str(error.value)


def test_check_processor_finds_a_short_reach_into_a_partner():
    class Smooth(Processor):
        @makes_stream("smooth", reach=1, needs={"light": "light.stream"})
        def average(self, light):
            return Stream(light.start, np.convolve(light.samples, np.ones(9), "full")[: len(light)])

    with pytest.raises(AssertionError, match="too short a reach"):
        check_processor(Smooth(), modules=[{"heat": 1, "light": 2}])


SEGMENTS = st.lists(st.integers(0, 30), unique=True, max_size=8).flatmap(
    lambda edges: st.lists(st.booleans(), min_size=8, max_size=8).map(
        lambda kept: [pair for pair, keep in zip(pairwise(sorted(edges)), kept, strict=False) if keep]
    )
)


@given(SEGMENTS, SEGMENTS)
def test_shared_segments_are_the_overlaps_of_each_pair(one, other):
    overlaps = [[max(a[0], b[0]), min(a[1], b[1])] for a in one for b in other]
    arrays = (np.array(each, np.int64).reshape(-1, 2) for each in (one, other))
    assert shared_segments(*arrays).tolist() == sorted(each for each in overlaps if each[0] < each[1])
