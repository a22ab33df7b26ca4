"""The steps that streams and records share, on records whose truth is known."""

import numpy as np
import pytest

from chainrun.core import ChainError, Column, InputError, run
from chainrun.core.config.registry import installed
from chainrun.core.model.errors import ProcessorError
from chainrun.core.testing import check_processor
from chainrun.plugins import EventProcessor, Fit, RecordFitter, TrapezoidalFilter
from support import toy
from support.formats import write_ljh
from support.records import fit, noise, pulses, shape, true_sigma

LENGTH, RANDOM = 400, np.random.default_rng(0)
QUIET = noise(1500, LENGTH, seed=9)


def records(heights, seed=0, **times):
    onsets = 150 + np.random.default_rng(seed).random(len(heights))
    return pulses(heights, onsets, LENGTH, **{"rise": 4} | times) + noise(len(heights), LENGTH, seed)


def test_the_shape_indicator_is_1_for_true_pulses_and_its_cuts_keep_what_they_say(tmp_path):
    heights, is_odd = np.geomspace(3, 300, 3000), np.arange(3000) % 10 == 0
    data = records(heights, decay=np.where(is_odd, 8, 50)[:, None])
    steps = ["RecordFitter", "ShapeIndicator", "FixedShapeCut", "ShapeCut", "RecordSummary"]
    result = fit(tmp_path, data, steps, report=True, noise=QUIET)
    events = result.events
    assert events["shape_indicator"][~is_odd].mean() == pytest.approx(1, abs=0.07)
    for sizes in (heights < 10, heights > 30):
        assert events["shape_ok"][~is_odd & sizes].mean() == pytest.approx(0.9, abs=0.04)
        assert events["pulse_like"][~is_odd & sizes].mean() > 0.95
    assert not (events["shape_ok"] | events["pulse_like"])[is_odd & (heights > 20)].any()
    assert "Gaussian" not in result.warned
    assert "could not be drawn" not in result.run.report.read_text()


def test_with_no_noise_records_the_shape_cut_says_that_it_draws_them(tmp_path):
    heights = np.geomspace(5, 300, 1000)
    result = fit(tmp_path, records(heights), ["RecordFitter", "ShapeIndicator", "ShapeCut"])
    assert "injected into Gaussian noise" in result.warned
    assert result.events["shape_ok"][heights < 20].mean() == pytest.approx(0.9, abs=0.06)


def test_the_history_and_the_heaters_efficiency(tmp_path):
    """Heater pulses fire every second. A tenth get no record, and the smallest are under the noise."""
    energies, has_record = np.resize([0.01, 10, 30], 3000), np.arange(3000) % 10 > 0
    starts, loud = 1000 * np.arange(3000), np.arange(3000) >= 2400
    data = (
        2000 + 20 * (records(energies) + loud[:, None] * 3**0.5 * noise(3000, LENGTH, 3)) + 50 * loud[:, None]
    )
    path = write_ljh(tmp_path / "a.ljh", np.rint(data[has_record]).astype("u2"), 1000, starts[has_record])
    flags = np.column_stack([starts - starts[1] + 152, energies])
    np.savetxt(tmp_path / "flags.csv", flags, "%d,%g", header="sample,energy_kev", comments="")
    given = {"path": path, "heater": tmp_path / "flags.csv"}
    steps = [
        "RecordFitter",
        {"RunHistory": {"bins": 5}},
        {"HeaterEfficiency": {"energy_window": 8}},
        "RecordSummary",
    ]
    result = fit(tmp_path, given, steps, report=True, noise=20 * QUIET)
    history, sigma = result.output["history"], 20 * true_sigma(shape(np.arange(LENGTH) - 150.5, 4))
    np.testing.assert_allclose(history.sigma, sigma * np.array([1, 1, 1, 1, 2]), rtol=0.15)
    np.testing.assert_allclose(history.baseline, [2000] * 4 + [2050], atol=1)
    np.testing.assert_allclose(history.trigger_rate_hz, 0.9, rtol=0.01)
    np.testing.assert_allclose(history.reference_amplitude, 600, rtol=0.01)
    np.testing.assert_allclose(result.output["efficiency"].efficiency, [0, 0.9, 0.9], atol=0.01)
    assert "could not be drawn" not in result.run.report.read_text()


def steps_of_charge(count=600):
    """Pulses that collect their charge in 5 to 40 samples and decay over 3,000, and their heights."""
    times, rises = np.arange(1000) - 500.0, RANDOM.uniform(5, 40, (count, 1))
    charge = np.diff((times / rises + 0.5).clip(0, 1), prepend=0)
    clean = np.fft.irfft(np.fft.rfft(charge, 2048) * np.fft.rfft(np.exp(-np.arange(1000) / 3000), 2048))[
        :, :1000
    ]
    return 2000 * clean + noise(count, 1000)


@pytest.mark.parametrize("raised_by", ["tails", "drift"])
def test_the_trapezoid_waits_for_slow_pulses_and_tells_tails_from_drift(raised_by, tmp_path):
    levels = 1500 * RANDOM.random((600, 1)) * (np.arange(600) % 4 == 0)[:, None]
    data = steps_of_charge() + levels * np.exp(-np.arange(1000) / 3000 * (raised_by == "tails"))
    result = fit(
        tmp_path, data, ["RecordFitter", "TrapezoidalFilter", "RecordSummary"], noise=noise(300, 1000, 1)
    )
    amplitudes = result.events["amplitude"]
    assert np.median(amplitudes) == pytest.approx(2000, rel=0.01)
    assert amplitudes.std() < 1
    assert result.events["fit_amplitude"].std() < 0.2


@pytest.mark.parametrize(
    "step", ["BandPassFilter", {"TrapezoidalFilter": {"rise": 30, "flat": 10, "decay": 50}}]
)
def test_a_classic_filter_has_unit_gain_and_the_sigma_that_it_states(step, tmp_path):
    heights = np.linspace(20, 100, 1000)
    result = fit(tmp_path, records(heights), ["RecordFitter", step, "RecordSummary"], noise=QUIET)
    amplitudes = result.events["amplitude"]
    assert np.mean(amplitudes / heights) == pytest.approx(1, abs=0.005)
    assert np.std(amplitudes - heights) == pytest.approx(result.summary["sigma_filtered"], rel=0.1)
    assert np.std(amplitudes - heights) > np.std(result.events["fit_amplitude"] - heights)


def test_a_filter_that_outlasts_the_record_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not reach its top before the record ends"):
        fit(
            tmp_path, steps_of_charge(100), ["RecordFitter", {"TrapezoidalFilter": {"rise": 700, "flat": 10}}]
        )


def test_the_trapezoid_on_recorded_germanium_is_as_sharp_as_that_of_dspeed(test_data, tmp_path):
    given = {"path": test_data / "germanium/th228.npy", "records": True, "sample_rate": 62.5e6}
    ours = fit(tmp_path, given, ["RecordFitter", "TrapezoidalFilter"]).events["amplitude"]
    _, theirs, piled = np.loadtxt(test_data / "germanium/th228_trapezoid.csv", delimiter=",", skiprows=1).T
    ours = ours * np.nanmedian((theirs / ours)[theirs > 200])
    for line, half_width in ((238.6, 1.2), (2614.5, 6)):
        in_line = (np.abs(theirs - line) < half_width) & (np.abs(ours - line) < 2 * half_width)
        assert in_line.sum() > 0.95 * np.sum((np.abs(theirs - line) < half_width) & (piled == 0))
        assert ours[in_line].std() < 1.15 * theirs[in_line].std()


class Refit(EventProcessor):
    columns = {"size": Column("Fitted height", "input units"), "shift": Column("Fitted delay", "samples")}  # noqa: RUF012

    def measure(self, traces, template, noise):
        fitted = Fit.of_pulse(traces, template, noise)
        return {"size": fitted["size"], "shift": fitted["time"] - traces.times}


def test_one_plugin_measures_the_events_of_records_and_of_streams(tmp_path):
    made = toy.recording()
    stream = {"data": {"samples": -made.samples, "sample_rate": toy.RATE_HZ}}
    steps = [
        "DataQuality",
        {"AveragePulser": {"by_energy": False}},
        "NoiseAverager",
        "MatchedFilter",
        "OptimumTrigger",
    ]
    events = run([*steps, "LobeVeto", Refit()], stream, settings={"window": toy.WINDOW}, output=False).events
    large = events[events.snr > 1000]
    assert len(large) > 40
    np.testing.assert_allclose(large["size"], large.amplitude, rtol=0.003)
    np.testing.assert_allclose(large["shift"], 0, atol=0.05)

    events = fit(tmp_path, -records(np.linspace(50, 500, 200), rise=12), ["RecordFitter", Refit()]).events
    np.testing.assert_allclose(events["size"], events["amplitude"], rtol=0.001)
    np.testing.assert_allclose(events["shift"], 0, atol=0.02)


def test_the_steps_keep_the_contract_on_records():
    data = {"data": {"samples": records(np.linspace(0, 300, 100)), "sample_rate": 1000, "records": True}}
    for step in (Refit(), TrapezoidalFilter()):
        check_processor(step, [RecordFitter()], data)


def test_a_measurement_that_is_not_as_declared_is_named(tmp_path):
    class Wrong(Refit):
        def measure(self, traces, template, noise):
            return {"area": traces.rows.sum(axis=1)}

    with pytest.raises(ProcessorError, match=r"must return the declared `columns` \(size, shift\)"):
        fit(tmp_path, records(np.full(20, 100)), ["RecordFitter", Wrong()])


def test_each_overlapping_record_gives_its_own_waveform(tmp_path):
    data = np.rint(2000 + records(np.linspace(100, 900, 40))).astype("u2")
    path = write_ljh(tmp_path / "a.ljh", data, 1000, np.cumsum(np.resize([2000, 60], 40)))
    steps = ["RecordFitter", "PulseParameters", {"Waveforms": {"before": 20, "after": 30}}]
    with pytest.warns(UserWarning, match="overlap in time"):
        events = fit(tmp_path, {"path": path, "records": True}, steps).events
    np.testing.assert_allclose(events["raw_height"], np.linspace(100, 900, 40), atol=4)
    firsts = np.rint(events["arrival"]).astype(int) - 20
    np.testing.assert_array_equal(
        events["waveform"], [row[at:][:50] for row, at in zip(data, firsts, strict=True)]
    )


def test_every_step_for_streams_alone_says_why(tmp_path):
    refused = [
        offer for offer in installed().processors if offer.package == "chainrun" and offer.cls.not_for_records
    ]
    assert len(refused) == 16
    for offer in refused:
        with pytest.raises(ChainError, match=f"{offer.name} needs 'stream'") as caught:
            fit(tmp_path, records(np.full(10, 900)), ["RecordFitter", offer.name])
        assert offer.cls.not_for_records in str(caught.value)
