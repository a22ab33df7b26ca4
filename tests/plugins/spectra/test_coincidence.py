from types import SimpleNamespace

import numpy as np
from hypothesis import given, strategies as st

from chainrun.core import Table
from chainrun.plugins.spectra.coincidence import Coincidence

CHANNEL = SimpleNamespace(samples=lambda length: length.samples(125.0))
WINDOW = 4
STEP = Coincidence(window=WINDOW)
ROWS = st.lists(
    st.tuples(st.integers(0, 150), st.integers(1, 5), st.integers(1, 9), st.sampled_from([0, 0, 0, 1])),
    unique_by=lambda row: row[:2],
    min_size=20,
    max_size=150,
)


def table(rows):
    sample, channel, energy, heater = np.reshape(sorted(rows), (-1, 4)).astype(int).T
    return Table(sample=sample, channel=channel, energy_kev=1.0 * energy, amplitude=energy, heater=heater > 0)


def test_groups_count_channels_and_sum_energies_without_the_heater():
    rows = [(100, 1, 50, 0), (101, 4, 900, 1), (102, 2, 70, 0), (106, 3, 5, 0), (107, 5, 1, 0)]
    rows += [(200, 1, 3, 0), (203, 1, 4, 0), (300, 1, 9, 1), (300, 2, 9, 1)]
    events = STEP.group(CHANNEL, table(rows))
    assert events["multiplicity"].tolist() == [3, 1, 3, 3, 1, 1, 1, 1, 1]
    assert events["total_energy_kev"].tolist() == [125, 900, 125, 125, 1, 7, 7, 9, 9]
    assert events["group"].tolist() == [102, -1, 102, 102, 107, 203, 203, -1, -1]


def test_no_events_give_the_same_columns():
    empty, full = (STEP.group(CHANNEL, table(rows)) for rows in ([], [(1, 1, 1, 0)]))
    assert {k: v.dtype for k, v in empty.columns.items()} == {k: v.dtype for k, v in full.columns.items()}


def test_an_endless_chain_of_events_is_not_one_group():
    events = STEP.group(CHANNEL, table([(3 * i, i, i + 1, 0) for i in range(100)]))
    assert events["multiplicity"].max() == 2


@given(ROWS, st.integers(0, 150))
def test_rows_depend_on_nothing_beyond_the_reach(rows, at):
    events, reach = table(rows), STEP._reach(CHANNEL)
    whole = STEP.group(CHANNEL, events)
    part = STEP.group(CHANNEL, events.between(at - reach, at + 5 + reach)).between(at, at + 5)
    for name, values in whole.between(at, at + 5).columns.items():
        assert np.array_equal(part[name], values)
    particles = whole.where(~whole["heater"])
    assert np.all(np.abs(particles["sample"] - particles["group"]) <= WINDOW)
