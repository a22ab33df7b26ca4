"""The shape cut against the simulations' truth."""

import numpy as np
import pytest

from chainrun.core import Table
from chainrun.plugins import Simulator
from chainrun.plugins.shape import shape_limit

PARTICLE, HEATER, SPIKE, VIBRATION = range(4)


def labelled(output, truth):
    """The unsaturated events with the `kind` of their cause, or -1."""
    events = Table({name: output.events[name].to_numpy() for name in output.events.fields})
    distances = np.abs(events["sample"][:, None].astype(np.int32) - truth["sample"].astype(np.int32))
    kinds = truth["kind"][distances.argmin(axis=1)].astype(int)
    near = distances.min(axis=1) < np.where(kinds >= SPIKE, 200, 10)
    return events.with_columns(kind=np.where(near, kinds, -1)).where(~events["saturated"])


def assert_keeps(events, share, edges):
    for low, high in zip(edges, [*edges[1:], np.inf], strict=True):
        kept = events["shape_ok"][(events["snr"] >= low) & (events["snr"] < high)]
        assert len(kept) >= 30, (low, high)
        assert kept.mean() == pytest.approx(share, abs=0.02 + 2.5 * np.sqrt(share * (1 - share) / len(kept)))


def assert_rejects_disturbances(events):
    passed = events["shape_ok"][(events["kind"] >= SPIKE) & (events["snr"] > 8)]
    assert len(passed) > 100
    assert passed.mean() <= 0.01


def test_in_a_heater_scan(heater_scan):
    output, warnings, truth = heater_scan
    events, row = labelled(output, truth), output.summary[0]
    assert_keeps(events.where(events["kind"] == HEATER), 0.9, [0, 8, 20, 50])
    assert_keeps(events.where(events["kind"] == PARTICLE), 0.9, [400, 7000])
    assert_rejects_disturbances(events)
    assert np.array_equal(events["shape_ok"], events["shape_indicator"] <= events["shape_limit"])
    kept = events["shape_ok"][events["kind"] == HEATER].mean()
    assert row.shape_cut_heater_efficiency == pytest.approx(kept, abs=0.01)
    assert row.shape_cut_injected_efficiency == pytest.approx(kept, abs=0.03)
    assert "holds away from heater pulses" in warnings


@pytest.mark.parametrize(("keep", "shape_spread"), [(0.9, 0), (0.7, 0.03)])
def test_with_no_heater_and_more_disturbances_than_pulses(run_with, keep, shape_spread):
    options = {"run": "background", "duration": "12 h", "shape_spread": shape_spread, "channels": 1}
    options |= {"source_rate": "8 mHz", "po_rate": "3 mHz", "spike_rate": "8 mHz", "vibration_rate": "4 mHz"}
    output, _ = run_with(f"ShapeCut: {{keep: {keep}}}", inputs={"data": {"reader": "simulator", **options}})
    events = labelled(output, Simulator(**options).open([]).read_table("truth", 1, 0, 43200 * 125))
    particles = events.where(events["kind"] == PARTICLE)
    assert_keeps(particles, keep, [0, 500, 2000, 10000])
    assert_rejects_disturbances(events)
    # The largest pulses need a limit that would pass most disturbances.
    assert particles["shape_limit"].max() > 100 * particles["shape_limit"].min()
    kept = particles["shape_ok"][particles["snr"] > 50].mean()
    assert output.summary.shape_cut_particle_efficiency[0] == pytest.approx(kept, abs=0.03)


def made_up(snr, random):
    """Noise of 4 degrees of freedom, and a shape that changes with the size."""
    misfit = random.normal(size=(len(snr), 4)) + (snr * 1e-3 * (1 + snr / 3000))[:, None]
    return Table(snr=snr, shape_indicator=np.mean(misfit**2, axis=1), weight=np.ones(len(snr)))


def test_the_limit_holds_for_new_pulses_at_every_size():
    random = np.random.default_rng(3)
    small, large = (
        made_up(np.geomspace(4.5, 40, 4000), random),
        made_up(np.geomspace(40, 2e4, 20_000), random),
    )
    limit = shape_limit.fit_limit(small, large, shape_limit.ceiling_for(small, 3e-3), 0.95)
    for snr in (5, 30, 100, 1000, 3000):
        assert limit.passes(made_up(np.full(4000, snr), random)).mean() == pytest.approx(0.95, abs=0.03)


def test_the_efficiency_is_measured_on_pulses_that_did_not_set_the_limit():
    random = np.random.default_rng(4)
    small, large = made_up(np.geomspace(4.5, 40, 500), random), made_up(np.full(5, 5000.0), random)
    ceiling = shape_limit.ceiling_for(small, 3e-3)
    assert shape_limit.fit_limit(small, large, ceiling, 0.9)(large["snr"])[0] == pytest.approx(
        large["shape_indicator"].max()
    )
    assert shape_limit.cross_checked(small, large, ceiling, 0.9)[1]["kept"].sum() == 4


def test_a_share_that_pile_up_forbids_is_reported_and_lets_no_disturbance_in(run_with):
    options = {"run": "calibration", "duration": "4 h", "spike_rate": "20 mHz", "channels": 1}
    output, warnings = run_with(
        "ShapeCut: {keep: 0.999}", inputs={"data": {"reader": "simulator", **options}}
    )
    events = labelled(output, Simulator(**options).open([]).read_table("truth", 1, 0, 14400 * 125))
    assert "not 99.9%" in warnings
    assert events["shape_ok"][(events["kind"] >= SPIKE) & (events["snr"] > 30)].mean() < 0.02


def test_with_too_few_injected_pulses_the_channel_goes_on_without_a_limit(run_with):
    output, warnings = run_with("ShapeCut: {max_samples: 1}", inputs__data__duration="5 min")
    assert "too few to set a limit" in warnings
    assert len(output.events) > 0
    assert not any(output.events.shape_ok)
    assert np.isnan(output.events.shape_limit.to_numpy()).all()
