"""A buffer that the DAQ wrote again is dead time, and data that repeat by themselves are not."""

import numpy as np
import pytest

from chainrun.core import Stream
from chainrun.plugins import VetoReason
from chainrun.plugins.quality.repeats import REACH, repeated_intervals
from support import toy

TIMES = np.arange(40_000)
WHITE = np.random.default_rng(0).normal(size=400_000)


def written_again(samples, start, length, times):
    samples = samples.copy()
    samples[start : start + times * length] = np.tile(samples[start - length : start], times)
    return samples


def found(samples, start=0):
    return (start + np.column_stack(repeated_intervals(Stream(start, samples)))).tolist()


@pytest.mark.parametrize("dtype", ["u1", "i2", ">i4", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize(("length", "times"), [(48, 1), (53, 300), (1001, 1), (4096, 19), (2**17, 1)])
def test_the_copies_are_found_to_the_sample(dtype, length, times):
    samples = written_again((100 + 12 * WHITE).astype(dtype), 196_601, length, times)
    # A sample beside the copy may be equal by chance.
    np.testing.assert_allclose(found(samples), [[196_601, 196_601 + length * times]], atol=2, rtol=0)


def test_the_shortest_copies_are_found_wherever_they_lie():
    samples, starts = np.rint(30 * WHITE).astype(np.int32) << 8, np.arange(1000, 399_000, 1021)
    for start in starts:
        samples[start : start + 48] = samples[start - 48 : start]
    np.testing.assert_allclose(found(samples), np.column_stack([starts, starts + 48]), atol=2, rtol=0)


def test_a_buffer_from_some_turns_ago_is_found_with_its_nan():
    samples = WHITE.copy()
    samples[1100] = np.nan
    samples[9000:9500] = samples[1000:1500]
    assert found(samples) == [[9000, 9500]]


def line(period, height=300):
    return height * np.sin(2 * np.pi * TIMES / period)


SOUND = {
    "quiet": np.rint(0.25 * WHITE),
    "between two counts": np.rint(0.5 + 0.1 * WHITE),
    "coarse": 64 * np.rint(0.6 * WHITE),
    "slow and coarse": np.rint(np.convolve(WHITE, np.hanning(200), "same") / 4),
    "a line": np.rint(line(125 / 7)),
    "a slow line": np.rint(line(1000, 3000)),
    "a line in floats": line(100).astype(np.float32),
    "a line in doubles": np.tile(line(100)[:100], 500),
    "lines on quiet noise": np.rint(line(200) + line(200 / 3) + line(40) + 0.03 * WHITE[: len(TIMES)]),
    "a line that never quite repeats": np.rint(line(61.803, 20)),
    "a test pattern": TIMES % 256,
    "dropouts": np.where(TIMES % 5000 < 700, 0, np.rint(9 * WHITE[: len(TIMES)])),
    "equal pulses on quiet noise": np.rint(9000 * toy.shape(TIMES % 900) + 0.05 * WHITE[: len(TIMES)]),
    "too short": WHITE[:20],
}


@pytest.mark.parametrize("name", SOUND)
def test_data_that_repeat_by_themselves_are_sound(name):
    assert found(SOUND[name]) == []


def test_the_reach_is_enough_where_the_evidence_is_marginal():
    samples = written_again(np.rint(0.675 * WHITE), 200_000, 2**17, 1)
    whole = np.array(found(samples))
    assert len(whole) > 5
    for start in range(199_000, 340_000, 9973):
        first, stop = start - REACH[0], start + 3000
        parts = (
            np.clip(each, start, stop) for each in (whole, found(samples[first : stop + REACH[1]], first))
        )
        one, other = ([row for row in part.tolist() if row[0] < row[1]] for part in parts)
        assert one == other


def test_the_copies_are_dead_and_their_pulses_are_not_counted(tmp_path):
    made = toy.recording(200_000)
    start, length, times = 100_500, 4099, 9
    samples, stop = written_again(made.samples, start, length, times), start + length * times
    whole, cut = (
        toy.run_chain(tmp_path, samples, chunk_samples=size, OptimumTrigger__threshold=5.5)
        for size in (2**20, 17_001)
    )
    toy.assert_same(whole.events, cut.events)
    toy.assert_same(whole.vetoes, cut.vetoes)
    (row,) = np.flatnonzero(whole.vetoes["reason"] == VetoReason.REPEATED)
    dead = whole.vetoes["start"][row], whole.vetoes["stop"][row]
    assert dead == pytest.approx((start - toy.WINDOW / 2, stop + toy.WINDOW / 2), abs=10)
    real = made.positions[(made.positions < dead[0]) | (made.positions > dead[1])]
    np.testing.assert_allclose(whole.events["sample"], real, atol=3)
    assert whole.warned.count("repeats earlier samples") == 1
    unchecked = toy.run_chain(tmp_path, samples, DataQuality__find_repeats=False)
    assert VetoReason.REPEATED not in unchecked.vetoes["reason"]
