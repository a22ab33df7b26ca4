"""Faults give no fake events, are vetoed with their reason, and cost live time."""

import numpy as np
import pytest

from chainrun.core import InputError, Status
from chainrun.plugins.quality.reasons import VetoReason
from support import toy
from support.formats import write_blocks

LENGTH = 150_000
AT = 61_500
# At 5.5 sigma the toy's noise alone triggers once in a thousand runs.
STRICT = {"OptimumTrigger__threshold": 5.5}


@pytest.fixture(scope="module")
def made():
    return toy.recording(LENGTH)


@pytest.fixture(scope="module")
def clean(made, tmp_path_factory):
    return toy.run_chain(tmp_path_factory.mktemp("clean"), made.samples, **STRICT)


def reasons_at(result, sample):
    vetoes = result.vetoes
    return set(vetoes["reason"][(vetoes["start"] <= sample) & (sample < vetoes["stop"])].tolist())


def assert_only_true_events(result, made, also=()):
    true = np.append(made.positions, also)
    assert toy.distance_to(result.events["sample"], true).max() <= 3
    assert len(result.events["sample"]) == len(true)


def test_clean_data_has_every_pulse_and_no_fault(clean, made):
    assert_only_true_events(clean, made)
    np.testing.assert_allclose(clean.events["amplitude"], made.heights, rtol=0.01, atol=15)
    np.testing.assert_allclose(clean.events["baseline"], 5000, atol=30)
    assert set(clean.vetoes["reason"].tolist()) <= {VetoReason.LOBE, VetoReason.TROUGH, VetoReason.EDGE}
    dead = np.zeros(LENGTH, bool)
    for start, stop in zip(clean.vetoes["start"], clean.vetoes["stop"], strict=True):
        dead[start:stop] = True
    assert clean.summary["live_time_s"] == pytest.approx((~dead).sum() / toy.RATE_HZ)
    assert not dead[clean.events["sample"]].any()


@pytest.mark.parametrize(
    ("length", "value", "reason"),
    [
        (1, np.nan, VetoReason.NOT_FINITE),
        (900, np.nan, VetoReason.NOT_FINITE),
        (30, np.inf, VetoReason.NOT_FINITE),
        (2, -np.inf, VetoReason.NOT_FINITE),
        (4, 0, VetoReason.DROPOUT),
        (100, 0, VetoReason.DROPOUT),
        (900, 5000, VetoReason.DROPOUT),
        (60, 30_000, VetoReason.DROPOUT),
        (1, 0, VetoReason.DISTURBANCE),
        (2, 0, VetoReason.DISTURBANCE),
    ],
)
def test_bad_samples(made, clean, length, value, reason, tmp_path):
    samples = made.samples.astype(np.float32)
    samples[AT : AT + length] = value
    result = toy.run_chain(tmp_path, samples, chunk_samples=61_520, **STRICT)
    assert_only_true_events(result, made)
    assert reason in reasons_at(result, AT - 20)
    assert result.summary["live_time_s"] < clean.summary["live_time_s"] - (length + 100) / toy.RATE_HZ
    assert result.summary["sigma_filtered"] == pytest.approx(clean.summary["sigma_filtered"], rel=0.02)


@pytest.mark.parametrize("step", [100, -100, 1000, -20_000, 3_000_000])
def test_a_baseline_jump(made, step, tmp_path):
    samples = made.samples + step * (np.arange(LENGTH) >= AT).astype(np.int32)
    result = toy.run_chain(tmp_path, samples, **STRICT)
    assert_only_true_events(result, made)
    assert VetoReason.JUMP in reasons_at(result, AT)
    assert "jump" in result.warned


@pytest.mark.parametrize("height", [22_000, 60_000, 2_000_000])
@pytest.mark.parametrize("limit_is", ["stated", "the type's", "unknown"])
def test_a_clipped_pulse_is_one_flagged_event(made, height, limit_is, tmp_path):
    samples = made.samples.astype(float) + 7767
    toy.add_pulse(samples, AT, height)
    samples = np.minimum(samples, 32767).astype(np.int16 if limit_is == "the type's" else np.int32)
    stated = {"inputs__data__adc_max": 32767} if limit_is == "stated" else {}
    result = toy.run_chain(tmp_path, samples, **STRICT, **stated)
    flagged = result.events["saturated"].astype(bool)
    assert flagged.sum() == 1
    assert abs(result.events["sample"][flagged][0] - AT) < 30
    assert_only_true_events(result, made, also=result.events["sample"][flagged])
    assert VetoReason.CLIPPED in reasons_at(result, AT + 100)


@pytest.mark.parametrize("height", [70_000, 200_000])
@pytest.mark.parametrize("dtype", [np.uint16, np.int32])
def test_a_pulse_that_wraps_round_the_adc_range(made, height, dtype, tmp_path):
    samples = made.samples.astype(float)
    toy.add_pulse(samples, AT, height)
    result = toy.run_chain(tmp_path, (samples.astype(np.int64) % 2**16).astype(dtype), **STRICT)
    assert_only_true_events(result, made)
    assert VetoReason.WRAPPED in reasons_at(result, AT)


@pytest.mark.parametrize(
    "cut_at", [AT, 62_950, 63_010, 63_060], ids=["quiet", "before", "on the top", "in the tail"]
)
def test_a_gap_far_into_a_run(made, cut_at, tmp_path):
    first, gap = 2**33, 40
    blocks = [(1, first, made.samples[: cut_at - gap]), (1, first + cut_at, made.samples[cut_at:])]
    result = toy.run_chain(tmp_path, write_blocks(tmp_path / "gap.root", blocks, toy.RATE_HZ), **STRICT)
    assert toy.distance_to(result.events["sample"] - first, made.positions).max() <= 3
    assert len(result.events["sample"]) == len(made.positions) - (cut_at != AT)
    assert reasons_at(result, first + cut_at - 1) == {VetoReason.GAP}
    assert VetoReason.EDGE in reasons_at(result, first + cut_at) & reasons_at(
        result, first + cut_at - gap - 1
    )
    assert result.summary["recorded_time_s"] == pytest.approx((LENGTH - gap) / toy.RATE_HZ)


def test_the_last_partial_chunk_is_searched(made, tmp_path):
    samples = made.samples.astype(float)
    toy.add_pulse(samples, LENGTH - 150, 200)
    assert_only_true_events(
        toy.run_chain(tmp_path, samples, chunk_samples=LENGTH - 200, **STRICT), made, [LENGTH - 150]
    )


def test_a_real_pulse_well_above_a_lobe_is_kept(made, tmp_path):
    samples = made.samples.astype(float)
    toy.add_pulse(samples, made.positions[0] + 90, 4000)
    result = toy.run_chain(tmp_path, samples, **STRICT)
    assert_only_true_events(result, made, also=[made.positions[0] + 90])
    assert result.events["in_veto"][1]


def test_bad_channels_fail_with_a_reason_while_the_others_finish(made, tmp_path):
    busy = toy.recording(LENGTH, spacing=200, heights=(9000,)).samples
    channels = {
        1: made.samples,
        2: np.full(LENGTH, 7),
        3: np.rint(toy.noise(LENGTH)),
        4: busy,
        5: np.full(LENGTH, np.nan),
    }
    calibration = {"samples": channels | {4: made.samples}, "sample_rate": toy.RATE_HZ}
    result = toy.run_chain(tmp_path, {"samples": channels, "sample_rate": toy.RATE_HZ}, calibration, **STRICT)
    expected = [
        Status.GOOD,
        Status.NO_DATA,
        Status.TOO_FEW_PULSES,
        Status.TOO_FEW_QUIET_WINDOWS,
        Status.NO_DATA,
    ]
    assert result.trees["summary"]["status"].tolist() == expected
    assert result.run.exit_status == 3
    assert all(channel.reason for channel in result.run.channels[1:])
    assert_only_true_events(result, made)


def test_inputs_whose_rates_disagree_are_refused_by_name(made, tmp_path):
    with pytest.raises(InputError, match="1000 Hz in the input 'data' but at 500 Hz in 'calibration'"):
        toy.run_chain(tmp_path, made.samples, {"samples": made.samples, "sample_rate": 500})


@pytest.mark.parametrize("value", [2.0**31, -1e12, 1e30])
def test_a_wild_sample_spoils_nothing_far_from_it(made, value, tmp_path):
    samples = made.samples.astype(np.float32)
    samples[AT] = value
    result = toy.run_chain(tmp_path, samples, **STRICT)
    assert_only_true_events(result, made)
    assert VetoReason.DROPOUT in reasons_at(result, AT)


def test_a_clipped_pulse_that_rises_within_a_sample_is_not_taken_for_a_wrap(made, tmp_path):
    samples = made.samples.astype(float)
    toy.add_pulse(samples, AT + 0.7, 900_000)
    result = toy.run_chain(tmp_path, np.minimum(samples, 65535).astype(np.uint16), **STRICT)
    assert result.events["saturated"].sum() == 1
    assert VetoReason.WRAPPED not in result.vetoes["reason"]


def test_a_wrap_that_shows_only_in_the_tail(made, tmp_path):
    samples = made.samples.astype(float)
    samples[AT : AT + 600] += 100_000 * np.exp(-np.arange(600) / 25)
    result = toy.run_chain(tmp_path, samples % 2**16, **STRICT)
    assert_only_true_events(result, made)
    assert VetoReason.WRAPPED in reasons_at(result, AT)


@pytest.mark.parametrize("left", [0.02, 0.3])
def test_noise_that_falls_for_most_of_the_run_keeps_the_higher_threshold(made, clean, left, tmp_path):
    samples = made.samples - (1 - left) * toy.noise(LENGTH) * (np.arange(LENGTH) > 0.4 * LENGTH)
    result = toy.run_chain(tmp_path, samples, **STRICT)
    assert result.summary["threshold"] == pytest.approx(clean.summary["threshold"], rel=0.05)
    assert "not steady" in result.warned
    assert "not steady" not in clean.warned
    assert_only_true_events(result, made)


def test_data_of_the_other_polarity_than_the_calibration_is_warned_of(made, clean, tmp_path):
    assert "opposite sign" in toy.run_chain(tmp_path, -made.samples, made.samples).warned
    assert "opposite sign" not in clean.warned


def test_many_glitches_in_the_energy_range_do_not_become_the_average_pulse(made, clean, tmp_path):
    calibration = made.samples.copy()
    calibration[500::400] += 9000
    data, calibration = (
        {"samples": x, "sample_rate": toy.RATE_HZ, "adc_per_kev": 5} for x in (made.samples, calibration)
    )
    result = toy.run_chain(tmp_path, data, calibration, **STRICT)
    np.testing.assert_allclose(result.events["amplitude"], clean.events["amplitude"], rtol=0.05)
