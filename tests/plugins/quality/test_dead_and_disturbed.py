"""A sensor that is off, gaps that were bridged, and a baseline that slips during a pulse."""

import numpy as np
import pytest

from chainrun.plugins import VetoReason
from support import toy

LENGTH = 300_000
STRICT = {"OptimumTrigger__threshold": 5.5}


@pytest.fixture(scope="module")
def made():
    return toy.recording(LENGTH)


@pytest.fixture(scope="module")
def clean(made, tmp_path_factory):
    return toy.run_chain(tmp_path_factory.mktemp("clean"), made.samples, **STRICT)


def silent(result, reasons=(VetoReason.SILENT,)):
    mask, rows = np.zeros(LENGTH, bool), np.isin(result.vetoes["reason"], reasons)
    for start, stop in zip(result.vetoes["start"][rows], result.vetoes["stop"][rows], strict=True):
        mask[start:stop] = True
    return mask


@pytest.mark.parametrize("length", [100, 1000, 15_000, 240_000])
def test_a_stretch_with_only_readout_noise_is_dead_and_teaches_nothing(made, clean, length, tmp_path):
    samples, off = made.samples.copy(), slice(31_000, 31_000 + length)
    samples[off] = np.rint(np.random.default_rng(1).normal(5000, 1.2, length))
    result = toy.run_chain(tmp_path, samples, **STRICT)
    assert result.summary["sigma_filtered"] == pytest.approx(clean.summary["sigma_filtered"], rel=0.04)
    assert silent(result)[off].all()
    assert silent(result).sum() < length + 2 * toy.WINDOW
    assert toy.distance_to(result.events["sample"], made.positions).max() <= 3
    assert "silent" in result.warned
    assert not silent(clean).any()


def test_a_sensor_is_seen_to_be_off_where_the_readout_makes_most_of_the_fast_noise(made, tmp_path):
    slow = 5 * np.convolve(toy.noise(LENGTH, seed=3), np.hanning(9), "same")
    working = made.samples - 5000 - toy.noise(LENGTH) + slow
    working[100_000:130_000] = 0
    result = toy.run_chain(tmp_path, working + np.random.default_rng(2).normal(5000, 25, LENGTH))
    assert silent(result)[100_000:130_000].all()
    assert silent(result).sum() < 31_000


@pytest.mark.parametrize(("dtype", "climb"), [(np.float32, 0.5), (np.float64, 300), (np.int32, 300)])
def test_gaps_that_were_bridged_with_a_line_are_dead(made, clean, dtype, climb, tmp_path):
    samples, starts = made.samples.astype(float), np.arange(10_000, 290_000, 21_000)
    for start in starts:
        samples[start : start + 1000] = np.linspace(samples[start], samples[start] + climb, 1000)
        samples[start + 1000 :] += climb
    result = toy.run_chain(tmp_path, samples.astype(dtype), **STRICT)
    dead = silent(result, (VetoReason.SILENT, VetoReason.DROPOUT))  # rounding makes a gentle line flat
    assert all(dead[start : start + 1000].all() for start in starts)
    lost_s = clean.summary["live_time_s"] - result.summary["live_time_s"]
    assert len(starts) < lost_s < 1.6 * len(starts)
    assert result.summary["sigma_filtered"] == pytest.approx(clean.summary["sigma_filtered"], rel=0.02)


@pytest.mark.parametrize("share", [-0.4, -0.1, 0.1, 0.7])
@pytest.mark.parametrize("delay", [0, 12], ids=["on the rise", "on the tail"])
def test_a_baseline_that_slips_during_a_pulse_flags_that_event(made, clean, share, delay, tmp_path):
    samples, at = made.samples.astype(float), int(made.positions[20])
    samples[at + delay :] += share * made.heights[20]
    result = toy.run_chain(tmp_path, samples, **STRICT)
    flagged = result.events["slipped"]
    assert flagged.sum() == 1
    assert abs(result.events["sample"][flagged][0] - at) < 20
    assert result.events["in_veto"][flagged].all()
    assert len(result.events["sample"]) == len(made.positions)
    assert "slip" in result.warned
    assert not clean.events["slipped"].any()
