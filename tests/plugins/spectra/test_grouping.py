"""The grouping and the unwatched time, against their definitions written out slowly."""

import numpy as np
from hypothesis import given, strategies as st

from chainrun.plugins.spectra import grouping

WINDOW, CRYSTALS = 4, 6
IN_A_ROW = np.abs(np.subtract.outer(range(CRYSTALS), range(CRYSTALS))) == 1
ALL = ~np.eye(CRYSTALS, dtype=bool)
CRYSTAL = st.integers(0, CRYSTALS - 1)
HITS = st.lists(
    st.tuples(st.integers(0, 300), CRYSTAL, st.integers(1, 9)),
    unique_by=lambda row: row[:2],
    min_size=20,
    max_size=150,
).map(lambda rows: np.array(sorted(rows)).T)


def grouped(times, crystals, sizes, adjacent):
    leader = grouping.leaders(times, sizes, crystals, adjacent, WINDOW)
    return leader, grouping.distinct_per_group(leader, crystals)


@given(HITS, st.sampled_from([IN_A_ROW, ALL]))
def test_a_single_hit_is_one_with_no_event_of_a_neighbour_in_its_window(hits, adjacent):
    # Two events in one crystal form a group as well, which this simple definition does not cover.
    # Nor does it cover a chain of over seven rising energies, which these hits do not have.
    repeats = (np.abs(hits[0][:, None] - hits[0]) <= WINDOW) & (hits[1][:, None] == hits[1])
    times, crystals, sizes = hits[:, ~np.tril(repeats, -1).any(axis=1)]
    _, multiplicity = grouped(times, crystals, sizes, adjacent)
    is_close = (np.abs(times[:, None] - times) <= WINDOW) & adjacent[crystals][:, crystals]
    np.testing.assert_array_equal(multiplicity > 1, is_close.any(axis=1))


@given(HITS, st.sampled_from([IN_A_ROW, ALL]), st.integers(0, 300))
def test_groups_depend_on_nothing_beyond_the_reach(hits, adjacent, at):
    is_seen = np.abs(hits[0] - at) <= grouping.REACH_IN_WINDOWS * WINDOW
    answers = []
    for some in (hits, hits[:, is_seen]):
        leader, multiplicity = grouped(*some, adjacent)
        answers.append(np.vstack([some[:, leader], multiplicity])[:, some[0] == at])
    np.testing.assert_array_equal(*answers)


def test_an_endless_chain_of_events_is_not_one_group():
    order = np.arange(100)
    _, multiplicity = grouped(3 * order, order, order + 1, ~np.eye(100, dtype=bool))
    assert multiplicity.max() in (2, 3)


@given(st.lists(st.tuples(st.integers(0, 80), st.integers(1, 20), CRYSTAL), min_size=1, max_size=20))
def test_a_crystal_is_unwatched_exactly_while_a_neighbour_is_dead(vetoes):
    starts, lengths, crystals = np.array(vetoes).T
    is_dead, found = np.zeros((2, CRYSTALS, 100), int)
    for start, length, crystal in vetoes:
        is_dead[crystal, start : start + length] = 1
    for crystal, start, stop in grouping.unwatched(starts, starts + lengths, crystals, IN_A_ROW):
        found[crystal, start:stop] += 1
    np.testing.assert_array_equal(found, IN_A_ROW @ is_dead > 0)
