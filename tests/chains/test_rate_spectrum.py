"""From raw data to a rate, and over runs, on a detector that shares no code with the simulator."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import uproot
from ruamel.yaml import YAML

from chainrun.core import InputError, Processor, makes_result, run
from chainrun.core.testing import check_chain
from chainrun.io import open_output
from support import toy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LENGTH, ADC_PER_KEV, END_KEV = 2_000_000, 8, 120
DAYS = LENGTH / toy.RATE_HZ / 86_400
FLAGS = np.arange(2500, LENGTH, 5000)


def samples_of(energies_kev, seed, loud=slice(0), length=LENGTH):
    """With a heater of 40 keV, and a dropout of a twentieth of the run."""
    samples = toy.noise(length, seed)
    samples[loud] *= 3
    times = np.random.default_rng(seed).uniform(0, length, len(energies_kev))
    for time, energy in [
        *zip(times, energies_kev, strict=True),
        *((flag, 40) for flag in FLAGS[length > FLAGS]),
    ]:
        toy.add_pulse(samples, time, energy * ADC_PER_KEV)
    samples[length // 10 : 3 * length // 20] = np.nan
    return samples


def flat(count):
    return (np.arange(count) + 0.5) * END_KEV / count


def spectrum_of(samples, output=False, chain="chains/cuore_spectrum.yaml", settings=None, **options):
    source = toy.recording(heights=(12_000,), length=150_000).samples
    shared = {"sample_rate": toy.RATE_HZ, "adc_per_kev": options.pop("adc_per_kev", ADC_PER_KEV)}
    inputs = {
        "data": {"samples": samples, "heater": {"sample": FLAGS, "energy_kev": 40}, **shared, **options},
        "calibration": {"samples": dict.fromkeys(samples, source), **shared},
    }
    settings = {"window": toy.WINDOW, "RateSpectrum.pulses": 4000} | (settings or {})
    return run(chain, inputs, settings=settings, output=output, report=False)


def short(seed, output=False, channels=(1,), **options):
    samples = {number: samples_of(flat(30), seed + number, length=100_000) for number in channels}
    return spectrum_of(samples, output, settings={"RateSpectrum.pulses": 200}, **options)


def another_run(done, output, **changes):
    """An output with the spectrum of a run's first channel, as if from other raw data."""

    class Copy(Processor):
        @makes_result("rate_spectrum")
        def copy(self):
            return replace(done.result(1, "rate_spectrum"), **changes)

    data = {"samples": np.frombuffer(output.name.encode(), np.uint8), "sample_rate": 1, "channel": 1}
    return run([Copy()], {"data": data}, output=output, report=False).output


def combine(paths, output=False, **options):
    return run("chains/combine.yaml", {"data": paths}, output=output, **options)


def rows_of(done, channel=-1):
    rows = done["rate_spectrum"]
    return {name: rows[name][rows.channel == channel].to_numpy() for name in rows.fields}


def mean_rate(rows, low=0, high=100):
    used = (rows["spoiled"] == 0) & (rows["low_kev"] >= low) & (rows["high_kev"] <= high)
    return rows["counts"][used].sum() / (0.5 * rows["efficiency"] * rows["exposure_kg_day"])[used].sum()


def shipped_with(project, step):
    chain = YAML(typ="safe").load(project / "chains/cuore_spectrum.yaml")
    chain["processors"].insert(-5, step)
    return chain


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """1,500 events per kg in three detectors: a steady one, a loud one, and one with a high threshold."""
    folder = tmp_path_factory.mktemp("runs")
    both = {1: samples_of(flat(1500), 1), 2: samples_of(flat(1200), 2, loud=slice(900_000, 1_500_000))}
    high = {"OptimumTrigger.threshold": 12}
    return (
        spectrum_of(both, folder / "first.root", mass_kg={1: 1.0, 2: 0.8}),
        spectrum_of({1: samples_of(flat(1500), 3)}, folder / "second.root", settings=high, mass_kg=1),
    )


PER_KG = 1500 / END_KEV / DAYS


def test_a_flat_spectrum_comes_back_through_dead_time_loud_noise_and_a_heater(runs):
    for channel, mass_kg, highest_efficiency in ((1, 1, 0.9), (2, 0.8, 0.65), (-1, 1.8, 0.8)):
        rows = rows_of(runs[0], channel)
        assert mean_rate(rows) == pytest.approx(PER_KG, rel=0.05)
        assert np.median(rows["efficiency"]) < highest_efficiency
        assert rows["exposure_kg_day"] == pytest.approx(mass_kg * DAYS)
        assert mean_rate(rows, 39, 41) < 1.6 * PER_KG
        seen = rows["efficiency"] > 0
        factors = (0.5 * rows["efficiency"] * rows["exposure_kg_day"])[seen]
        np.testing.assert_allclose(rows["rate"][seen], rows["counts"][seen] / factors)
        assert np.all(rows["rate_error"][seen] > np.sqrt(rows["counts"][seen]) / factors)
        assert np.isnan(rows["rate"][~seen]).all()


def test_the_turn_on_is_marked_and_left_out_of_the_histogram(runs):
    rows, summary = rows_of(runs[1]), runs[1].summary[0]
    settled_kev = summary.threshold_kev + summary.sigma_filtered_kev
    assert np.all((rows["spoiled"] == 3) == (rows["high_kev"] < summary.threshold_kev))
    assert np.all((rows["spoiled"] > 0) == (rows["low_kev"] < settled_kev))
    with uproot.open(runs[1].output) as file:
        histogram = file["all/rate_spectrum"]
        np.testing.assert_allclose(histogram.errors(), np.where(rows["spoiled"], 0, rows["rate_error"]))
        assert histogram.member("fYaxis").member("fTitle") == "Rate [counts / (keV kg day)]"


def test_a_falling_spectrum_is_what_its_response_folds_it_to():
    slope_kev, count = 2.0, 3000
    energies = -slope_kev * np.log((np.arange(count) + 0.5) / count)
    done = spectrum_of({1: samples_of(energies, 4)}, settings={"RateSpectrum.pulses": 8000})
    rows, matrix = rows_of(done), done.result(1, "rate_spectrum").objects()["rate_response"]
    folded = -count * np.diff(np.exp(-matrix.x_edges / slope_kev)) @ matrix.values + rows["noise_counts"]
    assert rows["counts"].sum() == pytest.approx(folded.sum(), rel=0.06)
    assert rows["counts"].sum() < count / 2
    assert np.mean(((rows["counts"] - folded) ** 2)[folded > 10] / folded[folded > 10]) < 2


def test_the_expected_noise_is_what_noise_gives_and_is_not_taken_for_efficiency():
    rows = rows_of(spectrum_of({1: samples_of([], 5)}, settings={"OptimumTrigger.threshold": 3.3}))
    assert rows["counts"].sum() > 100
    # The cuts, and the troughs of the heater pulses, take about a seventh.
    assert 0.65 < rows["counts"].sum() / rows["noise_counts"].sum() < 1.05
    assert rows["counts"][rows["spoiled"] == 0].sum() == 0
    assert np.all(rows["efficiency"] < 1 + 2 * rows["efficiency_error"])


def test_a_users_cuts_and_a_corrected_gain_are_allowed_for(project):
    samples = samples_of(flat(1500), 6)
    samples[1_200_000:] += 0.15 * (toy.noise(LENGTH, 6) - samples)[1_200_000:]
    cuts = {"Select.cuts": {"in_veto": 0, "energy_kev": {"min": 20}, "time_s": {"min": 1250}}}
    done = spectrum_of({1: samples}, chain=shipped_with(project, "GainStabilizer"), settings=cuts)
    rows = rows_of(done)
    assert done.summary.gain_steps[0] == 1
    assert np.all((rows["efficiency"] > 0) == (rows["low_kev"] >= 20))
    assert mean_rate(rows) == pytest.approx(PER_KG, rel=0.09)
    assert mean_rate(rows, 39, 41) < 2 * PER_KG


def test_an_injected_pulse_does_not_take_a_real_ones_event(runs):
    matrix = runs[0].result(1, "rate_spectrum").objects()["rate_response"]
    assert not matrix.values[matrix.x_edges[1:] < 5][:, matrix.y_edges[:-1] > 15].any()


def test_without_a_mass_the_rate_is_per_detector_and_says_so():
    done = short(10, channels=(1, 2), mass_kg={1: 2.0})
    assert done["rate_spectrum"].per_kg.tolist() == [True] * 200 + [False] * 200
    said = " ".join(done.provenance["channels"]["2"]["warnings"])
    assert "per detector" in said
    assert "only some channels have a mass" in said
    assert "detector day" in done.result(2, "rate_spectrum").objects()["rate_spectrum"].y_title


def test_heater_pulses_that_miss_their_flags_and_cuts_that_come_late_are_told_of(runs, project):
    chain = shipped_with(project, "PulseParameters")
    chain["processors"].append({"Select": {"name": "late", "cuts": {"snr": {"min": 9}}}})
    done = short(10, chain=chain, heater={"sample": FLAGS - 60, "energy_kev": 40}, mass_kg=1)
    assert re.search(r"about \+[56]\d samples from a heater flag", str(done.provenance["channels"]))
    assert "late: These cuts come after RateSpectrum" in str(done.provenance["channels"])
    assert "from a heater flag" not in str(runs[0].provenance["channels"])


def test_a_run_that_reuses_another_has_its_own_spectrum(runs):
    data = {"samples": {1: samples_of(flat(750), 8)}, "sample_rate": toy.RATE_HZ, "adc_per_kev": ADC_PER_KEV}
    settings = {"window": toy.WINDOW, "RateSpectrum.pulses": 4000}
    done = run(
        "chains/cuore_spectrum.yaml", {"data": data}, settings=settings, reuse=runs[0].output, output=False
    )
    assert mean_rate(rows_of(done), 45) == pytest.approx(PER_KG / 2, rel=0.07)
    assert rows_of(done)["sigma_kev"][0] != rows_of(runs[0], 1)["sigma_kev"][0]


def test_runs_are_added_and_a_high_threshold_adds_nothing_below_it(runs, tmp_path):
    done = combine([each.output for each in runs], tmp_path / "both.root")
    rows, low, high = rows_of(done, 1), rows_of(runs[0], 1), rows_of(runs[1], 1)
    only_low = low["spoiled"] < high["spoiled"]
    assert high["counts"][only_low].any()
    np.testing.assert_allclose(rows["rate"][only_low], low["rate"][only_low])
    np.testing.assert_allclose(rows["rate_error"][only_low], low["rate_error"][only_low])
    np.testing.assert_array_equal(rows["counts"] + rows["counts_left_out"], low["counts"] + high["counts"])
    np.testing.assert_allclose(
        2 * rows["efficiency_error"][-1], np.hypot(low["efficiency_error"], high["efficiency_error"])[-1]
    )
    assert mean_rate(rows_of(done)) == pytest.approx(PER_KG, rel=0.04)
    assert rows_of(done)["exposure_kg_day"] == pytest.approx(2.8 * DAYS)
    each = done["rate_runs"]
    assert list(zip(each.channel, each.run, strict=True)) == [(1, 0), (1, 1), (2, 0), (-1, 0), (-1, 1)]
    assert each.rate.to_numpy() == pytest.approx(PER_KG, rel=0.05)
    assert each.threshold_kev[1] / each.sigma_kev[1] == pytest.approx(12, rel=0.05)
    assert done.summary.recorded_time_s.tolist() == [4000, 2000]
    page = done.report.read_text("utf-8")
    assert (page.count("<img"), page.count("could not be drawn")) == (6, 0)
    assert check_chain("chains/combine.yaml", {"data": [each.output for each in runs]}) == ["CombineSpectra"]


def test_outputs_of_combine_add_up_as_their_runs_do(runs, tmp_path):
    third = another_run(runs[1], tmp_path / "third.root", exposure=3 * DAYS)
    two = combine([each.output for each in runs], tmp_path / "two.root", report=False).output
    at_once, in_steps = combine([third, *(each.output for each in runs)]), combine([two, third])
    for name, column in rows_of(at_once).items():
        np.testing.assert_allclose(rows_of(in_steps)[name], column, err_msg=name)
    np.testing.assert_allclose(
        *(each.result(1, "campaign").spectrum.response for each in (at_once, in_steps))
    )
    for repeated in (two, shutil.copy(runs[1].output, tmp_path / "copy.root")):
        with pytest.raises(InputError, match=r"same raw data.*count twice"):
            combine([repeated, runs[1].output])


def test_a_channel_with_no_energy_scale_fails_and_is_left_out_of_that_run(runs, tmp_path):
    partly = short(30, tmp_path / "partly.root", channels=(1, 2), mass_kg=1, adc_per_kev={1: ADC_PER_KEV})
    assert partly.summary.status.tolist() == [0, 5]
    done = combine([partly.output, runs[0].output])
    assert re.search(r"partly\.root: channel 2 failed", done.warnings[0])
    np.testing.assert_allclose(rows_of(done, 2)["rate"], rows_of(runs[0], 2)["rate"])


def test_outputs_that_do_not_go_together_are_refused_by_name(runs, project, tmp_path):
    bins = another_run(runs[0], tmp_path / "bins.root", edges=np.arange(201.0))
    for other, message in (
        (bins, r"bins\.root: channel 1 has 200 bins from 0 to 200 keV.*first\.root it has"),
        (
            another_run(runs[0], tmp_path / "light.root", per_kg=False),
            r"light\.root: .*per detector, but.*per kg",
        ),
        (project / "tests/formats/output_1.root", r"output_1\.root: it has no tree 'rate_spectrum'"),
        (project / "README.md", r"README\.md: it is not a ROOT file"),
    ):
        with pytest.raises(InputError, match=message):
            combine([runs[0].output, other])


@pytest.mark.skipif(not find_spec("ROOT"), reason="needs CERN ROOT: pip install root")
def test_the_manuals_fit_finds_a_line(project, tmp_path):
    energies = [*flat(1000), *[30.2] * 400]
    output = spectrum_of({1: samples_of(energies, 7)}, tmp_path / "line.root", mass_kg=2).output
    macro = re.search(r"```cpp\n(.*?)```", (project / "docs/campaign.md").read_text("utf-8"), re.DOTALL)[1]
    code = "import ROOT, sys; ROOT.gROOT.SetBatch(); ROOT.gInterpreter.Declare(sys.argv[1]); "
    command = [sys.executable, "-c", code + "ROOT.fit_line(sys.argv[2])", macro, output]
    said = subprocess.run(command, check=True, capture_output=True, text=True, cwd=tmp_path).stdout
    energy, rate = map(float, re.search(r"at (\S+) .*keV: (\S+)", said).groups())
    assert energy == pytest.approx(30.2, abs=0.1)
    assert rate == pytest.approx(400 / 2 / DAYS, rel=0.1)
    assert open_output(output).results(1)["rate_response"].ndim == 2
