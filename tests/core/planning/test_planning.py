"""What the engine derives from the processors' declarations, before it reads a sample."""

import numpy as np
import pytest

from chainrun.core import ChainError, ChannelInfo, Processor, Source, Table, makes_result, makes_table
from chainrun.core.config.chain import Chain, Step
from chainrun.core.execution.codec import decode
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.store import Store
from chainrun.core.planning.plan import make_plan


class Ramps(Source):
    """Channel n holds n * gain * sample. It counts what is read."""

    def __init__(self, gain=1):
        self.channels = {n: ChannelInfo(n, 1.0, np.array([[0, 600], [700, 1000]])) for n in (1, 2)}
        self.gain, self.samples_read = gain, 0

    def read(self, channel, start, stop):
        self.samples_read += stop - start
        return np.arange(start, stop) * channel * self.gain


class Every50(Processor):
    @makes_table("events")
    def fire(self, stream):
        samples = np.arange(stream.start, stream.stop)
        return Table(sample=samples, height=stream.samples).where(samples % 50 == 0)


class Normalise(Processor):
    @makes_result("largest")
    def find(self, events):
        return events["height"].max()

    @makes_table("events")
    def divide(self, events, largest):
        return events.with_columns(height=events["height"] / largest)


class SumOfOther(Processor):
    @makes_result("total", needs={"events": "events@calibration"})
    def add(self, events):
        return events["height"].sum()


class Neighbours(Processor):
    @makes_table("events", reach=50, across_channels=True)
    def count(self, events):
        return events.with_columns(
            near=(np.abs(events["sample"][:, None] - events["sample"]) <= 50).sum(axis=1)
        )


class Look(Processor):
    @makes_table("events")
    def look(self, events, stream):
        return events


def planned(*processors, **sources):
    steps = tuple(Step(type(processor).__name__, processor) for processor in processors)
    return make_plan(Chain(steps, chunk_samples=130), sources or {"data": Ramps()})


def finished(plan):
    engine = Engine(plan, Store())
    engine.run()
    return engine


def test_a_table_is_refined_by_a_result_of_itself_without_reading_again():
    source = Ramps()
    plan = planned(Every50(), Normalise(), data=source)
    assert source.samples_read == 0
    events = finished(plan).store.table(plan.final["events"].key, 2)
    np.testing.assert_allclose(events["height"], events["sample"] / 950)
    assert source.samples_read == 2 * 900


def test_a_result_is_made_for_each_input_whose_events_are_asked_for():
    plan = planned(Every50(), Normalise(), SumOfOther(), data=Ramps(), calibration=Ramps(gain=7))
    total = decode(finished(plan).store.result(plan.final["total"].key, 1))
    assert total == pytest.approx(sum([*range(0, 600, 50), *range(700, 1000, 50)]) / 950)


def test_one_source_under_two_names_is_read_once():
    source = Ramps()
    finished(planned(Every50(), SumOfOther(), data=source, calibration=source))
    assert source.samples_read == 2 * 900


def test_a_step_across_channels_sees_over_chunk_edges():
    plan = planned(Every50(), Neighbours(), Normalise())
    events = finished(plan).store.table(plan.final["events"].key, 1)
    assert events["near"].tolist() == [4, *[6] * 10, 4, 4, *[6] * 4, 4]


def test_running_again_reads_nothing():
    source = Ramps()
    finished(planned(Every50(), data=source)).run()
    assert source.samples_read == 2 * 900


@pytest.mark.parametrize(
    ("processors", "complaint"),
    [
        ((Normalise(), Every50()), "Normalise needs 'events', which Every50 makes later"),
        ((Look(),), "neither an earlier step nor the input 'data'"),
        ((Every50(), SumOfOther()), "needs the input 'calibration'"),
        ((Every50(), Neighbours(), Look()), "Move Neighbours after"),
    ],
)
def test_a_chain_that_cannot_run_says_what_to_change(processors, complaint):
    with pytest.raises(ChainError, match=complaint):
        planned(*processors)
